"""Describes the datasets for users, in `harvester datasets` and in docs/datasets.md."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harvester.catalog import DATASETS
from harvester.catalog.columns import Column, Field, Group, Shifted, Type
from harvester.catalog.model import ID_LISTS, Dataset, Option
from harvester.catalog.values import OptionValue

MARKER = "<!-- Generated from here on: python -m harvester.catalog.reference docs/datasets.md -->"
SUMMARY_HEADINGS = ("dataset", "kind", "asked by", "partitions", "rests on")
OPTION_HEADINGS = ("option", "default", "values", "meaning")
COLUMN_HEADINGS = ("column", "type", "XML path, or source")

_TYPE_NAMES = {
    Type.INT: "int64",
    Type.DECIMAL: "decimal",
    Type.WIDE_DECIMAL: "wide decimal",
    Type.DOUBLE: "float64",
    Type.BOOL: "bool",
    Type.TIME: "timestamp",
    Type.TEXT: "text",
}


@dataclass(frozen=True)
class ColumnFacts:
    name: str
    """The column's name. A member of a list of structs is written as `list[].member`."""
    type: str
    paths: tuple[str, ...] = ()
    """The XML paths below the record. Those after the first are other spellings."""
    derived: str | None = None


@dataclass(frozen=True)
class OptionFacts:
    name: str
    doc: str
    type: str
    default: OptionValue | None
    takes_list: bool
    known: tuple[str, ...]
    accepts_others: bool
    aliases: tuple[str, ...]


@dataclass(frozen=True)
class DatasetFacts:
    name: str
    summary: str
    operation: str
    record: str
    kind: str
    always_asked: bool
    asked_by: tuple[str, ...]
    without_ids: str | None
    """What it is requested by if the job gives no list, or None if a list is required."""
    partitions: tuple[str, ...]
    evidence: str
    caveat: str | None
    page_size: int | None
    key: tuple[str, ...]
    """The key's columns. It is empty if only the whole record identifies a row."""
    feeds: tuple[str, ...]
    looks_up: tuple[str, ...]
    """The datasets that may be added to a job in order to build this one's requests."""
    conditions: tuple[str, ...]
    """The id lists that only narrow a request."""
    options: tuple[OptionFacts, ...]
    columns: tuple[ColumnFacts, ...]


def facts_of(dataset: Dataset) -> DatasetFacts:
    """Return a dataset's description as plain values, for the documentation and the commands."""
    by_profile = any(selector.as_profile for selector in dataset.selectors)
    without_ids = "the job's profile" if by_profile else "nothing"
    return DatasetFacts(
        name=dataset.name,
        summary=dataset.summary,
        operation=dataset.service.action,
        record=dataset.service.records,
        kind=dataset.kind.value,
        always_asked=dataset.always_asked,
        asked_by=tuple(each.list for each in dataset.selectors if not each.as_condition),
        without_ids=None if dataset.needs_ids else without_ids,
        partitions=dataset.partition_keys,
        evidence=dataset.evidence.value,
        caveat=dataset.caveat or None,
        page_size=dataset.page_size,
        key=() if dataset.whole_record_key else dataset.key,
        feeds=tuple(filter(dataset.offers, ID_LISTS)),
        looks_up=dataset.lookup.datasets if dataset.lookup else (),
        conditions=tuple(each.list for each in dataset.selectors if each.as_condition),
        options=tuple(map(_option_facts, dataset.options)),
        columns=_merged(_columns(dataset.columns, dataset.rows_from)),
    )


def _option_facts(option: Option) -> OptionFacts:
    """Return an option's description as plain values, for the documentation and the commands."""
    return OptionFacts(
        name=option.name,
        doc=option.doc,
        type={bool: "true or false", int: "number", str: "text"}[option.type],
        default=option.default,
        takes_list=option.many,
        known=option.known,
        accepts_others=not option.closed,
        aliases=option.aliases,
    )


def _columns(
    columns: Iterable[Column], rows_from: str | None, within: str = "", below: str = ""
) -> Iterator[ColumnFacts]:
    """Yield the description of each column, and of the members of each group.

    The members of the group `rows_from` are shown as ordinary columns, and that group is left out.
    `within` is put before each name, and `below` before each XML path.
    """
    for column in columns:
        name = within + column.name
        if isinstance(column, Group):
            path, is_row = below + column.path, column.name == rows_from
            if not is_row:
                yield ColumnFacts(name, "list", (path,))
            yield from _columns(column.members, None, "" if is_row else f"{name}[].", f"{path}/")
        elif isinstance(column, Field):
            yield ColumnFacts(
                name, _TYPE_NAMES[column.type], tuple(below + p for p in column.paths)
            )
        else:
            derived = _shift(column) if isinstance(column, Shifted) else column.doc
            yield ColumnFacts(name, _TYPE_NAMES[column.type], derived=derived)


def _shift(column: Shifted) -> str:
    """Describe a column that is another time plus an offset, as in "its doc: `source` + 60 min"."""
    minutes = f" {'+' if column.seconds > 0 else '-'} {abs(column.seconds) // 60} min"
    return f"{column.doc}: `{column.source}`{minutes if column.seconds else ''}"


def _merged(columns: Iterable[ColumnFacts]) -> tuple[ColumnFacts, ...]:
    """Merge columns that are declared twice, where the second fills the first one's nulls."""
    by_name: dict[str, ColumnFacts] = {}
    for column in columns:
        by_name[column.name] = replace(by_name.get(column.name, column), derived=column.derived)
    return tuple(by_name.values())


def summary_row(facts: DatasetFacts) -> tuple[str, ...]:
    """Return a dataset's cells in the summary table: name, kind, ids, partitions and evidence."""
    return facts.name, facts.kind, _asked_by(facts), ", ".join(facts.partitions), facts.evidence


def _asked_by(facts: DatasetFacts) -> str:
    """Return a text that names a dataset's id lists, and what it is requested by without them."""
    return " or ".join(filter(None, (", ".join(facts.asked_by), facts.without_ids)))


def details(facts: DatasetFacts) -> dict[str, str]:
    """Return the facts that the summary row leaves out, by their labels."""
    paging = f"pages of {facts.page_size}" if facts.page_size else "no paging"
    again = ", asked again by every run" if facts.always_asked else ""
    return {
        "Service": f"{facts.operation}, records at {facts.record}, {paging}{again}",
        "Key": ", ".join(facts.key) or "the whole record",
        "Can feed": ", ".join(facts.feeds),
        "Looks up": ", ".join(facts.looks_up),
        "Conditions": ", ".join(facts.conditions),
        "Caveat": facts.caveat or "",
    }


def option_row(option: OptionFacts) -> tuple[str, ...]:
    """Return an option's cells in the table of options: name, default, values and description."""
    others = ("...",) if option.accepts_others else ()
    values = ", ".join((*option.known, *others)) if option.known else option.type
    several = "one or more: " if option.takes_list else ""
    return option.name, _as_in_a_job(option.default), several + values, option.doc


def _as_in_a_job(value: OptionValue | None) -> str:
    """Return an option's value as text: `true` or `false`, a list with commas, or "" for None."""
    if isinstance(value, tuple):
        return ", ".join(value)
    return str(value).lower() if isinstance(value, bool) else value or ""


def column_row(column: ColumnFacts) -> tuple[str, ...]:
    """Return a column's cells in the table of columns: name, type and the value's source."""
    source = "; ".join(filter(None, (" or ".join(column.paths), column.derived)))
    return column.name, column.type, source


def with_current_reference(page: str) -> str:
    """Return the Markdown page with all that follows `MARKER` made again from the declarations."""
    every = [facts_of(dataset) for dataset in DATASETS.values()]
    summary = [(f"[{name}](#{name})", *rest) for name, *rest in map(summary_row, every)]
    blocks = [page.partition(MARKER)[0] + MARKER, "## All datasets"]
    blocks.append(_table(SUMMARY_HEADINGS, summary))
    for facts in every:
        blocks += _section(facts, next(each for each in every if each.columns == facts.columns))
    return "\n\n".join(blocks) + "\n"


def _section(facts: DatasetFacts, first_alike: DatasetFacts) -> Iterator[str]:
    """Yield the Markdown blocks that describe one dataset, its options and its columns.

    `first_alike` is the first dataset with the same columns. If it is another one, a link to it
    replaces the table of columns.
    """
    yield f"### {facts.name}"
    yield f"{facts.summary}."
    yield "\n".join(f"- **{label}:** {text}" for label, text in details(facts).items() if text)
    if facts.options:
        yield _table(OPTION_HEADINGS, map(option_row, facts.options))
    if first_alike is facts:
        yield _table(COLUMN_HEADINGS, map(column_row, facts.columns))
    else:
        yield f"Its columns are those of [{first_alike.name}](#{first_alike.name})."


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, in which each heading starts with a capital letter."""
    top = [heading[0].upper() + heading[1:] for heading in headings]
    lines = [f"| {' | '.join(row)} |" for row in (top, *rows)]
    return "\n".join((lines[0], "|---" * len(top) + "|", *lines[1:]))


if __name__ == "__main__":
    _page = Path(sys.argv[1])
    _page.write_bytes(with_current_reference(_page.read_text(encoding="utf-8")).encode())
