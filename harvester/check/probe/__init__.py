"""Finds out what CCEE's documents do not say, by experiments with a job's own ids.

Each experiment answers one question about one dataset, such as its largest page. It returns a
`Finding`, or raises `Unsettled` if the replies do not show the answer. The requests are limited, so
the questions that affect the meaning of the data come before those about size limits.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass

from harvester.catalog.model import Dataset, End, Kind
from harvester.check.caller import OutOfRequests
from harvester.check.probe import conventions, limits
from harvester.check.probe.hour_label import hour_label
from harvester.check.probe.sampler import Finding, Sampler, Unsettled, has_option, takes_lists
from harvester.job.model import Task
from harvester.timeline import Unit

MOST_REQUESTS = 100

_HOUR_LABEL = "hour label"
_HOUR_LABEL_IN_DOUBT = (
    "The hour label was not settled, so readings may be an hour off. Probe a job with "
    "medidas_finais for another point or month, or compare a day with CCEE's own portal."
)


@dataclass(frozen=True)
class _Question:
    topic: str
    applies_to: Callable[[Task], object]
    settle: Callable[[Sampler, Task], Awaitable[Finding]]
    once: bool = False
    """True if the answer for one dataset also holds for the others of its service."""


def _has_period(task: Task) -> bool:
    """Return True if the task's requests take a period, and its dataset is not a snapshot."""
    return task.dataset.takes_periods(task.options) and task.dataset.kind is not Kind.SNAPSHOT


def _is_contratos(task: Task) -> bool:
    return task.dataset.name == "contratos"


def _is_hourly_reading(task: Task) -> bool:
    """Return True if the task asks for hourly readings by metering point."""
    return has_option(task, "hour_label") and "pontos" in task.lists


def _has_open_fim(task: Task) -> bool:
    """Return True if the documents do not say whether this dataset's `fim` is inclusive."""
    windows = task.dataset.windows
    if not (windows and task.dataset.span and _takes_long_periods(task)):
        return False
    is_documented = windows.end not in (End.NEXT_INSTANT, End.LAST_HOUR) or windows.margin_days
    return not (is_documented or windows.sparse)


def _takes_long_periods(task: Task) -> bool:
    """Return True if one request of the task may cover a period of more than one day."""
    windows = task.dataset.windows
    return bool(windows and _has_period(task) and windows.step is not Unit.DAY)


_MEANING_QUESTIONS = (
    _Question(_HOUR_LABEL, _is_hourly_reading, hour_label, once=True),
    _Question("tipos", _is_contratos, conventions.tipos),
    _Question("layout", _is_contratos, conventions.layout),
    _Question("vigências", _is_contratos, conventions.vigencias),
    _Question(
        "nao_validados", lambda task: has_option(task, "nao_validados"), conventions.nao_validados
    ),
)
_LIMIT_QUESTIONS = (
    _Question("page limit", lambda task: task.dataset.page_size, limits.page),
    _Question("list limit", takes_lists, limits.id_list),
    _Question("period limit", _takes_long_periods, limits.period),
    _Question("fim", _has_open_fim, conventions.fim),
    _Question("page order", lambda task: task.dataset.page_size, limits.order, once=True),
)


async def probe(sampler: Sampler) -> None:
    """Run every experiment that applies to the job, and add the results to the sampler's report."""
    report = sampler.report
    settled: set[tuple[str, str]] = set()
    unsettled: dict[tuple[Dataset, str], list[str]] = defaultdict(list)
    untried = 0
    for question, task in _questions_in_order(sampler.job.tasks):
        topic = question.topic, task.dataset.service.action
        if question.once and topic in settled:
            continue
        try:
            finding = await question.settle(sampler, task)
        except Unsettled as reason:
            unsettled[task.dataset, str(reason)].append(question.topic)
        except OutOfRequests:
            untried += 1
        else:
            settled.add(topic)
            report.add(task.dataset, f"{question.topic}: {finding.text}")
            report.settings += finding.settings
    for (dataset, why), topics in unsettled.items():
        report.add(dataset, f"{', '.join(topics)}: not settled: {why}")
    has_readings = any(has_option(task, "hour_label") for task in sampler.job.tasks)
    if has_readings and _HOUR_LABEL not in {topic for topic, _ in settled}:
        report.cautions.append(_HOUR_LABEL_IN_DOUBT)
    report.probed(sampler.caller.sent, untried)


def _questions_in_order(tasks: tuple[Task, ...]) -> Iterator[tuple[_Question, Task]]:
    """Yield the questions about meaning and then about limits, the largest datasets first."""
    first_of: dict[Dataset, Task] = {}
    for task in tasks:
        if not task.joined:
            first_of.setdefault(task.dataset, task)
    ranked = sorted(first_of.values(), key=_rows_per_id, reverse=True)
    for questions in (_MEANING_QUESTIONS, _LIMIT_QUESTIONS):
        yield from ((q, task) for task in ranked for q in questions if q.applies_to(task))


def _rows_per_id(task: Task) -> tuple[bool, float]:
    """Return a sort key that is highest for datasets that need ids, then for shorter intervals."""
    windows = task.dataset.windows
    seconds = windows and windows.record_seconds
    return task.dataset.needs_ids, 1 / seconds if seconds else 0
