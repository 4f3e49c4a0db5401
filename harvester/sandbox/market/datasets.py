"""Where each dataset's records come from, and where in them its id, time and value are."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from harvester.sandbox.market import (
    acronyms,
    agents,
    amounts,
    assets,
    events,
    metering,
    meters,
    modelling,
    parcelas,
    prices,
    reports,
)
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, Run


@dataclass(frozen=True)
class Dataset:
    runs: Callable[[Query], Iterable[Run]]
    asked_by: str | None = None
    """The id list that `Market.truth` means by `ids`."""
    id_path: str | None = None
    time_path: str | None = None
    value_path: str | None = None


def _listed(records: Callable[[Query], Iterable[Record]]) -> Callable[[Query], list[Run]]:
    return lambda query: [Run.of(records(query))]


def _amount(
    runs: Callable[[Query], Iterable[Run]], time: str, value: str = "quantidade/valor"
) -> Dataset:
    return Dataset(runs, "contracts", "contrato/id", time, value)


def _reading(runs: Callable[[Query], Iterable[Run]]) -> Dataset:
    return Dataset(runs, "pontos", "pontoMedicao/codigo", "periodo/fim", "consumoAtivo")


def _price(runs: Callable[[Query], Iterable[Run]]) -> Dataset:
    return Dataset(runs, None, None, "vigencia/inicio", "valores/valor/valor/valor")


def _register(
    records: Callable[[Query], Iterable[Record]],
    asked_by: str | None,
    id_path: str = "codigo",
    time: str | None = None,
    value: str | None = None,
) -> Dataset:
    return Dataset(_listed(records), asked_by, id_path, time, value)


DATASETS = {
    "montantes_modularizados": _amount(amounts.hourly, "periodoReferencia/inicio"),
    "montantes_mensais": _amount(amounts.monthly, "periodoReferencia/inicio"),
    "montantes_obrigacao_entrega": _amount(amounts.obligations, "periodoReferencia/inicio"),
    "montantes_anuais": _amount(amounts.yearly, "periodoReferencia/ano"),
    "montantes_ano_contratual": _amount(
        amounts.contract_years,
        "periodoReferencia/ano",
        "montanteAnoContratual/montanteMedioComercializado/valor",
    ),
    "montantes_medios": _amount(amounts.averages, "periodoVigencia/inicio"),
    "parcelas_ativo": _register(
        parcelas.of_assets, "ativos", "ativoMedicao/codigo", "vigencia/inicio", "capacidadeTotal"
    ),
    "parcelas_contrato": _register(
        parcelas.of_contracts, "contracts", "contratosAssociado/contratoAssociado/id"
    ),
    "parcelas_proinfa": _register(parcelas.of_proinfa, "parcelas"),
    "parcelas_usina": _register(
        parcelas.of_plants,
        "ativos",
        "ativoMedicao/numero",
        "vigencia/inicio",
        "capacidadeTotalInstalada/valor",
    ),
    "parcelas_carga": _register(
        parcelas.of_loads,
        "ativos",
        "ativoMedicao/numero",
        "vigencia/inicio",
        "capacidadeCarga/valor",
    ),
    "participantes": _register(agents.participants, "agentes", value="sigla"),
    "modelagens": _register(
        modelling.modelagens, "ativos", "ativoMedicao/codigo", "dataSolicitada", "situacao/nome"
    ),
    "contratos": _register(agents.contracts, "perfis", "id"),
    "representados": _register(agents.represented, None, "representado/id"),
    "perfis": _register(agents.profiles, "agentes", value="sigla"),
    "ativos": _register(assets.ativos, "agentes", value="nome"),
    "expressoes_contabeis": _register(
        assets.expressions,
        "ativos",
        "parcelaAtivo/ativoMedicao/numero",
        "periodoVigencia/inicio",
        "formulaProcessada",
    ),
    "topologias": _register(assets.topologies, "ativos", "ativoMedicao/numero"),
    "pontos_medicao": _register(assets.points, "perfis", value="nome"),
    "medidas_finais": _reading(metering.final),
    "medidas_consolidadas": _reading(metering.consolidated),
    "medidas_faltantes": _register(metering.missing, "medidores", "medidor/codigo", "periodo/fim"),
    "medidas_cinco_minutos": Dataset(
        metering.five_minutes, "medidores", "medidor/codigo", "data", "energiaAtiva/consumo/valor"
    ),
    "pld_horario": _price(prices.hourly),
    "pld_semanal": _price(prices.weekly),
    "medidores": _register(meters.points_in_force, "pontos", value="medidores/medidor/numeroSerie"),
    "eventos_contabeis": _register(
        events.listed,
        "eventos",
        "eventoContabil/codigo",
        "eventoContabil/periodoReferencia/mesAno",
        "eventoContabil/nome",
    ),
    "relatorios": _register(reports.listed, "eventos", "nome", value="descricao"),
    "resultados_relatorio": Dataset(reports.results, "agentes", "agente", "mes", "celulas/-1"),
    "acronimos": _register(acronyms.listed, "acronimos", "id", value="descricao"),
    "resultados_acronimo": Dataset(acronyms.results, "agentes", "agente", "mes", "celulas/0"),
}
