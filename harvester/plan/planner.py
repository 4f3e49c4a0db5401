"""Works out what is missing from an output, and groups it so that ids can share requests.

For each id, it subtracts the held answers that are still valid from the spans that are wanted.
Pending spans count as missing even if they are held. Queries that an earlier run left unfinished
are resumed, and the rest becomes blocks of ids that lack the same span.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

from harvester.catalog.model import Dataset, Kind
from harvester.catalog.values import Id
from harvester.job.model import Task
from harvester.plan.freshness import Freshness
from harvester.plan.packing import Block
from harvester.plan.rechecks import recheck_wants
from harvester.plan.reruns import is_of_events
from harvester.plan.taper import free_additions
from harvester.plan.wants import Want
from harvester.soap.query import Query, QueryTemplate
from harvester.store.data_ranges import DataRanges, data_ranges
from harvester.store.journal import Answer
from harvester.store.journal.coverage import Entry, State
from harvester.store.lost import losses
from harvester.store.output import Output
from harvester.store.replaced import misread_queries, read_as
from harvester.timeline import (
    ALWAYS,
    DAY,
    HOUR,
    Span,
    Unit,
    cut,
    day_of,
    floor,
    intersect,
    merge,
    subtract,
)

Missing = dict[Id, list[Span]]
_FEED_DAYS = 31


@dataclass
class Work:
    """Holds what a run must fetch of one dataset."""

    blocks: list[Block] = field(default_factory=list)
    resumed: list[tuple[Task, Answer]] = field(default_factory=list)
    """The queries of which an earlier run fetched only some pages."""
    missing: list[Want] = field(default_factory=list)
    wanted_seconds: int = 0
    missing_seconds: int = 0


class Planner:
    """Plans one dataset. If several wants overlap, their common part is planned only once."""

    def __init__(
        self, output: Output, freshness: Freshness, dataset: Dataset, tapers: bool = False
    ) -> None:
        self._tapers = tapers
        self._output = output
        self._freshness = freshness
        self._dataset = dataset
        self._lost = [each for loss in losses(output, dataset) for each in loss.asked]
        self._uncommitted = output.journal.unpublished()

    def plan(self, wants: Sequence[Want]) -> Work:
        """Return the work that the wants need: blocks to request, and unfinished queries to resume.

        What is held and still valid is subtracted. Some work outside the wants may be added, such
        as unconfirmed deletions.
        """
        work = Work()
        by_template: dict[QueryTemplate, dict[Task, list[Want]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for want in (*wants, *self._extra_wants(wants)):
            by_template[want.template][want.task.follows or want.task].append(want)
        for template, by_task in by_template.items():
            self._plan_template(template, by_task, work)
        return work

    def _extra_wants(self, wants: Sequence[Want]) -> Iterator[Want]:
        """Yield what must be requested again even if it is outside the job's ids and periods.

        That is the rows whose time labels were read in another way than the job's, the unconfirmed
        deletions, and the withdrawals to check again. With no `wants`, it yields nothing.
        """
        if wants:
            model, disputed = wants[0], self._output.coverage.unconfirmed(self._dataset)
            for query in (*misread_queries(self._output, model.template), *disputed):
                template = read_as(query.template, model.template)
                yield Want(model.task, template, query.ids, (query.window,))
            yield from recheck_wants(self._output, wants, self._freshness.now)

    def _plan_template(
        self, template: QueryTemplate, by_task: dict[Task, list[Want]], work: Work
    ) -> None:
        """Add to `work` what the tasks lack of one query template."""
        coverage = self._output.coverage
        requested_ids = {str(id) for wants in by_task.values() for want in wants for id in want.ids}
        held, due = (
            coverage.entries(template, state, requested_ids)
            for state in (State.HELD, State.PENDING)
        )
        failed = {
            requested_id for requested_id, own in due.items() if any(each.alone for each in own)
        }
        required = self._required(template, due)
        taken: dict[str, list[Span]] = defaultdict(list)
        for answer in self._uncommitted:
            for requested_id in (
                answer.query.requested_ids if answer.query.template == template else ()
            ):
                taken[requested_id].append(self._trusted(answer.query.window, answer.fetched_at))
        sides = self._old_and_new_time(held)
        wanted: dict[Id, list[Span]] = defaultdict(list)
        for task, wants in by_task.items():
            missing: Missing = defaultdict(list)
            provisional: Missing = defaultdict(list)
            for want, id in ((each, id) for each in wants for id in each.ids):
                requested_id = str(id)
                own = held.get(requested_id, ())
                due_now = [*required[requested_id], *self._awaited(want, requested_id, own)]
                lacking = self._lacking(want, own, due_now, taken[requested_id])
                wanted[id] += want.spans
                work.missing_seconds += _length(lacking)
                if lacking:
                    missing[id] = merge([*missing[id], *lacking]) if id in missing else lacking
                    taken[requested_id] += lacking
                if lacking and self._is_on_taper(want):
                    provisional[id] += self._provisional(want, own)
            for id, spans in self._free_additions(task, template, missing, provisional, taken):
                missing[id] = merge([*missing[id], *spans])
                taken[str(id)] += spans
            work.missing += [
                Want(task, template, ids, s) for s, ids in _group_by_spans(missing).items()
            ]
            work.resumed += [(task, answer) for answer in self._resume(template, missing)]
            for alone, side in product((False, True), sides):
                part = {id: spans for id, spans in missing.items() if (str(id) in failed) == alone}
                part = (
                    part if side == ALWAYS else {id: intersect(s, [side]) for id, s in part.items()}
                )
                work.blocks += [Block(task, q, alone) for q in _blocks(template, part)]
        work.wanted_seconds += sum(_length(merge(spans)) for spans in wanted.values())

    def _required(
        self, template: QueryTemplate, due: Mapping[str, Sequence[Entry]]
    ) -> dict[str, list[Span]]:
        """Return each id's spans that must be requested even if a recent answer is held.

        Those are the pending spans, given in `due`, the rechecks that were not recorded today, the
        unconfirmed deletions and the lost rows.
        """
        required = defaultdict(
            list, {requested_id: [e.span for e in own] for requested_id, own in due.items()}
        )
        today = day_of(self._freshness.now)
        for requested_id, own in self._output.coverage.entries(template, State.RECHECK).items():
            required[requested_id] += [each.span for each in own if day_of(each.at) != today]
        for requested_id, own in self._output.coverage.entries(template, State.UNCONFIRMED).items():
            required[requested_id] += [each.span for each in own]
        for lost_in, requested_id, span in self._lost:
            if lost_in == template or not lost_in.profile:
                required[requested_id].append(span)
        return required

    def _awaited(self, want: Want, requested_id: str, held: Sequence[Entry]) -> list[Span]:
        """Return one id's held spans that have no rows, and whose results may have appeared since.

        This applies only to data that is requested for an accounting event.
        """
        freshness, early = self._freshness, list[Span]()
        if (since := want.first_seen) is not None:
            early += [e.span for e in held if freshness.may_have_data_now(since, self._time(e))]
        if is_of_events(self._dataset) and self._is_on_taper(want):
            # All the results appear together some days after their event, so they are checked
            # daily. The taper would find them late.
            daily = (self._trusted(each.span, self._time(each)) for each in held)
            early += subtract((each.span for each in held), daily)
        rows = (
            self._data_ranges.get(want.template, {}).get((requested_id, None), ()) if early else ()
        )
        return [span for span in intersect(early, want.spans) if not intersect(rows, [span])]

    @cached_property
    def _data_ranges(self) -> DataRanges:
        return data_ranges(self._output, self._dataset)

    def _old_and_new_time(self, held: Mapping[str, Sequence[Entry]]) -> list[Span]:
        """Return the spans that no query may cross: before and after the day on which rows end.

        This applies only to an hourly series with recent rows, without `recheck: taper`. Otherwise
        it returns `[ALWAYS]`. A reply stays in the archive for as long as one row comes from it. So
        a daily job that asked for old and new days together would archive its whole month again
        every day. The taper accepts that cost, to save a request.
        """
        dataset, ends = self._dataset, [each.span.end for own in held.values() for each in own]
        if (
            not ends
            or self._tapers
            or dataset.kind is not Kind.SERIES
            or not dataset.windows
            or dataset.windows.record_seconds != HOUR
        ):
            return [ALWAYS]
        records = self._output.states.of(dataset).items()
        row_ends = [r.extent.end for p, r in records if r.rows and r.extent and not p.is_undated]
        day = floor(min(max(ends), max(row_ends, default=0)), Unit.DAY)
        is_recent = abs(day - self._freshness.now) < _FEED_DAYS * DAY
        return [Span(ALWAYS.start, day), Span(day, ALWAYS.end)] if is_recent else [ALWAYS]

    def _trusted(self, span: Span, fetched_at: float) -> Span:
        """Return the part of a span, fetched at that time, that need not be requested again."""
        return self._freshness.trusted(self._dataset, span, fetched_at)

    def _time(self, held: Entry) -> float:
        """Return when a held answer was fetched.

        One under a wrong clock never counts as today's.
        """
        return self._freshness.time_of(held.at, held.is_skewed)

    def _is_on_taper(self, want: Want) -> bool:
        """Return True if the want's provisional data is requested less often as it gets older.

        That is so under `recheck: taper`, and for any want outside the job's own periods.
        """
        return self._tapers or want.task.follows is not None

    def _held_parts(self, want: Want, held: Sequence[Entry]) -> Iterator[tuple[Span, float, int]]:
        """Yield each held part of the want, when it was fetched, and the end of its period."""
        for period, each in product(want.spans, held):
            if period.overlaps(span := each.span):
                part = Span(max(period.start, span.start), min(period.end, span.end))
                # Time that has left the job has no fixed end, because more is added every day.
                yield part, self._time(each), ALWAYS.end if want.task.follows else period.end

    def _still_valid(self, want: Want, held: Sequence[Entry]) -> Iterator[Span]:
        """Yield the held spans that need not be requested today."""
        if self._is_on_taper(want):
            for part in self._held_parts(want, held):
                yield from self._freshness.trusted_on_taper(self._dataset, *part)
        else:
            yield from (self._trusted(each.span, self._time(each)) for each in held)

    def _provisional(self, want: Want, held: Sequence[Entry]) -> list[Span]:
        """Return the held parts of the want that had not settled when they were fetched."""
        parts = self._held_parts(want, held)
        return merge(self._freshness.provisional(self._dataset, *part) for part in parts)

    def _free_additions(
        self,
        task: Task,
        template: QueryTemplate,
        missing: Missing,
        provisional: Missing,
        taken: Mapping[str, list[Span]],
    ) -> Iterator[tuple[Id, list[Span]]]:
        """Yield each id with its `provisional` spans that can join `missing` with no more requests.

        Spans in `taken` are already planned, and are left out. This applies only to a series.
        """
        if self._dataset.kind is not Kind.SERIES:
            return
        groups = defaultdict(list)
        for id, spans in provisional.items():
            if not_due := subtract(spans, taken[str(id)]):
                groups[tuple(merge(missing[id])), tuple(not_due)].append(id)
        for (due, optional), ids in groups.items():
            if added := list(free_additions(task, template, len(ids), due, optional)):
                yield from ((id, added) for id in ids)

    def _lacking(
        self, want: Want, held: Sequence[Entry], required: list[Span], taken: list[Span]
    ) -> list[Span]:
        """Return the spans of a want that must be requested for one id.

        They are those with no valid answer in `held`, and those in `required`, without those in
        `taken`, which are already planned. A register gets at most one span for each period: the
        whole period if any held part of it must be requested again.
        """
        if not held and not taken:
            return list(want.spans)
        trusted = subtract(self._still_valid(want, held), required)
        lacking = subtract(want.spans, [*trusted, *taken])
        if self._dataset.kind is not Kind.REGISTER:
            return lacking
        # A register gets one query for each period. A revised vigência can start earlier than it
        # did, so a period with any outdated part is requested in full.
        asked = []
        for period in want.spans:
            if holes := intersect(lacking, [period]):
                stale = intersect(holes, (each.span for each in held))
                asked.append(period if stale else Span(holes[0].start, holes[-1].end))
        return asked

    def _resume(self, template: QueryTemplate, missing: Missing) -> list[Answer]:
        """Return the unfinished answers that can be continued, and remove them from `missing`.

        An answer can be continued if all its ids lack its whole window, its pages are still valid,
        and no later query may have returned newer values.
        """
        resumed = []
        for answer, since in reversed(self._output.journal.resumable(template)):
            ids, window = answer.query.ids, answer.query.window
            needed = not any(subtract([window], missing.get(id, ())) for id in ids)
            fresh = self._trusted(window, since) == window
            if needed and fresh and not self._is_superseded(answer.query, since):
                resumed.append(answer)
                missing.update({id: subtract(missing[id], [window]) for id in ids})
        return resumed[::-1]

    def _is_superseded(self, query: Query, since: float) -> bool:
        """Return True if any query after `since` may have returned newer values of these rows."""
        for template in self._output.journal.templates(self._dataset).values():
            requested_ids = query.requested_ids if template.by == query.template.by else None
            for own in self._output.coverage.entries(template, State.HELD, requested_ids).values():
                spans = (each.span for each in own if each.at > since)
                if any(
                    self._dataset.kind is Kind.REGISTER or s.overlaps(query.window) for s in spans
                ):
                    return True
        return False


def _length(spans: Iterable[Span]) -> int:
    """Return the sum of the spans' lengths, in seconds."""
    return sum(span.end - span.start for span in spans)


def _group_by_spans(missing: Missing) -> dict[tuple[Span, ...], tuple[Id, ...]]:
    """Group the ids that lack exactly the same spans."""
    groups = defaultdict(list)
    for id, spans in missing.items():
        groups[tuple(spans)].append(id)
    return {spans: tuple(sorted(ids)) for spans, ids in groups.items()}


def _pieces(dataset: Dataset, span: Span) -> Iterable[Span]:
    """Cut a span into months if the dataset has monthly partitions, or else return it whole."""
    return cut(span, Unit.MONTH) if dataset.partitions is Unit.MONTH else [span]


def _blocks(template: QueryTemplate, missing: Missing) -> Iterator[Query]:
    """Yield one query for each span and all the ids that lack it.

    A dataset with monthly partitions is compared month by month, and consecutive months with the
    same ids are joined.
    """
    groups = list(_group_by_spans(missing).items())
    lacking: dict[Span, list[int]] = defaultdict(list)
    for group, (spans, _) in enumerate(groups):
        for piece in (piece for span in spans for piece in _pieces(template.dataset, span)):
            lacking[piece].append(group)
    runs: dict[tuple[int, ...], list[Span]] = defaultdict(list)
    for piece in sorted(lacking):
        runs[tuple(lacking[piece])].append(piece)
    for members, run in runs.items():
        ids = tuple(sorted(id for group in members for id in groups[group][1]))
        yield from (Query(template, ids, span) for span in template.windows(run))
