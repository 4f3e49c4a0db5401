"""Reports what a check learned: suggested job settings, and a text that is safe to publish."""

import platform
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version

from harvester.catalog.model import Dataset
from harvester.catalog.reference import facts_of
from harvester.client.problems import Problem
from harvester.job.model import Job, Task
from harvester.settings.target import Target
from harvester.settings.values import Settings
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Reply
from harvester.text import counted, printable

_MOST_PATHS = 100
_SETTINGS_FOLLOW = (
    "The probe suggests these job settings. Add them to the entries under `datasets:`."
)
_NONE_FOLLOWS = "No job setting is needed for what the probe found."


@dataclass(frozen=True)
class Setting:
    """A job setting that the probe suggests for a task."""

    task: Task
    name: str
    value: int | str
    reason: str


class Report:
    """Collects a check's findings.

    The public text has only our own words, counts and XML paths. It has no values or server
    messages.
    """

    def __init__(self) -> None:
        self.settings: list[Setting] = []
        self.cautions: list[str] = []
        self._lines: dict[Dataset, dict[str, None]] = defaultdict(dict)
        self._server = ""
        self._probe: str | None = None
        self._codes: set[str] = set()
        self._redactor = Redactor(())

    def about(self, job: Job, target: Target, settings: Settings) -> None:
        """Record which server is checked, and which ids and secrets must be masked."""
        is_known = target.is_ccee or target.origin == "sandbox"
        self._server = target.origin if is_known else "another host"
        lists = [ids for task in job.tasks for ids in task.lists.values() if isinstance(ids, tuple)]
        self._codes = {id for ids in lists for id in ids if isinstance(id, str)}
        self._redactor = Redactor((*settings.secrets, settings.username or ""))

    def add(self, dataset: Dataset, text: str) -> None:
        """Add a line about a dataset to the public report, unless it is already there."""
        self._lines[dataset][text] = None

    def failure(self, dataset: Dataset, problem: Problem) -> None:
        """Record that a dataset's request failed, without quoting the server."""
        is_ours = problem.code == "unreadable" and "://" not in problem.message
        self.add(dataset, self.masked(problem.message) if is_ours else f"fails: {code_of(problem)}")

    def paging(self, dataset: Dataset, reply: Reply, size: int | None) -> None:
        """Record any way in which a reply's paging differs from the requested `size`."""
        count = len(reply.records)
        has_more = (reply.total_records or 0) > count or (reply.total_pages or 0) > 1
        if dataset.service.table:
            return  # its pages may count rows, not records
        if size is None and has_more:
            self.add(dataset, "the reply is paged, where no paging is expected")
        elif size and has_more and count < size:
            self.add(dataset, f"a page of {size} is cut to {count}")
        elif size and count > size:
            self.add(dataset, f"a page of {size} comes with more records than that")

    def surprises(self, dataset: Dataset, reply: Reply, extra: Iterable[str]) -> None:
        """Add to the report the repairs that a reply needed, and its unknown or invalid elements.

        `extra` has the XML paths whose values went to the `_extra` column.
        """
        for text in reply.repairs:
            self.add(dataset, text)
        for path in reply.unknown[:_MOST_PATHS]:
            self.add(dataset, f"unknown element beside the records: {self.masked(path)}")
        known = {path for column in facts_of(dataset).columns for path in column.paths}
        for path in sorted(extra)[:_MOST_PATHS]:
            kind = "unfit or repeated value at" if path in known else "unknown field"
            self.add(dataset, f"{kind} {self.masked(path)}")

    def probed(self, requests: int, untried: int) -> None:
        """Record how many requests the probe sent, and how many questions it had to skip."""
        self._probe = f"probed with {counted(requests, 'request')}"
        if untried:
            self._probe += f"; {counted(untried, 'question')} skipped: probe fewer datasets"

    def masked(self, path: str) -> str:
        """Hide the ids, long numbers and secrets in an XML path or a message."""
        steps = ["[id]" if step in self._codes else step for step in path.split("/")]
        text = self._redactor.text("/".join(steps))
        return printable(re.sub(r"\d{3,}", _unless_a_year, text), 200)

    def advice(self) -> str | None:
        """Return the suggested settings as entries of a job, or None if no probe ran."""
        if self._probe is None:
            return None
        lines = [*self.cautions, _SETTINGS_FOLLOW if self.settings else _NONE_FOLLOWS]
        by_dataset: dict[str, dict[str, Setting]] = defaultdict(dict)
        for setting in self.settings:
            by_dataset[setting.task.dataset.name][setting.name] = setting
        for name, settings in by_dataset.items():
            lines.append(f"  - {name}:")
            lines += [f"      {s.name}: {s.value}  # {s.reason}" for s in settings.values()]
        return "\n".join(lines)

    def block(self) -> str | None:
        """Return the text to paste into a bug report, or None if there is nothing to report."""
        if not self._lines and self._probe is None:
            return None
        differs = "The service differs from what the harvester assumes."
        opening = "This is what the probe found." if self._probe else differs
        lines = [
            f"{opening} The lines between the marks",
            "hold no values, ids or credentials, and are safe to paste into a bug report.",
            "----- begin report -----",
            f"ccee-harvester {version('ccee-harvester')}, Python {platform.python_version()}, "
            f"{platform.system()}, against {self._server}",
            *filter(None, [self._probe]),
        ]
        for dataset, texts in self._lines.items():
            lines += [f"{dataset.service.action} ({dataset.name})", *(f"  {t}" for t in texts)]
        return "\n".join((*lines, "----- end report -----"))


def code_of(problem: Problem) -> str:
    """Return a problem's code if it has a known form, and otherwise "a fault".

    This keeps any other text from the server out of the public report.
    """
    return (
        problem.code if re.fullmatch(r"\d{4}|HTTP \d{3}|[a-z]{3,10}", problem.code) else "a fault"
    )


def _unless_a_year(digits: re.Match[str]) -> str:
    """Return the matched digits if they are a year from 2000 to 2039, or else "[number]"."""
    return digits[0] if re.fullmatch(r"20[0-3]\d", digits[0]) else "[number]"
