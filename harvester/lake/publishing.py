"""Says which lakes a command writes to: the output itself, one that it publishes to, or both."""

from collections.abc import Collection
from pathlib import Path

from harvester.catalog.model import Dataset
from harvester.lake.mirror import Mirror, Stopping, require_apart
from harvester.lake.working_copy import LakeOutput
from harvester.objects.address import Folder, Remote, address_of
from harvester.store.opening import Place
from harvester.store.output import Output
from harvester.store.write.repair import Repairs, repair


def lake_to_publish_to(uri: str | None, place: Place) -> Folder | Remote | None:
    """Check the `publish` setting without contacting the lake. None if that is the output."""
    address = address_of(uri) if uri else None
    if address and isinstance(place, Path):
        require_apart(address, place)
    return address if address and address.uri != str(place) else None


class Lakes:
    def __init__(
        self, output: Output, publish_to: Folder | Remote | None, stopping: Stopping = lambda: False
    ) -> None:
        self._output, self._publish_to, self._stopping = output, publish_to, stopping
        self._own = output.mirror if isinstance(output, LakeOutput) else None
        self._other: Mirror | None = None
        self._damage = list(output.damage)
        self.was_stopped = False

    def repair_and_import(self, datasets: Collection[Dataset]) -> Repairs:
        """Repair these datasets of the output, and import what the other lake has of them."""
        if not self._publish_to:
            return repair(self._output, datasets)
        importing = Mirror(self._publish_to, self._output)
        repairs = importing.repair_and_import(datasets, self._stopping)
        self._damage += importing.damage
        return repairs

    def publish(self, is_interrupted: bool = False) -> list[str]:
        """Publish every dataset of the output, and return the troubles.

        A stop ends this for the other lake. The output's own lake is all that a run leaves behind,
        so it gets what was finished.
        """
        datasets, troubles = self._output.datasets(), []
        if self._publish_to and not is_interrupted:
            # The lake is listed again, since other runs may have written to it meanwhile.
            self._other = Mirror(self._publish_to, self._output)
            troubles += self._other.publish(datasets, self._stopping)
            self.was_stopped = self._stopping()
        return troubles + (self._own.publish(datasets, lambda: False) if self._own else [])

    def publish_notes(self) -> list[str]:
        return [trouble for mirror in self._mirrors for trouble in mirror.publish_notes()]

    @property
    def _mirrors(self) -> list[Mirror]:
        return [mirror for mirror in (self._own, self._other) if mirror]

    @property
    def files_sent(self) -> int | None:
        return sum(mirror.files_sent for mirror in self._mirrors) if self._mirrors else None

    @property
    def damage(self) -> list[str]:
        """Return a message for each state file that was found damaged."""
        found = (message for mirror in self._mirrors for message in mirror.damage)
        return list(dict.fromkeys([*self._damage, *self._output.damage, *found]))
