"""Checks whether equal lines on different pages of a table are really there.

A table's lines have no key. Two equal lines on two pages may be one line that was served twice,
because the order changed between the requests, and then another line was never served. Asking for
the same positions at another page size settles that, and costs less than reading the table again.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

from harvester.client.call import Tries
from harvester.client.problems import RequestFailure
from harvester.engine.context import Context
from harvester.engine.fetch import Fetch
from harvester.soap.tables import line_contents


async def pages_are_stable(context: Context, fetched: Fetch, tries: Tries) -> bool:
    """Return True if new requests confirm that equal lines on different pages really exist.

    The positions of those lines are requested again with another page size. The lines and the total
    must be the same as before. Return False if they differ, if a request fails, or if the dataset
    is not a report whose pages are counted in lines.
    """
    dataset, first, served = fetched.query.dataset, fetched.pages[1], fetched.pages[1].records
    if not dataset.table_key:
        return False
    lines = [line for table in fetched.tables for line in line_contents(dataset, table)]
    # Positions are known only where the service's paging counts lines, and not whole tables.
    if len(lines) != sum(page.records for page in fetched.pages.values()):
        return False
    positions = _repeated_across_pages(lines, served)
    size = _other_size(served, positions)
    again = Fetch(context, fetched.query, size, tries)
    try:
        for index in sorted({position // size for position in positions}):
            page = await again.page(index + 1)
            shown = line_contents(dataset, page.rows.table) if page.rows else []
            expected = lines[index * size : (index + 1) * size]
            if shown != expected or page.total_records != first.total_records:
                return False
    except RequestFailure:
        return False
    finally:
        await again.drop()
    return True


def _repeated_across_pages(lines: Sequence[str], page_size: int) -> list[int]:
    """Return all the positions, from 0, of each line that is on more than one page."""
    positions = defaultdict(list)
    for position, line in enumerate(lines):
        positions[line].append(position)
    crossing = (own for own in positions.values() if own[0] // page_size != own[-1] // page_size)
    return [position for own in crossing for position in own]


def _other_size(served: int, positions: Collection[int]) -> int:
    """Choose a page size at which no repeated line that started a page starts one again.

    `served` is the size that was used, and `positions` are those of the repeated lines. At the same
    page boundary, the service might repeat the same mistake.
    """
    starts = [position for position in positions if position and position % served == 0]
    sizes = [*range(served - max(1, served // 14), 1, -1), max(starts, default=served) + 1]
    return next(size for size in sizes if all(start % size for start in starts))
