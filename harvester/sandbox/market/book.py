"""Who and what exists: a small consultancy, its clients, their contracts and their assets."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from harvester.sandbox import clock
from harvester.sandbox.clock import month
from harvester.sandbox.market.patterns import pick
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, present

FIRST_MONTH = month(2010)
NEVER = month(2050)
FIRST_EMPTY_CONTRACT = 90_000_000

SUBMARKETS = {1: "Sudeste / Centro-Oeste", 2: "Sul", 3: "Nordeste", 4: "Norte"}
CLASSES = {
    1: "Autoprodutor",
    2: "Comercializador",
    4: "Gerador",
    5: "Distribuidor",
    6: "Consumidor Livre",
    7: "Produtor Independente",
    12: "Consumidor Especial",
}


@dataclass(frozen=True)
class Term:
    """A vigência, in whole months. `until` is the first month after it."""

    since: int = FIRST_MONTH
    until: int = NEVER

    @property
    def span(self) -> tuple[int, int]:
        return clock.month_start(self.since), clock.month_start(self.until)

    def months(self, query: Query) -> range:
        return clock.months_touching(*query.window(*self.span))

    def is_asked(self, query: Query) -> bool:
        return query.overlaps(*self.span)

    def covers(self, index: int) -> bool:
        return self.since <= index < self.until

    def record(self) -> Record:
        end = None if self.until == NEVER else clock.month_label(self.until)
        return present(inicio=clock.month_label(self.since), fim=end)


ALWAYS = Term()
LONG_TERM = Term(FIRST_MONTH, month(2045))


def make_cnpj(root: str, branch: int = 1) -> str:
    """A CNPJ with valid check digits. Letters count by their ASCII code, as digits do."""
    number = f"{root:0>8}{branch:04}"
    for _ in range(2):
        total = sum((ord(c) - 48) * (2 + i % 8) for i, c in enumerate(reversed(number)))
        number += str(0 if total % 11 < 2 else 11 - total % 11)
    return number


@dataclass(frozen=True)
class Agent:
    code: int
    name: str
    acronym: str
    category: int
    profiles: tuple[int, ...]
    cnpj: str | None
    submarket: int = 1
    term: Term = ALWAYS

    def acronym_of(self, profile: int) -> str:
        return f"{self.acronym} {self.profiles.index(profile) + 1}"

    def submarket_of(self, profile: int) -> int:
        return self.submarket + self.profiles.index(profile)


def _client(code: int, trade: str, category: int, *profiles: int, submarket: int = 1) -> Agent:
    name, acronym = f"{trade} Sintética S.A.", f"SINT {trade.upper()}"
    return Agent(code, name, acronym, category, profiles, make_cnpj(f"00999{code}"), submarket)


# A profile's code says nothing of an agent's: these strangers' are those of agents 510 and 520.
_SECOND_PROFILES = {20: (510,), 40: (520,)}


def _bystander(number: int) -> Agent:
    root = f"SINT{number:04}" if number % 10 == 0 else f"{number % 4 * 33:02}999{number:03}"
    since = FIRST_MONTH + (pick(170, "joined", number) if number > 100 else 0)
    until = month(2017) + pick(90, "left", number) if number in range(25, 100, 12) else NEVER
    return Agent(
        code=1000 + number,
        name=f"Empresa Fictícia {number:03}{' & Cia.' if number % 7 == 0 else ''} Ltda.",
        acronym=f"FICT {number:03}",
        category=(2, 4, 6, 7, 12, 12, 1)[number % 7],
        profiles=(80000 + number, *_SECOND_PROFILES.get(number, ())),
        cnpj=None if number == 13 else make_cnpj(root),
        submarket=1 + number % 4,
        term=Term(since, until),
    )


OWN, STEEL, STEEL_SOUTH, GENERATOR, TEXTILE, DAIRY = 71001, 72001, 72002, 73001, 74001, 75001
DISTRIBUTOR = 79001

USER = _client(510, "Consultoria", 2, OWN)
REPRESENTED = (
    _client(520, "Siderúrgica", 6, STEEL, STEEL_SOUTH),
    _client(530, "Geradora", 7, GENERATOR, submarket=3),
    _client(540, "Tecelagem", 12, TEXTILE, submarket=2),
    _client(550, "Cooperativa", 12, DAIRY, submarket=4),
)
AGENTS = (
    USER,
    *REPRESENTED,
    _client(590, "Distribuidora", 5, DISTRIBUTOR),
    *(_bystander(number) for number in range(1, 151)),
)
AGENT_OF = {profile: agent for agent in AGENTS for profile in agent.profiles}
PROFILES = tuple(profile for agent in (USER, *REPRESENTED) for profile in agent.profiles)


@dataclass(frozen=True)
class Contract:
    id: int
    seller: int
    buyer: int
    kilowatts: int
    term: Term = LONG_TERM
    regulated: bool = False
    level: bool = False
    """It declares the same amount for each hour of a month."""
    parcelas: tuple[int, ...] = ()
    proinfa: bool = False
    flat: bool = False
    """It declares no modulation, and so has no hourly amounts."""
    supply_years: int = 1
    """How long each of its contractual years lasts."""
    renewed: tuple[int, ...] = ()
    """The months in which it began a new vigência."""
    other_type: bool = False
    """It is of a type that none of CCEE's examples asks for."""

    @property
    def vigencias(self) -> list[Term]:
        edges = (self.term.since, *self.renewed, self.term.until)
        return [Term(*pair) for pair in pairwise(edges)]

    @property
    def has_unvalidated(self) -> bool:
        """Whether an adjustment of its amounts awaits the buyer."""
        return not self.flat


_FROM_MAY_2022 = Term(month(2022, 5), month(2045))
_PART_OF_2021 = Term(month(2021, 6), month(2021, 10))


CONTRACTS = (
    Contract(610001, 80001, OWN, 1800, parcelas=(41021,)),
    Contract(610002, 80002, OWN, 600, Term(month(2019, 3), month(2024, 7)), level=True),
    Contract(610003, OWN, DISTRIBUTOR, 9000, regulated=True, parcelas=(41011,)),
    Contract(610004, OWN, 80003, 4000, level=True, parcelas=(41011, 41031)),
    Contract(
        610005, OWN, 80004, 7000, Term(until=month(2024)), True, parcelas=(41031,), proinfa=True
    ),
    Contract(
        610006,
        OWN,
        80004,
        7500,
        Term(month(2024), month(2045)),
        True,
        parcelas=(41031,),
        proinfa=True,
    ),
    Contract(610007, 80012, OWN, 300, flat=True, renewed=(month(2020), month(2022), month(2024))),
    Contract(
        610008,
        OWN,
        DISTRIBUTOR,
        500,
        Term(month(2018), month(2038)),
        True,
        supply_years=4,
        other_type=True,
    ),
    Contract(620001, 80005, STEEL, 22000, parcelas=(42011,)),
    Contract(620002, GENERATOR, STEEL, 8000, Term(month(2019, 7), month(2040)), parcelas=(43011,)),
    Contract(620003, 80006, STEEL_SOUTH, 6500, parcelas=(42021,)),
    Contract(620004, 80014, STEEL, 1500, flat=True),
    Contract(630001, GENERATOR, DISTRIBUTOR, 30000, regulated=True, parcelas=(43021,)),
    Contract(630002, GENERATOR, DISTRIBUTOR, 5000, Term(month(2023, 5), month(2043)), True, True),
    Contract(630003, GENERATOR, 80015, 2000, Term(month(2021, 7), month(2045)), flat=True),
    Contract(630004, GENERATOR, 80004, 1000, _FROM_MAY_2022, True, parcelas=(43031,), proinfa=True),
    Contract(630005, GENERATOR, 80004, 1500, _PART_OF_2021, True, parcelas=(43041,), proinfa=True),
    Contract(640001, 80007, TEXTILE, 2400, Term(until=month(2019, 6)), parcelas=(44011,)),
    Contract(640002, 80008, TEXTILE, 2700, Term(month(2019, 6), month(2045)), parcelas=(44011,)),
    Contract(650001, 80009, DAIRY, 900, Term(until=month(2024, 7)), parcelas=(45011,)),
    Contract(690001, 80010, DISTRIBUTOR, 50000, regulated=True),
)
_CONTRACT_BY_ID = {contract.id: contract for contract in CONTRACTS}


@lru_cache(maxsize=8192)
def _made_up(number: int) -> Contract:
    kilowatts = 500 + pick(20000, "size", number)
    return Contract(
        number, OWN, 80001, kilowatts, regulated=True, level=number % 5 == 0, parcelas=(41011,)
    )


def asked_contracts(query: Query) -> list[Contract]:
    """The book's free contracts answer to their parties. All others exist for whoever asks."""
    found = []
    for number in map(int, dict.fromkeys(query.all("contracts"))):
        if contract := _CONTRACT_BY_ID.get(number):
            if contract.regulated or query.is_under(contract.seller, contract.buyer):
                found.append(contract)
        elif 0 <= number < FIRST_EMPTY_CONTRACT:
            found.append(_made_up(number))
    return found


@dataclass(frozen=True)
class Asset:
    number: int
    name: str
    owner: int
    megawatts: int
    source: str | None = None
    """What a usina runs on. A carga has none."""
    submarket: int = 1
    term: Term = ALWAYS
    concessionaire: int = DISTRIBUTOR
    point_count: int = 1
    partner: int | None = None
    """The owner of a second parcela."""
    enlarged: int | None = None
    """The month in which its parcelas began a second vigência."""
    influenced: int | None = None
    """A second concessionaire, whose network it affects."""

    @property
    def kind(self) -> str:
        return "USINA" if self.source else "CARGA"

    @property
    def code(self) -> str:
        return f"SINT{self.kind}{self.number}"

    @property
    def short_name(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def ceg(self) -> str | None:
        return f"SIN.TE.ZZ.{self.number:06}-0.01" if self.source else None

    @property
    def owners(self) -> tuple[int, ...]:
        return (self.owner, self.partner) if self.partner else (self.owner,)

    @property
    def points(self) -> tuple[str, ...]:
        return tuple(f"SINTET{self.number}-{n + 1:02}" for n in range(self.point_count))

    def point_name(self, point: str) -> str:
        return f"{self.name} {point[-2:]}"

    def meters(self, point: str) -> tuple[str, ...]:
        """The main one and its backup, which a small asset does without."""
        return (f"{point}P", f"{point}R") if self.megawatts > 4 else (f"{point}P",)

    def answers(self, query: Query) -> bool:
        """Whether the header's profile stands to this asset as the request says it does."""
        related = {
            "PROPRIETARIO": self.owners,
            "CONCESSIONARIO": (self.concessionaire,),
            "CONCESSIONARIO_INFLUENCIADO": (self.influenced,) if self.influenced else (),
        }
        profiles = related.get(query.first("relacionamento", "PROPRIETARIO"), ())
        return bool(profiles) and query.is_under(*profiles)


ASSETS = (
    Asset(
        3101,
        "PCH Sintética Rio Imaginário",
        OWN,
        24,
        "Hidráulica",
        enlarged=month(2019, 7),
        influenced=80011,
    ),
    Asset(3102, "Escritório Sintético", OWN, 4, enlarged=month(2024)),
    Asset(3103, "Eólica Sintética Vento Fictício", OWN, 20, "Eólica", submarket=3),
    Asset(3201, "Aciaria Sintética", STEEL, 45, point_count=2),
    Asset(3202, "Laminação Sintética", STEEL_SOUTH, 10, submarket=2),
    Asset(3301, "Solar Sintética", GENERATOR, 40, "Solar", 3, Term(month(2019, 7)), OWN),
    Asset(3302, "Térmica Sintética", GENERATOR, 60, "Gás Natural", submarket=3, partner=80001),
    Asset(3303, "Eólica Sintética Nova", GENERATOR, 3, "Eólica", 3, _FROM_MAY_2022),
    Asset(3304, "Eólica Sintética Passageira", GENERATOR, 4, "Eólica", 3, _PART_OF_2021),
    Asset(3401, "Fiação Sintética", TEXTILE, 4, submarket=2, influenced=OWN),
    Asset(3501, "Laticínio Sintético", DAIRY, 2, submarket=4, term=Term(until=month(2024, 7))),
    Asset(3901, "Subestação Sintética", DISTRIBUTOR, 80),
    Asset(3951, "Usina Alheia", 510, 12, "Solar"),
    Asset(3952, "Fábrica Alheia", 520, 6),
)
ASSET_AT = {point: asset for asset in ASSETS for point in asset.points}


@dataclass(frozen=True)
class Parcela:
    """One vigência of one owner's share of an asset."""

    code: int
    asset: Asset
    owner: int
    term: Term
    megawatts: float

    @property
    def cnpj(self) -> str:
        return make_cnpj((AGENT_OF[self.owner].cnpj or "")[:8], self.asset.number % 100 + 1)

    @property
    def short_name(self) -> str:
        return f"PARCELA {self.code}"


def _parcelas(asset: Asset) -> list[Parcela]:
    share = asset.megawatts / len(asset.owners)
    stages = [(asset.term, share)]
    if asset.enlarged:
        before = Term(asset.term.since, asset.enlarged)
        stages = [(before, share * 0.75), (Term(asset.enlarged, asset.term.until), share)]
    return [
        Parcela(10000 + asset.number * 10 + position, asset, owner, term, megawatts)
        for position, owner in enumerate(asset.owners, 1)
        for term, megawatts in stages
    ]


PARCELAS = tuple(parcela for asset in ASSETS for parcela in _parcelas(asset))


def point_agents(asset: Asset) -> dict[str, int]:
    """A generator meters itself; a load is metered by the network that it hangs from."""
    return {
        "AGENTE_CONECTADO": asset.concessionaire,
        "AGENTE_MEDICAO": asset.owner if asset.source else asset.concessionaire,
        "AGENTE_CONECTANTE": asset.owner,
    }
