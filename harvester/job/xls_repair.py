"""Corrects the one field of an .xls workbook that Excel ignores and xlrd depends on."""

import io
import struct
from collections.abc import Iterator

_RECORD_HEADER = struct.Struct("<HH")
_NUMBER = struct.Struct("<I")
# Record types of [MS-XLS], and where each keeps the field that is used here.
_STRING_TABLE, _COUNT_OFFSET = 0x00FC, 4
_STRING_CELL, _INDEX_OFFSET = 0x00FD, 6


def with_true_string_count(data: bytes) -> bytes:
    """Return the workbook's records, with the count of shared strings that its cells need.

    Some programs write a count that is too high or too low, and xlrd fails on both.
    """
    import xlrd

    container = xlrd.compdoc.CompDoc(data, logfile=io.StringIO(), ignore_workbook_corruption=True)
    memory, start, size = container.locate_named_stream("Workbook")
    if not memory:  # Excel 95 and earlier have no shared strings.
        return data
    stream = bytearray(memory[start : start + size])
    table, count = None, 0
    for kind, position in _records(stream):
        if kind == _STRING_TABLE and table is None:
            table = position
        elif kind == _STRING_CELL:
            count = max(count, _NUMBER.unpack_from(stream, position + _INDEX_OFFSET)[0] + 1)
    if table is not None:
        _NUMBER.pack_into(stream, table + _COUNT_OFFSET, count)
    return bytes(stream)


def _records(stream: bytearray) -> Iterator[tuple[int, int]]:
    """Yield the type of each record, and the position of its content."""
    position = 0
    while position + _RECORD_HEADER.size <= len(stream):
        kind, size = _RECORD_HEADER.unpack_from(stream, position)
        yield kind, position + _RECORD_HEADER.size
        position += _RECORD_HEADER.size + size
