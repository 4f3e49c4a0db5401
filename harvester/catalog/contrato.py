"""Declares listarContrato, which lists a profile's contracts. CCEE gives no example reply."""

from collections.abc import Callable, Sequence

from harvester.catalog.columns import Asked, Computed, Type, field, group, period
from harvester.catalog.common import PERIODO_VIGENCIA, VIGENCIA, asked_id
from harvester.catalog.model import (
    Dataset,
    DiscoveryRules,
    Evidence,
    Fallback,
    Filter,
    Ids,
    Kind,
    Option,
    Selector,
    Service,
    window_slots,
)
from harvester.catalog.values import Filters, Row

_ROLES = ("COMPRADOR", "VENDEDOR")
_ENVIRONMENTS = ("LIVRE", "REGULADO")

# It is not known which element holds a vigência's dates, so all of CCEE's usual spellings are read.
_VIGENCIAS = group(
    "vigencias/vigenciaContrato",
    *period("periodoVigencia", "vigencia", "periodo", ""),
    group(
        "participantesMercado/participanteMercado",
        field("tipo/descricao"),
        group("perfis/perfil", field("id", Type.INT)),
    ),
)


def _outermost(end: str, choose: Callable[[list[int]], int], doc: str) -> Computed:
    """Declare the column with a contract's start (`end` is "inicio") or its end ("fim").

    If the reply has none, `choose` (min or max) picks it from the vigências. It stays null if any
    vigência lacks that date.
    """

    def pick(own: int | None, vigencias: Sequence[Row] | None) -> int | None:
        times = [vigencia[f"periodo_vigencia_{end}"] for vigencia in vigencias or ()]
        if own is not None or not times or None in times:
            return own
        return choose(times)

    return Computed(f"vigencia_{end}", Type.TIME, (f"vigencia_{end}", "vigencias"), pick, doc)


def _as_in_the_examples(filters: Filters) -> list[Filters]:
    """Split the filters into requests like those of CCEE's examples.

    A request for free contracts names a role and no environment. One for regulated contracts names
    the environment, and a role only if the job wants just one.
    """
    rest = {name: value for name, value in filters.items() if name not in ("papeis", "tipos")}
    types = filters.get("tipos")
    roles = filters["papeis"]
    assert isinstance(roles, tuple)
    if filters["ambientes"] == "LIVRE":
        typed = {"tipos": types} if types else {}
        return [{**rest, **typed, "papel": role} for role in roles]
    regulated = {**rest, "ambiente": "REGULADO", **({"codigos_tipo": types} if types else {})}
    return [regulated] if set(roles) == set(_ROLES) else [{**regulated, "papel": roles[0]}]


def _with_example_type(filters: Filters) -> Filters | None:
    """Add the contract type of CCEE's examples to the filters, or return None if they have one."""
    if "tipos" in filters or "codigos_tipo" in filters:
        return None
    typed = {"tipos": "10185"} if filters["ambientes"] == "LIVRE" else {"codigos_tipo": "10186"}
    # The mark separates this from a job that asked for these types itself.
    return {**filters, **typed, "fallback": True}


DATASETS = (
    Dataset(
        "contratos",
        "A profile's free and regulated contracts, as buyer and as seller",
        Service("Contrato", "listarContrato", "contratos/contrato", version="2.1"),
        Kind.REGISTER,
        Evidence.REPORT,
        (
            ("ambienteContratacao/nome", Filter("ambiente")),
            ("listarMontantesNaoValidados", Filter("nao_validados")),
            *window_slots("periodoReferencia"),
            ("tipos/tipoContrato/id", Filter("tipos")),
            ("tipos/tipoContrato/codigo", Filter("codigos_tipo")),
            ("tipos/tipoContrato/subTipo/id", Filter("subtipo")),
            ("perfis/perfil*/id", Ids("perfis")),
            ("papel", Filter("papel")),
        ),
        (
            field("id", Type.INT, "contrato_id"),
            asked_id("perfil_id"),
            Asked("ambiente", Type.TEXT, "the market asked for", option="ambientes"),
            *period("vigencia", "periodoVigencia"),
            _VIGENCIAS,
            _outermost("inicio", min, "else the earliest start in `vigencias`"),
            _outermost("fim", max, "else the latest end in `vigencias`"),
        ),
        key=("contrato_id",),
        span=VIGENCIA,
        parts=(_VIGENCIAS.name, *PERIODO_VIGENCIA),
        selectors=(Selector("perfis", as_profile=True),),
        options=(
            Option(
                "ambientes",
                "The markets to list",
                default=_ENVIRONMENTS,
                many=True,
                one_per_request=True,
                known=_ENVIRONMENTS,
                closed=True,
                aliases=("ambiente",),
            ),
            Option(
                "papeis",
                "The profile's roles in the contract",
                default=_ROLES,
                many=True,
                known=_ROLES,
                closed=True,
                aliases=("papel",),
            ),
            Option(
                "tipos",
                "Only these contract types, by their codes",
                type=int,
                many=True,
                one_per_request=True,
            ),
            Option("subtipo", "Only this subtype of `tipos`, by its code", type=int),
            Option(
                "nao_validados",
                "Only contracts that have amounts still to be validated",
                default=False,
                type=bool,
                implicit=True,
            ),
        ),
        page_size=100,
        discovery=DiscoveryRules(
            traits=lambda row, filters: {"ambiente": str(filters["ambientes"])}, bounds_life=True
        ),
        if_empty="the profile had no contract then, or the code is an agent's",
        refine=_as_in_the_examples,
        fallback=Fallback(
            _with_example_type,
            "CCEE refuses to list contracts without `tipos`, so its examples' were used: 10185 "
            "(free) and 10186 (regulated). Contracts of other types may be missing: list your "
            "types under `tipos`",
        ),
        caveat="CCEE publishes no example reply. The fields come from another client, which was "
        "not tried against the live service, and the names of the vigência dates are guesses. "
        "Expect other fields in `_extra`, which has only those of the latest answer. "
        "If CCEE demands `tipos`, the run warns, and uses the types in CCEE's examples: "
        "10185 (free) and 10186 (regulated).",
    ),
)
