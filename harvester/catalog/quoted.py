"""Interprets the cells of a settlement table, which CCEE sends as text."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from harvester.text import fold

_NUMBER = re.compile(r"[+-]?([0-9]{1,26}(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
# A leading zero, or the fourteen digits of a CNPJ.
_LIKE_A_CODE = re.compile(r"0[0-9]+|[0-9]{14}")
_UNIT = re.compile(r"r\$|%|\b[kmg](wh?|wm|wmed\w*|va|varh?)\b")
_CODE_HEADING = re.compile(
    r"\b(cnpj|cpf|codigo|cod|cd|id|ceg|sigla|nome|cep)\b"
    r"|^(agente|perfil|contrato|evento|parcela|ativo|usina|submercado|leilao|produto"
    r"|mes|ano|data|periodo|competencia|referencia|banco|agencia|conta)\b"
)


def is_blank(cell: str) -> bool:
    """Return True if a cell is empty or only has spaces. CCEE also sends a no-break space."""
    return not cell.strip()


@lru_cache(maxsize=4096)
def has_unit(heading: str) -> bool:
    """Return True if a column's heading has a unit of measure, such as R$, % or MWh."""
    return _UNIT.search(fold(heading)) is not None


@lru_cache(maxsize=4096)
def _names_a_code(heading: str) -> bool:
    """Return True if a heading shows that its column has codes, names or dates, and not amounts."""
    return _CODE_HEADING.search(fold(heading).replace("_", " ")) is not None


def number_in(cell: str, heading: str | None = None) -> str | None:
    """Return the cell's text if it is a number, or else None.

    If a heading is given, a code that only looks like a number, such as a CNPJ, gives None.
    """
    text = cell.strip()
    if not _NUMBER.fullmatch(text):
        return None
    if heading is None or has_unit(heading):
        return text
    # No code has a decimal point, so a cell with one is a number under any heading.
    is_code = text.isdigit() and (_names_a_code(heading) or _LIKE_A_CODE.fullmatch(text))
    return None if is_code else text


@lru_cache(maxsize=256)
def distinct_names(headings: Sequence[str]) -> tuple[str, ...]:
    """Return the headings with a number added to each repeat, as in `TOTAL (2)`."""
    names: dict[str, None] = {}
    seen = Counter[str]()
    for heading in headings:
        name = heading
        while name in names or (name != heading and name in headings):
            seen[heading] += 1
            name = f"{heading} ({seen[heading] + 1})"
        names[name] = None
    return tuple(names)
