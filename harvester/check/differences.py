"""Where the service departs from what we assume, worded so that it can be posted in public."""

import platform
import re
from collections.abc import Iterable, Iterator
from importlib.metadata import version

from harvester.catalog.model import Dataset
from harvester.catalog.reference import facts_of
from harvester.client.problems import Problem
from harvester.settings.target import Target
from harvester.settings.values import Settings
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Reply
from harvester.text import printable

_MOST_PATHS = 100


class Differences:
    """Holds our own words, counts and XML paths. Never a value, nor a message of the server's."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._server = ""
        self._redactor = Redactor(())

    def about(self, target: Target, settings: Settings) -> None:
        is_known = target.is_ccee or target.origin == "sandbox"
        self._server = target.origin if is_known else "another host"
        self._redactor = Redactor((*settings.secrets, settings.username or ""))

    def page_refused(self, dataset: Dataset, refused: int | None, accepted: int | None) -> None:
        self._add(dataset, f"a page of {refused} is refused, and one of {accepted} accepted")

    def failure(self, dataset: Dataset, problem: Problem) -> None:
        is_ours = problem.code == "unreadable"
        self._add(dataset, self._masked(problem.message) if is_ours else f"fails: {problem.code}")

    def reply(self, dataset: Dataset, reply: Reply, size: int | None, extra: Iterable[str]) -> None:
        for text in (*_paging(reply, size), *reply.repairs):
            self._add(dataset, text)
        for path in reply.unknown[:_MOST_PATHS]:
            self._add(dataset, f"unknown element beside the records: {self._masked(path)}")
        known = {path for column in facts_of(dataset).columns for path in column.paths}
        for path in sorted(extra)[:_MOST_PATHS]:
            kind = "unfit or repeated value at" if path in known else "unknown field"
            self._add(dataset, f"{kind} {self._masked(path)}")

    def block(self) -> str | None:
        if not self._lines:
            return None
        return "\n".join(
            (
                "The service differs from what the harvester assumes. The lines between the marks",
                "hold no values, ids or credentials, and are safe to paste into a bug report.",
                "----- begin report -----",
                f"ccee-harvester {version('ccee-harvester')}, Python {platform.python_version()}, "
                f"{platform.system()}, against {self._server}",
                *self._lines,
                "----- end report -----",
            )
        )

    def _add(self, dataset: Dataset, text: str) -> None:
        self._lines.append(f"{dataset.service.action} ({dataset.name}): {text}")

    def _masked(self, path: str) -> str:
        """An element could be named after an id."""
        return printable(re.sub(r"\d{3,}", _unless_a_year, self._redactor.text(path)), 200)


def _unless_a_year(digits: re.Match[str]) -> str:
    return digits[0] if re.fullmatch(r"20[0-3]\d", digits[0]) else "[number]"


def _paging(reply: Reply, size: int | None) -> Iterator[str]:
    count = len(reply.records)
    has_more = (reply.total_records or 0) > count or (reply.total_pages or 0) > 1
    if size is None and has_more:
        yield "the reply is paged, where no paging is expected"
    elif size and has_more and count < size:
        yield f"a page of {size} is cut to {count}"
    elif size and count > size:
        yield f"a page of {size} comes with more records than that"
