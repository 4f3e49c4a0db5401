"""Defines the classes with which a dataset declares its request, its key and its limits."""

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
    """Return the values of an option that takes several, or None if it is not set."""
    values = filters.get(name)
    return values if isinstance(values, tuple) else None


@dataclass(frozen=True)
class IdList:
    """Describes a kind of id that a job can list, and the column that holds it in every dataset."""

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
    """Names the source from which the layout of a dataset's replies is known."""

    MANUAL = "manual"
    EXAMPLE = "official example"
    REPORT = "third-party report"


@dataclass(frozen=True)
class TablePaths:
    """Gives the paths of the header and the lines, in a record that is a table of quoted cells."""

    header: str
    lines: str


@dataclass(frozen=True)
class Line:
    """Holds one line of a table of quoted cells, with the filters and ids of its request."""

    headings: tuple[str, ...]
    cells: tuple[str, ...] | None
    """None if the cells do not match the headings."""
    filters: Filters
    ids: tuple[Id, ...]


@dataclass(frozen=True)
class Service:
    """Describes one of CCEE's endpoints, which has its own quota."""

    name: str
    action: str
    records: str
    """The path from the response element to a record."""
    version: str | None = None
    namespaces: str = "v2"
    endpoint: str = ""
    request_suffix: str = "Request"
    message_depth: int = 1
    """How many levels below the request element are in the message namespace."""
    paging_before_security: bool = False
    table: TablePaths | None = None
    """Set if the records are tables. The paging may then count their lines."""

    @property
    def path(self) -> str:
        """The path of the service's URL, which is made from its name unless `endpoint` is set."""
        return self.endpoint or f"/ws/v2/{self.name}BSv2"


@dataclass(frozen=True)
class Option:
    """Declares a filter of the service that a job may set."""

    name: str
    doc: str
    default: OptionValue | None = None
    type: OptionType = str
    """`int` values are checked as whole numbers and kept as text."""
    many: bool = False
    one_per_request: bool = False
    known: tuple[str, ...] = ()
    """The upper-case codes that CCEE documents. It is empty for free text."""
    closed: bool = False
    """True if only the `known` codes are allowed. Otherwise other codes are sent as they are."""
    aliases: tuple[str, ...] = ()
    implicit: bool = False
    """True if its default value is left out of a query's filters."""
    relabels: bool = False
    """True if it only changes how replies are read, so its rows replace those read another way."""
    makes_sparse: bool = False
    """True if it leaves out some of a series' hours, so that a missing hour is not a hole."""
    as_owner: str | None = None
    """The value with which a discovered id is requested under its owner's profile.

    With any other value, it is requested under the profile that found it.
    """


@dataclass(frozen=True)
class Ids:
    """Stands in a request for the query's ids, if the query is by this id list."""

    list: str
    unless: str | None = None
    """The name of a filter whose presence leaves the ids out."""


@dataclass(frozen=True)
class Filter:
    """Stands in a request for an option's value. The element is left out if it is not set."""

    option: str
    omit_false: bool = False


@dataclass(frozen=True)
class ComputedValues:
    """Stands in a request for values that are computed from the filters, ids and window."""

    values: Callable[[Filters, tuple[Id, ...], Span], Sequence[object]]


class Edge(Enum):
    """Stands in a request for the start or the end of the window."""

    START = auto()
    END = auto()


Slot = tuple[str, str | Ids | Filter | Edge | ComputedValues]
"""An element path and its value. A `*` marks the element that repeats for each value."""


def window_slots(path: str) -> tuple[Slot, Slot]:
    """Declare the request's `inicio` and `fim` elements under `path`, which carry the window."""
    return (f"{path}/inicio", Edge.START), (f"{path}/fim", Edge.END)


class End(Enum):
    """Says how a request writes the end of its window."""

    NEXT_INSTANT = auto()
    LAST_SECOND = auto()
    LAST_HOUR = auto()
    LAST_DAY = auto()


@dataclass(frozen=True)
class Windows:
    """Declares how a job's periods become the windows of queries."""

    grain: Unit = Unit.DAY
    """Periods are widened to this unit."""
    step: Unit | None = None
    """The unit that windows are made of. With None, each period is one window."""
    longest: int = 1
    """The most steps in one window."""
    end: End = End.NEXT_INSTANT
    record_seconds: float | None = None
    """The time that one record of a series covers. It is used to choose the size of queries."""
    within_year: bool = False
    margin_days: int = 0
    """The extra days to request on both sides of a window, for records that cross its ends."""
    past_only: bool = False
    sparse: bool = False
    """True if the series normally has gaps, so that a missing row is not a hole."""
    standard_time: bool = False
    """True if the service's days ignore summer time, and so may begin an hour after local days."""
    every_month: bool = False
    """True if a snapshot is taken of every month, whatever the job says."""
    reach: Callable[[Filters, Span], Span] | None = None
    """A function that widens a window for the request. The extra hours are not kept."""
    may_ignore_end: bool = False
    """True if the service may ignore a window's end, and answer only for its start."""
    only_with: str | None = None
    """The option without which the request takes no period."""


@dataclass(frozen=True)
class Selector:
    """Declares an id list that a dataset can be requested by."""

    list: str
    per_request: int = 1
    as_profile: bool = False
    """True if each id is the profile to ask under. With no list, the job's profile is used."""
    as_condition: str | None = None
    """If set, the ids are sent as the condition of this name, in requests that a lookup builds."""


@dataclass(frozen=True)
class DiscoveryRules:
    """Declares what this dataset's rows say about an id that another dataset discovers here."""

    suffixed: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """For each id list with no column here: the column that gives its ids, and a suffix to add."""
    owner: str | None = None
    """The column with the profile to ask under."""
    shared_within: str | None = None
    """A column such as the ativo. The owner of one row may ask for all rows with the same value."""
    owner_choices: Callable[[Row], list[int]] | None = None
    """A function that gives the profiles that may ask for a row's id, the best first."""
    own_id_from: tuple[str, str] | None = None
    """The dataset and its profile filter that give the user's own id, which this one leaves out."""
    traits: Callable[[Row, Filters], Mapping[str, str]] | None = None
    """A function that gives an id's properties, which `Dataset.needs` is compared with."""
    bounds_life: bool = False
    """True if an id has no data outside the spans of its rows here."""


@dataclass(frozen=True)
class Fallback:
    """Declares other filters to use when the service refuses the usual ones."""

    filters: Callable[[Filters], Filters | None]
    """A function that gives the other filters, or None if there are none for these."""
    warning: str = ""
    also_if_empty: bool = False
    """True if an empty answer may also be the service's way to refuse."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Declares one dataset: its service, its request, its columns and how its rows are keyed."""

    name: str
    summary: str
    service: Service
    kind: Kind
    evidence: Evidence
    request: tuple[Slot, ...]
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    """The columns that identify a row, with the id first. The files are sorted by them."""
    key_may_lack: tuple[str, ...] = ()
    """The key columns that may be null. A row that lacks any other is keyed by its whole record."""
    whole_record_key: bool = False
    table_key: tuple[str, ...] = ()
    """The key's first columns, if rows that share them form a table that is replaced as a unit."""
    versions: tuple[str, ...] = ()
    """The key columns that distinguish several values of one id and time in a series."""
    span: tuple[str, ...] = ()
    """The columns with a row's start (a time or a year) and, if it has one, its end.

    A third column gives the year of the row's partition, which also replaces a missing start.
    """
    parts: tuple[str, str, str] | None = None
    """A group of which an answer may have only some members, and their start and end columns."""
    selectors: tuple[Selector, ...] = ()
    ids_optional: bool = False
    options: tuple[Option, ...] = ()
    windows: Windows | None = field(default_factory=Windows)
    partitions: Unit | None = None
    page_size: int | None = 99
    """The default page size, or None if the service has no paging."""
    rows_from: str | None = None
    """The name of a group whose members each become a row."""
    rows_of_line: Callable[[Line], list[Row]] | None = None
    """For records that are tables: a function that gives the `Parsed` columns of a line's rows."""
    lookup: Lookup | None = None
    fallback: Fallback | None = None
    always_asked: bool = False
    """True if every run requests it again, because its answers never settle."""
    measures: tuple[tuple[str, str], ...] = ()
    """The pairs of value column and unit column that the status page charts."""
    is_price: bool = False
    """True if its measures are averaged, because a sum of prices has no meaning."""
    discovery: DiscoveryRules = field(default_factory=DiscoveryRules)
    needs: Mapping[str, str] = field(default_factory=dict)
    """The properties that a discovered id must have in order to have rows here."""
    refine: Callable[[Filters], Iterable[Filters]] | None = None
    """A function that splits one set of filters into several, as the service's examples do."""
    if_empty: str = ""
    """The most likely reason why an id has no rows, as one clause."""
    often_empty: bool = False
    """True if it is normal for an id to have no rows, so that this is not reported."""
    has_temporary_rows: bool = False
    """True if its rows are expected to disappear, so that a deletion needs no confirmation."""
    caveat: str = ""
    """What is uncertain about the dataset, which a user should know before trusting its rows."""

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
        """The columns whose values are in the names of its partitions' folders."""
        return {None: (), Unit.YEAR: ("ano",), Unit.MONTH: ("ano", "mes")}[self.partitions]

    @property
    def placed_by(self) -> str | None:
        """The column that chooses a row's partition, or None if the row's start does."""
        return self.span[2] if len(self.span) > 2 else None

    @property
    def needs_ids(self) -> bool:
        """True if a job must give it an id list."""
        return not self.ids_optional and not all(each.as_profile for each in self.selectors)

    def selector(self, list_name: str) -> Selector:
        """Return the selector of this id list, which must be one that the dataset takes."""
        return next(selector for selector in self.selectors if selector.list == list_name)

    def sends(self, list_name: str) -> bool:
        """Return True if the request's body names the ids of that list."""
        return any(isinstance(value, Ids) and value.list == list_name for _, value in self.request)

    def offers(self, list_name: str) -> bool:
        """Return True if `{from: this dataset}` can supply the ids of that list."""
        return (
            ID_LISTS[list_name].column in self.column_names or list_name in self.discovery.suffixed
        )

    def asks_as_owner(self, filters: Filters) -> bool:
        """Return True if these filters request a discovered id under its owner's profile.

        That is so if every option that has an `as_owner` value is set to it, or if none has one.
        """
        return all(filters[each.name] == each.as_owner for each in self.options if each.as_owner)

    def is_made_sparse(self, filters: Filters) -> bool:
        """Return True if any of these filters leaves out hours, so that gaps are expected."""
        return any(option.makes_sparse and option.name in filters for option in self.options)

    def takes_periods(self, options: Filters) -> bool:
        """Return True if a request with these options has a period.

        Some datasets never take one, and others only if a certain option is set.
        """
        if self.windows is None:
            return False
        return self.windows.only_with is None or self.windows.only_with in options

    def variants(self, options: Filters) -> list[Filters]:
        """Return one set of filters for each separate request that these options need.

        Defaults are filled in. Options that take one value per request give every combination of
        their values.
        """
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
