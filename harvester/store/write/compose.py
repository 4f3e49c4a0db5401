"""Builds the columns of a row that depend on all the queries that return it.

Those are the ids that a request adds to the row, and the parts (vigências) of a contract.
"""

from collections import defaultdict
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import added_columns
from harvester.soap.schema import plain_values
from harvester.store.incoming import addable_columns
from harvester.store.tables import distinct, with_columns


def _part_identity(dataset: Dataset, part: str | None) -> object:
    """Return what identifies a part. One that keeps its start is the same part, restated."""
    if part is None or dataset.parts is None:
        return None
    start = orjson.loads(part)[dataset.parts[1]]
    return part if start is None else start


def with_newest_parts(dataset: Dataset, sources: pa.Table) -> pa.Table:
    """Give the older sources of a restated part its newest values, unless it has duplicates."""
    if not dataset.parts:
        return sources
    listed = sources.select(["id", "part", "rank"]).to_pylist()
    versions: dict[object, dict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
    for source in listed:
        source["same"] = source["id"], _part_identity(dataset, source["part"])
        versions[source["same"]][source["rank"]].add(source["part"])
    parts = []
    for source in listed:
        own = versions[source["same"]]
        is_single = all(len(each) == 1 for each in own.values())
        parts.append(min(own[max(own)]) if source["part"] and is_single else source["part"])
    return with_columns(sources, part=pa.array(parts, pa.string()))


def composed(dataset: Dataset, rows: pa.Table, sources: pa.Table) -> pa.Table:
    """Return the rows with the added ids and the parts that their sources give, and `_also`."""
    rows = with_columns(rows, _also=pa.nulls(len(rows), pa.string()))
    if addable_columns(dataset):
        rows = _with_added_ids(dataset, rows, sources)
    return _with_parts(dataset, rows, sources) if dataset.parts else rows


def _with_added_ids(dataset: Dataset, rows: pa.Table, sources: pa.Table) -> pa.Table:
    """Put the lowest added id in the column, so that the order of the queries does not matter."""
    given: dict[str, dict[str, set[Any]]] = defaultdict(lambda: defaultdict(set))
    for id, added in distinct(sources.filter(sources["added"].is_valid()), "id", "added"):
        for name, value in orjson.loads(added).items():
            given[name][id].add(value)
    ids = rows["_id"].to_pylist()
    also: dict[int, dict[str, list[Any]]] = defaultdict(dict)
    for name in filter(given.__contains__, addable_columns(dataset)):
        values, is_ours = plain_values(rows[name]), name in added_columns(dataset)
        for place, id in enumerate(ids):
            own = given[name].get(id)
            if own and (is_ours or values[place] is None or values[place] in own):
                values[place] = min(own)
                if len(own) > 1:
                    also[place][name] = sorted(own)
        rows = with_columns(rows, **{name: pa.array(values, rows[name].type)})
    texts = [orjson.dumps(also[n]).decode() if n in also else None for n in range(len(ids))]
    return with_columns(rows, _also=pa.array(texts, pa.string()))


def _with_parts(dataset: Dataset, rows: pa.Table, sources: pa.Table) -> pa.Table:
    assert dataset.parts
    group, *edges = dataset.parts
    returned = defaultdict(list)
    for id, part in sorted(distinct(sources.filter(pc.is_valid(sources["part"])), "id", "part")):
        returned[id].append(orjson.loads(part))
    columns: dict[str, list[Any]] = {n: plain_values(rows[n]) for n in (group, *dataset.span)}
    for place, id in enumerate(rows["_id"].to_pylist()):
        shown, parts = columns[group][place] or [], returned[id]
        if all(part in shown for part in parts) and all(part in parts for part in shown):
            continue
        parts.sort(key=lambda part: part[edges[0]] or 0)
        columns[group][place] = parts or None
        for name, edge, choose in zip(dataset.span, edges, (min, max), strict=True):
            # Unless the record has dates of its own, they are those of its parts.
            if columns[name][place] == _outermost(shown, edge, choose):
                columns[name][place] = _outermost(parts, edge, choose)
    return with_columns(
        rows, **{n: pa.array(values, rows[n].type) for n, values in columns.items()}
    )


def _outermost(parts: list[dict[str, Any]], edge: str, choose: Any) -> object:
    times = [part[edge] for part in parts]
    return None if not times or None in times else choose(times)
