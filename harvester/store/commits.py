"""A partition's numbered commits, and which of them had happened at a given moment.

A commit's *number* is its place in the log, and gives the order. Its *id* is random, and is the
same in every output and lake that has the commit. Its *time* is only a label: the machine's clock
when this output made or imported it. Times are epoch microseconds.

A version of a row is visible from one commit (`valid_from`) up to another (`valid_to`). So the
rows at a past moment follow from the set of commits that had happened by then.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from harvester.soap.schema import MICROS
from harvester.store.clock import TOLERANCE
from harvester.timeline import ALWAYS, Span

EARLIEST, LATEST = (edge * MICROS for edge in ALWAYS)
NO_HISTORY = "its history was lost, as when a backup is restored, or an older release kept none"


def new_id() -> int:
    """Return a random id for a commit, a run or an output."""
    return secrets.randbits(53) + 1


class Commit(NamedTuple):
    id: int
    at: int
    skew: int = 0
    """CCEE's clock minus the machine's, in seconds, if they were over an hour apart."""
    author: int = 0
    """The id of the output that made it."""
    changes_rows: bool = False
    is_merge: bool = False
    """Whether it joins two histories, which may then tell the same change twice."""
    loses_history: bool = False
    """Whether it ended rows that were lost, so that their earlier values are unknown."""


class Uncertainty(NamedTuple):
    span: Span
    cause: str
    is_of_clock: bool = False
    """Whether the commits are known, and only their times are not."""


@dataclass(frozen=True)
class CommitLog:
    commits: tuple[Commit, ...] = ()
    known_from_files: frozenset[int] = frozenset()
    """The ids of commits whose effect came in a file's footer, without their history."""
    gaps: tuple[Span, ...] = ()
    """The times for which this output does not know what it held."""

    @classmethod
    def from_json(cls, stored: Any) -> "CommitLog":
        commits, known, gaps = stored
        return cls(
            tuple(map(Commit._make, commits)), frozenset(known), tuple(map(Span._make, gaps))
        )

    def to_json(self) -> Any:
        commits, gaps = (list(map(tuple, each)) for each in (self.commits, self.gaps))
        return commits, sorted(self.known_from_files), gaps

    @cached_property
    def ids(self) -> frozenset[int]:
        return frozenset(commit.id for commit in self.commits)

    @cached_property
    def seen(self) -> frozenset[int]:
        """Return the ids of all the commits whose answers this partition has taken into account."""
        return self.ids | self.known_from_files

    @property
    def has_merges(self) -> bool:
        return any(commit.is_merge for commit in self.commits)

    def appended(self, commits: Iterable[Commit]) -> "CommitLog":
        return replace(self, commits=(*self.commits, *commits))

    def with_commits_of(self, other: "CommitLog", arrival: Commit | None = None) -> "CommitLog":
        """Append the commits that only the other log has.

        They all take the time of `arrival`, if it is given. Otherwise they keep their own times,
        except that none is dated before the last commit that the two logs share.
        """
        shared = [n for n, commit in enumerate(other.commits) if commit.id in self.ids]
        last_shared, added = max(shared, default=0), []
        for number, commit in enumerate(other.commits):
            if commit.id not in self.ids:
                label = arrival or other.commits[max(number, last_shared)]
                added.append(commit._replace(at=label.at, skew=label.skew))
        since = self.commits[-1].at if self.commits else EARLIEST
        inherited = (Span(max(gap.start, since), gap.end) for gap in other.gaps if gap.end > since)
        return CommitLog(
            (*self.commits, *added),
            self.known_from_files | other.known_from_files,
            self.gaps if arrival else tuple(dict.fromkeys([*self.gaps, *inherited])),
        )

    def bounds(self, now: int) -> list[Span]:
        """Return, for each commit, the earliest and the latest time at which it can have happened.

        The two are equal if the commit's label can be trusted. It cannot if the clock was far from
        CCEE's, if the label is in the future, or if the labels around it run backwards. The commit
        then lies somewhere between its trusted neighbours.
        """
        horizon = now + TOLERANCE * MICROS
        labels = [None if c.skew or c.at > horizon else c.at for c in self.commits]
        highest, lowest = _highest_so_far(labels), _lowest_to_come(labels)
        trusted = [
            label if high == label == low else None
            for label, high, low in zip(labels, highest, lowest, strict=True)
        ]
        bounds = []
        neighbours = zip(_highest_so_far(trusted), _lowest_to_come(trusted), strict=True)
        for commit, (earliest, latest) in zip(self.commits, neighbours, strict=True):
            if commit.skew:
                low, high = sorted((commit.at, commit.at + commit.skew * MICROS))
                earliest, latest = max(earliest, low - MICROS), min(latest, high + MICROS)
            bounds.append(Span(*sorted((earliest, latest))))
        return bounds

    def uncertainties(self, now: int) -> Iterator[Uncertainty]:
        """Yield the times for which it is not known what the partition held."""
        for gap in self.gaps:
            yield Uncertainty(gap, NO_HISTORY)
        bounds = self.bounds(now)
        for commit, span in zip(self.commits, bounds, strict=True):
            if commit.loses_history:
                yield Uncertainty(Span(bounds[0].start, span.end), "it lost rows that it held then")
            if commit.changes_rows and span.start < span.end:
                cause = "was over an hour from CCEE's" if commit.skew else "ran backwards"
                yield Uncertainty(span, f"the machine's clock {cause}", is_of_clock=True)

    def ids_after(self, moment: int, now: int) -> list[int]:
        """Return the ids of the commits that had not happened yet at that moment."""
        pairs = zip(self.commits, self.bounds(now), strict=True)
        return [commit.id for commit, span in pairs if moment < span.end]


def _highest_so_far(labels: list[int | None]) -> list[int]:
    return list(accumulate((EARLIEST if each is None else each for each in labels), max))


def _lowest_to_come(labels: list[int | None]) -> list[int]:
    return list(accumulate((LATEST if each is None else each for each in labels[::-1]), min))[::-1]
