"""Holds the declarations that several services share."""

from collections.abc import Sequence
from functools import lru_cache

from harvester.catalog.columns import (
    Asked,
    Computed,
    Field,
    Parsed,
    Shifted,
    Type,
    field,
    group,
    texts,
)
from harvester.catalog.model import Filter, Option, Slot, Windows
from harvester.catalog.values import Row
from harvester.text import fold
from harvester.timeline import Unit

INTERVAL = ("intervalo_inicio", "intervalo_fim")
VIGENCIA = ("vigencia_inicio", "vigencia_fim")
PERIODO_VIGENCIA = ("periodo_vigencia_inicio", "periodo_vigencia_fim")

REFERENCE_MONTH = Asked(
    "mes_referencia",
    Type.TIME,
    "first instant of the month asked for",
    of=lambda filters, month: month.start * 1_000_000,
)
LINE_NUMBER = Parsed("linha", Type.INT, "the row's place in its table, from 1")
SNAPSHOT_WINDOWS = Windows(grain=Unit.MONTH, step=Unit.MONTH)

RELATIONSHIP = Option(
    "relacionamento",
    "How the asking profile relates to the ativo",
    default=("PROPRIETARIO",),
    many=True,
    one_per_request=True,
    known=("PROPRIETARIO", "CONCESSIONARIO", "CONCESSIONARIO_INFLUENCIADO"),
    aliases=("relacionamentos", "tipo_relacionamento"),
    as_owner="PROPRIETARIO",
)
RELATIONSHIP_SLOT: Slot = ("tipoRelacionamento/nome", Filter("relacionamento"))
NOT_RELATED = "CCEE answers only to a profile that has that relationship to the ativo"


def asked_id(column: str, type: Type = Type.INT) -> Asked:
    """Declare a column that is filled with the id that the request named."""
    return Asked(column, type, "the id asked for")


def interval(label: str, start: int, end: int) -> tuple[Shifted, Shifted]:
    """Return the interval's start and end columns, as offsets in seconds from column `label`."""
    return (
        Shifted("intervalo_inicio", label, start, "start of the interval"),
        Shifted("intervalo_fim", label, end, "end of the interval, not included"),
    )


def _submarket(code: int | None, name: str | None) -> int | None:
    """Return the submarket's code, or derive it from the name if the reply has no code."""
    return submarket_named(name) if code is None and name is not None else code


@lru_cache(maxsize=256)
def submarket_named(name: str) -> int | None:
    """Return the code of a submarket's name or abbreviation, or None if it is unknown.

    Sudeste is 1, Sul 2, Nordeste 3 and Norte 4. Case, accents and punctuation are ignored.
    """
    letters = "".join(filter(str.isalpha, fold(name)))
    if letters.startswith("sudeste") or letters in ("se", "seco"):
        return 1
    return {"sul": 2, "s": 2, "nordeste": 3, "ne": 3, "norte": 4, "n": 4}.get(letters)


SUBMARKET_FIELDS = (
    field("submercado/id", Type.INT, also=("submercado/codigo",)),
    field("submercado/nome"),
)
SUBMARKET_FROM_NAME = Computed(
    "submercado_id",
    Type.INT,
    ("submercado_id", "submercado_nome"),
    _submarket,
    "else from the name",
)


def cnpj_of(number: str | None, kind: str | None) -> str | None:
    """Return an identification's number if its kind is CNPJ or is not stated, or else None."""
    return number if kind is None or kind.upper() == "CNPJ" else None


IDENTIFICATION: tuple[Field | Computed, ...] = (
    *texts("identificacao/numero", "identificacao/tipo/codigo"),
    Computed(
        "cnpj",
        Type.TEXT,
        ("identificacao_numero", "identificacao_tipo_codigo"),
        cnpj_of,
        "the identification, where it is a CNPJ",
    ),
)

PARTIES = group(
    "partes/parte",
    field("papel"),
    group("agente/perfis/perfilAgente", field("codigo", Type.INT)),
)


def party_profile(name: str, *roles: str) -> Computed:
    """Declare a column `name` with the first profile among the parties that have any of `roles`."""

    def first_profile(parties: Sequence[Row] | None) -> int | None:
        profiles = (
            profile["codigo"]
            for party in parties or ()
            if party["papel"] in roles
            for profile in party["agente_perfis"] or ()
        )
        return next(profiles, None)

    return Computed(name, Type.INT, ("partes",), first_profile, f"profile of the {roles[0]} party")


OWNER_PROFILE = party_profile("perfil_proprietario", "PROPRIETARIO", "PROPRIETARIOS")
