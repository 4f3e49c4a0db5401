"""Reads a page whose records repeat the same markup, without building an XML tree for each.

A record's "shape" is its markup without the texts. The shape of `<r><a>1</a></r>` is `("<r><a>",
"</a></r>")`. The "stencil" is a regular expression that matches the page's few shapes and captures
the texts.

lxml then parses only a "skeleton": the envelope with one record of each shape, in which a unique
mark replaces each text. The marks show which element each captured text belongs to.

Most pages are more regular still: their records differ in only a few texts, such as the hour and
the amount. The texts that do not change then count as part of the shape, and are not captured.

This is safe because every record has exactly the markup of a parsed one, and its texts have no
character that XML treats specially. Any page that does not match in this way is parsed whole.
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
# A plain text has no markup, no reference, and nothing that a parser would refuse or change.
# Listing what is allowed makes the pattern faster than listing what is not.
_PLAIN = r"[\t\n\x20-\x25\x27-\x3b=\x3f-\ufffd]"
_TEXT = re.compile(rf"(?<=>)(?![{_BLANK}]*<)({_PLAIN}+)(?=</)")
_CAPTURE = f"({_PLAIN}{{0,{_LONGEST_RECORD}}})"
# Comments, CDATA and processing instructions can hold text that only looks like markup.
_NOT_ELEMENTS = ("<!", "<?", "-->", "]]>", "?>")
_MARK = uuid4().hex

Shape = tuple[str, ...]
"""A record's markup, split at each plain text."""
Texts = dict[str, list[str | None]]
"""For each mark of one shape, its text in every record. A record of another shape has None."""


@dataclass(frozen=True)
class StencilMatch:
    """The texts that a stencil captured from a page of `count` records."""

    skeleton: bytes
    """The page with one marked record of each shape."""
    count: int
    texts: list[Texts]

    def is_confirmed_by(self, marked: Sequence[etree._Element]) -> bool:
        """Return True if the XML parser agrees with the stencil on where each captured text is.

        `marked` has one parsed record of each shape, with a unique mark in place of each text. Each
        mark must be the whole text of an element, in the expected record and order.
        """
        found = [[e.text for e in each.iter() if _MARK in (e.text or "")] for each in marked]
        return found == [list(texts) for texts in self.texts]


class Stencilled(Sequence[etree._Element]):
    """The records of a stencilled page. The page is parsed whole only if one is accessed."""

    def __init__(
        self,
        matched: StencilMatch,
        marked: Sequence[etree._Element],
        parse: Callable[[], Sequence[etree._Element]],
    ) -> None:
        self.shapes = list(zip(marked, matched.texts, strict=True))
        self._count = matched.count
        self._parse = parse
        self._parsed: Sequence[etree._Element] = ()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: Any) -> Any:
        """Return a record or a slice of records. The first call parses the whole page."""
        self._parsed = self._parsed or self._parse()
        return self._parsed[position]


def match_stencil(page: str, record_name: str) -> StencilMatch | None:
    """Capture the texts of a page's `record_name` elements, or return None if it is irregular."""
    if not (opening := _opening(record_name).search(page)):
        return None
    tag = opening[1]
    first = _record_at(page, opening.start(), tag)
    last = _record_at(page, page.rfind(opening[0]), tag)
    return _match_one_shape(page, tag, first, last) or _match_few_shapes(page, tag, first)


def _match_one_shape(page: str, tag: str, first: list[str], last: list[str]) -> StencilMatch | None:
    """Match a page whose records differ only in the texts in which the first and last records do.

    The pattern skips each piece of the shape by its length, which is much faster than spelling it
    out. The match counts only if the shape and the captured texts, joined again, equal the page.
    """
    if first == last or first[::2] != last[::2]:
        return None
    # XML cannot hold a NUL, so it can stand for each text that changes.
    common = (a if a == b else "\0" for a, b in zip(first, last, strict=True))
    shape = tuple("".join(common).split("\0"))
    pieces = _CAPTURE.join(f"<.{{{len(piece) - 1}}}" for piece in shape)
    parts = re.split(f"(?=<{re.escape(tag)}[{_BLANK}>]){pieces}", page, flags=re.DOTALL)
    rebuilt = [""] * (2 * len(parts) - 1)
    rebuilt[::2], rebuilt[1::2] = parts, shape * (len(parts) // len(shape))
    if "".join(rebuilt) != page or _unread(parts, len(shape), tag):
        return None
    return _build_match([shape], parts, len(shape))


def _match_few_shapes(page: str, tag: str, record: list[str]) -> StencilMatch | None:
    """Match a page whose records have up to four shapes, or return None.

    This starts with the shape of `record`, and adds that of the first record that does not match.
    """
    shapes = list[Shape]()
    while len(record) > 1 and len(shapes) < _MOST_SHAPES:
        shapes.append(tuple(record[::2]))
        pattern = _pattern(tuple(shapes))
        parts, stride = pattern.split(page), pattern.groups + 1
        if not (unread := _unread(parts, stride, tag)):
            return _build_match(shapes, parts, stride)
        record = _record_at(unread, 0, tag)
    return None


@cache
def _opening(record_name: str) -> re.Pattern[str]:
    """Return a pattern for a record's opening tag, with any namespace prefix."""
    return re.compile(rf"<((?:[\w.-]{{1,40}}:)?{record_name})[{_BLANK}>]")


def _record_at(text: str, start: int, tag: str) -> list[str]:
    """Cut the `tag` record at position `start` into markup, plain text, markup, and so on.

    The list is empty if there is no such record, or if it is too long or contains another `tag`, a
    comment, CDATA or a processing instruction.
    """
    inner, closing, _ = text[start : start + _LONGEST_RECORD].partition(f"</{tag}>")
    openings = [match.start() for match in re.finditer(f"<{re.escape(tag)}[{_BLANK}/>]", inner)]
    if not closing or openings != [0] or any(each in inner for each in _NOT_ELEMENTS):
        return []
    return _TEXT.split(inner + closing)


@lru_cache(maxsize=64)
def _pattern(shapes: tuple[Shape, ...]) -> re.Pattern[str]:
    """Return a pattern that matches any of the shapes, with a group for each text."""
    return re.compile("|".join(_CAPTURE.join(map(re.escape, shape)) for shape in shapes))


def _unread(parts: list[Any], stride: int, tag: str) -> str:
    """Return the first text that is left between the matched records, or a record after them.

    `parts` is a page that `re.split` cut into `stride` parts per record. The result is empty if the
    pattern matched every record.
    """
    between = "".join(parts[stride:-1:stride]).lstrip(_BLANK)
    return between or (parts[-1].lstrip(_BLANK) if f"</{tag}>" in parts[-1] else "")


def _build_match(shapes: list[Shape], parts: list[Any], stride: int) -> StencilMatch | None:
    """Build a `StencilMatch` from a page that `re.split` cut into `stride` parts per record.

    It has the captured texts, and a copy of the page with one marked record of each shape. Return
    None if no record matched.
    """
    if len(parts) == 1:
        return None
    groups, skeleton, texts = iter(range(1, stride)), [parts[0]], list[Texts]()
    for first, *rest in shapes:
        own = [next(groups) for _ in rest]
        texts.append({f"{_MARK}{group}": parts[group::stride] for group in own})
        skeleton += [first, *(mark + markup for mark, markup in zip(texts[-1], rest, strict=True))]
    return StencilMatch("".join([*skeleton, parts[-1]]).encode(), len(parts) // stride, texts)
