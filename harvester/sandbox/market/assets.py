"""Ativos, and what hangs from them: metering points, topologies and accounting expressions."""

from collections.abc import Iterator

from harvester.sandbox.market import book
from harvester.sandbox.market.agents import reference_month
from harvester.sandbox.market.book import Asset, Parcela
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, present


def asset_type(asset: Asset) -> Record:
    return {"codigo": "1" if asset.source else "2", "descricao": asset.kind.capitalize()}


def related_parcelas(query: Query) -> Iterator[Parcela]:
    for parcela in book.PARCELAS:
        if (
            query.allows("ativos", parcela.asset.number)
            and query.allows("parcelas", parcela.code)
            and parcela.term.is_asked(query)
            and parcela.asset.answers(query)
        ):
            yield parcela


def ativos(query: Query) -> Iterator[Record]:
    for asset in book.ASSETS:
        if (
            query.allows("tipo", asset.kind)
            and query.allows("perfis", *asset.owners)
            and query.allows("agentes", *(book.AGENT_OF[owner].code for owner in asset.owners))
            and query.mentions("nome", asset.name)
            and query.mentions("nome_reduzido", asset.short_name)
            and asset.term.covers(reference_month(query))
        ):
            yield present(
                codigo=str(asset.number),
                nome=asset.name,
                nomeReduzido=asset.short_name,
                tipo=asset_type(asset),
                ceg=asset.ceg,
                situacao={"codigo": "1", "descricao": "Ativo"},
                vigencia=asset.term.record(),
            )


def topologies(query: Query) -> Iterator[Record]:
    for asset in dict.fromkeys(parcela.asset for parcela in related_parcelas(query)):
        for point in asset.points:
            member = {"codigo": point, "tipo": {"nome": "FISICO"}}
            points = {"pontoMedicao": [member]}
            yield {"ativoMedicao": {"numero": str(asset.number), "pontos": points}}


def _expression(parcela: Parcela, kind: str) -> Record:
    asset, is_part = parcela.asset, kind == "SUB_EXPRESSAO"
    channel = "G" if asset.source else "C"
    return present(
        formula=f"SOMA({';'.join(asset.points)})" if is_part else None,
        formulaProcessada="+".join(f"{point}.{channel}" for point in asset.points),
        nome=f"SUB_{channel}" if is_part else f"MED_{channel}",
        parcelaAtivo={
            "ativoMedicao": {"numero": str(asset.number)},
            "numeroSequencial": str(parcela.code),
        },
        periodoVigencia=parcela.term.record(),
        situacao={"nome": "ATIVO"},
        tipo={"nome": kind},
    )


def expressions(query: Query) -> Iterator[Record]:
    for parcela in related_parcelas(query):
        for kind in ("EXPRESSAO", "SUB_EXPRESSAO"):
            if query.allows("tipo", kind):
                yield _expression(parcela, kind)


def _related_agent(role: str, profile: int) -> Record:
    return {
        "parte": {"pessoaJuridica": {"nomeEmpresarial": book.AGENT_OF[profile].name}},
        "perfis": {"perfil": [{"codigo": str(profile)}]},
        "tipoRelacao": {"nome": role},
    }


def points(query: Query) -> Iterator[Record]:
    askers = query.all("perfis") or map(str, [query.profile] if query.profile else book.PROFILES)
    profiles = set(map(int, askers))
    for point, asset in book.ASSET_AT.items():
        agents = book.point_agents(asset).items()
        if any(profile in profiles and query.allows("relacoes", role) for role, profile in agents):
            related = [_related_agent(role, profile) for role, profile in agents]
            yield {
                "codigo": point,
                "nome": asset.point_name(point),
                "agentesRelacionados": {"participanteMercadoRelacionado": related},
                "tipoColeta": {"codigo": "DIRETA"},
            }
