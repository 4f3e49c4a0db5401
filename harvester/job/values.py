"""Reads a job's simple values: numbers, switches, choices and text."""

import math
import re
from collections.abc import Callable, Mapping
from typing import TypeVar

from harvester.job.nodes import Node
from harvester.job.problems import Mistake, closest, either, name_of, shown

T = TypeVar("T")

_SWITCH = dict.fromkeys(("true", "yes", "on", "sim", "verdadeiro", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "nao", "falso", "0"), False
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NUMBER = re.compile(r"\+?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")


def whole(least: int, most: int) -> Callable[[Node, str], int]:
    """Return a reader for a whole number from `least` to `most`."""

    def read(node: Node, name: str) -> int:
        text = node.text(name)
        match = re.fullmatch(r"\+?([0-9][0-9_]{0,24})([.,]00?)?", text)
        if match and least <= (number := int(match[1].replace("_", ""))) <= most:
            return number
        raise Mistake(f"{name} is {shown(text)}: use a whole number from {least} to {most}")

    return read


def seconds(*, zero: bool, most: float) -> Callable[[Node, str], float]:
    """Return a reader for a number of seconds up to `most`. `zero` says whether 0 is allowed."""

    def read(node: Node, name: str) -> float:
        text = node.text(name)
        number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if 0 < number <= most or (zero and number == 0):
            return number
        least = "from 0" if zero else "above 0 and"
        raise Mistake(f"{name} is {shown(text)}: use a number of seconds {least} up to {most}")

    return read


def switch(node: Node, name: str) -> bool:
    """Read true or false, written in English or Portuguese."""
    text = node.text(name)
    if name_of(text) not in _SWITCH:
        raise Mistake(f"{name} is {shown(text)}: use true or false")
    return _SWITCH[name_of(text)]


def choice(meanings: Mapping[str, T]) -> Callable[[Node, str], T]:
    """Return a reader that accepts one of the keys of `meanings`, and gives that key's value."""

    def read(node: Node, name: str) -> T:
        text = node.text(name)
        if name_of(text) in meanings:
            return meanings[name_of(text)]
        close = closest(text, meanings)
        remedy = f"did you mean {close}?" if close else f"use {either(meanings)}"
        # An address here is an attempt to set CCEE_URL, and may hold a password.
        raise Mistake(f"{name} is {'an address' if '://' in text else shown(text)}: {remedy}")

    return read


def fits_xml(text: str) -> bool:
    """Return True if XML allows every character of the text."""
    return not _NOT_XML.search(text)
