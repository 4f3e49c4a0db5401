"""Reads the text of each column from XML records of any shape.

The dataset's column paths form a tree of `Node`. Each record is visited element by element along
that tree. Text that belongs to no column is collected by its path, for the `_extra` column. When a
page was read with a stencil, only one record of each shape is visited.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from lxml import etree

from harvester.catalog.columns import Column, Field, Group
from harvester.catalog.model import Dataset
from harvester.soap.reply import local_name
from harvester.soap.stencil import Stencilled
from harvester.soap.values import Unfit, read_value, trimmed

XSI = "http://www.w3.org/2001/XMLSchema-instance"
Extra = dict[str, list[str]]
"""For each XML path, the texts found there that belong to no column."""


@dataclass
class Cells:
    """A page's values by column: text for each field, and typed lists for each group."""

    count: int
    columns: dict[str, list[Any]]
    paths: dict[str, str]
    """The XML path at which this reply has each field."""
    extras: dict[int, Extra] = field(default_factory=dict)
    record_of_row: list[int] | None = None
    """The position of the record that each row came from. None if each record is one row."""


@dataclass(eq=False)
class Node:
    """An XML element that the dataset declares, with its column if it has one."""

    path: str
    column: Field | Group | None = None
    children: dict[str, "Node"] = field(default_factory=dict)


@cache
def tree_of(dataset: Dataset) -> Node:
    """Return the root of the tree that the XML paths of a dataset's columns form."""
    root = Node("")
    _add_columns(root, dataset.columns)
    return root


def _add_columns(root: Node, columns: Sequence[Column]) -> None:
    """Add a node below `root` for each XML path of the columns, and of their groups' members."""
    for column in columns:
        if isinstance(column, Field):
            for path in column.paths:
                _node_at(root, path).column = column
        elif isinstance(column, Group):
            member = _node_at(root, column.path)
            member.column = column
            _add_columns(member, column.members)


def _node_at(node: Node, path: str) -> Node:
    """Return the node at a path below `node`, and create the nodes that are missing."""
    for name in path.split("/"):
        node = node.children.setdefault(name, Node(f"{node.path}/{name}".lstrip("/")))
    return node


@dataclass
class _Item:
    """The values read so far from a record, or from one member of a repeated group."""

    typed: bool
    values: dict[str, Any] = field(default_factory=dict)
    extra: Extra = field(default_factory=dict)
    rows: list["_Item"] = field(default_factory=list)


class _Walk:
    def __init__(self, dataset: Dataset) -> None:
        self._rows_from = dataset.rows_from
        self.paths: dict[str, str] = {}

    def visit(self, element: etree._Element, node: Node, item: _Item) -> None:
        """Read an element and all its descendants into `item`."""
        _keep_attributes(element, node.path, item.extra)
        if text := trimmed(element.text):
            self._store(text, node, item)
        seen: set[Node] = set()
        for child in element:
            known = node.children.get(local_name(child))
            if known is None or known in seen:
                _keep_unknown(child, node.path, item.extra)
            elif isinstance(known.column, Group):
                self._member(child, known, known.column, item)
            else:
                seen.add(known)
                self.visit(child, known, item)
            if tail := trimmed(child.tail):
                _add_extra(item.extra, node.path, tail)

    def _store(self, text: str, node: Node, item: _Item) -> None:
        """Store a text in its column, or as extra if it has none, does not fit or conflicts."""
        if not isinstance(column := node.column, Field):
            return _add_extra(item.extra, node.path, text)
        try:
            value = read_value(text, column.type) if item.typed else text
        except Unfit as misfit:
            if misfit.nearest is not None:
                item.values.setdefault(column.name, misfit.nearest)
            return _add_extra(item.extra, node.path, text)
        if item.values.setdefault(column.name, value) != value:
            return _add_extra(item.extra, node.path, text)
        if not item.typed:
            self.paths[column.name] = node.path
        return None

    def _member(self, element: etree._Element, node: Node, group: Group, item: _Item) -> None:
        """Read one member of a repeated group, as a row of its own or as an item of a list."""
        is_row = group.name == self._rows_from
        member = _Item(typed=False) if is_row else _Item(typed=True, extra=item.extra)
        self.visit(element, node, member)
        if is_row:
            item.rows.append(member)
        elif member.values:
            item.values.setdefault(group.name, []).append(member.values)


def _add_extra(extra: Extra, path: str, text: str) -> None:
    """Append a text to those that `extra` has for a path. The record's own path is "."."""
    extra.setdefault(path or ".", []).append(text)


def _keep_attributes(element: etree._Element, path: str, extra: Extra) -> None:
    """Add an element's attributes to `extra` as `path/@name`, except those such as `xsi:nil`."""
    for name, value in element.items():
        if not name.startswith(f"{{{XSI}}}"):
            _add_extra(extra, f"{path}/@{name.rpartition('}')[2]}".lstrip("/"), value)


def _keep_unknown(element: etree._Element, above: str, extra: Extra) -> None:
    """Add all the text and attributes of an undeclared element and its descendants to `extra`.

    `above` is the path of the element's parent.
    """
    path = f"{above}/{local_name(element)}".lstrip("/")
    _keep_attributes(element, path, extra)
    for text in (element.text, *(child.tail for child in element)):
        if text := trimmed(text):
            _add_extra(extra, path, text)
    for child in element:
        _keep_unknown(child, path, extra)


def cells_of(dataset: Dataset, records: Sequence[etree._Element]) -> Cells:
    """Read a page's records into columns, using its stencil if it has one."""
    stencilled = isinstance(records, Stencilled) and _walk_shapes(dataset, records)
    return stencilled or walk(dataset, records)


def _walk_shapes(dataset: Dataset, records: Stencilled) -> Cells | None:
    """Read a stencilled page by visiting one record of each shape.

    Return None if the records have groups or undeclared elements, which need the full walk.
    """
    cells = Cells(len(records), {}, {})
    for marked, texts in records.shapes:
        sample = walk(dataset, [marked])
        if sample.extras or sample.record_of_row:
            return None
        for name, (value,) in sample.columns.items():
            path = sample.paths.get(name)
            if path is None or cells.paths.setdefault(name, path) != path:
                return None
            own = texts.get(value) or _constant_where_present(next(iter(texts.values())), value)
            if others := cells.columns.get(name):
                own = [text or other for text, other in zip(own, others, strict=True)]
            cells.columns[name] = own
    return cells


def _constant_where_present(texts: list[str | None], constant: str) -> list[str | None]:
    """Return the list with `constant` in place of each item that is not None."""
    if all(texts):
        return [constant] * len(texts)
    return [None if text is None else constant for text in texts]


def walk(dataset: Dataset, records: Sequence[etree._Element]) -> Cells:
    """Read records into columns by visiting every element.

    Each record gives one row, or one for each member of the dataset's `rows_from` group if it has
    any. Text that belongs to no column is kept in `extras`.
    """
    walker, root = _Walk(dataset), tree_of(dataset)
    rows: list[dict[str, Any]] = []
    extras: dict[int, Extra] = {}
    record_of_row: list[int] = []
    for position, element in enumerate(records):
        record = _Item(typed=False)
        walker.visit(element, root, record)
        # A record with no member is still a record.
        for member in record.rows or [_Item(typed=False)]:
            if record.extra or member.extra:
                extras[len(rows)] = {**record.extra, **member.extra}
            rows.append({**record.values, **member.values})
            record_of_row.append(position)
    names = {name for row in rows for name in row}
    columns = {name: [row.get(name) for row in rows] for name in names}
    return Cells(
        len(rows), columns, walker.paths, extras, record_of_row if dataset.rows_from else None
    )
