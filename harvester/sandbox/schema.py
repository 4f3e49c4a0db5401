"""Checks an element against an ordered list of the leaves that it may hold, and reads them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime

from lxml import etree

from harvester.sandbox.faults import Fault
from harvester.sandbox.query import Values

Element = etree._Element
Parser = Callable[[str], str]
"""Gives a leaf's text in its plain form, or raises ValueError."""

_DATE_TIME = re.compile(r"[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")


def integer(text: str) -> str:
    if not re.fullmatch(r"[+-]?[0-9]{1,18}", text):
        raise ValueError(text)
    return str(int(text))


def date_time(text: str) -> str:
    if not _DATE_TIME.fullmatch(text):
        raise ValueError(text)
    return datetime.fromisoformat(text).isoformat()


def year_month(text: str) -> str:
    """Its first instant."""
    return date_time(f"{text}-01T00:00:00")


def flag(text: str) -> str:
    return one_of("true", "false")({"1": "true", "0": "false"}.get(text, text))


def one_of(*choices: str) -> Parser:
    return lambda text: choices[choices.index(text)]


@dataclass(frozen=True)
class Leaf:
    path: str
    """Steps are joined by `/`. One that ends in `*` may repeat; `^` keeps the outer namespace."""
    name: str
    parse: Parser = str
    required: bool = False


@dataclass
class _Node:
    position: int = 0
    repeats: bool = False
    leaf: Leaf | None = None
    children: dict[str, "_Node"] = field(default_factory=dict)


class Schema:
    def __init__(self, leaves: Iterable[Leaf], outer: str, inner: str) -> None:
        """The root's children are in the `outer` namespace, and theirs in the `inner` one."""
        self._leaves = tuple(leaves)
        self._root = _Node()
        for leaf in self._leaves:
            node = self._root
            for depth, step in enumerate(leaf.path.split("/")):
                namespace = outer if depth == 0 or step.startswith("^") else inner
                fresh = _Node(len(node.children), step.endswith("*"))
                node = node.children.setdefault(f"{{{namespace}}}{step.strip('^*')}", fresh)
            node.leaf = leaf

    def read(self, element: Element) -> Values:
        """The leaves' values by name. Blank ones are left out, as the platform ignores them."""
        found: dict[str, list[str]] = {}
        _walk(element, self._root, found)
        for leaf in self._leaves:
            if leaf.required and leaf.name not in found:
                path = re.sub(r"[*^]", "", leaf.path)
                raise Fault(3006, f"Campo obrigatório não informado: {path}")
        return {name: tuple(values) for name, values in found.items()}


def _walk(element: Element, node: _Node, found: dict[str, list[str]]) -> None:
    if text := (element.text or "").strip():
        if node.leaf is None:
            raise Fault(2002, f"O elemento {element.tag!s} não admite texto")
        found.setdefault(node.leaf.name, []).append(_parsed(node.leaf, text))
    reached = -1
    for child in element:
        expected = node.children.get(str(child.tag))
        if expected is None:
            raise Fault(2002, f"Elemento inesperado em {element.tag!s}: {child.tag!s}")
        if expected.position < reached or (expected.position == reached and not expected.repeats):
            raise Fault(2002, f"Elemento fora de ordem em {element.tag!s}: {child.tag!s}")
        reached = expected.position
        _walk(child, expected, found)


def _parsed(leaf: Leaf, text: str) -> str:
    try:
        return leaf.parse(text)
    except ValueError:
        raise Fault(2002, f"Valor inválido em {leaf.path}: {text}") from None
