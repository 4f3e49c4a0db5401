"""Creates a dataset's table, and recognises the tables that the harvester created."""

from typing import Any
from uuid import uuid4

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import mysql, postgresql

from harvester.catalog.model import ID_LISTS, Dataset
from harvester.database.connection import LONGEST_NAME
from harvester.errors import HarvesterError
from harvester.store.read.rows import folder_schema

MYSQL_OPTIONS: dict[str, Any] = {
    "mysql_engine": "InnoDB",
    "mysql_charset": "utf8mb4",
    "mysql_collate": "utf8mb4_bin",
}
_MARK = "ccee_harvester_"
"""It starts the name of a constraint that is always true, which marks a table as the harvester's.

The mark is a part of the table itself. A list kept elsewhere would still name the table after a
user had dropped it and created another with the same name.
"""
_ID_COLUMNS = {each.column for each in ID_LISTS.values()}


def table_of(dataset: Dataset, schema: str | None) -> sa.Table:
    columns = [
        sa.Column(field.name[:LONGEST_NAME], _sql_type(field), quote=True)
        for field in folder_schema(dataset)
    ]
    # Some databases want these names to be unique in the schema, where a renamed copy may remain.
    name = f"{_MARK}{uuid4().hex[:12]}"
    # MariaDB discards a constraint that names no column, when any column is dropped.
    mark = sa.CheckConstraint(f"{dataset.key[0]} IS NULL OR 1 = 1", name=name)
    index = [sa.Index(f"{name}_partition", *dataset.partition_keys)] if dataset.partitions else []
    return sa.Table(
        dataset.name, sa.MetaData(schema), *columns, mark, *index, quote=True, **MYSQL_OPTIONS
    )


def missing_columns(connection: sa.Connection, table: sa.Table) -> list[str] | None:
    """Return the columns that the database's table lacks, or None if there is no such table.

    It raises HarvesterError if the name belongs to something that the harvester did not create.
    """
    inspector = sa.inspect(connection)
    if not inspector.has_table(table.name, table.schema):
        return None
    constraints = []
    if table.name in inspector.get_table_names(table.schema):
        constraints = inspector.get_check_constraints(table.name, table.schema)
    if not any(str(constraint["name"]).startswith(_MARK) for constraint in constraints):
        raise HarvesterError(
            f"the harvester did not create the table {table.fullname}, and so leaves it as it is: "
            "rename that table, or load into another schema or database"
        )
    # Reflection would warn about each type that it does not know in a column that a user added.
    nothing = sa.select(sa.text("*")).select_from(table).where(sa.false())
    with connection.execute(nothing) as rows:
        present = set(rows.keys())
    return [column.name for column in table.columns if column.name not in present]


def add_columns(connection: sa.Connection, table: sa.Table, names: list[str]) -> None:
    quoted = connection.dialect.identifier_preparer.format_table(table)
    for name in names:
        column = sa.schema.CreateColumn(table.columns[name]).compile(dialect=connection.dialect)
        connection.exec_driver_sql(f"ALTER TABLE {quoted} ADD COLUMN {column}", ())


def _sql_type(field: pa.Field) -> sa.types.TypeEngine[Any]:
    type = field.type
    sql: sa.types.TypeEngine[Any]
    if pa.types.is_decimal(type):
        sql = sa.Numeric(type.precision, type.scale).with_variant(sa.REAL(), "sqlite")
    elif pa.types.is_timestamp(type):
        sql = sa.DateTime(timezone=True).with_variant(mysql.DATETIME(fsp=6), "mysql")
        sql = sql.with_variant(sa.Text(), "sqlite")
    elif pa.types.is_list(type):
        sql = sa.JSON().with_variant(postgresql.JSONB(), "postgresql")
        sql = sql.with_variant(sa.Text(), "sqlite")
    elif pa.types.is_string(type):
        # Users index and join by ids, and MySQL cannot index the whole of a TEXT column.
        in_mysql = sa.String(255) if field.name in _ID_COLUMNS else mysql.LONGTEXT()
        sql = sa.Text().with_variant(in_mysql, "mysql")
    else:
        sql = {"int64": sa.BigInteger, "double": sa.Double, "bool": sa.Boolean}[str(type)]()
    return sql
