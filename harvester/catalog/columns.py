"""Defines the kinds of column that a dataset can declare, and helpers that build them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from harvester.timeline import Span


class Type(StrEnum):
    """Names a column's type, spelled as Arrow prints it."""

    INT = "int64"
    DECIMAL = "decimal128(28, 10)"
    WIDE_DECIMAL = "decimal128(38, 12)"
    DOUBLE = "double"
    BOOL = "bool"
    TIME = "timestamp[us, tz=America/Sao_Paulo]"
    TEXT = "string"


@dataclass(frozen=True)
class Field:
    """Declares a column with the text of one element. Paths after the first are other spellings."""

    name: str
    type: Type
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Group:
    """Declares a repeating element, which is stored as a list of structs."""

    name: str
    path: str
    members: tuple["Field | Group", ...]


@dataclass(frozen=True)
class Shifted:
    """Declares a column that is another time column plus a fixed number of seconds."""

    name: str
    source: str
    seconds: int
    doc: str
    type: Type = Type.TIME


@dataclass(frozen=True)
class Computed:
    """Declares a column that `function` computes from others. Times are epoch microseconds."""

    name: str
    type: Type
    inputs: tuple[str, ...]
    function: Callable[..., Any]
    doc: str
    options: tuple[str, ...] = ()
    """The filters whose values are passed to `function` after the inputs."""


@dataclass(frozen=True)
class Asked:
    """Declares a column that is filled from the request: a filter, an id or the month."""

    name: str
    type: Type
    doc: str
    option: str | None = None
    of: Callable[[Mapping[str, Any], Span], object] | None = None
    """A function that gives the value from the query's filters and window."""


@dataclass(frozen=True)
class Parsed:
    """Declares a column that the dataset's `rows_of_line` takes from a line of a table."""

    name: str
    type: Type
    doc: str


Column = Field | Group | Shifted | Computed | Asked | Parsed


def snake_case(path: str) -> str:
    """Turn an XML path into a column name, such as `tipoMedida/nome` into `tipo_medida_nome`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[A-Z][a-z])", "_", path)
    return words.replace("/", "_").lower()


def field(path: str, type: Type = Type.TEXT, name: str = "", also: tuple[str, ...] = ()) -> Field:
    """Declare a column with the value of the XML element at `path`.

    Its name defaults to the path in snake case. `also` has other paths where the element may be.
    """
    return Field(name or snake_case(path), type, (path, *also))


def fields(type: Type, *paths: str) -> tuple[Field, ...]:
    """Declare one column of this type for each XML path, named after the path."""
    return tuple(field(path, type) for path in paths)


def texts(*paths: str) -> tuple[Field, ...]:
    """Declare one text column for each XML path, named after the path."""
    return fields(Type.TEXT, *paths)


def group(path: str, *members: Field | Group, name: str = "") -> Group:
    """Declare a repeating XML element, stored as one column that is a list of structs of `members`.

    Its name defaults to the path of the element's parent, in snake case.
    """
    return Group(name or snake_case(path.rpartition("/")[0]), path, members)


def period(path: str, *also: str) -> tuple[Field, ...]:
    """Declare the time columns `inicio` and `fim` of the element at `path` or at `also`."""
    return tuple(
        field(f"{path}/{end}", Type.TIME, also=tuple(f"{p}/{end}".lstrip("/") for p in also))
        for end in ("inicio", "fim")
    )


def quantity(path: str, *also: str) -> tuple[Field, ...]:
    """Declare the columns `valor` and `unidadeMedida` of the element at `path` or at `also`."""
    return tuple(
        field(f"{path}/{child}", type, also=tuple(f"{p}/{child}" for p in also))
        for child, type in (("valor", Type.DECIMAL), ("unidadeMedida", Type.TEXT))
    )


def coded(path: str) -> tuple[Field, ...]:
    """Return the columns of an element that has `codigo` and `descricao`."""
    return texts(f"{path}/codigo", f"{path}/descricao")
