"""Modelagens: the requests that brought each ativo into the market, or are changing it."""

from collections.abc import Iterator
from dataclasses import dataclass

from harvester.sandbox import clock
from harvester.sandbox.market import book
from harvester.sandbox.market.book import Asset
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, boolean, present

_KINDS = {"INCLUSAO": "Inclusão", "ALTERACAO": "Alteração"}


@dataclass(frozen=True)
class _Change:
    asset: Asset
    kind: str
    month: int
    pending: str | None = None
    """The indicator that holds it up. A finished one has none."""

    @property
    def dates(self) -> dict[str, int]:
        """By the name that `tipoData` gives them."""
        due = clock.month_start(self.month)
        done = {} if self.pending else {"APTA": due, "AUTORIZADA": due, "REALIZADA": due}
        return done | {
            "SOLICITADA": due,
            "LIMITE_APROVACAO": due - 8 * clock.DAY + 61_200,
            "LIMITE_VALIDACAO": due - 15 * clock.DAY + 61_200,
            "FINALIZADA": due - 10 * clock.DAY + 40_271,
        }


def _changes(asset: Asset) -> Iterator[_Change]:
    yield _Change(asset, "INCLUSAO", asset.term.since)
    if asset.enlarged:
        yield _Change(asset, "ALTERACAO", asset.enlarged)
    if asset.number % 2:
        pending = "PONTO_MEDICAO" if asset.source else "DHC"
        yield _Change(asset, "ALTERACAO", clock.month(2024, 11), pending)


def _relationships(asset: Asset) -> dict[str, int]:
    related = {"PROPRIETARIO": asset.owner, "CONCESSIONARIO": asset.concessionaire}
    if asset.owner in book.PROFILES and asset.owner != book.OWN:
        related["REPRESENTADO"] = asset.owner
    if asset.influenced:
        related["CONCESSIONARIO_INFLUENCIADO"] = asset.influenced
    return related


def _asset(asset: Asset) -> Record:
    related = [
        {"perfilParticipanteMercado": {"codigo": str(profile)}, "tipo": {"id": role}}
        for role, profile in _relationships(asset).items()
    ]
    return {
        "codigo": str(asset.number),
        "relacionamentos": {"relacionamento": related},
        "tipo": {"descricao": asset.kind.capitalize()},
    }


def _record(change: _Change) -> Record:
    dates = {name: clock.label(at) for name, at in change.dates.items()}
    is_load = not change.asset.source
    history = "Sem Declaração" if change.pending == "DHC" else "Validada"
    return present(
        ativoMedicao=_asset(change.asset),
        comunhao={"situacao": {"nome": "Concluído"}} if is_load else None,
        dataApta=dates.get("APTA"),
        dataAutorizada=dates.get("AUTORIZADA"),
        dataUltimaAlteracao=dates["FINALIZADA"],
        dataLimiteAprovacao=dates["LIMITE_APROVACAO"],
        dataLimiteValidacao=dates["LIMITE_VALIDACAO"],
        dataRealizada=dates.get("REALIZADA"),
        dataSolicitada=dates["SOLICITADA"],
        declaracaoHistoricoConsumo={"situacao": {"nome": history}} if is_load else None,
        pendenciaAdesao="false",
        pendenciaDesligamento="false",
        pendenciaOutras="false",
        pendenciaPonto=boolean(change.pending == "PONTO_MEDICAO"),
        situacao={"nome": "Em aprovação" if change.pending else "Aprovada"},
        tipo={"descricao": _KINDS[change.kind]},
    )


def _is_visible(asset: Asset, query: Query) -> bool:
    related = _relationships(asset)
    if "REPRESENTADO" in related:
        related["REPRESENTANTE_OPERACIONAL"] = book.OWN
    profile = related.get(query.first("relacionamento", "PROPRIETARIO"))
    return (
        profile is not None
        and query.is_under(profile)
        and query.allows("ativos", asset.number)
        and query.allows("agentes", book.AGENT_OF[asset.owner].code)
        and query.allows("concessionario", book.AGENT_OF[asset.concessionaire].code)
        and query.allows("tipo_ativo", asset.kind)
    )


def _is_in_period(change: _Change, query: Query) -> bool:
    if not query.all("tipo_data"):
        return True
    at = change.dates.get(query.first("tipo_data").removeprefix("DATA_"))
    return at is not None and query.overlaps(at, at + 1)


def modelagens(query: Query) -> Iterator[Record]:
    visible = (asset for asset in book.ASSETS if _is_visible(asset, query))
    for change in (change for asset in visible for change in _changes(asset)):
        if (
            query.allows("situacao", "EM_ANDAMENTO" if change.pending else "FINALIZADAS")
            and query.allows("tipos", change.kind)
            and query.allows("indicadores", change.pending)
            and _is_in_period(change, query)
        ):
            yield _record(change)
