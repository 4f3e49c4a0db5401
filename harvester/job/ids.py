"""Reads ids, allowing for how people type them and how spreadsheets change them.

A change that can be undone with certainty, such as a thousands separator or a CNPJ's lost leading
zero, is undone. A text that could mean two different ids is refused, with the remedy.
"""

import re
from collections.abc import Iterable
from itertools import cycle
from string import whitespace

from harvester.catalog.model import ID_LISTS, IdList
from harvester.catalog.values import Id
from harvester.errors import JobError
from harvester.job.files import INVISIBLE, QUOTES
from harvester.job.nodes import Node, from_python
from harvester.job.problems import Mistake, Problems, name_of, shown, suggest
from harvester.job.values import fits_xml

MAX_IDS = 100_000
MAX_NUMBER = 2**63 - 1
MAX_CODE_LENGTH = 100
METERING_LISTS = ("pontos", "medidores")
LIST_ALIASES = {"contratos": "contracts"}

SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+[eE][-+]?|[eE][-+])[0-9]{1,3}")
SPREADSHEET_ERROR = re.compile(r"#+|#N/[AD]|#[A-ZÚ/0]+[!?]")

_PLAIN = re.compile(r"([0-9]+)(?:[.,]0+)?")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([., ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]0+)?")
_TWO_GROUPS = re.compile("[1-9][0-9]{0,2},[0-9]{3}")
"""This could be one id with a thousands separator, or two ids."""
_LIST_OF_HUNDREDS = re.compile("[0-9]{3}([., ][0-9]{3}){2,}")
_MILLIONS = re.compile("[1-9][0-9]?(,[0-9]{3}){2,}")
_ZERO_AFTER_COMMA = re.compile("(?<![0-9])[1-9][0-9]{0,2},0[0-9]{2}(,[0-9]{3})?(?![0-9])")
_CNPJ = re.compile("[0-9A-Z]{12}[0-9]{2}")
_METERING_MARK = re.compile(r" ?\([A-Za-z]\)$")
"""CCEE's metering export writes a point as `CODE (L)`."""
_LONGEST_METER = 14


def list_named(name: str) -> IdList:
    """Return the id list with this name or alias, or raise JobError."""
    if kind := ID_LISTS.get(LIST_ALIASES.get(name_of(name), name_of(name))):
        return kind
    raise JobError(f"{shown(name)} is not an id list: {suggest(name, ID_LISTS)}")


def parse_ids(list_name: str, values: object) -> tuple[Id, ...]:
    """Parse ids that were given in Python or on a command line, where commas may separate them."""
    name = list_named(list_name).name
    problems = Problems()
    with problems.at(""):
        items = [part for item in from_python(values).as_list(name) for part in _split(item)]
        ids = read_ids(items, ID_LISTS[name], problems, {})
    problems.raise_any()
    return ids


def read_ids(
    items: list[Node], kind: IdList, problems: Problems, notes: dict[Id, str]
) -> tuple[Id, ...]:
    """Read a list's ids. For an id whose text had two meanings, `notes` gets the one chosen."""
    ids = []
    for group in _joined_by_commas(part for item in items for part in _lines_of(item)):
        with problems.at(group[0].place):
            if kind.numeric and (note := _note_on_commas(group)):
                notes.update({int(item.scalar): note for item in group})
        for item in group:
            with problems.at(item.place):
                ids.append(parse_id(item.text(f"an item of {kind.name}"), kind))
                notes |= note_on_thousands(item.scalar, ids[-1])
    return distinct(ids, kind)


def note_on_thousands(written: str, id: Id) -> dict[Id, str]:
    """Say how a text such as `510 520` was read, since it might have meant two ids."""
    is_grouped = isinstance(id, int) and _GROUPED.fullmatch(clean(written))
    return {id: f"{shown(written)} was read as one id"} if is_grouped else {}


def _lines_of(item: Node) -> list[Node]:
    """Split a column of ids that lacks its dashes or commas, if each line holds one word."""
    lines = item.lines or [Node(item.place, line) for line in item.scalar.strip().splitlines()]
    words = [
        Node(line.place, word)
        for line in lines
        if (word := line.scalar.strip().removeprefix("- ").rstrip(",;").strip())
    ]
    if len(words) < 2:
        return [item]
    if any(" " in word.scalar for word in words):
        return [Node(item.place, "\n".join(word.scalar for word in words))]  # `parse_id` refuses it
    return words


def _joined_by_commas(items: Iterable[Node]) -> list[list[Node]]:
    """Group the items that were written with only commas between them, as in `1,024,568`."""
    groups: list[list[Node]] = []
    for item in items:
        if not (groups and item.follows_comma):
            groups.append([])
        groups[-1].append(item)
    return groups


def _note_on_commas(group: list[Node]) -> str | None:
    """Refuse commas that are probably thousands separators. Return a note if they might be."""
    text = ",".join(item.scalar.strip() for item in group)
    if len(group) < 2:
        return None
    if found := _ZERO_AFTER_COMMA.search(text) or _MILLIONS.fullmatch(text):
        raise Mistake(
            f"{shown(found[0])} could be one id with its thousands marked, or several ids: write"
            f" {found[0].replace(',', '')[:30]} for one, or put a space after each comma"
        )
    return f"{shown(text)} was read as two ids" if _TWO_GROUPS.fullmatch(text) else None


def distinct(ids: Iterable[Id], kind: IdList) -> tuple[Id, ...]:
    """Return each id once, in the order written. Raise `Mistake` if there are too many."""
    unique = tuple(dict.fromkeys(ids))
    if len(unique) > MAX_IDS:
        raise Mistake(f"{kind.name} has more than {MAX_IDS:,} ids: split the job")
    return unique


def read_perfil(node: Node, name: str) -> int:
    return int(parse_id(node.text(name), ID_LISTS["perfis"]))


def parse_id(written: str, kind: IdList) -> Id:
    """Convert one text to an id of this kind, or raise a `Mistake` that says how to correct it."""
    text = clean(written)
    try:
        if re.search(r"[\r\n\t]", INVISIBLE.sub("", written).strip(QUOTES + whitespace)):
            raise Mistake("it has several lines or cells: write each id as an item of its own")
        _refuse_damage(text)
        if kind.numeric:
            return _number(text)
        if kind.name in METERING_LISTS:
            return _metering_code(text)
        return _cnpj(text) if kind.name == "cnpjs" else _code(text)
    except Mistake as cause:
        raise Mistake(f"{shown(written)} is not a valid {kind.noun}: {cause}") from None


def clean(text: str) -> str:
    """Remove extra spaces, and the marks in `'0123` and `="0123"` that keep a cell as text."""
    return " ".join(INVISIBLE.sub("", text).split()).removeprefix("=").strip(QUOTES + " ")


def _split(item: Node) -> list[Node]:
    """Split an item at its commas, unless it is a number in scientific notation."""
    if not item.scalar or SCIENTIFIC.fullmatch(item.scalar):
        return [item]
    return [
        Node(item.place, part, follows_comma=position > 0 and part[:1].isdigit())
        for position, part in enumerate(item.scalar.split(","))
    ]


def _refuse_damage(text: str) -> None:
    """Raise `Mistake` for a text that is empty, too long, or damaged by a spreadsheet."""
    if not 0 < len(text) <= MAX_CODE_LENGTH:
        raise Mistake(f"an id has 1 to {MAX_CODE_LENGTH} characters")
    if SCIENTIFIC.fullmatch(text):
        raise Mistake(
            "the spreadsheet wrote it in scientific notation, which loses digits."
            " Format the column as text and enter the values again"
        )
    if SPREADSHEET_ERROR.fullmatch(text):
        raise Mistake("the spreadsheet's cell shows an error: correct it")


def _number(text: str) -> int:
    """Parse a numeric id, which may have thousands separators or end in `.0`."""
    grouped, plain = _GROUPED.fullmatch(text), _PLAIN.fullmatch(text)
    if grouped and plain:
        raise Mistake(f"it could be {plain[1]} or {plain[1]}000: write it with digits only")
    if grouped and _LIST_OF_HUNDREDS.fullmatch(grouped[1]):
        raise Mistake("list several as [1, 2], or write one id with digits only")
    match = grouped or plain
    if not match:
        several = re.fullmatch("[0-9]+([,; ]+[0-9]{3,})+", text)
        raise Mistake("list several as [1, 2]" if several else "write a whole number, in digits")
    number = int(re.sub("[., ]", "", match[1]))
    if not 1 <= number <= MAX_NUMBER:
        raise Mistake(f"it must be from 1 to {MAX_NUMBER}")
    return number


def _cnpj(text: str) -> str:
    """Return a CNPJ as 14 characters, without punctuation and with any lost leading zeros."""
    if re.fullmatch(r"[0-9]{3}\.[0-9]{3}\.[0-9]{3}-[0-9]{2}", text):
        raise Mistake("this is a CPF: give the company's CNPJ")
    as_number = _GROUPED.fullmatch(text) or re.fullmatch("([0-9]+)[.,]00?", text)
    code = re.sub("[-.,/ \u2010-\u2015]", "", as_number[1] if as_number else text).upper()
    if re.fullmatch("[0-9]{3,13}", code):
        # A value this short may be a CPF or a CNPJ's root: only the check digits can tell.
        if len(code) < 12 and not _has_valid_check_digits(code.zfill(14)):
            raise Mistake(
                "it is too short, even if it only lost leading zeros: write all 14 digits"
            )
        code = code.zfill(14)
    if not _CNPJ.fullmatch(code) or not code.strip("0"):
        raise Mistake("write its 14 characters, as in 12.345.678/0001-95")
    return code


def _has_valid_check_digits(cnpj: str) -> bool:
    def check_digit(digits: str) -> str:
        total = sum(int(d) * w for d, w in zip(reversed(digits), cycle(range(2, 10))))
        return str(0 if total % 11 < 2 else 11 - total % 11)

    return cnpj[12:] == check_digit(cnpj[:12]) + check_digit(cnpj[:13])


def _metering_code(text: str) -> str:
    """Return the code of a point or a meter, with plain hyphens and no `(L)` mark."""
    code = _code(re.sub("[\u2010-\u2015\u2212]", "-", _METERING_MARK.sub("", text)))
    is_phrase = " " in code and not (code.isupper() and len(code) <= _LONGEST_METER)
    if is_phrase or not code.isascii() or re.search("[():]", code):
        raise Mistake("write the code alone, as in ABCDEFGH01-01, with no name or note")
    return code


def _code(text: str) -> str:
    if not fits_xml(text) or not text.isprintable():
        raise Mistake("it holds a control character: type it again")
    if re.search("[,;=]", text):
        raise Mistake("a code has no comma, semicolon or equals sign: list several as [A, B]")
    if not any(character.isalnum() for character in text):
        raise Mistake("it has no letter or digit")
    return text
