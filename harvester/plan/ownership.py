"""Chooses the profile under which to ask for an id that discovery found."""

from collections import defaultdict
from collections.abc import Sequence

from harvester.catalog.model import DiscoveryRules
from harvester.store.read.found import Found
from harvester.timeline import Span, subtract


class Ownership:
    """Chooses owners, and prefers the profiles that the user is known to represent.

    Those are the job's profile, and the profiles under which CCEE has returned rows.
    """

    def __init__(self, rules: DiscoveryRules, everything: Sequence[Found], profile: int) -> None:
        self._rules = rules
        self._represented = {found.template.profile for found in everything} | {profile}
        self._shares: dict[object, dict[int, list[Span]]] = defaultdict(lambda: defaultdict(list))
        for found in everything:
            owner, whole = self._owner(found), self._whole(found)
            if whole is not None and owner is not None and owner in self._represented:
                self._shares[whole][owner] += found.asked_during

    def of(self, found: Found) -> set[int]:
        """Return the profile under which to ask for a row's id as its owner, as a set of one.

        A profile that the user represents is preferred. The set is empty if the row gives no owner.
        """
        if (owner := self._owner(found)) is not None:
            choices = [owner, *self._partners(found)]
        else:
            choices = self._rules.owner_choices(found.row) if self._rules.owner_choices else []
        return set(sorted(choices, key=lambda profile: profile not in self._represented)[:1])

    def holder(self, found: Found) -> int | None:
        """Return the profile that a row belongs to, if the row or its query says so."""
        template = found.template
        is_the_profiles = (
            template.by is not None and template.dataset.selector(template.by).as_profile
        )
        return self._owner(found) or (found.row.get("perfil_id") if is_the_profiles else None)

    def _partners(self, found: Found) -> list[int]:
        """Return the user's profiles that had a share of the same asset for all the row's time."""
        shares = self._shares[self._whole(found)]
        return sorted(p for p, held in shares.items() if not subtract(found.asked_during, held))

    def _owner(self, found: Found) -> int | None:
        """Return the profile in the row's owner column, or None if it has none."""
        return found.row.get(self._rules.owner) if self._rules.owner else None

    def _whole(self, found: Found) -> object:
        """Return the id of the asset that the row is a share of, or None if there is none."""
        return found.row[self._rules.shared_within] if self._rules.shared_within else None
