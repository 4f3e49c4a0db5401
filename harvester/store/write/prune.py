"""Frees the space of archived replies. Rows, coverage and history all stay."""

from harvester.errors import OutputError
from harvester.store.output import Output
from harvester.store.write.repair import repair


def prune(output: Output, before: float | None = None) -> tuple[int, int]:
    """Drop the replies that nothing rests on, and any fetched before that time.

    Returns how many were dropped, and the bytes that the journal shrank by.
    """
    path = output.layout.journal
    # The replies may be all that is left of a deleted file.
    if blocked := repair(output, output.datasets()).blocked:
        raise OutputError(f"{next(iter(blocked.values()))}. No reply was dropped")
    output.database.checkpoint()
    size = path.stat().st_size
    count = 0 if before is None else output.journal.prune(before)
    count += output.drop_unreferenced(output.datasets(), inherited=True)
    output.database.shrink(thoroughly=True)
    return count, max(0, size - path.stat().st_size)
