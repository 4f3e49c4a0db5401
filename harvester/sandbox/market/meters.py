"""A metering point in full, with its meters and transformers."""

from collections.abc import Iterator

from harvester.sandbox.market import book
from harvester.sandbox.market.agents import reference_month
from harvester.sandbox.market.book import Asset
from harvester.sandbox.market.patterns import pick
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, quantity


def _meter(code: str, asset: Asset) -> Record:
    number = 1000 + pick(9000, "meter", code)
    return {
        "algoritmoCompensacaoPerdas": {"nome": "2003"},
        "codigo": code,
        "constanteIntegracao": {"segundos": "300"},
        "conteudoEntrada": "C",
        "conteudoSaida": "G",
        "correnteNominal": quantity("A", "5"),
        "dataCalibracao": asset.term.record()["inicio"],
        "enderecoIP": {"ip": f"192.0.2.{number % 250 + 1}", "porta": "7700"},
        "exatidao": "0.2",
        "firmware": {"versao": "01.7A"},
        "funcao": {"nome": "PRINCIPAL" if code.endswith("P") else "RETAGUARDA"},
        "modelo": {
            "fabricante": {"nomeEmpresarial": "Medidores Fictícios Ltda."},
            "nome": "SINT 300",
            "protocolo": {"nome": "SINT 1.0"},
        },
        "id": str(number),
        "numeroSerie": f"00{number}",
        "periodoVigencia": asset.term.record(),
        "tensaoNominal": quantity("V", "115"),
    }


def _instrument_transformers(asset: Asset, ratio: int) -> Record:
    phases = [
        {
            "exatidaoPrimeiroEnrolamento": "0.3",
            "exatidaoSegundoEnrolamento": "0",
            "fase": phase,
            "numeroSerie": f"{asset.number}/{ratio}{phase}",
            "periodoVigencia": asset.term.record(),
            "relacaoExistente": f"{ratio}-{2 * ratio}",
            "relacaoUtilizada": str(ratio),
        }
        for phase in "ABC"
    ]
    return {"transformador": phases}


def _power_transformer(asset: Asset) -> Record:
    losses = [
        {"nome": name, "valor": quantity(unit, str(watts * asset.megawatts))}
        for name, watts in (("PERDA_FERRO", 600), ("PERDA_ENROLAMENTO", 3000))
        for unit in ("W", "VAR")
    ]
    return {
        "perdasTecnicas": {"perda": losses},
        "periodoVigencia": asset.term.record(),
        "potenciaNominal": quantity("MVA", str(asset.megawatts)),
        "tensaoNominal": quantity("KV", "34.5"),
        "variacaoTAPMaxima": "5",
        "variacaoTAPMinima": "1",
    }


def _point(point: str, asset: Asset) -> Record:
    consumption, generation = (0, asset.megawatts) if asset.source else (asset.megawatts, 0)
    return {
        "capacidadeNominalConsumo": quantity("MW", str(consumption)),
        "capacidadeNominalGeracao": quantity("MW", str(generation)),
        "codigo": point,
        "endereco": {"cidade": {"descricao": "Vila Fictícia"}, "estado": {"sigla": ""}},
        "natureza": "Geração" if asset.source else "Consumo",
        "nome": asset.point_name(point),
        "nomeCurto": point,
        "medidores": {"medidor": [_meter(code, asset) for code in asset.meters(point)]},
        "periodoVigencia": asset.term.record(),
        "quantidadeTransformadoresCorrente": "3",
        "quantidadeTransformadoresPotencial": "3",
        "tipoColeta": {"nome": "DIRETA"},
        "tipoLigacao": {"nome": "3"},
        "tipoUso": {"nome": "NÃO INFORMADO"},
        "transformadorPotencia": _power_transformer(asset),
        "transformadoresCorrente": _instrument_transformers(asset, 100),
        "transformadoresPotencial": _instrument_transformers(asset, 300),
    }


def points_in_force(query: Query) -> Iterator[Record]:
    today = reference_month(Query(query.dataset))
    for point, asset in book.ASSET_AT.items():
        is_related = query.is_under(*book.point_agents(asset).values())
        if query.allows("pontos", point) and is_related and asset.term.covers(today):
            yield _point(point, asset)
