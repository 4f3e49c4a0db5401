"""Arrow tables as pandas frames."""

import pyarrow as pa

from harvester.soap.schema import retyped

try:
    import pandas
except ImportError:
    raise ImportError('read_pandas needs pandas: pip install "ccee-harvester[pandas]"') from None


def to_frame(table: pa.Table) -> pandas.DataFrame:
    # By way of text: Arrow's own cast can miss the nearest float.
    floats = table.cast(_decimals_as(table, pa.string())).cast(_decimals_as(table, pa.float64()))
    frame: pandas.DataFrame = floats.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas would make floats of ids that have blanks.
        if column.null_count and pa.types.is_integer(column.type):
            frame[name] = column.to_pandas(types_mapper={pa.int64(): pandas.Int64Dtype()}.get)
    return frame


def _decimals_as(table: pa.Table, type: pa.DataType) -> pa.Schema:
    return pa.schema((f.name, retyped(f.type, pa.types.is_decimal, type)) for f in table.schema)
