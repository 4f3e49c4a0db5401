"""Reads a YAML file as a tree of text, so `0123` stays `0123` and each value keeps its line."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError
from ruamel.yaml.reader import ReaderError

from harvester.errors import JobError
from harvester.job.files import INVISIBLE, MIB, decode, read_bytes
from harvester.job.nodes import MAX_DEPTH, MAX_VALUES, Node
from harvester.job.problems import Mistake
from harvester.text import printable

MAX_JOB_BYTES = 1 * MIB
MAX_ALIASES = 200

_NULLS = {"", "~", "null", "Null", "NULL"}
_DIGIT_AND_COMMA = re.compile("[0-9],")
_SCALAR_HEADER = re.compile(r"\A([&!]\S*\s+)*([|>].*)?")
"""What comes before a value's own text: an anchor, a tag, or the `|` or `>` of a block."""
_QUOTED_PATH = re.compile(r'(?i)(\b(?:file|output)"? *: *)"([^"\n]*)"')
_DELIBERATE_ESCAPE = re.compile(r"\\(\\|/|u[0-9a-fA-F]{4}|x[89A-F][0-9A-F])")

# The parser's own messages quote the file, which may hold a password. These replace them.
_REMEDIES = (
    ("escape", "a backslash in double quotes starts an escape: use single quotes"),
    ("quoted scalar", "a quote is not closed"),
    ("flow sequence", "a [ is not closed, or a comma is missing"),
    ("flow mapping", "a { is not closed, or a comma is missing"),
    ("simple key", "write `key: value`, with a space after the colon"),
    ("mapping values", "check the indentation, and that a space follows each colon up to here"),
    ("cannot start any token", "put quotes around a value that starts with a symbol"),
)


def read_yaml(path: Path) -> Node:
    name = printable(str(path))
    try:
        text = _tidy(decode(read_bytes(path, MAX_JOB_BYTES)))
    except Mistake as mistake:
        raise JobError(printable(f"{name}: {mistake}", 1000)) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _Builder(name, text).document()
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        line, remedy = _explain(error, text)
    raise JobError(f"{name}:{line}: this is not valid YAML: {remedy}")


def _tidy(text: str) -> str:
    """Undo what editors and pasting do to YAML, keeping each line where it is."""
    text = re.sub("[\u00a0\u2007\u202f]", " ", INVISIBLE.sub("", text))
    text = _QUOTED_PATH.sub(_keep_backslashes, text)
    lines = [line.rstrip() for line in text.split("\n")]
    if any(line.startswith(" ") for line in lines):
        # Beside spaces, a leading tab has no certain width: it is left for the parser to refuse.
        return "\n".join(_spaces_after_indent(line) for line in lines)
    return "\n".join(lines).replace("\t", "    ")


def _spaces_after_indent(line: str) -> str:
    content = line.lstrip(" \t")
    return line[: len(line) - len(content)] + content.replace("\t", " ")


def _keep_backslashes(match: re.Match[str]) -> str:
    """Put a Windows path in single quotes, so that YAML does not read `\\t` or `\\n` in it."""
    key, path = match.groups()
    if "\\" not in _DELIBERATE_ESCAPE.sub("", path):
        return match[0]
    return key + "'" + path.replace("'", "''") + "'"


def _explain(error: Exception, text: str) -> tuple[int, str]:
    """Return the line of a YAML error, and a remedy that does not quote the file."""
    if isinstance(error, ReaderError):
        return text.count("\n", 0, error.position) + 1, "remove the control character"
    context = getattr(error, "context", None) or ""
    mark = getattr(error, "problem_mark", None)
    line = mark.line if mark else 0
    if re.match(" *\t", "".join(text.split("\n")[line : line + 1])):
        return line + 1, "indent with spaces, not tabs"
    if re.search("quoted|flow (seq|map)|simple key", context):
        line = getattr(getattr(error, "context_mark", None), "line", line)
    said = f"{context} {getattr(error, 'problem', '')}"
    remedy = next((remedy for sign, remedy in _REMEDIES if sign in said), None)
    return line + 1, remedy or "check the indentation, quotes and brackets"


class _Builder:
    """Builds the tree from the parser's events, so that a size limit stops the parsing at once."""

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._text = text
        self._stream: Iterator[Any] = YAML(typ="base", pure=True).parse(text)
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._aliases = 0
        self._values = 0

    def document(self) -> Node:
        found = None
        for event in self._stream:
            if not isinstance(event, events.NodeEvent) or (node := self._node(event, 0)).is_blank:
                continue
            if found:
                raise JobError(f"{node.place}: a file holds one job: remove the `---` above")
            found = node
        return found or Node(f"{self._name}:1")

    def _node(self, event: Any, depth: int) -> Node:
        place = f"{self._name}:{event.start_mark.line + 1}"
        if depth > MAX_DEPTH:
            raise JobError(f"{place}: the values are nested more than {MAX_DEPTH} deep")
        if isinstance(event, events.AliasEvent):
            return self._alias(event.anchor, place)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|seq|map)", str(event.tag)):
            raise JobError(f"{place}: YAML tags are not read: put a value with a `!` in quotes")
        before = self._values
        self._count(1, place)
        node = self._content(event, place, depth)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _content(self, event: Any, place: str, depth: int) -> Node:
        if isinstance(event, events.ScalarEvent):
            return self._scalar(event, place)
        children = []
        while not isinstance(child := next(self._stream), events.CollectionEndEvent):
            children.append(self._node(child, depth + 1))
        if isinstance(event, events.SequenceStartEvent):
            return Node(place, items=children)
        return Node(place, pairs=_merged(list(zip(children[::2], children[1::2], strict=True))))

    def _scalar(self, event: Any, place: str) -> Node:
        if not event.style and event.value in _NULLS:
            return Node(place)
        start = event.start_mark.index
        follows_comma = _DIGIT_AND_COMMA.fullmatch(self._text[max(start - 2, 0) : start])
        return Node(place, event.value, lines=self._lines(event), follows_comma=bool(follows_comma))

    def _lines(self, event: Any) -> list[Node] | None:
        """Return the separate lines of a value that was written on several, or else None."""
        start, end = event.start_mark, event.end_mark
        if start.line == end.line:
            return None
        written = _SCALAR_HEADER.sub("", self._text[start.index : end.index])
        first = end.line + 1 - written.count("\n")
        numbered = enumerate((line.strip(" \"'") for line in written.split("\n")), first)
        lines = [Node(f"{self._name}:{number}", line) for number, line in numbered if line]
        return lines if len(lines) > 1 else None

    def _alias(self, anchor: str, place: str) -> Node:
        """Return the node that a `*name` alias refers to, and count its size again."""
        self._aliases += 1
        if self._aliases > MAX_ALIASES:
            raise JobError(f"{place}: more than {MAX_ALIASES} YAML aliases: write values out")
        if anchor not in self._anchors:
            raise JobError(f"{place}: this `*` alias has no `&` anchor that ends before it")
        node, size = self._anchors[anchor]
        self._count(size, place)
        return node

    def _count(self, values: int, place: str) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise JobError(f"{place}: more than {MAX_VALUES:,} values, with aliases expanded")


def _merged(pairs: list[tuple[Node, Node]]) -> list[tuple[Node, Node]]:
    """Apply `<<: *anchor`, and give each blank value the line number of its key."""
    own = [(k, Node(k.place) if v.is_blank else v) for k, v in pairs if k.scalar != "<<"]
    taken = {key.scalar for key, _ in own}
    for key, value in pairs:
        for source in (value.items or [value]) if key.scalar == "<<" else ():
            inherited = [(key, source)] if source.pairs is None else source.pairs
            own += [pair for pair in inherited if pair[0].scalar not in taken]
            taken.update(name.scalar for name, _ in inherited)
    return own
