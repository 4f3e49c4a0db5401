"""How a dataset declares its request, its identity and its limits."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from functools import cached_property
from itertools import product

from harvester.catalog.columns import Column
from harvester.catalog.lookup import Lookup
from harvester.catalog.values import Filters, Id, OptionType, OptionValue, Row
from harvester.timeline import Span, Unit


def listed(filters: Filters, name: str) -> tuple[str, ...] | None:
    """The values of an option that takes several, if it is set."""
    values = filters.get(name)
    return values if isinstance(values, tuple) else None


@dataclass(frozen=True)
class IdList:
    """A kind of id that a job can list, and the column that holds it in every dataset."""

    name: str
    column: str
    numeric: bool
    noun: str


ID_LISTS = {
    ids.name: ids
    for ids in (
        IdList("contracts", "contrato_id", True, "contract"),
        IdList("ativos", "ativo_id", True, "ativo"),
        IdList("parcelas", "parcela_id", True, "parcela"),
        IdList("perfis", "perfil_id", True, "profile"),
        IdList("agentes", "agente_id", True, "agent"),
        IdList("cnpjs", "cnpj", False, "CNPJ"),
        IdList("codigos_mae", "codigo_mae", False, "MAE code"),
        IdList("pontos", "ponto_id", False, "metering point"),
        IdList("medidores", "medidor_id", False, "meter"),
    )
}


class Kind(StrEnum):
    SERIES = "series"
    REGISTER = "register"
    SNAPSHOT = "snapshot"


class Evidence(StrEnum):
    """What a dataset's reply layout rests on."""

    MANUAL = "manual"
    EXAMPLE = "official example"
    REPORT = "third-party report"


@dataclass(frozen=True)
class TablePaths:
    """Where a record that is a table of quoted cells keeps its header and its rows."""

    header: str
    lines: str


@dataclass(frozen=True)
class Line:
    """One row of such a table, and what was asked."""

    headings: tuple[str, ...]
    cells: tuple[str, ...] | None
    """None where they do not match the headings."""
    filters: Filters
    ids: tuple[Id, ...]


@dataclass(frozen=True)
class Service:
    """One endpoint, with a quota of its own."""

    name: str
    action: str
    records: str
    """Path from the response element to a record."""
    version: str | None = None
    namespaces: str = "v2"
    endpoint: str = ""
    request_suffix: str = "Request"
    message_depth: int = 1
    """How many levels below the request element are in the message namespace."""
    paging_before_security: bool = False
    table: TablePaths | None = None
    """Set where records are tables. Paging may then count their rows."""

    @property
    def path(self) -> str:
        return self.endpoint or f"/ws/v2/{self.name}BSv2"


@dataclass(frozen=True)
class Option:
    """A filter of the service that a job may set."""

    name: str
    doc: str
    default: OptionValue | None = None
    type: OptionType = str
    """`int` values are checked as whole numbers and kept as text."""
    many: bool = False
    one_per_request: bool = False
    known: tuple[str, ...] = ()
    """Upper-case codes that CCEE documents. Empty for free text."""
    closed: bool = False
    """Whether `known` is the whole list; otherwise other codes are passed through."""
    aliases: tuple[str, ...] = ()
    implicit: bool = False
    """Whether its default is left out of a query's filters."""
    relabels: bool = False
    """Whether it only changes how replies are read, so that it replaces rows held without it."""
    makes_sparse: bool = False
    """Whether it leaves out some of a series' hours, so that a missing one means nothing."""
    as_owner: str | None = None
    """The value that speaks for a discovered id's owner. Any other is asked by who found the id."""


@dataclass(frozen=True)
class Ids:
    """In a request: the ids of this list, where the query is by it."""

    list: str
    unless: str | None = None
    """The filter that leaves them out."""


@dataclass(frozen=True)
class Filter:
    """In a request: an option's value. Left out where unset."""

    option: str
    omit_false: bool = False


@dataclass(frozen=True)
class Worded:
    """In a request: the values that a function makes of the filters, the ids and the window."""

    values: Callable[[Filters, tuple[Id, ...], Span], Sequence[object]]


class Edge(Enum):
    """In a request: an end of the window."""

    START = auto()
    END = auto()


Slot = tuple[str, str | Ids | Filter | Edge | Worded]
"""An element path and its value. A `*` marks the element that repeats for each value."""


def window_slots(path: str) -> tuple[Slot, Slot]:
    return (f"{path}/inicio", Edge.START), (f"{path}/fim", Edge.END)


class End(Enum):
    """How a request states the end of its window."""

    NEXT_INSTANT = auto()
    LAST_SECOND = auto()
    LAST_HOUR = auto()
    LAST_DAY = auto()


@dataclass(frozen=True)
class Windows:
    """How periods become the windows of queries."""

    grain: Unit = Unit.DAY
    """Periods are widened to this unit."""
    step: Unit | None = None
    """Windows are made of these. None asks for each period whole."""
    longest: int = 1
    """The most steps in one window."""
    end: End = End.NEXT_INSTANT
    record_seconds: float | None = None
    """How much time one record of a series covers, to size queries."""
    within_year: bool = False
    margin_days: int = 0
    """Asked on both sides of a window, for records that straddle its ends."""
    past_only: bool = False
    sparse: bool = False
    """Whether rows come only now and then, so that a missing one means nothing."""
    standard_time: bool = False
    """Whether the service's days ignore summer time, and so may begin an hour after ours."""
    every_month: bool = False
    """Whether a snapshot is taken of all months, whatever the job says."""
    reach: Callable[[Filters, Span], Span] | None = None
    """What to ask for to be sure of a window's hours. Its neighbours' hours are left to them."""
    may_ignore_end: bool = False
    """Whether the service may answer for a window's start alone."""
    only_with: str | None = None
    """The option without which the request takes no period."""


@dataclass(frozen=True)
class Selector:
    """An id list that a dataset can be asked by."""

    list: str
    per_request: int = 1
    as_profile: bool = False
    """The id is the profile to ask under; with no list, the job's profile serves."""
    as_condition: str | None = None
    """Under this name, the ids only narrow what a lookup words for the dataset's other list."""


@dataclass(frozen=True)
class Leads:
    """What an id found in this dataset carries to the datasets that it feeds."""

    suffixed: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """Lists with no column here: list name to (column, suffix to add)."""
    owner: str | None = None
    """The column with the profile to ask under."""
    shared_within: str | None = None
    """The column whose rows all answer to the owner of any one of them."""
    owner_choices: Callable[[Row], list[int]] | None = None
    """Profiles of which any one will do, best first."""
    own_id_from: tuple[str, str] | None = None
    """The dataset, and its filter for one profile, that give the asker's own id: it counts too."""
    traits: Callable[[Row, Filters], Mapping[str, str]] | None = None
    bounds_life: bool = False
    """Whether nothing exists for an id outside its rows' spans."""


@dataclass(frozen=True)
class Fallback:
    """Another way to ask, for when the service refuses the first."""

    filters: Callable[[Filters], Filters | None]
    """None where these filters have no other way."""
    warning: str = ""
    also_if_empty: bool = False
    """Whether the service's refusal may be an empty answer."""


@dataclass(frozen=True, eq=False)
class Dataset:
    name: str
    summary: str
    service: Service
    kind: Kind
    evidence: Evidence
    request: tuple[Slot, ...]
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    """The columns that identify a row, id first. Also the files' sort order."""
    key_may_lack: tuple[str, ...] = ()
    """Key columns that may be null. A row that lacks any other is keyed by its whole record."""
    whole_record_key: bool = False
    table_key: tuple[str, ...] = ()
    """The key's first columns, where rows that share them are a table that is replaced whole."""
    versions: tuple[str, ...] = ()
    """The key's columns that tell apart several values of one id and time in a series."""
    span: tuple[str, ...] = ()
    """The columns with a row's start (a time or a year) and, where it has one, its end.

    A third is the year that the row is filed under, which also stands in for a missing start.
    """
    parts: tuple[str, str, str] | None = None
    """A group of which an answer may show only some members, with their start and end columns."""
    selectors: tuple[Selector, ...] = ()
    ids_optional: bool = False
    options: tuple[Option, ...] = ()
    windows: Windows | None = field(default_factory=Windows)
    partitions: Unit | None = None
    page_size: int | None = 99
    """None where the service has no paging."""
    rows_from: str | None = None
    """The group of which each member is a row."""
    rows_of_line: Callable[[Line], list[Row]] | None = None
    """Where records are tables: the `Parsed` columns of the rows that one line makes."""
    lookup: Lookup | None = None
    fallback: Fallback | None = None
    always_asked: bool = False
    measures: tuple[tuple[str, str], ...] = ()
    """What to chart: (value column, unit column)."""
    is_price: bool = False
    """Whether its measures are averaged: a sum of prices means nothing."""
    leads: Leads = field(default_factory=Leads)
    needs: Mapping[str, str] = field(default_factory=dict)
    """Traits without which a discovered id has nothing here."""
    refine: Callable[[Filters], Iterable[Filters]] | None = None
    """Splits one set of filters further, where the service's examples call for it."""
    if_empty: str = ""
    """The likeliest reason, in one clause, why an id has no rows."""
    often_empty: bool = False
    """Whether an id with no rows is natural, and so not worth a word."""
    fleeting: bool = False
    """Whether its rows are meant to go, so that a withdrawal needs no doubt."""
    caveat: str = ""
    """What a user should know before trusting the rows: where the evidence is thin."""

    def __repr__(self) -> str:
        return f"<dataset {self.name}>"

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """The stored columns, without the three that every dataset has."""
        names: list[str] = []
        for column in self.columns:
            members = getattr(column, "members", ()) if column.name == self.rows_from else [column]
            names += [member.name for member in members]
        return tuple(dict.fromkeys(names))

    @property
    def partition_keys(self) -> tuple[str, ...]:
        """The columns that its folders' names hold."""
        return {None: (), Unit.YEAR: ("ano",), Unit.MONTH: ("ano", "mes")}[self.partitions]

    @property
    def placed_by(self) -> str | None:
        """The column that picks a row's partition, where that is not its start."""
        return self.span[2] if len(self.span) > 2 else None

    @property
    def needs_ids(self) -> bool:
        """Whether a job must give it an id list."""
        return not self.ids_optional and not all(each.as_profile for each in self.selectors)

    def selector(self, list_name: str) -> Selector:
        return next(selector for selector in self.selectors if selector.list == list_name)

    def sends(self, list_name: str) -> bool:
        """Whether the request's body names the ids of that list."""
        return any(isinstance(value, Ids) and value.list == list_name for _, value in self.request)

    def offers(self, list_name: str) -> bool:
        """Whether `{from: this dataset}` can fill that id list."""
        return ID_LISTS[list_name].column in self.column_names or list_name in self.leads.suffixed

    def asks_as_owner(self, filters: Filters) -> bool:
        return all(filters[each.name] == each.as_owner for each in self.options if each.as_owner)

    def is_made_sparse(self, filters: Filters) -> bool:
        return any(option.makes_sparse and option.name in filters for option in self.options)

    def takes_periods(self, options: Filters) -> bool:
        if self.windows is None:
            return False
        return self.windows.only_with is None or self.windows.only_with in options

    def variants(self, options: Filters) -> list[Filters]:
        """The filters of each request that these options call for."""
        choices: list[list[tuple[str, OptionValue]]] = []
        for option in self.options:
            value = options.get(option.name, option.default)
            if isinstance(value, tuple) and option.one_per_request:
                choices.append([(option.name, each) for each in value])
            elif isinstance(value, tuple):
                choices.append([(option.name, tuple(sorted(value)))])
            elif value is not None and not (option.implicit and value == option.default):
                choices.append([(option.name, value)])
        variants: list[Filters] = [dict(choice) for choice in product(*choices)]
        if self.refine is None:
            return variants
        return [refined for variant in variants for refined in self.refine(variant)]
