"""The table in which a database records the partitions that were loaded into it."""

import sqlalchemy as sa

from harvester.database.tables import MYSQL_OPTIONS


class Versions:
    """It is changed in the same transaction as a dataset's table, so the two always agree."""

    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self._connection = connection
        self._table = sa.Table(
            "_harvester_partitions",
            sa.MetaData(schema),
            sa.Column("dataset", sa.String(63), primary_key=True),
            sa.Column("partition_name", sa.String(63), primary_key=True),
            sa.Column("version", sa.Text, nullable=False),
            sa.Column("origin", sa.Text, nullable=False),
            **MYSQL_OPTIONS,
        )
        self._table.create(connection, checkfirst=True)

    def other_origin(self, origin: str) -> str | None:
        """Return another host whose rows were loaded here, unless its tables were all dropped."""
        columns, inspector = self._table.columns, sa.inspect(self._connection)
        others = sa.select(columns.dataset, columns.origin).where(columns.origin != origin)
        for dataset, other in self._connection.execute(others.distinct()).all():
            if inspector.has_table(dataset, self._table.schema):
                return str(other)
        return None

    def of(self, dataset: str) -> dict[str, str]:
        """Return the version that was loaded of each partition, by the partition's name."""
        columns = self._table.columns
        query = sa.select(columns.partition_name, columns.version).where(columns.dataset == dataset)
        return {row[0]: row[1] for row in self._connection.execute(query)}

    def record(self, dataset: str, partition: str, version: str, origin: str) -> None:
        self.forget(dataset, partition)
        row = {"dataset": dataset, "partition_name": partition, "version": version}
        self._connection.execute(self._table.insert().values(**row, origin=origin))

    def forget(self, dataset: str, partition: str | None = None) -> None:
        """Forget one partition, or by default all of the dataset's."""
        columns = self._table.columns
        delete = self._table.delete().where(columns.dataset == dataset)
        if partition is not None:
            delete = delete.where(columns.partition_name == partition)
        self._connection.execute(delete)
