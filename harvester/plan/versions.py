"""Finds where a series holds one id and time in several versions, which must not be added up."""

from collections.abc import Iterable
from functools import reduce
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.plan.requested import Requested
from harvester.text import abridged, counted
from harvester.timeline import Span, intersect

_START = "intervalo_inicio"
_IDS_SHOWN = 6


def version_columns(dataset: Dataset) -> tuple[str, ...]:
    """Return the columns that `describe_versions` needs: the id, the time and the version."""
    return (dataset.key[0], _START, *dataset.versions)


def may_have_versions(dataset: Dataset, rows: Requested) -> bool:
    """Return True if the dataset may hold one id and time in several versions. It reads no file.

    `rows` gives the spans in which each query template and id has rows.
    """
    if dataset.versions != ("nao_validados",):
        # The version is read from each reply, and one reply may hold several.
        return bool(dataset.versions)
    by_id: dict[str, list[tuple[str, list[Span]]]] = {}
    for (template, id), spans in rows:
        by_id.setdefault(id, []).append((template.filters_json, spans))
    pairs = (pair for own in by_id.values() for pair in combinations(own, 2))
    return any(one[0] != other[0] and intersect(one[1], other[1]) for one, other in pairs)


def describe_versions(dataset: Dataset, batches: Iterable[pa.Table]) -> str:
    """Return a warning that names the ids held in several versions for one time, with a remedy.

    Return empty text if there are none. The batches must be in the order of the files, where the
    versions of one hour are next to each other.
    """
    ids, values = set[Id](), {name: set[object]() for name in dataset.versions}
    previous: pa.Table | None = None
    for batch in filter(len, batches):
        rows = batch if previous is None else pa.concat_tables([previous, batch])
        previous, first, second = batch[-1:], rows[:-1], rows[1:]
        is_same = (pc.equal(first[name], second[name]) for name in (dataset.key[0], _START))
        is_pair = reduce(pc.and_, is_same)
        if not pc.any(is_pair).as_py():
            continue
        first, second = first.filter(is_pair), second.filter(is_pair)
        for name, seen in values.items():
            differs = pc.not_equal(_as_text(first[name]), _as_text(second[name]))
            ids.update(pc.unique(first[dataset.key[0]].filter(differs)).to_pylist())
            for side in (first, second):
                seen.update(pc.unique(_as_text(side[name]).filter(differs)).to_pylist())
    if not ids:
        return ""
    differing = {name: sorted(map(str, seen)) for name, seen in values.items() if seen}
    versions = "; ".join(f"{name} is {' or '.join(seen)}" for name, seen in differing.items())
    whose = f"{counted(len(ids), 'id')} ({abridged(sorted(ids, key=str), _IDS_SHOWN)})"
    return (
        f"{dataset.name} holds the same times in several versions for {whose}: {versions}. A sum "
        f"would count them twice. When you read, select one value of {' and '.join(differing)}"
        f"{_how_to_drop(dataset, differing)}"
    )


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast a column to text, with the word "null" in place of each null."""
    return column.cast(pa.string()).fill_null("null")


def _how_to_drop(dataset: Dataset, differing: dict[str, list[str]]) -> str:
    """Return a sentence with the `drop` command that removes one version, or empty text.

    `differing` has the values of each column that differs. One of them must be a dataset option for
    there to be a command.
    """
    for name in (option.name for option in dataset.options if option.name in differing):
        value = max(value for value in differing[name] if value != "null")
        return f". To remove a version: `harvester drop {dataset.name} --set {name}={value}`"
    return ""
