"""A deterministic synthetic market whose datasets agree with each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import date

from harvester.sandbox import clock
from harvester.sandbox.market import book, events
from harvester.sandbox.market.datasets import DATASETS
from harvester.sandbox.market.revisions import Revision, edited, revised, span
from harvester.sandbox.query import Query, as_values
from harvester.sandbox.records import Record, Rows

_OWN_ASSETS = [asset for asset in book.ASSETS if asset.owner == book.OWN]
_BOOK_ASSETS = [asset for asset in book.ASSETS if asset.owner in book.PROFILES]
_OWN_CONTRACTS = [c for c in book.CONTRACTS if book.OWN in (c.seller, c.buyer)]
_BOOK_CONTRACTS = [c for c in book.CONTRACTS if {c.seller, c.buyer} & set(book.PROFILES)]
_OWN_PARCELAS = [parcela for parcela in book.PARCELAS if parcela.owner == book.OWN]


class Market:
    """What the sandbox serves. Plain id lists are the default profile's; `all_` ones the book's."""

    datasets = tuple(DATASETS)

    profile = book.OWN
    agent = book.USER.code
    profiles = book.PROFILES
    represented_agents = tuple(agent.code for agent in book.REPRESENTED)
    unrepresented_profile = book.DISTRIBUTOR

    contracts = tuple(c.id for c in _OWN_CONTRACTS)
    free_contracts = tuple(c.id for c in _OWN_CONTRACTS if not c.regulated)
    regulated_contracts = tuple(c.id for c in _OWN_CONTRACTS if c.regulated)
    flat_contracts = tuple(c.id for c in _OWN_CONTRACTS if c.flat)
    ativos = tuple(asset.number for asset in _OWN_ASSETS)
    usinas = tuple(asset.number for asset in _OWN_ASSETS if asset.source)
    cargas = tuple(asset.number for asset in _OWN_ASSETS if not asset.source)
    codigos_mae = tuple(asset.code for asset in _OWN_ASSETS)
    parcelas = tuple(dict.fromkeys(parcela.code for parcela in _OWN_PARCELAS))
    parcela_cnpjs = tuple(dict.fromkeys(parcela.cnpj for parcela in _OWN_PARCELAS))
    proinfa_parcelas = tuple({code for c in _OWN_CONTRACTS if c.proinfa for code in c.parcelas})
    pontos = tuple(point for asset in _OWN_ASSETS for point in asset.points)
    medidores = tuple(f"{point}P" for point in pontos)

    all_contracts = tuple(c.id for c in _BOOK_CONTRACTS)
    all_flat_contracts = tuple(c.id for c in _BOOK_CONTRACTS if c.flat)
    all_ativos = tuple(asset.number for asset in _BOOK_ASSETS)
    all_pontos = tuple(point for asset in _BOOK_ASSETS for point in asset.points)
    all_medidores = tuple(f"{point}P" for point in all_pontos)
    backup_medidores = tuple(m for a in _OWN_ASSETS for p in a.points for m in a.meters(p)[1:])
    empty_contract = book.FIRST_EMPTY_CONTRACT

    def __init__(self) -> None:
        self._revisions: dict[str, list[Revision]] = {}
        self._reruns: tuple[str, ...] = ()

    def answer(self, query: Query) -> Rows:
        revisions = self._revisions.get(query.dataset, [])
        query = query.having("reruns", self._reruns)
        runs = DATASETS[query.dataset].runs(query)
        return Rows(piece for run in runs for piece in revised(run, revisions))

    def truth(
        self,
        dataset: str,
        ids: Iterable[int | str] | int | str | None = None,
        start: date | None = None,
        end: date | None = None,
        profile: int | None = None,
        **filters: object,
    ) -> list[Record]:
        """The records that a faultless harvest of [start, end) would receive.

        A snapshot is that of `start`'s month. Without `profile`, nothing is hidden.
        """
        if asked_by := DATASETS[dataset].asked_by:
            filters.setdefault(asked_by, ids)
        first, after = (None if day is None else clock.instant(day) for day in (start, end))
        return list(self.answer(Query(dataset, as_values(**filters), first, after, profile)))

    def restate(
        self,
        dataset: str,
        id: int | str | None = None,
        at: date | None = None,
        until: date | None = None,
        *,
        value: object = None,
        changes: Mapping[str, object] | None = None,
        where: Mapping[str, object] | None = None,
    ) -> None:
        """Give the chosen records a new main `value`, or new text at the paths of `changes`."""
        edits = self._edits(dataset, value, changes)
        self._revise(dataset, id, at, until, where, lambda record: [edited(record, edits)])

    def add(
        self,
        dataset: str,
        id: int | str | None = None,
        at: date | None = None,
        until: date | None = None,
        *,
        value: object = None,
        changes: Mapping[str, object] | None = None,
        where: Mapping[str, object] | None = None,
    ) -> None:
        """Follow each chosen record with a copy, changed as `restate` would change it."""
        edits = self._edits(dataset, value, changes)
        self._revise(dataset, id, at, until, where, lambda record: [record, edited(record, edits)])

    def withdraw(
        self,
        dataset: str,
        id: int | str | None = None,
        at: date | None = None,
        until: date | None = None,
        *,
        where: Mapping[str, object] | None = None,
    ) -> None:
        self._revise(dataset, id, at, until, where, lambda record: [])

    def rerun(self, year: int, month: int, kind: int = events.ACCOUNTING) -> int:
        """Publish the next run of a past month's event, and give its code."""
        start = clock.instant(date(year, month, 1))
        filters = as_values(tipos_evento=kind, reruns=self._reruns)
        runs = list(events.asked_events(Query("eventos_contabeis", filters, start, start + 1)))
        if not runs:
            raise ValueError(f"{year}-{month:02} has no event of kind {kind} to run again")
        code = replace(runs[-1], run=len(runs)).code
        self._reruns += (code,)
        return int(code)

    def restore(self) -> None:
        """Undo every revision. Rows that were withdrawn before a harvest then arrive late."""
        self._revisions = {}

    @staticmethod
    def _edits(
        dataset: str, value: object, changes: Mapping[str, object] | None
    ) -> Mapping[str, object]:
        if value is None:
            return changes or {}
        if path := DATASETS[dataset].value_path:
            return {path: value, **(changes or {})}
        raise ValueError(f"{dataset} has no main value: name a path in `changes`")

    def _revise(
        self,
        dataset: str,
        id: int | str | None,
        at: date | None,
        until: date | None,
        where: Mapping[str, object] | None,
        replacements: Callable[[Record], list[Record]],
    ) -> None:
        chosen = None if id is None else str(id)
        revision = Revision(DATASETS[dataset], chosen, span(at, until), where or {}, replacements)
        self._revisions.setdefault(dataset, []).append(revision)
