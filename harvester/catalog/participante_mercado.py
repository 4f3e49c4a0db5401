"""Declares the services that list agents, their profiles and the agents that a profile represents.

They are listarParticipanteMercado, listarPerfilParticipanteMercado and listarRepresentacao.
"""

from collections import defaultdict
from collections.abc import Sequence

from harvester.catalog.columns import Computed, Type, coded, field, fields, group, period, texts
from harvester.catalog.common import (
    REFERENCE_MONTH,
    SNAPSHOT_WINDOWS,
    SUBMARKET_FIELDS,
    SUBMARKET_FROM_NAME,
    cnpj_of,
)
from harvester.catalog.lookup import Findings
from harvester.catalog.model import (
    Dataset,
    DiscoveryRules,
    Edge,
    Evidence,
    Filter,
    Ids,
    Kind,
    Option,
    Selector,
    Service,
)
from harvester.catalog.values import Row
from harvester.text import abridged
from harvester.timeline import Span, Unit

_IDENTIFICATIONS = group(
    "parte/pessoaJuridica/identificacoes/identificacao", *texts("numero", "tipo/codigo")
)
_CLASS = Option(
    "classe",
    "Only this class: 1 autoprodutor, 2 comercializador, 3 importador, 4 gerador, "
    "5 distribuidor, 6 consumidor livre, 7 produtor independente, 10 transmissor, "
    "11 exportador, 12 consumidor especial, 13 não agente",
    type=int,
    many=True,
    one_per_request=True,
    aliases=("classes",),
)
_SHORT_NAME = Option("sigla", "Only short names that contain this text")
_NO_SUCH_AGENT = "no agent had that code in that month, and a profile's code is not its agent's"
_STANDING = (field("sigla"), *coded("classe"), *coded("situacao"), *period("periodoVigencia"))
_PROFILE = "perfilParticipanteMercado"


def _first_cnpj(identifications: Sequence[Row] | None) -> str | None:
    """Return the first identification number that is a CNPJ or has no type, or else None."""
    numbers = (cnpj_of(each["numero"], each["tipo_codigo"]) for each in identifications or ())
    return next(filter(None, numbers), None)


def profiles_by_month(found: Findings) -> dict[tuple[int, Span], list[int]]:
    """Return the sorted profiles of each of the task's agents, by agent and month.

    Agents that have no profile in any month are named in a warning that is added to `found`.
    """
    agents, profiles = set(found.ids), defaultdict(set)
    for row, month in found.rows["perfis"]:
        if row["agente_id"] in agents and row["perfil_id"] is not None:
            profiles[row["agente_id"], month].add(row["perfil_id"])
    if unknown := sorted(agents - {agent for agent, _ in profiles}):
        found.warnings.append(
            f"nothing was asked for agent {abridged(unknown)}, as perfis found no profile: "
            + _NO_SUCH_AGENT
        )
    return {when: sorted(own) for when, own in profiles.items()}


DATASETS = (
    Dataset(
        "participantes",
        "Market participants, with class, situation and CNPJ",
        Service(
            "ParticipanteMercado",
            "listarParticipanteMercado",
            "participantesMercado/participanteMercado",
            version="2.1",
        ),
        Kind.SNAPSHOT,
        Evidence.MANUAL,
        (
            ("participantesMercado/participanteMercado*/codigo", Ids("agentes")),
            ("identificacoes/identificacao*/numero", Ids("cnpjs")),
            ("sigla", Filter("sigla")),
            ("classe/codigo", Filter("classe")),
            ("nomeEmpresarial", Filter("nome_empresarial")),
            ("periodoReferencia/inicio", Edge.START),
        ),
        (
            field("codigo", Type.INT, "agente_id"),
            REFERENCE_MONTH,
            field("parte/pessoaJuridica/nomeEmpresarial"),
            _IDENTIFICATIONS,
            Computed("cnpj", Type.TEXT, (_IDENTIFICATIONS.name,), _first_cnpj, "the first CNPJ"),
            *_STANDING,
        ),
        key=("agente_id", "mes_referencia", "periodo_vigencia_inicio"),
        key_may_lack=("periodo_vigencia_inicio",),
        span=("mes_referencia",),
        selectors=(Selector("agentes", per_request=50), Selector("cnpjs", per_request=50)),
        ids_optional=True,
        options=(
            _CLASS,
            _SHORT_NAME,
            Option("nome_empresarial", "Only this company name", aliases=("razao_social",)),
        ),
        windows=SNAPSHOT_WINDOWS,
        partitions=Unit.MONTH,
        if_empty=_NO_SUCH_AGENT,
    ),
    Dataset(
        "perfis",
        "An agent's profiles",
        Service(
            "PerfilParticipanteMercado",
            "listarPerfilParticipanteMercado",
            "perfis/perfil",
            version="2.1",
        ),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (
            (f"{_PROFILE}/classe/codigo", Filter("classe")),
            (f"{_PROFILE}/codigo", Filter("codigo")),
            (f"{_PROFILE}/fonteEnergia/tipo/id", Filter("fonte_energia")),
            (f"{_PROFILE}/periodoVigencia/inicio", Edge.START),
            (f"{_PROFILE}/sigla", Filter("sigla")),
            (f"{_PROFILE}/participanteMercado/codigo", Ids("agentes")),
        ),
        (
            field("codigo", Type.INT, "perfil_id"),
            REFERENCE_MONTH,
            field("participanteMercado/codigo", Type.INT, "agente_id"),
            *_STANDING,
            *SUBMARKET_FIELDS,
            SUBMARKET_FROM_NAME,
            *fields(Type.BOOL, "comercializadorVarejista", "perfilPrincipal", "regimeCotas"),
        ),
        key=("perfil_id", "mes_referencia", "periodo_vigencia_inicio"),
        key_may_lack=("periodo_vigencia_inicio",),
        span=("mes_referencia",),
        selectors=(Selector("agentes"),),
        options=(
            _CLASS,
            Option("codigo", "Only the profile with this code", type=int),
            Option("fonte_energia", "Only this type of energy source, by its code", type=int),
            _SHORT_NAME,
        ),
        windows=SNAPSHOT_WINDOWS,
        partitions=Unit.MONTH,
        discovery=DiscoveryRules(owner="perfil_id"),
        if_empty=_NO_SUCH_AGENT,
    ),
    Dataset(
        "representados",
        "The agents that the profile represents",
        Service("Representacao", "listarRepresentacao", "representacoes/representacao"),
        Kind.REGISTER,
        Evidence.REPORT,
        (),
        (field("representado/id", Type.INT, "agente_id"),),
        key=("agente_id",),
        whole_record_key=True,
        windows=None,
        always_asked=True,
        discovery=DiscoveryRules(own_id_from=("perfis", "codigo")),
        caveat="We have no example request or reply. Only the agent's code is known to be in it: "
        "expect other fields in `_extra`.",
    ),
)
