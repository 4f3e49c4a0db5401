"""Declares obterPontoMedicao, which gives a metering point's current meters and transformers."""

from dataclasses import replace

from harvester.catalog.columns import (
    Field,
    Group,
    Type,
    field,
    fields,
    group,
    period,
    quantity,
    texts,
)
from harvester.catalog.model import Dataset, Evidence, Ids, Kind, Selector, Service

_METERS = group(
    "medidores/medidor",
    field("codigo", name="medidor_id"),
    field("id", Type.INT),
    *texts("funcao/nome", "numeroSerie"),
    *period("periodoVigencia"),
    *texts("modelo/nome", "modelo/fabricante/nomeEmpresarial", "modelo/protocolo/nome"),
    *texts("firmware/versao", "algoritmoCompensacaoPerdas/nome"),
    *texts("conteudoEntrada", "conteudoSaida", "enderecoIP/ip"),
    *fields(Type.INT, "enderecoIP/porta", "constanteIntegracao/segundos"),
    *quantity("correnteNominal"),
    *quantity("tensaoNominal"),
    field("exatidao", Type.DECIMAL),
    field("dataCalibracao", Type.TIME),
)


def _transformers(path: str) -> Group:
    """Declare the column that lists a meter's transformers, from the elements under `path`."""
    return group(
        f"{path}/transformador",
        *texts("fase", "numeroSerie", "relacaoExistente", "relacaoUtilizada"),
        *fields(Type.DECIMAL, "exatidaoPrimeiroEnrolamento", "exatidaoSegundoEnrolamento"),
        *period("periodoVigencia"),
    )


def _of_the_point(*columns: Field) -> list[Field]:
    """Return the columns with `ponto_` before their names, to separate them from a meter's."""
    return [replace(column, name=f"ponto_{column.name}") for column in columns]


DATASETS = (
    Dataset(
        "medidores",
        "A point's main and backup meters",
        Service("PontoMedicao", "obterPontoMedicao", "pontoMedicao"),
        Kind.REGISTER,
        Evidence.EXAMPLE,
        (("pontoMedicao/codigo", Ids("pontos")),),
        (
            field("codigo", name="ponto_id"),
            _METERS,
            *texts("nome", "nomeCurto", "natureza"),
            *_of_the_point(*period("periodoVigencia")),
            *quantity("capacidadeNominalConsumo"),
            *quantity("capacidadeNominalGeracao"),
            *texts("endereco/cidade/descricao", "endereco/estado/sigla"),
            *texts("tipoColeta/nome", "tipoLigacao/nome", "tipoUso/nome"),
            field("quantidadeTransformadoresCorrente", Type.INT),
            field("quantidadeTransformadoresPotencial", Type.INT),
            _transformers("transformadoresCorrente"),
            _transformers("transformadoresPotencial"),
            *period("transformadorPotencia/periodoVigencia"),
            *quantity("transformadorPotencia/potenciaNominal"),
            *quantity("transformadorPotencia/tensaoNominal"),
            field("transformadorPotencia/variacaoTAPMaxima", Type.DECIMAL),
            field("transformadorPotencia/variacaoTAPMinima", Type.DECIMAL),
            group("transformadorPotencia/perdasTecnicas/perda", field("nome"), *quantity("valor")),
        ),
        key=("ponto_id", "medidor_id", "periodo_vigencia_inicio"),
        key_may_lack=("periodo_vigencia_inicio",),
        selectors=(Selector("pontos"),),
        windows=None,
        page_size=None,
        rows_from=_METERS.name,
        always_asked=True,
        if_empty="CCEE gives only a point that is in force, to an agent that is related to it",
        caveat="One client always got fault 4001 from this operation. `{from: pontos_medicao}` "
        "finds main meters without it.",
    ),
)
