"""Whether pages that add up to the total really hold every record.

Under an unstable order, a record that shows on two pages has pushed another out of sight.
A repeat inside one page cannot be of that kind.
"""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.engine.fetch import Fetch, Page
from harvester.soap.identity import contents_of, has_repeats, keys_ascend, keys_of
from harvester.soap.tables import line_contents


def keys_cross_pages(fetched: Fetch) -> bool:
    tables = fetched.tables
    if len(tables) < 2:
        return False
    if fetched.query.dataset.table_key:
        return Census(fetched).has_repeats_across_pages
    dataset, rows = fetched.query.dataset, pa.concat_tables(tables)
    if keys_ascend(dataset, rows) or not has_repeats(keys := keys_of(dataset, rows)):
        return False
    per_page, start = [], 0
    for table in tables:
        per_page.append(pc.unique(keys[start : start + len(table)]))
        start += len(table)
    return has_repeats(pa.concat_arrays(per_page))


class Census:
    """The records of one pass, counted."""

    def __init__(self, fetched: Fetch) -> None:
        self.fetched = fetched
        self.records: Counter[str] = Counter()
        # The most that any one page shows of each: a floor on how many truly exist.
        self.sure_records: Counter[str] = Counter()
        self.sure_keys: Counter[str] = Counter()
        for page in fetched.pages.values():
            if page.rows:
                contents, keys = _counted(fetched.query.dataset, page, page.rows.table)
                self.records += contents
                self.sure_records |= contents
                self.sure_keys |= keys

    @property
    def has_repeats_across_pages(self) -> bool:
        return self.records != self.sure_records


def _counted(dataset: Dataset, page: Page, rows: pa.Table) -> tuple[Counter[str], Counter[str]]:
    """A page's records by content and by key. A table's line has no key but its content."""
    if dataset.table_key:
        lines = Counter(line_contents(dataset, rows))
        return lines, lines
    return _per_record(page, contents_of(dataset, rows)), _per_record(page, keys_of(dataset, rows))


def _per_record(page: Page, texts: pa.Array) -> Counter[str]:
    if page.rows is None or page.rows.record_of_row is None:
        return Counter(texts.to_pylist())
    members: list[list[str]] = [[] for _ in range(page.records)]
    for record, text in zip(page.rows.record_of_row, texts.to_pylist(), strict=True):
        members[record].append(text)
    return Counter("\x1e".join(sorted(own)) for own in members)


def agree(censuses: Sequence[Census], passes: int) -> bool:
    """Whether the last passes, each with its own page size, saw exactly the same records."""
    last = censuses[-passes:]
    return len(last) == passes and all(census.records == last[0].records for census in last)


def together_whole(censuses: Sequence[Census]) -> bool:
    """Whether the passes between them have shown as many distinct records as the total."""
    records, keys = Counter[str](), Counter[str]()
    for census in censuses:
        records |= census.sure_records
        keys |= census.sure_keys
    totals = {census.records.total() for census in censuses}
    return totals == {records.total()} == {keys.total()}
