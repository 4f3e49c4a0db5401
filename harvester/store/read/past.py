"""What a partition held at an earlier moment: its file, less what came later, plus what went."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import OutputError
from harvester.soap.schema import MICROS
from harvester.store.claims import claims_file
from harvester.store.history import events_after, events_schema
from harvester.store.journal.records import Record
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.pieces import flat, in_order, is_among, taken, where
from harvester.timeline import iso_time


@dataclass(frozen=True)
class Past:
    later: pa.Array | None
    """The positions in the file of the rows that had not come yet."""
    ended: pa.Table
    """The rows that were held then, and are no longer, in the order of their keys."""


def had_begun(output: Output, moment: int) -> bool:
    """False before the output's first run, unless it took in files that are older still."""
    return moment >= (output.runs.began_at() or 0) * MICROS


def past_of(
    output: Output, partition: Partition, record: Record | None, moment: int, names: Sequence[str]
) -> Past:
    """Raises OutputError where it is not known for sure."""
    place = output.layout.file(partition)
    if record is None or not output.files.is_intact(partition, record):
        raise OutputError(
            f"{place} is not as the journal knows it, so neither is its past: run the job again"
        )
    if moment < record.exact_since:
        since = iso_time(record.exact_since // MICROS + 1)
        raise OutputError(
            f"{place}: its history is exact only from {since}, as it was filled by release 0.1, or "
            "lost rows or its journal before then: give a later as_of, or other periods"
        )
    wanted = list(dict.fromkeys([*names, "_also", "_at", "_came"]))
    events = list(events_after(output.records, partition, moment, wanted))
    ended = pa.concat_tables(
        events or [events_schema(partition.dataset).empty_table().select(wanted)]
    )
    ended = where(ended, pc.less_equal(ended["_came"], moment))
    # One commit's events are in order already.
    if len(set(pc.min_max(ended["_at"]).as_py().values())) > 1:
        ended = in_order(ended, partition.dataset.key)
    return Past(_later_positions(output, partition, record, moment), ended)


def _later_positions(
    output: Output, partition: Partition, record: Record, moment: int
) -> pa.Array | None:
    if not record.rows or (record.changed_at and record.changed_at <= moment):
        return None
    if record.is_format_1:
        with open_parquet(output.files.current(partition, record)) as file:
            stamps = flat(file.read(["_harvested_at"])[0]).cast(pa.int64())
        return pc.indices_nonzero(pc.greater(stamps, moment)).cast(pa.int64())
    claims = claims_file(output.records.claims(partition) or b"").read(["position", "came"])
    return flat(claims["position"].filter(pc.greater(claims["came"], moment))).drop_null()


def interleaved(
    groups: Iterable[pa.Table], others: pa.Table, key: Sequence[str]
) -> Iterator[pa.Table]:
    """Sorted groups of whole ids, with other rows put in their places."""
    for rows in groups:
        if not len(others) or not len(rows):
            yield rows
            continue
        last = rows[key[0]][-1]
        is_due = pc.less_equal(others[key[0]], last).fill_null(not last.is_valid)
        due, others = others.filter(is_due), others.filter(pc.invert(is_due))
        if len(due):
            # Sorting by the whole key costs as much as reading, so only the ids concerned are.
            is_mixed = is_among(rows[key[0]], due[key[0]])
            mixed, rest = (
                taken(rows, pc.indices_nonzero(m)) for m in (is_mixed, pc.invert(is_mixed))
            )
            mixed = in_order(pa.concat_tables([mixed, due]), key)
            rows = in_order(pa.concat_tables([rest, mixed]), key[:1])
        yield rows
    if len(others):
        yield others
