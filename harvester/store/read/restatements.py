"""Reads those events of one partition's history in which CCEE restated a selected row."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.identity import contents_of
from harvester.soap.schema import MICROS, schema_of
from harvester.store.commits import EARLIEST, LATEST
from harvester.store.history import NEW, all_events, new_rows_of, read_events
from harvester.store.incoming import row_keys
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.read.past import refusal
from harvester.store.read.selection import Selection
from harvester.store.tables import distinct, positions_in, semi_join, sorted_by, with_columns
from harvester.timeline import iso_time


class Restatements:
    def __init__(
        self, output: Output, partition: Partition, selection: Selection, after: int
    ) -> None:
        """Only the commits later than `after`, in epoch microseconds, count."""
        self._output, self._partition, self._after = output, partition, after
        self.selection = selection
        self._log, self._now = output.states.log(partition), output.clock.micros()
        self._commits = set(self._log.ids_after(after, self._now))
        self.times = {commit.id: commit.at for commit in self._log.commits}

    def warnings(self) -> Iterator[str]:
        for each in self._log.uncertainties(self._now):
            start, end = each.span
            if each.is_of_clock and start <= self._after < end and self._after > EARLIEST:
                raise refusal(self._output.files.shown(self._partition), each)
            if end > self._after:
                edges = (("from", start), ("until", end))
                times = [
                    f"{word} {iso_time(t // MICROS)}" for word, t in edges if EARLIEST < t < LATEST
                ]
                harm = "wrongly dated" if each.is_of_clock else "missing"
                what = " ".join([f"{self._partition.dataset.name}: changes", *times])
                yield f"{what} may be {harm}, because {each.cause}"

    @cached_property
    def runs(self) -> dict[int, int]:
        """Return a number for each run that has events here. A later commit gives a higher one."""
        pairs = zip(self._log.commits, self._log.bounds(self._now), strict=True)
        order = {commit.id: span.start + n for n, (commit, span) in enumerate(pairs)}
        found = (distinct(events, "_run", "_valid_to") for events in self.events(["_run"]))
        return {run: order[commit] for pairs in found for run, commit in pairs}

    def events(self, names: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the events, whole or only the named columns.

        A named column of the dataset has the new row's value, or else the old row's.
        """
        selection, dataset = self.selection, self._partition.dataset
        fields = schema_of(dataset).names
        either = [name for name in (*(names or ()), *selection.deciding) if name in fields]
        about = ("_valid_to", "_kind", "_also")
        read = names and list(dict.fromkeys([*names, *either, *(NEW + n for n in either), *about]))
        blocks = self._output.states.history(self._partition)
        blocks = [
            b for b in blocks if self._log.has_merges or self._commits.intersection(b.commits)
        ]
        tables: Iterator[pa.Table] = (read_events(dataset, block, read) for block in blocks)
        if self._log.has_merges:
            tables = iter([self._without_repeats(all_events(dataset, blocks))])
        for events in tables:
            events = semi_join(
                events.filter(events["_kind"].is_valid()), "_valid_to", self._commits
            )
            rows = with_new_values(events, either)
            events = rows if names else events
            yield events.filter(selection.wanted(rows)) if selection.deciding else events

    def _without_repeats(self, events: pa.Table) -> pa.Table:
        """Drop each event that repeats its row's previous one, as when two outputs saw a change."""
        dataset, events = self._partition.dataset, events.filter(events["_kind"].is_valid())
        if len(events) < 2:
            return events
        ids = pa.array([commit.id for commit in self._log.commits], pa.int64())
        sides = (contents_of(dataset, rows) for rows in (events, new_rows_of(dataset, events)))
        marked = with_columns(
            events,
            key=row_keys(dataset, with_new_values(events, schema_of(dataset).names)),
            number=positions_in(events["_valid_to"], ids),
            change=pc.binary_join_element_wise(*sides, "\x1e"),
        )
        marked = sorted_by(marked, ["key", "number"]).combine_chunks()
        is_new = pc.not_equal(marked["change"][1:], marked["change"][:-1])
        return pa.concat_tables([marked[:1], marked[1:].filter(is_new)]).select(events.column_names)


def with_new_values(events: pa.Table, names: Sequence[str]) -> pa.Table:
    """Put the new row's value in each of these columns, wherever it has one."""
    return with_columns(events, **{n: pc.coalesce(events[NEW + n], events[n]) for n in names})
