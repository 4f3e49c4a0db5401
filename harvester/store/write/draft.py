"""A partition's next state, worked out a chunk of ids at a time, and then committed or dropped.

This is the only way in which a partition changes.
"""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Kind
from harvester.soap.identity import spans_of
from harvester.soap.schema import schema_of
from harvester.store.claims import claim_pieces, claims_schema, claims_writer, filled_of
from harvester.store.journal.records import Filled, Record
from harvester.store.layout import Partition
from harvester.store.offers import offer_schema, row_keys
from harvester.store.output import Output
from harvester.store.parquet import (
    Footer,
    fingerprint,
    open_parquet,
    reader_of,
    row_pieces,
    rows_writer,
    sha256_of,
)
from harvester.store.pieces import Piece, chunks, gather, numbers, where, with_columns
from harvester.store.write.disputes import Claimed, disputes
from harvester.store.write.doubts import Doubts
from harvester.store.write.events import EventLog, events_of
from harvester.store.write.merge import HELD, Answers, Copy, Merged, held_rows, merge, same_values
from harvester.timeline import ALWAYS


class Draft:
    def __init__(self, output: Output, partition: Partition, run: int, scratch: Path) -> None:
        self._output = output
        self._partition = partition
        self._dataset = partition.dataset
        self._run = run
        self._scopes = output.journal.templates(self._dataset)
        self._now = time.time_ns() // 1000
        self._old = output.records.get(partition)
        self._last_written = (self._old.written or 0) if self._old else 0
        self._gone = output.records.gone(partition)
        self._footer = Footer(max(self._now, self._last_written + 1))
        self._events = EventLog(partition)
        self._pages: set[tuple[int, int | None]] = set()
        self._filled: list[Filled] = []
        self._edges: list[list[int]] = [[], [], [], []]
        if self._old and self._old.extent and self._old.asked and self._old.extent != (0, 0):
            self._edges = [[edge] for edge in (*self._old.extent, *self._old.asked)]
        self._exact_since = self._old.exact_since if self._old else 0
        self._scratch = self.file = scratch
        self.claims = b""
        is_all_ours = not self._old or self._old.reader == reader_of(self._dataset)
        self.reader = reader_of(self._dataset) if is_all_ours else None
        self.doubts = Doubts()
        self.rows = self.lost = self.offered = self.arrived = 0
        self.disputed: set[Claimed] = set()

    @property
    def restatements(self) -> int:
        return self._events.restatements

    def write(
        self,
        news: Answers | Copy,
        offers: Sequence[Piece] = (),
        *,
        found: Sequence[Piece] = (),
        own: Path | None,
    ) -> "Draft":
        """Lay `offers`, newest first, over the rows that the journal's claims name.

        Those are in `found`, or else in `own`: the recorded file, if it is intact. Should the
        outcome be the rows of a copy or of `own`, that file stands as it is.
        """
        dataset, output, sink = self._dataset, self._output, pa.BufferOutputStream()
        schema, old_claims = schema_of(dataset), output.records.claims(self._partition)
        with_also = schema.append(pa.field("_also", pa.string()))
        claims, claims_stand, claimed = claim_pieces(dataset, old_claims), True, 0
        copy, was_held = (news.path, news.was_held) if isinstance(news, Copy) else (None, False)
        self._gone.update(news.their_gone if isinstance(news, Copy) else ())
        with ExitStack() as stack:
            files = {path: stack.enter_context(open_parquet(path)) for path in (copy, own) if path}
            theirs = Footer.of(files[copy]).written if copy else None
            if was_held and theirs and theirs > self._last_written:
                # All that the journal has missed had happened by then.
                self._now = self._exact_since = theirs
            in_file = {path: row_pieces(file, dataset) for path, file in files.items()}
            alike = [p for p in files if fingerprint(files[p].schema_arrow) == fingerprint(schema)]
            rows_out = stack.enter_context(rows_writer(self._scratch, dataset, output.origin or ""))
            claims_out = stack.enter_context(claims_writer(sink, dataset))
            for leads, holders in chunks([*chain(*in_file.values()), *claims, *found, *offers]):
                chunk = partial(gather, holders=holders, leads=leads)
                filed = {path: chunk(pieces, schema=with_also) for path, pieces in in_file.items()}
                old = chunk(claims, schema=claims_schema(dataset))
                rows, standing = self._lay(
                    news,
                    filed[own] if own else with_also.empty_table(),
                    old,
                    chunk(offers, schema=offer_schema(dataset)),
                    chunk(found, schema=offer_schema(dataset)) if found else None,
                )
                position = pc.add(standing["position"], self.rows)
                stored = with_columns(standing, position=position).select(old.column_names)
                claims_stand = claims_stand and stored.equals(old)
                alike = [path for path in alike if self._are_equal(rows, filed[path])]
                if len(rows):
                    rows_out.write_table(rows.select(schema.names))
                if len(stored):
                    claims_out.write_table(stored)
                    claimed += len(stored)
                self._note_contents(rows, standing)
            for writer, count in ((rows_out, self.rows), (claims_out, claimed)):
                if not count:  # Older pyarrow cannot read a file that has no row group.
                    writer.write_table(writer.schema.empty_table())
            self._footer.gone = sorted(self._gone)
            self._footer.write_to(rows_out, self._scopes)
            if alike:
                # A copy that need not be sent back is the better, unless it only lacks rows too.
                self.file = alike[-1] if self.lost else alike[0]
                self._footer.written = Footer.of(files[self.file]).written
        if was_held and not theirs and self.arrived:
            self._exact_since = self._now
        self.claims = old_claims if claims_stand and old_claims else sink.getvalue().to_pybytes()
        return self

    def _lay(
        self,
        news: Answers | Copy,
        held: pa.Table,
        claims: pa.Table,
        offers: pa.Table,
        found: pa.Table | None,
    ) -> tuple[pa.Table, pa.Table]:
        """One chunk's rows, and their claims with positions that start at 0."""
        dataset = self._dataset
        if isinstance(news, Answers) and found is None and not len(offers):
            spared = not news.bear_on(held, claims, self._scopes)
            if spared and (own := _pointing_into(held, claims)):
                return held, own
        held = with_columns(held, _key=row_keys(dataset, held))
        if found is not None:
            held = held_rows(dataset, found, held, claims)
        merged = merge(dataset, held, claims, offers, news, self._scopes, self._now)
        self._note_consequences(merged, news)
        return merged.rows, merged.claims

    def _note_consequences(self, merged: Merged, news: Answers | Copy) -> None:
        dataset, answers = self._dataset, news if isinstance(news, Answers) else Answers()
        if events := events_of(dataset, merged, answers, self._run, self._now):
            self._events.add(events)
        if isinstance(news, Copy):
            self.disputed.update(disputes(dataset, merged, news, self._scopes))
        else:
            self.doubts.add(dataset, merged, news, self._scopes)
        self._gone.update(merged.gone(with_offers=isinstance(news, Copy)))
        self._pages.update((a, None if dataset.table_key else at) for a, at in merged.pages() if a)
        if merged.forgets_lost_rows():
            self._exact_since = self._now
        self.lost += len(pc.unique(merged.claims["id"].filter(merged.claims["position"].is_null())))
        self.offered += pc.sum(pc.not_equal(merged.rows["_rank"], HELD), min_count=0).as_py()
        self.arrived += merged.is_new.true_count

    def _are_equal(self, rows: pa.Table, others: pa.Table) -> bool:
        if rows is others:
            return True
        marks = ["_transaction_id", "_harvested_at", "_also"]
        if len(rows) != len(others) or not rows.select(marks).equals(others.select(marks)):
            return False
        same = same_values(self._dataset, rows, with_columns(others, _id=numbers(len(rows))))
        return bool(same.true_count == len(rows))

    def _note_contents(self, rows: pa.Table, claims: pa.Table) -> None:
        dataset, (start, until) = self._dataset, spans_of(self._dataset, rows)
        present = where(claims, claims["position"].is_valid())
        spans = {"start": start.take(present["position"]), "until": until.take(present["position"])}
        self._footer.add(present, spans, rows["_also"], self.rows)
        self.rows += len(rows)
        if dataset.kind is Kind.SERIES:
            present = where(with_columns(present, **spans), spans["start"].is_valid())
        self._filled += filled_of(dataset, where(present, present["own"]))
        columns = (
            start.fill_null(ALWAYS.start),
            until.fill_null(ALWAYS.end),
            claims["start"],
            claims["until"],
        )
        for edges, column in zip(self._edges, columns, strict=True):
            edges += filter(None, pc.min_max(column).as_py().values())

    def discard(self) -> None:
        self._scratch.unlink(missing_ok=True)

    def commit(self, also: Callable[[], None] = lambda: None) -> None:
        """Record it, with whatever `also` records, and then swap the file in.

        The next run finishes a swap that a kill or a locked file cut short.
        """
        output, partition = self._output, self._partition
        record = self._record()
        with output.database.transaction():
            output.records.put(
                partition,
                record,
                self._gone,
                sorted(self._filled, key=lambda each: each[:4]),
                self.claims,
            )
            self._events.store(output.records, self._now)
            output.journal.keep(self._pages, self._events.transactions)
            also()
        if self.file != self._scratch:
            self.discard()
        output.files.swap_in(partition, record)

    def _record(self) -> Record:
        old, files = self._old, self._output.files
        chosen = zip((min, max, min, max), self._edges, strict=True)
        reach = orjson.dumps([choose(edges, default=0) for choose, edges in chosen]).decode()
        changed_at = old.changed_at if old and not self.arrived else self._now
        facts = {
            "lost": self.lost,
            "exact_since": self._exact_since,
            "changed_at": changed_at,
            "reach": reach,
            "reader": self.reader,
        }
        in_place = self.file == self._output.layout.file(self._partition)
        if (
            old
            and self.file == files.current(self._partition, old)
            and files.is_intact(self._partition, old)
        ):
            return replace(old, **facts)  # type: ignore[arg-type]
        if not in_place:
            with self.file.open("r+b") as file:
                os.fsync(file.fileno())
        return Record(
            rows=self.rows,
            size=self.file.stat().st_size,
            sha256=sha256_of(self.file),
            schema=fingerprint(schema_of(self._dataset)),
            stat=None,
            incoming=None if in_place else self.file.name,
            written=self._footer.written,
            sent=old.sent if old else None,
            **facts,  # type: ignore[arg-type]
        )


def _pointing_into(rows: pa.Table, claims: pa.Table) -> pa.Table | None:
    """The claims with positions that start at 0. None where they do not match these rows."""
    positions = claims["position"]
    first, last = pc.min_max(positions).as_py().values()
    if positions.null_count or first is None or last - first + 1 != len(rows):
        return None
    return with_columns(claims, position=pc.subtract(positions, first))
