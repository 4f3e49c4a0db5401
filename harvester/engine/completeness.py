"""Checks whether pages whose counts add up to the total really hold every record.

The service may change the order of the records between two pages. A record that appears on two
pages has then taken the place of another, which appears on none. A record that is repeated inside
one page is a real duplicate. A "pass" is one download of all the pages of a query.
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
    """Return True if the same key is on two pages, which means that a record may be missing.

    For a report whose lines have no key, the whole content of the lines is compared.
    """
    tables = fetched.tables
    if len(tables) < 2:
        return False
    if fetched.query.dataset.table_key:
        return RecordCounts(fetched).has_repeats_across_pages
    dataset, rows = fetched.query.dataset, pa.concat_tables(tables)
    if keys_ascend(dataset, rows) or not has_repeats(keys := keys_of(dataset, rows)):
        return False
    per_page, start = [], 0
    for table in tables:
        per_page.append(pc.unique(keys[start : start + len(table)]))
        start += len(table)
    return has_repeats(pa.concat_arrays(per_page))


class RecordCounts:
    """Counts the records of one pass, so that passes can be compared."""

    def __init__(self, fetched: Fetch) -> None:
        """Count the records of one download of a query's pages, by content and by key."""
        self.fetched = fetched
        self.records: Counter[str] = Counter()
        # The highest count of each record on a single page. At least that many really exist.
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
        """True if records with the same content are on more than one page."""
        return self.records != self.sure_records


def _counted(dataset: Dataset, page: Page, rows: pa.Table) -> tuple[Counter[str], Counter[str]]:
    """Count a page's records by content and by key. A report line's key is its content."""
    if dataset.table_key:
        lines = Counter(line_contents(dataset, rows))
        return lines, lines
    return _per_record(page, contents_of(dataset, rows)), _per_record(page, keys_of(dataset, rows))


def _per_record(page: Page, texts: pa.Array) -> Counter[str]:
    """Count how often each record is on a page, given one text for each of the page's rows.

    A record that has several rows is identified by their texts, sorted and joined.
    """
    if page.rows is None or page.rows.record_of_row is None:
        return Counter(texts.to_pylist())
    members: list[list[str]] = [[] for _ in range(page.records)]
    for record, text in zip(page.rows.record_of_row, texts.to_pylist(), strict=True):
        members[record].append(text)
    return Counter("\x1e".join(sorted(own)) for own in members)


def agree(pass_counts: Sequence[RecordCounts], passes: int) -> bool:
    """Return True if the last `passes` downloads of a query returned the same records.

    The order of the records does not matter. Return False if there were fewer downloads.
    """
    last = pass_counts[-passes:]
    return len(last) == passes and all(counts.records == last[0].records for counts in last)


def complete_together(pass_counts: Sequence[RecordCounts]) -> bool:
    """Return True if several downloads of a query, taken together, contain all its records.

    Each download must have the same number of records. Together they must have exactly that number,
    counted by content and also by key. A repeated record counts more than once only if it is
    repeated inside one page.
    """
    records, keys = Counter[str](), Counter[str]()
    for counts in pass_counts:
        records |= counts.sure_records
        keys |= counts.sure_keys
    totals = {counts.records.total() for counts in pass_counts}
    return totals == {records.total()} == {keys.total()}
