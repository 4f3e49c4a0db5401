"""Declares listarParcelaUsina and listarParcelaCarga: the details of plants and loads."""

from harvester.catalog.columns import Column, Type, field, fields, group, period, quantity, texts
from harvester.catalog.common import (
    IDENTIFICATION,
    NOT_RELATED,
    OWNER_PROFILE,
    PARTIES,
    RELATIONSHIP,
    RELATIONSHIP_SLOT,
    SUBMARKET_FIELDS,
    SUBMARKET_FROM_NAME,
    VIGENCIA,
    party_profile,
)
from harvester.catalog.model import (
    Dataset,
    DiscoveryRules,
    Evidence,
    Ids,
    Kind,
    Selector,
    Service,
    window_slots,
)

_SHARED: tuple[Column, ...] = (
    field("ativoMedicao/numero", Type.INT, "ativo_id"),
    *texts("ativoMedicao/codigo", "ativoMedicao/nome", "ativoMedicao/nomeReduzido"),
    *texts("nomeReduzido", "caracteristica"),
    *SUBMARKET_FIELDS,
    SUBMARKET_FROM_NAME,
    *period("vigencia"),
    field("periodoVersao/inicio", Type.TIME),
    *IDENTIFICATION,
    PARTIES,
    OWNER_PROFILE,
)

_PLANT: tuple[Column, ...] = (
    field("codigo", Type.INT, "parcela_id"),
    *_SHARED,
    *texts("ativoMedicao/status", "status/descricao", "atoRegulatorio/descricao", "ceg/nucleo"),
    field("unidadeBase", Type.INT),
    field("autorizacaoApos2016", Type.BOOL),
    *quantity("capacidadeTotalInstalada"),
    field("cicloCombinado/id", Type.INT),
    field("cicloCombinado/periodo/fim", Type.TIME),
    group("concessoes/concessao", *period("periodoVigencia"), field("regime")),
    *fields(Type.DECIMAL, "consumoMedioInterno", "desconto"),
    *fields(Type.DECIMAL, "fatorCapacidadeMaxima", "fatorPotenciaNova"),
    field("fonteEnergia/combustivel/nome"),
    field("garantiaFisicaUsina/atoRegulatorio/descricao"),
    field(
        "garantiaFisicaUsina/capacidadeTotalInstalada",
        Type.DECIMAL,
        also=("garantiaFisicaUsina/capacidadeTotalInstalada/valor",),
    ),
    field("garantiaFisicaUsina/indicadorAlteracaoCapacidadeRevisada", Type.BOOL),
    field("garantiaFisicaUsina/pontoDefinicao"),
    *quantity("garantiaFisicaUsina/quantidade"),
    *fields(Type.BOOL, "indicadorMre", "indicadorParticipanteConsorcio", "indicadorPerdas"),
    *quantity("limiteReservaPotencia"),
    *texts("modalidadeComercializacao", "modeloPreco"),
    *quantity("montanteUsoDistribuicao"),
    *fields(Type.DECIMAL, "ppi", "ppim", "taxaEquivalenteTeif", "taxaEquivalenteTeip"),
    *fields(Type.DECIMAL, "taxaReferenciaTeif", "taxaReferenciaTeip"),
    *texts("tipoAutorizacao/nome", "tipoDespacho/nome", "tipoGeracao/nome"),
)

_LOAD: tuple[Column, ...] = (
    field("numeroSequencial", Type.INT, "parcela_id"),
    *_SHARED,
    party_profile("perfil_distribuidor", "DISTRIBUIDOR"),
    party_profile("perfil_concessionario", "AUTORIZACAO_CONCESSIONARIO"),
    *texts("ativoMedicao/tipo/identificador", "ativoMedicao/situacao/descricao", "situacao"),
    *quantity("capacidadeCarga"),
    *texts("endereco/complemento", "endereco/estado/descricao"),
    *fields(Type.BOOL, "indicadorCCER", "indicadorParcialmenteLivre"),
)


def _parcelas(kind: str, summary: str, evidence: Evidence, columns: tuple[Column, ...]) -> Dataset:
    """Declare the register of the parcelas of one `kind`, such as "Carga", by ativo or by parcela.

    The kind gives the names of the dataset and the service. `evidence` says how the layout of the
    replies is known.
    """
    return Dataset(
        f"parcelas_{kind.lower()}",
        summary,
        Service(f"Parcela{kind}", f"listarParcela{kind}", f"parcelas{kind}/parcela{kind}"),
        Kind.REGISTER,
        evidence,
        (
            ("parcelaAtivo/codigo", Ids("parcelas")),
            ("parcelaAtivo/ativoMedicao/numero", Ids("ativos")),
            *window_slots("parcelaAtivo/vigencia"),
            RELATIONSHIP_SLOT,
        ),
        columns,
        key=("parcela_id", "vigencia_inicio"),
        span=VIGENCIA,
        selectors=(Selector("ativos"), Selector("parcelas")),
        options=(RELATIONSHIP,),
        discovery=DiscoveryRules(owner="perfil_proprietario", shared_within="ativo_id"),
        needs={"tipo_ativo": kind.upper()},
        if_empty=f"it may not be a {kind.lower()}, and {NOT_RELATED}",
    )


DATASETS = (
    _parcelas("Usina", "A plant's parcelas, with their technical data", Evidence.MANUAL, _PLANT),
    _parcelas("Carga", "A load's parcelas, with their parties", Evidence.EXAMPLE, _LOAD),
)
