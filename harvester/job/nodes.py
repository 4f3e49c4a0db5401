"""Holds a job as a tree of text, in which each value knows where it was written."""

import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

from harvester.errors import JobError
from harvester.job.problems import Mistake, shown
from harvester.timeline import ZONE

MAX_DEPTH = 20
MAX_VALUES = 500_000


@dataclass(frozen=True, slots=True)
class Node:
    """A text (`scalar`), a list (`items`) or a mapping (`pairs`).

    With none of them, it is blank.
    """

    place: str
    scalar: str = ""
    items: "list[Node] | None" = None
    pairs: "list[tuple[Node, Node]] | None" = None
    lines: "list[Node] | None" = None
    """The lines of a text that was written on several, which YAML joins with spaces."""
    follows_comma: bool = False
    """True if only a comma, with no space, separates this item from the one before it."""

    @property
    def is_blank(self) -> bool:
        return self.items is None and self.pairs is None and not self.scalar.strip()

    def text(self, name: str) -> str:
        """Return the single value, or raise a `Mistake` about the key `name`."""
        if self.is_blank:
            raise Mistake(f"{name} has no value: give it one, or remove it")
        if not self.scalar:
            raise Mistake(f"{name} takes one value, not a list or a mapping")
        return self.scalar.strip()

    def as_list(self, name: str) -> "list[Node]":
        """Return the items. A single value is a list of one, and an empty list is a `Mistake`."""
        if self.is_blank or self.items == []:
            raise Mistake(f"{name} is empty: list at least one value, or remove it")
        return self.items or [self]


def from_python(value: object, place: str = "") -> Node:
    """Convert a job, or a part of one, from Python values to a tree of nodes."""
    return _Converter().convert(value, place, 0)


def scalar_text(value: object) -> str | None:
    """Return a single value as a job file would write it, or None if it is not a single value."""
    match value:
        case None:
            return ""
        case str():
            return str.__str__(value)
        case bool():
            return str(value).lower()
        case os.PathLike():
            return os.fsdecode(value)
        case date():
            return _date_text(value)
        case numbers.Integral():
            return str(int(value)) if abs(int(value)) < 10**30 else "9" * 30
        case numbers.Real() | Decimal():
            return _float_text(float(value))
    return None


def _date_text(day: date) -> str:
    if day != day:  # pandas' NaT
        return ""
    if isinstance(day, datetime):
        day = (day.astimezone(ZONE) if day.tzinfo else day).date()
    return day.isoformat()


def _float_text(number: float) -> str:
    if number != number:  # pandas' mark of a blank cell
        return ""
    if number.is_integer() and abs(number) < 2**53:
        return str(int(number))
    # Three decimals are avoided, because in an id they would be read as a group of thousands.
    return f"{number:.4f}" if number == round(number, 3) and abs(number) < 2**53 else repr(number)


def _plain(value: object) -> object:
    """Convert a numpy, pandas or pyarrow value to a Python one, without importing them."""
    for method in ("to_pylist", "as_py", "tolist"):
        if callable(convert := getattr(value, method, None)):
            return convert()
    return value


class _Converter:
    def __init__(self) -> None:
        self._count = 0

    def convert(self, value: object, place: str, depth: int) -> Node:
        self._count += 1
        if depth > MAX_DEPTH:
            raise JobError(f"the values are nested more than {MAX_DEPTH} deep")
        if self._count > MAX_VALUES:
            raise JobError(f"more than {MAX_VALUES:,} values were given: split the job")
        value = _plain(value)
        if (text := scalar_text(value)) is not None:
            return Node(place, text)
        if isinstance(value, Mapping):
            return Node(place, pairs=[self._pair(*pair, place, depth) for pair in value.items()])
        if isinstance(value, Iterable) and not isinstance(value, bytes | bytearray):
            return Node(place, items=self._items(value, place, depth))
        return Node(place, str(value))

    def _pair(self, key: object, value: object, place: str, depth: int) -> tuple[Node, Node]:
        name = self.convert(key, place, depth + 1)
        inner = place and f"{place}[{shown(name.scalar)}]"
        return name, self.convert(value, inner, depth + 1)

    def _items(self, values: Iterable[object], place: str, depth: int) -> list[Node]:
        if isinstance(values, set | frozenset):
            values = sorted(values, key=lambda value: (len(str(value)), str(value)))
        return [
            self.convert(value, place and f"{place}[{index}]", depth + 1)
            for index, value in enumerate(values)
        ]
