"""Brings partition files back in line with the journal, offline, from the archived replies."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from uuid import uuid4

from harvester.catalog.model import Dataset
from harvester.soap.schema import schema_of
from harvester.store.answer import archived_rows, by_partition
from harvester.store.files import fingerprint, is_readable
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.publisher import Staged


@dataclass
class Repairs:
    written: list[Partition] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unrestored: list[Partition] = field(default_factory=list)
    """Those whose replies were pruned, or never journaled: a run must ask for them again."""


def altered_partitions(output: Output, dataset: Dataset, thorough: bool = False) -> list[Partition]:
    """Those whose file is gone, or is not the one that the journal recorded."""
    records = output.files.records(dataset).items()
    return [p for p, record in records if not output.files.matches(p, record, not thorough)]


def pruned_queries(output: Output, partitions: Iterable[Partition]) -> list[Answer]:
    """The current queries behind these partitions whose replies are no longer archived."""
    pruned = [answer for p in partitions for answer in _queries_behind(output, p) if answer.pruned]
    rows = output.database.rows("SELECT DISTINCT query FROM coverage") if pruned else []
    current = {id for (id,) in rows}
    return [answer for answer in pruned if answer.id in current]


def rebuild(output: Output) -> Repairs:
    repairs = Repairs()
    for dataset in output.datasets():
        repair(output, dataset, repairs, everything=True)
    return repairs


def repair(output: Output, dataset: Dataset, repairs: Repairs, everything: bool = False) -> None:
    """Restore what was deleted or altered, adopt what predates the journal, unify the schema."""
    records = output.files.records(dataset)
    altered = altered_partitions(output, dataset, thorough=everything)
    unknown = [p for p in output.layout.partitions(dataset) if p not in records]
    current = fingerprint(schema_of(dataset))
    outdated = [p for p, record in records.items() if record.rows and record.schema != current]

    for partition in (*altered, *unknown):
        _inspect(output, partition, partition in records, repairs)
    if unknown:
        repairs.notes.append(
            f"{dataset.name}: {len(unknown)} file(s) predate the journal; their rows are kept"
        )
    # Forgotten first, so that a kill cannot leave a restored file that passes for a whole one.
    output.coverage.uncover(pruned_queries(output, altered))
    replayed = {*records} if everything else {*altered}
    staged = _replay(output, replayed, everywhere=everything)
    for partition in sorted({*staged, *replayed, *unknown, *outdated}, key=lambda p: p.span):
        if partition in staged:
            output.writer.write(partition, staged[partition].answers, None, output.journal.knows)
            staged[partition].file.unlink(missing_ok=True)
        else:
            output.writer.write(partition, {})
        repairs.written.append(partition)
    for partition in records.keys() - repairs.written:
        output.files.restamp(partition, records[partition])


def _inspect(output: Output, partition: Partition, recorded: bool, repairs: Repairs) -> None:
    path = output.layout.file(partition)
    readable = path.exists() and is_readable(path, partition.dataset)
    if readable and not recorded:
        return
    if not path.exists():
        state = "was missing"
    elif readable:
        state = "was altered"
    else:
        state = f"was damaged (kept as {output.files.set_aside(partition)})"
    if recorded and not pruned_queries(output, [partition]):
        repairs.notes.append(f"{partition} {state}: restored from the archived replies")
    else:
        repairs.notes.append(f"{partition} {state}, and its replies are gone: a run asks again")
        repairs.unrestored.append(partition)


def _replay(
    output: Output, partitions: set[Partition], everywhere: bool
) -> dict[Partition, Staged]:
    """Stage the archived answers behind these partitions; with `everywhere`, wherever they fall."""
    reach: dict[Answer, set[Partition]] = {}
    for partition in partitions:
        for answer in _queries_behind(output, partition):
            if not answer.pruned:
                reach.setdefault(answer, set()).add(partition)
    staged: dict[Partition, Staged] = {}
    for answer, own in reach.items():
        placed = by_partition(answer.query, archived_rows(output.journal, answer))
        moved = placed.keys() - own if everywhere else set()
        for partition in own | moved:
            if partition not in staged:
                staged[partition] = Staged(output.layout.scratch / uuid4().hex)
            staged[partition].add(answer, placed.get(partition))
        output.database.run_many(
            "INSERT OR IGNORE INTO reach VALUES (?, ?, ?, 1)",
            [(p.dataset.name, p.name, answer.id) for p in moved],
        )
    return staged


def _queries_behind(output: Output, partition: Partition) -> list[Answer]:
    where = "id IN (SELECT query FROM reach WHERE dataset = ? AND name = ?)"
    return output.journal.queries(where, partition.dataset.name, partition.name)
