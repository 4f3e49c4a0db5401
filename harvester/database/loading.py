"""Loads each dataset in one transaction, writing only the partitions that differ."""

from collections.abc import Iterable, Mapping, Sequence

import sqlalchemy as sa

from harvester import catalog
from harvester.catalog.model import Dataset
from harvester.database.connection import Database, Unreachable
from harvester.database.result import LoadedTable, LoadResult
from harvester.database.tables import add_columns, missing_columns, table_of
from harvester.database.versions import Versions
from harvester.errors import HarvesterError, JobError, OutputError
from harvester.result import Failure
from harvester.store.opening import Place
from harvester.store.read.partitions import (
    PartitionInfo,
    datasets_in,
    origin_of_output,
    partition_rows,
    partitions,
)

_ATTEMPTS = 5


class _OutputChanged(OutputError):
    """A run replaced a partition while it was being loaded."""


def load_output(database: Database, place: Place, names: Iterable[str] | None = None) -> LoadResult:
    """Load the named datasets, or all that the output holds. One that fails stops no other."""
    result, origin = LoadResult(database.name), origin_of_output(place) or ""
    for dataset in _chosen(place, names):
        try:
            result.datasets.append(_load_with_retries(database, place, dataset, origin))
        except JobError:
            raise
        except Unreachable as error:
            result.failures.append(Failure("database", "load", str(error)))
            break
        except HarvesterError as error:
            result.failures.append(Failure(dataset.name, "load", str(error)))
    return result


def _chosen(place: Place, names: Iterable[str] | None) -> Sequence[Dataset]:
    held = datasets_in(place)
    if names is None:
        return held
    chosen = list(dict.fromkeys(catalog.find(str(name)) for name in names))
    if not chosen:
        raise JobError("datasets is empty: name at least one, or leave it out")
    if absent := [dataset.name for dataset in chosen if dataset not in held]:
        raise JobError(f"{place} does not hold {', '.join(absent)}: run a job that asks for it")
    return chosen


def _load_with_retries(
    database: Database, place: Place, dataset: Dataset, origin: str
) -> LoadedTable:
    for _ in range(_ATTEMPTS - 1):
        try:
            return _load(database, place, dataset, origin)
        except _OutputChanged:
            continue
    return _load(database, place, dataset, origin)


def _load(database: Database, place: Place, dataset: Dataset, origin: str) -> LoadedTable:
    with database.connected() as connection:
        database.dialect.begin(connection)
        table, versions = _prepared(connection, database, dataset, origin)
        # They are listed under the lock, so that a load that waited never restores older rows.
        listed = partitions(place, dataset)
        loaded = LoadedTable(dataset.name, rows_held=sum(info.rows for info in listed))
        wanted = {_name(info.keys): info for info in listed}
        recorded, present = versions.of(dataset.name), _present(connection, table, dataset)

        def is_current(name: str, info: PartitionInfo) -> bool:
            # The count shows a table that a user emptied, in whole or in part.
            count = present[name][1] if name in present else 0
            return (recorded.get(name), count) == (info.version, info.rows)

        changed = {name: info for name, info in wanted.items() if not is_current(name, info)}
        gone = {*recorded, *present} - wanted.keys()
        for name in filter(present.__contains__, (*gone, *changed)):
            is_inside = [table.columns[key] == value for key, value in present[name][0].items()]
            connection.execute(table.delete().where(*is_inside))
        for name in gone:
            versions.forget(dataset.name, name)
        try:
            for name, info in changed.items():
                for rows in partition_rows(place, dataset, info):
                    database.dialect.insert(connection, table, rows)
                    loaded.rows += len(rows)
                versions.record(dataset.name, name, info.version, origin)
        except OutputError as error:
            if partitions(place, dataset) != listed:
                raise _OutputChanged(str(error)) from None
            raise
        connection.commit()
    loaded.partitions = len(changed) + len(gone)
    return loaded


def _prepared(
    connection: sa.Connection, database: Database, dataset: Dataset, origin: str
) -> tuple[sa.Table, Versions]:
    """Create what is missing of the schema, the table of versions and the dataset's table."""
    schema = database.schema
    if schema and not sa.inspect(connection).has_schema(schema):
        connection.execute(sa.schema.CreateSchema(schema))
    if not schema and connection.dialect.name == "postgresql":
        # A name with no schema could find a table further along the search path.
        schema = connection.dialect.default_schema_name
    table, versions = table_of(dataset, schema), Versions(connection, schema)
    if origin and (other := versions.other_origin(origin)):
        raise JobError(
            f"{database.name} holds {other} data and cannot take {origin} data: load into "
            "another database or schema, or drop the tables that were loaded before"
        )
    missing = missing_columns(connection, table)
    if missing is None or missing:
        # This comes first, because MySQL commits before it changes a table's definition.
        versions.forget(dataset.name)
    if missing is None:
        table.create(connection)
    else:
        add_columns(connection, table, missing)
    return table, versions


def _present(
    connection: sa.Connection, table: sa.Table, dataset: Dataset
) -> dict[str, tuple[dict[str, int], int]]:
    """Return the keys and the number of rows of each partition that has rows in the table."""
    columns = [table.columns[key] for key in dataset.partition_keys]
    query = sa.select(sa.func.count(), *columns).select_from(table).group_by(*columns)
    found = [
        (dict(zip(dataset.partition_keys, values, strict=True)), count)
        for count, *values in connection.execute(query)
    ]
    return {_name(keys): (keys, count) for keys, count in found if count}


def _name(keys: Mapping[str, int]) -> str:
    return "/".join(f"{key}={value}" for key, value in sorted(keys.items()))
