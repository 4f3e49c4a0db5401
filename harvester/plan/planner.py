"""What is missing: wants, less what is held, grouped so that ids can share requests."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from harvester.catalog.model import Dataset, Id, Kind
from harvester.job.model import Task
from harvester.plan.freshness import Freshness
from harvester.plan.wants import Want
from harvester.soap.query import Query, Scope
from harvester.store.coverage import Held
from harvester.store.journal import Answer
from harvester.store.output import Output
from harvester.timeline import Span, Unit, cut, intersect, subtract

Missing = dict[Id, list[Span]]


@dataclass(frozen=True)
class Block:
    """Ids that all lack one span. Packing cuts it into queries."""

    task: Task
    query: Query
    failed_before: bool = False


@dataclass
class Work:
    blocks: list[Block] = field(default_factory=list)
    resumed: list[tuple[Task, Answer]] = field(default_factory=list)
    """Queries that an earlier run left half fetched."""
    missing: list[Want] = field(default_factory=list)
    wanted_seconds: int = 0
    missing_seconds: int = 0


class Planner:
    """For one dataset. What one want takes on, no later want repeats."""

    def __init__(self, output: Output, freshness: Freshness, lost: Iterable[Answer] = ()) -> None:
        self._output = output
        self._freshness = freshness
        self._lost = {answer.id for answer in lost}
        self._unpublished = output.journal.queries("state = 'whole'")

    def plan(self, wants: Sequence[Want]) -> Work:
        work = Work()
        by_scope: dict[Scope, dict[Task, list[Want]]] = defaultdict(lambda: defaultdict(list))
        for want in wants:
            by_scope[want.scope][want.task].append(want)
        for scope, by_task in by_scope.items():
            self._plan_scope(scope, by_task, work)
        return work

    def _plan_scope(self, scope: Scope, by_task: dict[Task, list[Want]], work: Work) -> None:
        held, gaps = self._output.coverage.held(scope), self._output.coverage.gaps(scope)
        taken: dict[str, list[Span]] = defaultdict(list)
        for answer in self._unpublished:
            for subject in answer.query.subjects if answer.query.scope == scope else ():
                taken[subject].append(self._trusted(scope, answer.query.window, answer.fetched_at))
        failed = {subject for subject, own in gaps.items() if any(gap.alone for gap in own)}
        for task, wants in by_task.items():
            missing: Missing = defaultdict(list)
            for want, id in ((each, id) for each in wants for id in each.ids):
                subject = str(id)
                owed = [gap.span for gap in gaps.get(subject, ())]
                lacking = self._lacking(want, held.get(subject, ()), owed, taken[subject])
                work.wanted_seconds += _length(want.spans)
                work.missing_seconds += _length(lacking)
                if lacking:
                    missing[id] += lacking
                    taken[subject] += lacking
            work.missing += [Want(task, scope, ids, s) for s, ids in _alike(missing).items()]
            work.resumed += [(task, answer) for answer in self._resume(scope, missing, held)]
            for alone in (False, True):
                part = {id: spans for id, spans in missing.items() if (str(id) in failed) == alone}
                work.blocks += [Block(task, q, alone) for q in _blocks(scope, part)]

    def _trusted(self, scope: Scope, span: Span, fetched_at: float) -> Span:
        return self._freshness.trusted(scope.dataset, span, fetched_at)

    def _lacking(
        self, want: Want, held: Sequence[Held], owed: list[Span], taken: list[Span]
    ) -> list[Span]:
        if not held and not taken:
            return list(want.spans)
        held = [each for each in held if each.answer not in self._lost]
        trusted = subtract((self._trusted(want.scope, h.span, h.fetched_at) for h in held), owed)
        lacking = subtract(want.spans, [*trusted, *taken])
        if want.scope.dataset.kind is not Kind.REGISTER:
            return lacking
        # One query a period. A restated vigência can reach back, so what is stale is asked whole.
        asked = []
        for period in want.spans:
            if holes := intersect(lacking, [period]):
                stale = intersect(holes, (each.span for each in held))
                asked.append(period if stale else Span(holes[0].start, holes[-1].end))
        return asked

    def _resume(self, scope: Scope, missing: Missing, held: dict[str, list[Held]]) -> list[Answer]:
        """Take out of `missing` what half-fetched queries cover, if their pages still stand."""
        resumed = []
        for answer, since in reversed(self._output.journal.resumable(scope)):
            ids, window = answer.query.ids, answer.query.window
            needed = not any(subtract([window], missing.get(id, ())) for id in ids)
            overtaken = any(
                each.fetched_at > since and each.span.overlaps(window)
                for id in ids
                for each in held.get(str(id), ())
            )
            if needed and not overtaken and self._trusted(scope, window, since) == window:
                resumed.append(answer)
                missing.update({id: subtract(missing[id], [window]) for id in ids})
        return resumed[::-1]


def _length(spans: Iterable[Span]) -> int:
    return sum(span.end - span.start for span in spans)


def _alike(missing: Missing) -> dict[tuple[Span, ...], tuple[Id, ...]]:
    groups = defaultdict(list)
    for id, spans in missing.items():
        groups[tuple(spans)].append(id)
    return {spans: tuple(sorted(ids)) for spans, ids in groups.items()}


def _pieces(dataset: Dataset, span: Span) -> Iterable[Span]:
    return cut(span, Unit.MONTH) if dataset.partitions is Unit.MONTH else [span]


def _blocks(scope: Scope, missing: Missing) -> Iterator[Query]:
    """Month by month where the dataset is so partitioned, joining months with the same ids."""
    groups = list(_alike(missing).items())
    lacking: dict[Span, list[int]] = defaultdict(list)
    for group, (spans, _) in enumerate(groups):
        for piece in (piece for span in spans for piece in _pieces(scope.dataset, span)):
            lacking[piece].append(group)
    runs: dict[tuple[int, ...], list[Span]] = defaultdict(list)
    for piece in sorted(lacking):
        run = runs[tuple(lacking[piece])]
        if run and run[-1].end == piece.start:
            run[-1] = Span(run[-1].start, piece.end)
        else:
            run.append(piece)
    for members, run in runs.items():
        ids = tuple(sorted(id for group in members for id in groups[group][1]))
        yield from (Query(scope, ids, span) for span in run)
