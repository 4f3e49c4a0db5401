"""Participants, their profiles, whom the user represents, and the contracts between them."""

import time
from collections.abc import Iterator

from harvester.sandbox import clock
from harvester.sandbox.market import book
from harvester.sandbox.market.book import Agent, Contract, Term
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, boolean, present

_FREE_TYPE, _FREE_SUBTYPE, _REGULATED_TYPE, _OTHER_TYPE = 10185, 10777, 10186, 10999
_INCENTIVISED_SOURCE, _CONVENTIONAL_SOURCE = 3, 1


def reference_month(query: Query) -> int:
    """A snapshot's month: the one asked for, or else the current one."""
    return clock.month_of(int(time.time()) if query.start is None else query.start)


def identification(cnpj: str) -> Record:
    return {"numero": cnpj, "tipo": {"codigo": "CNPJ"}}


def _category(agent: Agent) -> Record:
    return {"codigo": str(agent.category), "descricao": book.CLASSES[agent.category]}


def _term_as_known(agent: Agent, month: int) -> Record:
    return (Term(agent.term.since) if agent.term.covers(month) else agent.term).record()


def _participant(agent: Agent, month: int) -> Record:
    identifications = {"identificacao": [identification(agent.cnpj)]} if agent.cnpj else None
    code, status = ("4282", "Aderido") if agent.term.covers(month) else ("4285", "Desligado")
    company = present(identificacoes=identifications, nomeEmpresarial=agent.name)
    return {
        "parte": {"pessoaJuridica": company},
        "classe": _category(agent),
        "codigo": str(agent.code),
        "periodoVigencia": _term_as_known(agent, month),
        "sigla": agent.acronym,
        "situacao": {"codigo": code, "descricao": status},
    }


def _agents(query: Query, month: int) -> Iterator[Agent]:
    for agent in book.AGENTS:
        asked = query.allows("agentes", agent.code) and query.allows("classe", agent.category)
        if asked and agent.term.since <= month:
            yield agent


def participants(query: Query) -> Iterator[Record]:
    month = reference_month(query)
    for agent in _agents(query, month):
        if (
            query.allows("cnpjs", agent.cnpj)
            and query.mentions("sigla", agent.acronym)
            and query.mentions("nome_empresarial", agent.name)
        ):
            yield _participant(agent, month)


def _profile(agent: Agent, profile: int, month: int) -> Record:
    code, status = ("1", "ATIVO") if agent.term.covers(month) else ("2", "ENCERRADO")
    submarket = agent.submarket_of(profile)
    return {
        "classe": _category(agent),
        "codigo": str(profile),
        "comercializadorVarejista": "false",
        "periodoVigencia": _term_as_known(agent, month),
        "sigla": agent.acronym_of(profile),
        "situacao": {"codigo": code, "descricao": status},
        "submercado": {"id": str(submarket), "nome": book.SUBMARKETS[submarket]},
        "participanteMercado": {"codigo": str(agent.code)},
        "perfilPrincipal": boolean(profile == agent.profiles[0]),
        "regimeCotas": "false",
    }


def profiles(query: Query) -> Iterator[Record]:
    month = reference_month(query)
    for agent in _agents(query, month):
        source = _INCENTIVISED_SOURCE if agent.category == 12 else _CONVENTIONAL_SOURCE
        for code in agent.profiles:
            record = _profile(agent, code, month)
            if (
                query.allows("perfis", code)
                and query.allows("fonte", source)
                and query.mentions("sigla", record["sigla"])
            ):
                yield record


def represented(query: Query) -> Iterator[Record]:
    if query.is_under(book.OWN):
        own = [book.USER] if query.is_set("represents_self") else []
        for agent in (*own, *book.REPRESENTED):
            yield {"representado": {"id": str(agent.code)}}


def _dates(term: Term, spelling: str) -> Record:
    """Nobody knows where a vigência keeps its dates, or whether it has any."""
    dates = term.record()
    unnamed = {"absent": {}, "contract": {}, "bare": dates, "unknown": {"validade": dates}}
    return unnamed.get(spelling, {spelling: dates})


def _contract(contract: Contract, query: Query) -> Record:
    spelling = query.first("vigencia", "absent")
    parties = [
        {"perfis": {"perfil": [{"id": str(profile)}]}, "tipo": {"descricao": role}}
        for role, profile in (("COMPRADOR", contract.buyer), ("VENDEDOR", contract.seller))
    ]
    terms = [
        {**_dates(term, spelling), "participantesMercado": {"participanteMercado": parties}}
        for term in contract.vigencias
        if query.allows("contratos_vigencias", "all") or term.is_asked(query)
    ]
    return present(
        id=str(contract.id),
        vigencia=contract.term.record() if spelling == "contract" else None,
        vigencias={"vigenciaContrato": terms},
    )


def _has_role(contract: Contract, query: Query) -> bool:
    asked = query.all("perfis") or map(str, [query.profile] if query.profile else book.PROFILES)
    roles = {"COMPRADOR": contract.buyer, "VENDEDOR": contract.seller}
    holders = {str(profile) for role, profile in roles.items() if query.allows("papel", role)}
    if not contract.regulated:  # regulated contracts are public
        holders &= set(map(str, book.PROFILES))
    return bool(holders.intersection(asked))


def _has_type(contract: Contract, query: Query) -> bool:
    if contract.regulated:
        code = _OTHER_TYPE if contract.other_type else _REGULATED_TYPE
        return query.allows("tipos", code) and not query.all("subtipos")
    return query.allows("tipos", _FREE_TYPE) and query.allows("subtipos", _FREE_SUBTYPE)


def contracts(query: Query) -> Iterator[Record]:
    for contract in book.CONTRACTS:
        if (
            query.allows("ambiente", "REGULADO" if contract.regulated else "LIVRE")
            and contract.term.is_asked(query)
            and _has_role(contract, query)
            and _has_type(contract, query)
            and (contract.has_unvalidated or not query.is_set("nao_validados"))
        ):
            yield _contract(contract, query)
