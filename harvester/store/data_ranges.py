"""Where each asked id has rows, from the journal alone."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from harvester.catalog.model import Dataset, Id
from harvester.soap.query import Scope
from harvester.store.claims import claims_file, filled_of
from harvester.store.journal.coverage import State
from harvester.store.journal.records import Filled
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.timeline import Span, intersect, merge, subtract

DataRanges = Mapping[Scope, Mapping[tuple[str, Id | None], list[Span]]]
"""By scope, and by subject and lead: see `Filled`."""


def filled_in(output: Output, partition: Partition) -> list[Filled]:
    if (filled := output.records.filled(partition)) is not None:
        return filled
    blob = output.records.claims(partition)  # Of format 1.
    file = claims_file(blob) if blob else None
    groups = (file.read_row_group(n) for n in range(file.num_row_groups)) if file else ()
    return [each for claims in groups for each in filled_of(partition.dataset, claims)]


def data_ranges(output: Output, dataset: Dataset) -> DataRanges:
    scopes = output.journal.templates(dataset)
    spans: dict[Scope, dict[tuple[str, Id | None], list[Span]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for partition in output.records.of(dataset):
        for each in filled_in(output, partition):
            spans[scopes[each.scope]][each.subject, each.lead].append(each.span)
    return spans


def is_regular(dataset: Dataset) -> bool:
    """Whether it has a row for each step of time."""
    windows = dataset.windows
    return bool(windows and windows.record_seconds and not windows.sparse)


def absent_spans(
    output: Output,
    dataset: Dataset,
    filled: DataRanges,
    between_rows: bool = False,
    subjects: Collection[str] | None = None,
) -> dict[tuple[str, str, Id], tuple[list[Span], list[Span]]]:
    """By filters, subject and id: what was answered, and what of it has no rows under any profile.

    `between_rows` leaves out what lies before an id's first row or after its last.
    """
    rows: dict[tuple[str, str], dict[Id | None, list[Span]]] = defaultdict(
        lambda: defaultdict(list)
    )
    answered: dict[tuple[str, str], list[Span]] = defaultdict(list)
    ids: dict[tuple[str, str], Id] = {}
    for scope in output.journal.templates(dataset).values():
        for (subject, lead), spans in filled.get(scope, {}).items():
            rows[scope.filters_json, subject][lead] += spans
        for subject, held in output.coverage.entries(scope, State.HELD, subjects).items():
            answered[scope.filters_json, subject] += [each.span for each in held]
            ids[scope.filters_json, subject] = scope.id_of(subject)
    absent = {}
    for asked, spans in answered.items():
        for lead, own in (rows[asked] or {None: []}).items():
            whole = merge(own)
            hull = [Span(whole[0].start, whole[-1].end)] if whole else []
            if lacking := subtract(intersect(spans, hull) if between_rows else spans, whole):
                absent[*asked, ids[asked] if lead is None else lead] = spans, lacking
    return absent
