"""Tracks how large a dataset's requests may be: what the job wants, within the service's limits.

A request has three sizes: its page, its list of ids and its number of days. The limits are learned
from the service's refusals, and saved for later runs.
"""

from dataclasses import dataclass

from harvester.catalog.model import Dataset
from harvester.client.state import SavedLimits
from harvester.job.model import Task
from harvester.soap.query import QueryTemplate

LARGEST_PAGE = 10_000
"""The largest page that `page_size: max` tries."""
_GROWTH, _WORTH_GROWING = 5, 1.25
_OVERLOAD = 1.5


class Size:
    """Tracks the limit on one of a request's sizes: its page, its list of ids or its days."""

    def __init__(self, saved: SavedLimits, name: str) -> None:
        self._saved = saved
        self._name = name
        self._refused_once: int | None = None
        self.limit = saved.recall(name)
        self.accepted = 0
        """The largest amount that was answered in this run, even if only with "no data"."""
        self.proven = 0
        """The largest amount that was answered with records."""

    def cap(self, wanted: int) -> int:
        """Return `wanted`, or the known limit if that is smaller."""
        return min(wanted, self.limit or wanted)

    def worked(self, amount: int, with_records: bool) -> None:
        """Record that the service answered a request of this size, with records or without.

        This cancels an earlier single refusal of the same size or a smaller one.
        """
        self.accepted = max(self.accepted, amount)
        self.proven = max(self.proven, amount * with_records)
        if amount >= (self._refused_once or 0):
            self._refused_once = None

    def refused(self, amount: int, *, fits: int, sure: bool = False, save: bool = True) -> None:
        """Record that `amount` was refused, and that `fits` is the largest that should work.

        One refusal may be chance. Unless `sure` is set, the limit is lowered only at a second
        refusal with no success between them. With `save`, later runs remember the limit.
        """
        self.accepted, self.proven = min(self.accepted, fits), min(self.proven, fits)
        if not sure and self._refused_once is None:
            self._refused_once = amount
        elif self.limit is None or fits < self.limit:
            self.limit = fits
            if save:
                self._saved.remember(self._name, fits)


class PageSize(Size):
    def __init__(self, saved: SavedLimits, dataset: Dataset) -> None:
        super().__init__(saved, f"{dataset.name}/largest page")
        self._documented = dataset.page_size or 0
        self.reach = self.limit or self._documented
        """The page size that `page_size: max` asks for now."""

    def timed(self, asked: int, records: int, load: float) -> None:
        """Adjust the size for `page_size: max` after a page of size `asked` came with `records`.

        `load` is the time or memory that the page took, as a share of what one page should take.
        The size falls after a high load, and grows after a low load on a page that was at least
        half full.
        """
        target = int(records / max(load, 1e-9))
        if load > _OVERLOAD:
            self.reach = max(self._documented, min(self.reach, target))
        elif 2 * records >= asked >= self.reach:
            grown = min(asked * _GROWTH, target, LARGEST_PAGE)
            if grown >= self.reach * _WORTH_GROWING:
                self.reach = grown


@dataclass(frozen=True)
class Shape:
    """Gives the sizes of the largest request to make."""

    page: int | None
    ids: int
    days: int | None
    is_learned: bool
    """True if any of the sizes comes from the service's answers, and not from the job."""


@dataclass
class Sizes:
    """Holds the three limits of one dataset and id list."""

    page: PageSize
    days: Size
    ids: Size

    def shape(self, task: Task, template: QueryTemplate) -> Shape:
        """Return the page size, ids and days that the task wants, reduced to the known limits."""
        wanted = wanted_page_size(task)
        page = wanted and self.page.cap(self.page.reach if task.page_size == "max" else wanted)
        ids = self.ids.cap(most := _wanted_ids(task, template))
        days = self.days.limit
        return Shape(page, ids, days, (page, ids, days) != (wanted, most, None))

    def lowered(self, task: Task, template: QueryTemplate) -> list[str]:
        """Describe each limit that is below what the job would ask for."""
        shape = self.shape(task, template)
        limits = (
            (shape.page, wanted_page_size(task), "records in a page"),
            (shape.ids, _wanted_ids(task, template), "ids in a request"),
            (shape.days, None, "days in a request"),
        )
        return [f"{n:,} {what}" for n, wanted, what in limits if n and (not wanted or n < wanted)]


def wanted_page_size(task: Task) -> int | None:
    """Return the page size to start with, or None if the dataset has no pages."""
    own = None if task.page_size == "max" else task.page_size
    return task.dataset.page_size and (own or task.dataset.page_size)


def _wanted_ids(task: Task, template: QueryTemplate) -> int:
    """Return how many ids the task wants in one request, before any learned limit.

    It is 1 if the service takes only one id. Otherwise it is the task's `ids_per_request`, or the
    catalog's number.
    """
    declared = task.dataset.selector(template.by).per_request if template.by else 1
    return (task.ids_per_request or declared) if declared > 1 else 1


class Limits:
    """Holds the limits of every dataset, for one run."""

    def __init__(self, saved: SavedLimits) -> None:
        self._saved = saved
        self._sizes: dict[tuple[Dataset, str | None], Sizes] = {}

    def of(self, template: QueryTemplate) -> Sizes:
        """Return the limits for a template's dataset and id list, and load them on first use.

        All the id lists of a dataset share its limits on the page and on the days.
        """
        dataset, saved = template.dataset, self._saved
        if (key := (dataset, template.by)) not in self._sizes:
            alike = next((s for (other, _), s in self._sizes.items() if other is dataset), None)
            self._sizes[key] = Sizes(
                alike.page if alike else PageSize(saved, dataset),
                alike.days if alike else Size(saved, f"{dataset.name}/most days"),
                Size(saved, f"{dataset.name}/most {template.by}"),
            )
        return self._sizes[key]
