"""What the platform makes of a request that asks for much, and what it adds unasked."""

from dataclasses import replace

from harvester.sandbox import clock
from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.faults import Fault
from harvester.sandbox.market import Market
from harvester.sandbox.query import ID_LISTS, Query
from harvester.sandbox.services import Service


def granted_page_size(asked: int, service: Service, behaviour: Behaviour) -> int:
    if service.largest_page is not None and asked > service.largest_page:
        raise Fault(3006, f"quantidadeItens não pode passar de {service.largest_page}")
    largest = behaviour.max_page_size
    if largest is None or asked <= largest:
        return asked
    if behaviour.oversize_page == "refuse":
        raise Fault(behaviour.refusal_code, f"quantidadeItens não pode passar de {largest}")
    return largest


def as_answered(query: Query, market: Market, behaviour: Behaviour) -> Query:
    _check_period(query, behaviour)
    query = _with_ids_honoured(query, behaviour)
    if behaviour.empty_id_fails_list:
        lists = [name for name in ID_LISTS if len(query.all(name)) > 1]
        alone = (query.having(name, (id,)) for name in lists for id in query.all(name))
        if not all(map(market.answer, alone)):
            raise Fault(3001, "Nenhum dado encontrado")
    return _with_unasked(query, behaviour)


def _check_period(query: Query, behaviour: Behaviour) -> None:
    days = behaviour.max_period_days
    if days is None or query.start is None or query.end is None:
        return
    # Neither a 25-hour day nor an inclusive last second makes a period a day longer.
    if query.end - query.start > days * clock.DAY + clock.HOUR + 1:
        raise Fault(behaviour.refusal_code, f"O período não pode passar de {days} dias")


def _with_ids_honoured(query: Query, behaviour: Behaviour) -> Query:
    most = behaviour.max_ids
    for name in ID_LISTS:
        if most is not None and len(query.all(name)) > most:
            if behaviour.excess_ids == "refuse":
                raise Fault(behaviour.refusal_code, f"A lista não pode passar de {most} itens")
            query = query.having(name, query.all(name)[:most])
    return query


def _with_unasked(query: Query, behaviour: Behaviour) -> Query:
    if not query.dataset.startswith("montantes_"):
        return query
    if behaviour.unasked_contracts:
        unasked = map(str, behaviour.unasked_contracts)
        query = query.having("contracts", (*unasked, *query.all("contracts")))
    if behaviour.unasked_years and query.start and query.dataset != "montantes_modularizados":
        query = replace(query, start=clock.month_start(clock.month_of(query.start) - 12))
    return query
