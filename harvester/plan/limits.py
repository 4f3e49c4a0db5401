"""What a service was seen to accept for a dataset, and to refuse."""

from harvester.catalog.model import Dataset
from harvester.client.state import SavedLimits
from harvester.job.model import Task
from harvester.soap.query import Scope


class Size:
    def __init__(self, saved: SavedLimits, name: str) -> None:
        self._saved = saved
        self._name = name
        self.value = saved.recall(name)
        self.proven = 0
        """The most that was seen to work in this run."""

    def cap(self, wanted: int) -> int:
        return min(wanted, self.value or wanted)

    def worked(self, amount: int) -> None:
        self.proven = max(self.proven, amount)
        if self.value is not None and amount > self.value:
            self._set(None)

    def lower_to(self, amount: int) -> None:
        if self.value is None or amount < self.value:
            self._set(amount)

    def _set(self, value: int | None) -> None:
        self.value = value
        self._saved.remember(self._name, value)


class Sizes:
    """For one dataset and id list. Only limits are remembered: a proof lasts for one run."""

    def __init__(self, saved: SavedLimits, dataset: Dataset, by: str | None) -> None:
        self.page_size = Size(saved, f"{dataset.name}/page size")
        self.days = Size(saved, f"{dataset.name}/days")
        self.ids = Size(saved, f"{dataset.name}/{by} accepted")
        self.answered_ids = Size(saved, f"{dataset.name}/{by} answered")
        self.refusals = 0
        self.smaller_page_helped = 0

    def page_size_for(self, task: Task) -> int | None:
        wanted = wanted_page_size(task)
        return wanted and self.page_size.cap(wanted)

    def ids_for(self, task: Task, scope: Scope) -> int:
        declared = task.dataset.selector(scope.by).per_request if scope.by else 1
        wanted = (task.ids_per_request or declared) if declared > 1 else 1
        return self.ids.cap(self.answered_ids.cap(wanted))


def wanted_page_size(task: Task) -> int | None:
    """The size to start from."""
    own = None if task.page_size == "max" else task.page_size
    return task.dataset.page_size and (own or task.dataset.page_size)


class Limits:
    def __init__(self, saved: SavedLimits) -> None:
        self._saved = saved
        self._limits: dict[tuple[Dataset, str | None], Sizes] = {}

    def of(self, scope: Scope) -> Sizes:
        key = scope.dataset, scope.by
        if key not in self._limits:
            self._limits[key] = Sizes(self._saved, *key)
        return self._limits[key]
