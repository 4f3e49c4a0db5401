"""Says where each requested id has rows, without opening a file."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.soap.query import QueryTemplate
from harvester.store.entries import State
from harvester.store.output import Output
from harvester.store.state import ranges_from_json
from harvester.timeline import Span, intersect, merge, subtract

DataRanges = Mapping[QueryTemplate, Mapping[tuple[str, Id | None], list[Span]]]
"""By template, and then by requested id and first key. See `DataRange`."""


def data_ranges(output: Output, dataset: Dataset) -> DataRanges:
    spans: dict[int, dict[tuple[str, Id | None], list[Span]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for partition in output.states.of(dataset):
        for each in ranges_from_json(output.states.ranges(partition)):
            spans[each.template][each.requested_id, each.first_key].append(each.span)
    return {output.journal.template(id): own for id, own in spans.items()}


def is_regular(dataset: Dataset) -> bool:
    """Return True if the dataset has a row for each step of time, such as each hour."""
    windows = dataset.windows
    return bool(windows and windows.record_seconds and not windows.sparse)


def absent_spans(
    output: Output,
    dataset: Dataset,
    ranges: DataRanges,
    between_rows: bool = False,
    requested_ids: Collection[str] | None = None,
) -> dict[tuple[str, str, Id], tuple[list[Span], list[Span]]]:
    """Find the time that CCEE answered for, and that has no rows under any profile.

    The keys are the filters, the requested id and the rows' own id. Each value is all that was
    answered, and the part of it that has no rows. `between_rows` leaves out what lies before an
    id's first row or after its last.
    """
    rows: dict[tuple[str, str], dict[Id | None, list[Span]]] = defaultdict(
        lambda: defaultdict(list)
    )
    answered: dict[tuple[str, str], list[Span]] = defaultdict(list)
    ids: dict[tuple[str, str], Id] = {}
    for template in output.journal.templates(dataset).values():
        for (requested_id, first_key), spans in ranges.get(template, {}).items():
            rows[template.filters_json, requested_id][first_key] += spans
        for requested_id, held in output.coverage.entries(
            template, State.HELD, requested_ids
        ).items():
            answered[template.filters_json, requested_id] += [each.span for each in held]
            ids[template.filters_json, requested_id] = template.id_of(requested_id)
    absent = {}
    for asked, spans in answered.items():
        for first_key, own in (rows[asked] or {None: []}).items():
            whole = merge(own)
            hull = [Span(whole[0].start, whole[-1].end)] if whole else []
            if lacking := subtract(intersect(spans, hull) if between_rows else spans, whole):
                absent[*asked, ids[asked] if first_key is None else first_key] = spans, lacking
    return absent
