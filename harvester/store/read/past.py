"""Works out what a partition held at an earlier moment.

That is its file, without the rows of later commits, and with the rows that those commits ended.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.identity import contents_of
from harvester.soap.schema import MICROS
from harvester.store.commits import EARLIEST, LATEST, Uncertainty
from harvester.store.history import all_events
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.sources import sources_file
from harvester.store.state import PartitionState
from harvester.store.tables import (
    anti_join,
    first_of_each,
    flat,
    is_in,
    semi_join,
    sorted_by,
    taken,
    with_columns,
)
from harvester.timeline import iso_time


@dataclass(frozen=True)
class Past:
    later: pa.Array | None
    """The positions in the file of the rows that had not come yet."""
    ended: pa.Table
    """The rows that were held then and are no longer, in the order of their keys."""


def past_of(
    output: Output, partition: Partition, state: PartitionState, moment: int, names: Sequence[str]
) -> Past:
    """Return the named columns of a partition's past. Raises OutputError unless it is exact."""
    dataset, place = partition.dataset, output.files.shown(partition)
    if not output.files.is_intact(partition, state):
        raise OutputError(
            f"{place} is not the file that was recorded, so its past is unknown: run the job again"
        )
    with output.database.transaction(only_reads=True):
        details = output.states.details(partition)
        if output.states.get(partition).head != state.head:
            raise OutputError(f"{place} has just been replaced: read it again")
    log, now = details.log, output.clock.micros()
    for uncertainty in log.uncertainties(now):
        if uncertainty.span.start <= moment < uncertainty.span.end:
            raise refusal(place, uncertainty)

    later = set(log.ids_after(moment, now))
    wanted = list(dict.fromkeys([*names, "_also", "_valid_from", "_valid_to"]))
    if log.has_merges:
        events = _first_endings(dataset, all_events(dataset, details.history), later)
    else:
        blocks = [block for block in details.history if not later.isdisjoint(block.commits)]
        events = all_events(dataset, blocks, wanted)
    ended = semi_join(events.select(wanted), "_valid_to", later)
    ended = anti_join(ended, "_valid_from", [None, *later])
    if log.has_merges or len(pc.unique(ended["_valid_to"])) > 1:
        ended = sorted_by(ended, dataset.key)  # One commit's events are in order already.
    if not details.sources or not any(c.changes_rows for c in log.commits if c.id in later):
        return Past(None, ended)
    sources = sources_file(details.sources).read(["position", "valid_from"])
    return Past(flat(semi_join(sources, "valid_from", later)["position"]).drop_null(), ended)


def refusal(place: object, uncertainty: Uncertainty) -> OutputError:
    start, end = uncertainty.span
    exact = [f"from {iso_time(end // MICROS + 1)}"] if end < LATEST else []
    exact += [f"before {iso_time(start // MICROS)}"] if start > EARLIEST else []
    remedy = f"It is exact only {' and '.join(exact)}" if exact else "No moment is exact"
    more = "" if end < LATEST else ", until a run is made with the right clock"
    return OutputError(
        f"{place}: its past is unknown at that moment, because {uncertainty.cause}. "
        f"{remedy}{more}: give another moment, or other periods"
    )


def _first_endings(dataset: Dataset, events: pa.Table, later: set[int]) -> pa.Table:
    """Keep one event for each version, since two outputs may each have ended the same one."""
    texts = contents_of(dataset, events), flat(events["_valid_from"]).cast(pa.string())
    version = pc.binary_join_element_wise(*texts, "\x1e")
    events = with_columns(events, version=version, is_later=is_in(events["_valid_to"], later))
    return first_of_each(sorted_by(events, ["is_later"]), "version")


def interleaved(
    groups: Iterable[pa.Table], others: pa.Table, key: Sequence[str]
) -> Iterator[pa.Table]:
    """Yield sorted tables, each of whole ids, with the other rows put in their places."""
    for rows in groups:
        if not len(others) or not len(rows):
            yield rows
            continue
        last = rows[key[0]][-1]
        is_due = pc.less_equal(others[key[0]], last).fill_null(not last.is_valid)
        due, others = others.filter(is_due), others.filter(pc.invert(is_due))
        if len(due):
            # Sorting by the whole key costs as much as reading, so sort only the ids concerned.
            is_mixed = is_in(rows[key[0]], due[key[0]])
            mixed, rest = (
                taken(rows, pc.indices_nonzero(m)) for m in (is_mixed, pc.invert(is_mixed))
            )
            mixed = sorted_by(pa.concat_tables([mixed, due]), key)
            rows = sorted_by(pa.concat_tables([rest, mixed]), key[:1])
        yield rows
    if len(others):
        yield others
