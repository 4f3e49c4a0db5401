"""What a profile is owed for a month: its contracts and readings, valued at the PLD.

There are no losses or charges. Energy is in milliwatt-hours and money in cents, so sums are exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from functools import cached_property, lru_cache

from harvester.sandbox import clock
from harvester.sandbox.market import amounts, book, metering, prices
from harvester.sandbox.market.book import Contract, Parcela
from harvester.sandbox.market.events import Event

Hourly = tuple[int, ...]
"""A number for each hour of a month."""

MWH = 10**9


def megawatt_hours(energy: int) -> str:
    return f"{Decimal(energy) / MWH:.12f}"


def cents_for(energy_times_cents: int) -> int:
    return int((Decimal(energy_times_cents) / MWH).to_integral_value(ROUND_HALF_UP))


@dataclass(frozen=True)
class Account:
    profile: int
    month: int
    metering_error: int

    @property
    def submarket(self) -> int:
        """Where all its contracts are settled."""
        return book.AGENT_OF[self.profile].submarket_of(self.profile)

    @cached_property
    def contracts(self) -> dict[Contract, Hourly]:
        return {
            contract: tuple(1000 * hour for hour in amounts.watt_hours(contract, self.month))
            for contract in book.CONTRACTS
            if self.profile in (contract.buyer, contract.seller)
            and contract.term.covers(self.month)
        }

    @cached_property
    def plants(self) -> dict[Parcela, Hourly]:
        return self._metered("USINA")

    @cached_property
    def loads(self) -> dict[Parcela, Hourly]:
        return self._metered("CARGA")

    def _metered(self, kind: str) -> dict[Parcela, Hourly]:
        return {
            parcela: self._share(parcela)
            for parcela in book.PARCELAS
            if (parcela.owner, parcela.asset.kind) == (self.profile, kind)
            and parcela.term.covers(self.month)
        }

    def _share(self, parcela: Parcela) -> Hourly:
        factor = 10 * (100 + self.metering_error) // len(parcela.asset.owners)
        points = [metering.month_watt_hours(point, self.month) for point in parcela.asset.points]
        return tuple(factor * sum(hour) for hour in zip(*points, strict=True))

    @property
    def bought(self) -> int:
        return _total(hours for c, hours in self.contracts.items() if c.buyer == self.profile)

    @property
    def sold(self) -> int:
        return _total(self.contracts.values()) - self.bought

    @property
    def generated(self) -> int:
        return _total(self.plants.values())

    @property
    def consumed(self) -> int:
        return _total(self.loads.values())

    @cached_property
    def net(self) -> dict[int, Hourly]:
        """By submarket: what it bought and generated, less what it sold and consumed."""
        flows = [
            (self.submarket, 1 if contract.buyer == self.profile else -1, hours)
            for contract, hours in self.contracts.items()
        ]
        for sign, metered in ((1, self.plants), (-1, self.loads)):
            flows += [(parcela.asset.submarket, sign, hours) for parcela, hours in metered.items()]
        net: dict[int, Hourly] = {}
        for submarket, sign, hours in flows:
            before = net.get(submarket, (0,) * len(clock.month_hours(self.month)))
            net[submarket] = tuple(a + sign * b for a, b in zip(before, hours, strict=True))
        return net

    @cached_property
    def cents(self) -> int:
        """Negative where it owes."""
        return cents_for(
            sum(
                energy * price
                for submarket, hours in self.net.items()
                for energy, price in zip(hours, prices.settled(self.month)[submarket], strict=True)
            )
        )


def _total(series: Iterable[Hourly]) -> int:
    return sum(map(sum, series))


_account = lru_cache(maxsize=128)(Account)


def account(profile: int, event: Event) -> Account:
    return _account(profile, event.month, event.metering_error(book.AGENT_OF[profile]))
