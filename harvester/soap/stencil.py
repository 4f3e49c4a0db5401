"""Reads a page whose records repeat the same markup, without building a tree for each.

lxml parses the envelope with one record of each shape, a mark in place of each plain text. Every
other record is shown to be that markup to the letter, around texts that XML takes as they stand.
So the page is well formed, and means what the marked records do. Any other page is parsed whole.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any
from uuid import uuid4

from lxml import etree

_MOST_SHAPES = 4
_LONGEST_RECORD = 4096
_BLANK = " \t\r\n"
# No markup, no reference, and nothing that a parser would refuse or normalise.
_PLAIN = r"[^<>&\x00-\x08\x0b-\x1f\ufffe\uffff]"
_TEXT = re.compile(rf"(?<=>)(?![{_BLANK}]*<){_PLAIN}+(?=</)")
# Comments and their like, whose text only looks like markup.
_NOT_ELEMENTS = ("<!", "<?", "-->", "]]>", "?>")
_MARK = uuid4().hex

Shape = tuple[str, ...]
"""A record's markup, cut at each plain text."""
Texts = dict[str, list[str | None]]
"""For each mark of one shape, its text in every record: None in those of another shape."""


@dataclass(frozen=True)
class Tracing:
    skeleton: bytes
    """The page with one marked record of each shape."""
    count: int
    texts: list[Texts]

    def is_borne_out_by(self, marked: Sequence[etree._Element]) -> bool:
        """Whether the parser found each mark as an element's whole text, in its own record."""
        found = [[e.text for e in each.iter() if _MARK in (e.text or "")] for each in marked]
        return found == [list(texts) for texts in self.texts]


class Stencilled(Sequence[etree._Element]):
    """A page's records, which are parsed only if someone looks at them."""

    def __init__(
        self,
        tracing: Tracing,
        marked: Sequence[etree._Element],
        parse: Callable[[], Sequence[etree._Element]],
    ) -> None:
        self.shapes = list(zip(marked, tracing.texts, strict=True))
        self._count = tracing.count
        self._parse = parse
        self._parsed: Sequence[etree._Element] = ()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: Any) -> Any:
        self._parsed = self._parsed or self._parse()
        return self._parsed[position]


def trace(page: str, record_name: str) -> Tracing | None:
    if not (first := _opening(record_name).search(page)):
        return None
    tag, unread, shapes = first[1], page[first.start() :][:_LONGEST_RECORD], list[Shape]()
    while len(shapes) < _MOST_SHAPES and (shape := _shape_at_start(unread, tag)):
        shapes.append(shape)
        pattern = _pattern(tuple(shapes))
        parts, stride = pattern.split(page), pattern.groups + 1
        between = parts[stride:-1:stride]
        if "".join(between).strip(_BLANK):
            unread = next(filter(None, (each.lstrip(_BLANK) for each in between)))
        elif f"</{tag}>" in parts[-1]:
            unread = parts[-1].lstrip(_BLANK)
        else:
            return _tracing(shapes, parts, stride)
    return None


@cache
def _opening(record_name: str) -> re.Pattern[str]:
    return re.compile(rf"<((?:[\w.-]{{1,40}}:)?{record_name})[{_BLANK}>]")


def _shape_at_start(text: str, tag: str) -> Shape | None:
    inner, closing, _ = text[:_LONGEST_RECORD].partition(f"</{tag}>")
    openings = [match.start() for match in re.finditer(f"<{re.escape(tag)}[{_BLANK}/>]", inner)]
    if not closing or openings != [0] or any(each in inner for each in _NOT_ELEMENTS):
        return None
    shape = tuple(_TEXT.split(inner + closing))
    return shape if len(shape) > 1 else None


@lru_cache(maxsize=64)
def _pattern(shapes: tuple[Shape, ...]) -> re.Pattern[str]:
    text = f"({_PLAIN}{{0,{_LONGEST_RECORD}}})"
    return re.compile("|".join(text.join(map(re.escape, shape)) for shape in shapes))


def _tracing(shapes: list[Shape], parts: list[Any], stride: int) -> Tracing | None:
    if len(parts) == 1:
        return None
    groups, skeleton, texts = iter(range(1, stride)), [parts[0]], list[Texts]()
    for first, *rest in shapes:
        own = [next(groups) for _ in rest]
        texts.append({f"{_MARK}{group}": parts[group::stride] for group in own})
        skeleton += [first, *(mark + markup for mark, markup in zip(texts[-1], rest, strict=True))]
    return Tracing("".join([*skeleton, parts[-1]]).encode(), len(parts) // stride, texts)
