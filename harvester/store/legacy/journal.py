"""Converts a journal of format 1 or 2, in place or into a view that changes nothing.

Those formats had no commits, only the times at which rows came and went. Each such time becomes a
commit, with the time itself as its id.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.soap.query import QueryTemplate
from harvester.soap.schema import MICROS
from harvester.store.commits import EARLIEST, Commit, CommitLog, new_id
from harvester.store.contents import Contents
from harvester.store.entries import Entry, EntryMap, State
from harvester.store.history import events_schema, packed_events
from harvester.store.journal.archive import first_answer_id
from harvester.store.journal.database import Database
from harvester.store.journal.runs import EMPTY_IDS, LATEST_RUN, LATEST_RUN_WITH_REQUESTS
from harvester.store.journal.tables import TABLES
from harvester.store.layout import Layout, Partition, file_status
from harvester.store.legacy import format1
from harvester.store.legacy.queries import OLD_TABLES, QUERIES
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.sources import packed, sources_file
from harvester.store.state import DataRange, Details, PartitionState, Summary, ranges_to_json
from harvester.store.tables import conform, distinct, look_up, with_columns
from harvester.timeline import Span, intersect

_SOURCE_NAMES = {
    "lead": "first_key",
    "scope": "template",
    "subject": "requested_id",
    "own": "is_requested",
    "source": "answer",
    "came": "valid_from",
    "stamp": "harvested_at",
    "transaction": "transaction_id",
}
_EVENT_NAMES = {"_came": "_valid_from", "_at": "_valid_to"}


def upgrade(layout: Layout, database: Database) -> None:
    """Convert the journal in one transaction, so that a kill leaves it as it was."""
    version, offset = database.version, first_answer_id()
    with database.transaction():
        present = {name for (name,) in database.rows("SELECT name FROM sqlite_master")}
        old_tables = [name for name in OLD_TABLES if name in present]
        for name in old_tables:
            database.run(f"ALTER TABLE {name} RENAME TO old_{name}")
        database.create_tables(TABLES)
        # The old ids of answers began at 1, so they would clash with another output's.
        database.run("UPDATE reply SET query = query + ?", offset)
        conversion = _Conversion(Output(layout, database), version, "old_", offset, present)
        conversion.convert(DATASETS.values())
        conversion.finish()
        for name in old_tables:
            database.run(f"DROP TABLE old_{name}")


@contextmanager
def viewed(layout: Layout, old: Database, datasets: Collection[Dataset] | None) -> Iterator[Output]:
    """Yield an output whose journal is converted in memory, each partition when it is needed."""
    present = {name for (name,) in old.rows("SELECT name FROM sqlite_master")}
    with closing(Database(":memory:", "")) as database:
        database.create_tables(TABLES)
        database.run("ATTACH ? AS old", old.uri)
        database.begin = "BEGIN"  # IMMEDIATE would lock the old journal too.
        conversion = _Conversion(Output(layout, database), old.version, "old.", 0, present)
        with database.transaction():
            conversion.convert(DATASETS.values() if datasets is None else datasets)
        yield conversion.output


class _Conversion:
    def __init__(
        self, output: Output, version: int, prefix: str, offset: int, tables: Collection[str]
    ) -> None:
        self.output = output
        self._version, self._prefix, self._offset, self._tables = version, prefix, offset, tables
        self._templates: dict[int, int] = {}
        self._restatements: dict[Partition, pa.Table] = {}
        self._began = EARLIEST
        output.states.fetch_details = self._convert_details

    def _rows(self, query: str, *parameters: object) -> list[Any]:
        sql = QUERIES[self._version][query].replace("old.", self._prefix)
        return self.output.database.rows(sql, *parameters)

    def convert(self, datasets: Collection[Dataset]) -> None:
        """Convert the notes, and all of these datasets but the details of their partitions."""
        output, settings = self.output, dict(self._rows("settings"))
        output.origin = settings.get("origin", output.origin)
        output.settings.set("origin", output.origin)
        for name in (name for name in settings if name.startswith(EMPTY_IDS)):
            output.notes.set(name, orjson.loads(settings[name]))
        runs = self._rows("runs")
        for job, started_at, text in (run for run in runs if run[2]):
            output.notes.set(LATEST_RUN, run := (job, started_at, orjson.loads(text)))
            if run[2]["requests"]:
                output.notes.set(LATEST_RUN_WITH_REQUESTS, run)
        if runs and "predated" not in settings:
            self._began = round(min(started_at for _, started_at, _ in runs) * MICROS)
        for dataset in datasets:
            self._convert_dataset(dataset)

    def finish(self) -> None:
        """Convert what a view does without: every partition's details, and the list of replies."""
        output = self.output
        output.database.run_many("INSERT INTO unreferenced VALUES (?, ?)", self._rows("loose"))
        for dataset in DATASETS.values():
            for partition in output.states.of(dataset):
                sources = output.states.sources(partition)
                output.settings.set(f"has fetched {dataset.name}", True)
                if sources and not output.states.get(partition).schema:
                    pages = sources_file(sources).read(["answer", "harvested_at"])
                    output.journal.keep(distinct(pages, *pages.column_names), ())
        if "change" in self._tables:
            output.journal.keep((), (id for (id,) in self._rows("changed transactions")))

    def _convert_dataset(self, dataset: Dataset) -> None:
        output, head = self.output, new_id()
        for old_id, *fields in self._rows("templates", dataset.name):
            self._templates[old_id] = output.journal.register(
                QueryTemplate.stored(dataset.name, *fields)
            )
        answers = [
            (id + self._offset, self._templates[template], *rest)
            for id, template, *rest in self._rows("answers", dataset.name, self._offset)
        ]
        output.database.run_many(f"INSERT INTO answer VALUES ({'?, ' * 12}0)", answers)
        if "change" in self._tables and (changes := self._rows("changes", dataset.name)):
            self._restatements |= format1.restatement_events(dataset, changes)
        coverage = self._coverage(dataset, head)
        files = {
            Partition(dataset, name): rest for name, *rest in self._rows("files", dataset.name)
        }
        restated = (partition for partition in self._restatements if partition.dataset is dataset)
        for partition in {*coverage, *files, *restated}:
            summary = Summary(PartitionState(head=head), coverage[partition].groups())
            if partition in files:
                self._convert_file(partition, summary, *files[partition])
            else:
                output.states.put(partition, summary, None)

    def _coverage(self, dataset: Dataset, commit: int) -> dict[Partition, EntryMap]:
        """Divide what was held among the partitions, and record what was pending."""
        coverage: dict[Partition, EntryMap] = defaultdict(EntryMap)
        rows = self._rows("coverage", dataset.name)
        asked_from: dict[tuple[int, float], int] = {}
        for template, _, _, start, _, at, *_ in rows:
            asked_from[template, at] = min(start, asked_from.get((template, at), start))
        # What was held comes first, since the other states amend it.
        for template, state, id, start, until, *rest in sorted(rows, key=lambda r: r[1] != "held"):
            key, entry = (self._templates[template], id), Entry(Span(start, until), *rest)
            if state == "owed":
                self.output.coverage.put_pending(key, entry)
                continue
            entry = entry._replace(commit=commit, asked_from=asked_from[template, entry.at])
            for partition in Partition.across(dataset, entry.span):
                (span,) = intersect([entry.span], [partition.span])
                if state == "recheck":
                    coverage[partition].amend(key, span, withdrew_at=entry.at)
                else:
                    new = State.HELD if state == "held" else State.UNCONFIRMED
                    coverage[partition].put(key, entry._replace(span=span, state=new))
        return coverage

    def _convert_file(self, partition: Partition, summary: Summary, *columns: Any) -> None:
        rows, size, sha256, schema, stat, incoming, written, lost, sent, reach, reader, filled = (
            columns
        )
        output, edges = self.output, orjson.loads(reach or "[0, 0, 0, 0]")
        if not reach and not rows and not file_status(output.layout.file(partition)):
            sha256 = ""  # Release 0.1 kept no empty file.
        extent, asked = (Span(*each) if any(each) else None for each in (edges[:2], edges[2:]))
        # With no schema, the first repair writes a format 1 file again, which gives it a footer.
        facts = rows, size, sha256, schema if reach else "", written or 0, sha256[:14], lost
        state = PartitionState(*facts, extent, asked, reader, summary.state.head)
        ranges = (
            DataRange(self._templates[template], id, Span(start, until), first_key)
            for template, id, start, until, first_key in orjson.loads(filled or "[]")
        )
        output.states.put(partition, Summary(state, summary.coverage, ranges_to_json(ranges)), None)
        output.states.set_local(partition, "file_stat", stat)
        output.states.set_local(partition, "scratch_file", incoming)
        output.states.set_local(partition, "published_sha256", sent and sent.partition(":")[0])
        if not reach:  # Format 1 kept no data ranges, so they must come from the sources.
            self._convert_details(partition)

    def _convert_details(self, partition: Partition) -> None:
        output, dataset = self.output, partition.dataset
        names, summary = (dataset.name, partition.name), output.states.summary(partition)
        ((old_sources, exact_since),) = self._rows("details", *names) or [(None, 0)]
        sources = b""
        if old_sources and summary.state.schema:
            file = sources_file(old_sources)
            groups = map(file.read_row_group, range(file.num_row_groups))
            sources = packed(dataset, map(self._renamed, groups))
        elif old_sources:
            contents = Contents(dataset, summary.state)
            converted = format1.converted_sources(
                output, partition, old_sources, self._renamed, contents
            )
            sources = packed(dataset, converted)
            state = replace(
                summary.state, extent=contents.extent, asked=contents.asked, lost=contents.lost
            )
            summary = Summary(state, summary.coverage, ranges_to_json(contents.ranges))

        times = set(
            pc.unique(sources_file(sources).read(["valid_from"])[0]).to_pylist() if sources else ()
        )
        history = []
        for (content,) in self._rows("history", *names):
            events = open_parquet(pa.BufferReader(content)).read()
            events = events.rename_columns([_EVENT_NAMES.get(n, n) for n in events.column_names])
            times.update(*(pc.unique(events[name]).to_pylist() for name in _EVENT_NAMES.values()))
            history.append(packed_events(conform(events, events_schema(dataset))))
        if partition in self._restatements:
            history.insert(0, packed_events(self._restatements[partition]))
            times.update(history[0].commits)
        commits = [Commit(time, time, changes_rows=True) for time in sorted(times - {None})]
        head = Commit(summary.state.head, commits[-1].at if commits else 0)
        gaps = (Span(min(self._began, exact_since), exact_since),) if exact_since else ()
        summary = replace(summary, state=replace(summary.state, head_at=head.at))
        log = CommitLog((*commits, head), gaps=gaps)
        output.states.put(partition, summary, Details(log, sources, history))

    def _renamed(self, sources: pa.Table) -> pa.Table:
        """Give old sources today's column names, and today's ids of templates and answers."""
        sources = sources.rename_columns([_SOURCE_NAMES.get(n, n) for n in sources.column_names])
        old, new = (
            pa.array(list(ids), pa.int64()) for ids in (self._templates, self._templates.values())
        )
        sources = with_columns(sources, template=look_up(sources["template"], old, new))
        if "answer" in sources.column_names:
            sources = with_columns(sources, answer=pc.add(sources["answer"], self._offset))
        return sources
