"""What a request asks of the market, with the XML taken off."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from harvester.sandbox.records import boolean

NUMERIC_IDS = ("contracts", "ativos", "parcelas", "perfis", "agentes", "eventos", "acronimos")
ID_LISTS = (*NUMERIC_IDS, "cnpjs", "codigos_mae", "pontos", "medidores")

Values = Mapping[str, tuple[str, ...]]


def as_values(**named: object) -> Values:
    """Python values as a request would spell them. None is left out."""
    return {name: _texts(value) for name, value in named.items() if value is not None}


def _texts(value: object) -> tuple[str, ...]:
    if isinstance(value, bool):
        return (boolean(value),)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(map(str, value))
    return (str(value),)


@dataclass(frozen=True)
class Query:
    dataset: str
    filters: Values = field(default_factory=dict)
    """Id lists, other filters and switches that shape records, by name. None of them is blank."""
    start: int | None = None
    end: int | None = None
    """Exclusive, whatever the service's own convention."""
    profile: int | None = None
    """The header's profile. None sees everything."""

    def all(self, name: str) -> tuple[str, ...]:
        return self.filters.get(name, ())

    def first(self, name: str, default: str = "") -> str:
        return next(iter(self.all(name)), default)

    def is_set(self, name: str) -> bool:
        return self.first(name) == "true"

    def allows(self, name: str, *values: object) -> bool:
        """Whether the filter is absent, or names one of the values."""
        return name not in self.filters or any(str(v) in self.filters[name] for v in values)

    def mentions(self, name: str, text: str) -> bool:
        """Whether the filter is absent, or is part of the text."""
        return self.first(name).casefold() in text.casefold()

    def is_under(self, *profiles: int) -> bool:
        return self.profile is None or self.profile in profiles

    def window(self, start: int, end: int) -> tuple[int, int]:
        """The part of [start, end) that is asked for; it may be empty."""
        return (
            start if self.start is None else max(start, self.start),
            end if self.end is None else min(end, self.end),
        )

    def overlaps(self, start: int, end: int) -> bool:
        first, last = self.window(start, end)
        return first < last

    def having(self, name: str, values: tuple[str, ...]) -> "Query":
        return replace(self, filters={**self.filters, name: values})

    @property
    def ids(self) -> tuple[int | str, ...]:
        return tuple(
            int(value) if name in NUMERIC_IDS and value.isdecimal() else value
            for name in ID_LISTS
            for value in self.all(name)
        )
