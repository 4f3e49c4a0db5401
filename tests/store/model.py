"""The output's rules, over dicts. It hears what CCEE answered, and says what must be held.

A claim is a profile and a month in which a row was returned. A file knows only the claims that its
rows had when it was written, so after the journal is lost some claims are `sure` and some only
`possible`. A row with neither must go, one with a sure claim must stay, and any other may do both.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field

LOOKBACK = 3
FEW_ROWS = 20


@dataclass
class Model:
    partition_of: object
    rows: dict = field(default_factory=dict)
    sure: dict = field(default_factory=lambda: defaultdict(set))
    possible: dict = field(default_factory=lambda: defaultdict(set))
    filed: dict = field(default_factory=dict)
    """Each row's sure and possible claims when its partition last changed."""
    fetched: dict = field(default_factory=dict)
    """The day on which each profile, id and month was last answered."""
    owed: set = field(default_factory=set)
    recheck: dict = field(default_factory=dict)
    lost: set = field(default_factory=set)
    archived: set = field(default_factory=set)
    """The keys that must be restored if their file goes."""
    is_exact: bool = True

    def copy(self):
        return deepcopy(self)

    def needs(self, profile, ids, months, today, refresh):
        """What a run must ask for."""
        lost = {(p, key[0], month) for key in self.lost for p, month in self.sure[key]}
        cells = {(profile, id, month) for id in ids for month in months}
        doubted = self.owed | {cell for cell, day in self.recheck.items() if day != today}
        beside = {cell for cell in doubted if cell[0] == profile and cell[1] in ids}
        return beside | {c for c in cells if refresh or c in lost or not self._stands(c, today)}

    def _stands(self, cell, today):
        day = self.fetched.get(cell)
        if day is None or cell in self.owed or self.recheck.get(cell, today) != today:
            return False
        return day == today or cell[2] < day.year * 12 + day.month - 1 - LOOKBACK

    def after(self, heard, today, void=frozenset()):
        """Rules 1, 4 and 8. `void` are the profiles, ids and partitions that stay as they were."""
        new = self.copy()
        for answer, id in ((each, id) for each in heard for id in each.ids):
            profile = answer.profile
            cut = {(profile, month) for month in answer.months}
            for key, row in new.rows.items():
                if key[0] == id and (profile, id, self.partition_of(row)) not in void:
                    new.sure[key] -= cut
                    new.possible[key] -= cut
            for row in answer.rows:
                if row.id == id and (profile, id, self.partition_of(row)) not in void:
                    claims = {(profile, month) for month in row.months & answer.months}
                    new.sure[row.key] |= claims
                    new.possible[row.key] |= claims
                    new.rows[row.key] = row
                    new.lost.discard(row.key)
            for cell in ((profile, id, month) for month in answer.months):
                new.fetched[cell] = today
                new.owed.discard(cell)
                if new.recheck.get(cell) != today:
                    new.recheck.pop(cell, None)
        new.drop({key for key in new.rows if not new.possible[key]})
        new.archived |= {key for key, row in new.rows.items() if self.rows.get(key) != row}
        return new

    def after_drop(self, ids, months):
        """A user removes these ids in these months, under every profile."""
        new = self.copy()
        for claims in (new.sure, new.possible):
            for key in (key for key in claims if key[0] in ids):
                claims[key] = {claim for claim in claims[key] if claim[1] not in months}
        for cell in [c for c in (*new.fetched, *new.owed) if c[1] in ids and c[2] in months]:
            new.fetched.pop(cell, None)
            new.recheck.pop(cell, None)
            new.owed.discard(cell)
        new.drop({key for key in new.rows if not new.possible[key]})
        return new

    def withdrawn_cells(self, after):
        """Rule 3: where the rows that went had been returned."""
        gone = self.rows.keys() - after.rows.keys()
        return {(profile, key[0], month) for key in gone for profile, month in self.sure[key]}

    def drop(self, keys):
        for key in keys:
            for table in (self.rows, self.sure, self.possible):
                table.pop(key, None)
        self.lost -= keys
        self.archived -= keys

    def asked_again(self, heard):
        cells = {(a.profile, id, month) for a in heard for id in a.ids for month in a.months}
        return {k for k in self.rows if any((p, k[0], m) in cells for p, m in self.sure[k])}

    def is_too_much(self, after, heard):
        """Rule 3."""
        withdrawn = len(self.rows.keys() - after.rows.keys())
        return withdrawn > FEW_ROWS and 2 * withdrawn > len(self.asked_again(heard))

    def emptied(self, heard):
        """Rule 3: each answer's place, id and months where it leaves nothing of what was held."""
        for place, answer in enumerate(heard):
            for id in set(answer.ids) - {row.id for row in answer.rows}:
                claims = (claim for key in self.rows if key[0] == id for claim in self.sure[key])
                if months := {m for p, m in claims if p == answer.profile} & answer.months:
                    yield place, id, months

    def unconfirmed(self, heard):
        """The cells of which a single answer said that they are empty."""
        said = defaultdict(list)
        for place, id, months in self.emptied(heard):
            for month in months:
                said[heard[place].profile, id, month].append(place)
        return {
            (profile, id, month)
            for (profile, id, month), places in said.items()
            if not any(
                (a.profile, a.ids) == (profile, (id,)) and month in a.months
                for a in heard[places[0] + 1 :]
            )
        }

    def not_followed_up(self, after, heard):
        """Rule 2: older claims that still stand on a row which an answer should have had."""
        asked = {(a.profile, id, month) for a in heard for id in a.ids for month in a.months}
        last = {(a.profile, id, m): a for a in heard for id in a.ids for m in a.months}
        return {
            (key, profile, month)
            for key, row in after.rows.items()
            if key not in after.lost
            for profile, month in self.sure.get(key, set()) & after.sure[key]
            if (profile, key[0], month) not in asked
            for answer in (last.get((profile, key[0], own)) for own in row.months)
            if answer and key not in {each.key for each in answer.rows}
        }

    def restatements(self, after, heard):
        """Rows that changed or went, and new ones that an earlier answer should have had."""
        held = self.rows.keys() - self.lost
        late = {
            row.key
            for answer in heard
            for row in answer.rows
            if row.key in after.rows and row.key not in self.rows
            if any((answer.profile, row.id, m) in self.fetched for m in row.months & answer.months)
        }
        return sum(after.rows.get(key) != self.rows[key] for key in held) + len(late)

    def file(self, partitions):
        for key, row in self.rows.items():
            if self.partition_of(row) in partitions:
                self.filed[key] = set(self.sure[key]), set(self.possible[key])

    def trust_files(self, older=None):
        """The journal is lost, or an older one is put in its place."""
        for key in self.rows:
            versions = [self.filed[key]]
            if older and key in older.rows:
                versions.append((older.sure[key], older.possible[key]))
            for sure, possible in versions:
                self.sure[key] &= sure
                self.possible[key] |= possible
        self.fetched, self.owed, self.recheck = (
            deepcopy((older.fetched, older.owed, older.recheck)) if older else ({}, set(), {})
        )
        self.archived, self.is_exact = set(), False
