"""Reads a regular page a column at a time, several times faster than the walk.

Each XPath claims distinct nodes, so when their counts add up to all the nodes of the page,
nothing went unread. Any other page is left to the walk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from lxml import etree

from harvester.catalog.columns import Field, Group
from harvester.catalog.model import Dataset
from harvester.soap.reply import local_name
from harvester.soap.walk import XSI, Cells, Node, tree_of

_ALL_NODES = etree.XPath("count(descendant::node())")
_HAS_ATTRIBUTES = etree.XPath(f"boolean(descendant::*/@*[namespace-uri() != '{XSI}'])")
_SHAPES_TRIED = 8


@dataclass
class _Shape:
    """The known elements that a page's records were seen to have."""

    node: Node
    tags: tuple[str, ...]
    children: dict[str, "_Shape"] = field(default_factory=dict)

    def learn(self, element: etree._Element) -> bool:
        """Add this element's shape. False where it holds what only the walk can read."""
        for child in element:
            node = self.node.children.get(local_name(child))
            if node is None or isinstance(node.column, Group):
                return False
            tag = str(child.tag)
            if not self.children.setdefault(tag, _Shape(node, (*self.tags, tag))).learn(child):
                return False
        return True


@lru_cache(maxsize=1024)
def _xpath(tags: tuple[str, ...], template: str) -> etree.XPath:
    names = [etree.QName(tag) for tag in tags]
    spaces = {f"n{i}": name.namespace for i, name in enumerate(names) if name.namespace}
    steps = [f"n{i}:{n.localname}" if n.namespace else n.localname for i, n in enumerate(names)]
    path = "/".join([steps[0], *(f"{step}[1]" for step in steps[1:])])
    return etree.XPath(template.format(path), namespaces=spaces, smart_strings=False, regexp=False)


class _Sweep:
    def __init__(self, container: etree._Element, records: Sequence[etree._Element]) -> None:
        self._container = container
        self._records = records
        self.cells = Cells(len(records), {}, {})
        self.nodes = 0

    def read(self, shape: _Shape) -> bool:
        """Read the columns at and below an element. True where every record has it."""
        everywhere = [self.read(child) for child in shape.children.values()]
        column = shape.node.column
        if isinstance(column, Field) and not everywhere and column.name not in self.cells.columns:
            everywhere.append(self._read_texts(shape, column))
        self.nodes += len(self._records) if any(everywhere) else self._find(shape, "count({})")
        return any(everywhere)

    def _read_texts(self, shape: _Shape, column: Field) -> bool:
        texts = self._find(shape, "{}/text()[1]")
        self.nodes += len(texts)
        everywhere = len(texts) == len(self._records)
        self.cells.columns[column.name] = texts if everywhere else self._with_gaps(shape, texts)
        self.cells.paths[column.name] = shape.node.path
        return everywhere

    def _with_gaps(self, shape: _Shape, texts: list[str]) -> list[str | None]:
        holders = self._find(shape, "{}[text()]" + "/.." * (len(shape.tags) - 1))
        text_of = dict(zip(holders, texts, strict=True))
        return [text_of.get(record) for record in self._records]

    def _find(self, shape: _Shape, template: str) -> Any:
        return _xpath(shape.tags, template)(self._container)


def sweep(dataset: Dataset, records: Sequence[etree._Element]) -> Cells | None:
    container = records[0].getparent() if records else None
    if container is None or dataset.rows_from or len(container) != len(records):
        return None
    shape = _Shape(tree_of(dataset), (str(records[0].tag),))
    samples = [*records[:: max(1, len(records) // _SHAPES_TRIED)], records[-1]]
    if not all(map(shape.learn, samples)) or _HAS_ATTRIBUTES(container):
        return None
    reader = _Sweep(container, records)
    reader.read(shape)
    return reader.cells if reader.nodes == _ALL_NODES(container) else None
