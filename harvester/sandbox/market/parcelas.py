"""Parcelas, in the five shapes in which the platform gives them."""

from collections.abc import Iterator

from harvester.sandbox import clock
from harvester.sandbox.market import book
from harvester.sandbox.market.agents import identification
from harvester.sandbox.market.assets import asset_type, related_parcelas
from harvester.sandbox.market.book import Contract, Parcela
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, boolean, present, quantity

_LATEST = {parcela.code: parcela for parcela in book.PARCELAS}


def _megawatts(parcela: Parcela, share: float = 1) -> str:
    return f"{parcela.megawatts * share:.3f}"


def _is_asked(parcela: Parcela, query: Query) -> bool:
    return (
        query.allows("parcelas", parcela.code)
        and query.allows("ativos", parcela.asset.number)
        and query.allows("perfis", parcela.owner)
        and query.allows("cnpjs", parcela.cnpj)
        and query.allows("codigos_mae", parcela.asset.code)
    )


def of_assets(query: Query) -> Iterator[Record]:
    for parcela in book.PARCELAS:
        if _is_asked(parcela, query) and parcela.term.is_asked(query):
            yield {
                "codigo": str(parcela.code),
                "participanteMercado": {"perfis": {"perfil": [{"codigo": str(parcela.owner)}]}},
                "ativoMedicao": {"codigo": str(parcela.asset.number)},
                "capacidadeTotal": _megawatts(parcela),
                "nomeReduzido": parcela.short_name,
                "nome": parcela.asset.name,
                "submercado": {"id": str(parcela.asset.submarket)},
                "garantiaFisica": _megawatts(parcela, 0.55) if parcela.asset.source else "0",
                "vigencia": parcela.term.record(),
                "identificacao": {"numero": parcela.cnpj},
                "status": {"codigo": "1", "descricao": "Ativo"},
            }


def _associations(contracts: list[Contract]) -> Record:
    members = [{"id": str(c.id), "periodoAssociado": c.term.record()} for c in contracts]
    return {"contratoAssociado": members}


def of_contracts(query: Query) -> Iterator[Record]:
    for contract in book.asked_contracts(query):
        for parcela in (_LATEST[code] for code in contract.parcelas):
            if contract.term.is_asked(query) and _is_asked(parcela, query):
                yield {
                    "codigo": str(parcela.code),
                    "ativoMedicao": {"tipo": asset_type(parcela.asset)},
                    "nomeReduzido": parcela.short_name,
                    "modalidade": {"codigo": "1", "descricao": "Modulação"},
                    "contratosAssociado": _associations([contract]),
                }


def of_proinfa(query: Query) -> Iterator[Record]:
    in_force = [c for c in book.CONTRACTS if c.proinfa and c.term.is_asked(query)]
    for parcela in _LATEST.values():
        contracts = [contract for contract in in_force if parcela.code in contract.parcelas]
        if contracts and _is_asked(parcela, query):
            yield {"codigo": str(parcela.code), "contratosAssociado": _associations(contracts)}


def _party(role: str, profile: int | None) -> Record:
    member = {"codigo": str(profile)} if profile else {}
    return {"papel": role, "agente": {"perfis": {"perfilAgente": [member]}}}


def _version(parcela: Parcela) -> Record:
    return {"inicio": clock.label(parcela.term.span[0] - 9 * clock.DAY + 37_231)}


def _plant_identity(parcela: Parcela) -> Record:
    asset = parcela.asset
    return {
        "codigo": str(parcela.code),
        "ativoMedicao": {
            "codigo": asset.code,
            "nome": asset.name,
            "nomeReduzido": asset.short_name,
            "numero": str(asset.number),
            "status": "ATIVO",
        },
        "nomeReduzido": parcela.short_name,
        "submercado": {"nome": book.SUBMARKETS[asset.submarket]},
        "vigencia": parcela.term.record(),
        "identificacao": identification(parcela.cnpj),
        "status": {"descricao": "Ativo"},
        "partes": {"parte": [_party("PROPRIETARIO", parcela.owner)]},
    }


def _guarantee(parcela: Parcela) -> Record:
    return {
        "atoRegulatorio": {"descricao": f"Portaria fictícia {parcela.asset.number}"},
        "capacidadeTotalInstalada": _megawatts(parcela),
        "indicadorAlteracaoCapacidadeRevisada": boolean(parcela.asset.enlarged is not None),
        "pontoDefinicao": "Ponto de Conexão da Usina",
        "quantidade": quantity("MWMédio", _megawatts(parcela, 0.55)),
    }


def _plant_details(parcela: Parcela) -> Record:
    asset = parcela.asset
    is_thermal = asset.source == "Gás Natural"
    cycle = {"id": "1", "periodo": {"fim": clock.month_label(clock.month(2012, 6))}}
    concession = {"periodoVigencia": book.LONG_TERM.record(), "regime": "Autorização"}
    dispatch = (
        "IA - Programada e Despachada com CVU"
        if is_thermal
        else "III - Não Programada e Não Despachada"
    )
    return present(
        unidadeBase="2",
        autorizacaoApos2016=boolean(asset.term.since >= clock.month(2016)),
        atoRegulatorio={"descricao": f"Despacho fictício {asset.number}"},
        capacidadeTotalInstalada=quantity("MW", _megawatts(parcela)),
        caracteristica="Operação Normal",
        ceg={"nucleo": asset.ceg},
        cicloCombinado=cycle if is_thermal else None,
        concessoes={"concessao": [concession]},
        consumoMedioInterno="2.5" if is_thermal else None,
        desconto=None if is_thermal else "50",
        fatorCapacidadeMaxima="100",
        fatorPotenciaNova="0",
        fonteEnergia={"combustivel": {"nome": asset.source}},
        garantiaFisicaUsina=_guarantee(parcela),
        indicadorMre=boolean(asset.source == "Hidráulica"),
        indicadorParticipanteConsorcio=boolean(asset.partner is not None),
        indicadorPerdas="true",
        limiteReservaPotencia=quantity("MW", _megawatts(parcela, 0.02)),
        modalidadeComercializacao="Outros",
        modeloPreco=str(asset.number % 97),
        montanteUsoDistribuicao=quantity("MW", _megawatts(parcela, 0.95)),
        periodoVersao=_version(parcela),
        ppi="0.012",
        ppim="0.015",
        taxaEquivalenteTeif="0.0168",
        taxaEquivalenteTeip="0.0412",
        taxaReferenciaTeif="0.02",
        taxaReferenciaTeip="0.05",
        tipoAutorizacao={"nome": "Produtor Independente"},
        tipoDespacho={"nome": dispatch},
        tipoGeracao={"nome": "Convencional" if is_thermal else "Incentivada"},
    )


def of_plants(query: Query) -> Iterator[Record]:
    for parcela in related_parcelas(query):
        if parcela.asset.source:
            yield _plant_identity(parcela) | _plant_details(parcela)


def _load(parcela: Parcela) -> Record:
    asset = parcela.asset
    parties = [
        _party("PROPRIETARIOS", parcela.owner),  # plural here, singular for a usina
        _party("DISTRIBUIDOR", None),
        _party("AUTORIZACAO_CONCESSIONARIO", asset.concessionaire),
    ]
    state = ("SP", "PR", "BA", "PA")[asset.submarket - 1]
    return {
        "ativoMedicao": {
            "codigo": asset.code,
            "nomeReduzido": asset.short_name,
            "numero": str(asset.number),
            "tipo": {"identificador": "CARGA"},
            "situacao": {"descricao": "ATIVO"},
        },
        "situacao": "ATIVO",
        "nomeReduzido": parcela.short_name,
        "numeroSequencial": str(parcela.code),
        "submercado": {"nome": book.SUBMARKETS[asset.submarket]},
        "vigencia": parcela.term.record(),
        "identificacao": identification(parcela.cnpj),
        "partes": {"parte": parties},
        "capacidadeCarga": quantity("mw", _megawatts(parcela)),
        "caracteristica": "Operação Normal",
        "endereco": {"complemento": "Galpão fictício", "estado": {"descricao": state}},
        "indicadorCCER": "false",
        "indicadorParcialmenteLivre": "false",
        "periodoVersao": _version(parcela),
    }


def of_loads(query: Query) -> Iterator[Record]:
    return (_load(parcela) for parcela in related_parcelas(query) if not parcela.asset.source)
