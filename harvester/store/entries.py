"""What is known of each query template, requested id and interval of time.

An `Entry` describes one interval. Each partition keeps entries for the answers that it rests on:
that is its *coverage*. Each dataset keeps entries for the work that is still pending.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import Any, NamedTuple

from harvester.timeline import Span, day_of


class State(StrEnum):
    HELD = "held"
    """CCEE answered, and the output has the rows."""
    PENDING = "pending"
    """A run set out to fetch it, and has not done so yet. It may be held as well."""
    RECHECK = "recheck"
    """It is held, but the answer withdrew rows, so a later day must ask once more."""
    UNCONFIRMED = "unconfirmed"
    """Two outputs got different rows for it. The rows stay until CCEE has been asked again."""
    NOT_HELD = "not held"
    """It was dropped, or is known only from a file's footer. It only orders older answers."""


class Entry(NamedTuple):
    span: Span
    at: float
    """When CCEE answered, by its own clock, or when the work became pending. 0 is unknown."""
    transaction_id: str | None = None
    code: str | None = None
    """Why pending work failed, if it did."""
    message: str | None = None
    alone: bool = False
    """Whether it failed in a query of its own, so that the id itself may be at fault."""
    state: str = State.HELD
    is_skewed: bool = False
    """Whether the machine's clock was over an hour from CCEE's."""
    answer: int = 0
    commit: int = 0
    """The id of the commit that recorded the answer in this partition."""
    asked_from: int = 0
    """The start of the query's window. Later answers may have cut `span` down since."""
    withdrew_at: float = 0
    """When rows were withdrawn here, until an answer on a later day has confirmed that."""
    partitions: tuple[str, ...] = ()
    """All the partitions that the answer bears on, if there are several."""


RequestKey = tuple[int, str]
"""A template's id and a requested id."""
Group = tuple[int, Entry, tuple[str, ...]]
"""A template's id, an entry, and all the requested ids that have this very entry."""


class EntryMap(defaultdict[RequestKey, list[Entry]]):
    """The entries of each template and requested id. Those of one key never overlap."""

    def __init__(self, groups: Iterable[Group] = ()) -> None:
        super().__init__(list)
        for template, entry, requested_ids in groups:
            for requested_id in requested_ids:
                self[template, requested_id].append(entry)

    def each(self) -> Iterator[tuple[RequestKey, Entry]]:
        return ((key, entry) for key, own in self.items() for entry in own)

    def groups(self) -> list[Group]:
        """Return the compact form, which is the one that is stored."""
        members = defaultdict(list)
        for key in sorted(self):
            for entry in sorted(self[key], key=lambda entry: entry.span):
                members[key[0], entry].append(key[1])
        return [(template, entry, tuple(ids)) for (template, entry), ids in members.items()]

    def cut(self, key: RequestKey, span: Span) -> list[Entry]:
        """Remove a span from a key's entries, and return the pieces that were removed."""
        kept, removed = [], []
        for entry in self[key]:
            if not entry.span.overlaps(span):
                kept.append(entry)
                continue
            start, end = entry.span
            removed.append(entry._replace(span=Span(max(start, span.start), min(end, span.end))))
            rest = Span(start, span.start), Span(span.end, end)
            kept += [entry._replace(span=each) for each in rest if each.start < each.end]
        self[key] = kept
        return removed

    def put(self, key: RequestKey, entry: Entry) -> None:
        """Replace whatever the key has in the entry's span.

        A withdrawal must be confirmed on a later day, so an answer of the same day inherits it.
        """
        replaced = self.cut(key, entry.span)
        self[key].append(entry)
        for old in replaced:
            if old.withdrew_at and day_of(old.withdrew_at) == day_of(entry.at):
                self.amend(key, old.span, withdrew_at=old.withdrew_at)

    def amend(self, key: RequestKey, span: Span, **fields: Any) -> None:
        """Change some fields of a key's entries, within a span."""
        pieces = self.cut(key, span)
        self[key] += [piece._replace(**fields) for piece in pieces]


def groups_to_json(groups: Iterable[Group]) -> list[Any]:
    return [(template, ids, *entry.span, *entry[1:]) for template, entry, ids in groups]


def groups_from_json(stored: Iterable[Any]) -> list[Group]:
    groups = []
    for template, ids, start, end, *middle, partitions in stored:
        entry = Entry._make((Span(start, end), *middle, tuple(partitions)))
        groups.append((template, entry, tuple(ids)))
    return groups
