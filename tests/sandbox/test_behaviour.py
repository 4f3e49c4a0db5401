"""Each switch does what it says."""

import gzip
import http.client
import time
from contextlib import suppress

import pytest
from lxml import etree

from harvester.sandbox import Behaviour, Outage
from harvester.sandbox.quota import Quota
from tests.sandbox.client import amounts, period

MONTHLY = amounts([1], "2019-01-01", "2019-02-01", "ENERGIA_MENSAL")
PLANT = (
    "listarParcelaUsina",
    {
        "parcelaAtivo": {"ativoMedicao": {"numero": 3103}},
        "tipoRelacionamento": {"nome": "PROPRIETARIO"},
    },
)


def outcomes(client, count):
    return [client.ask(*amounts()).outcome for _ in range(count)]


def test_quota_is_kept_per_service(sandbox, client):
    sandbox.behaviour.quota = (2, 60)
    assert outcomes(client, 3) == ["ok", "ok", "2003"]
    assert client.ask(*PLANT).outcome == "ok"


def test_quota_refusal_can_be_http_429_with_retry_after(sandbox, client):
    sandbox.behaviour = Behaviour(quota=(1, 60), quota_refusal="429", retry_after=7)
    client.ask(*amounts())
    reply = client.ask(*amounts())
    assert (reply.status, reply.headers["Retry-After"]) == (429, "7")


@pytest.mark.parametrize(
    ("switches", "admitted"),
    [
        ({}, [True, True, False, True]),
        ({"quota_window": "fixed"}, [True, True, True, True]),
        ({"quota_counts_refusals": True}, [True, True, False, False]),
    ],
)
def test_quota_window_slides_or_is_fixed(switches, admitted):
    quota, behaviour = Quota(), Behaviour(quota=(2, 10), **switches)
    assert [quota.admits("PLD", now, behaviour) for now in (8, 9, 11, 18.5)] == admitted


def test_latency_delays_the_reply(sandbox, client):
    sandbox.behaviour = Behaviour(latency=0.05, jitter=0.01)
    client.ask(*amounts())
    assert time.monotonic() - sandbox.requests[0].time >= 0.03


@pytest.mark.parametrize(
    ("switches", "request_", "outcome", "count"),
    [
        ({"max_page_size": 10}, amounts(), "3006", 0),
        ({"max_page_size": 10, "oversize_page": "cut"}, amounts(), "ok", 10),
        ({"max_page_size": 10, "only": ["PLD"]}, amounts(), "ok", 24),
        ({"max_ids": 1, "refusal_code": 2002}, amounts([1, 2]), "2002", 0),
        ({"max_ids": 1, "excess_ids": "ignore"}, amounts([1, 2]), "ok", 24),
        ({"max_ids": 1, "excess_ids": "ignore"}, amounts([90_000_000, 2]), "3001", 0),
        ({"max_period_days": 30}, MONTHLY, "3006", 0),
        ({"max_period_days": 31}, MONTHLY, "ok", 1),
        ({"empty_id_fails_list": True}, amounts([1, 90_000_000]), "3001", 0),
        ({"empty_id_fails_list": True}, amounts([1, 2]), "ok", 48),
        ({"fim_inclusive": True}, MONTHLY, "ok", 2),
        ({"unasked_contracts": [700410]}, MONTHLY, "ok", 2),
        ({"unasked_years": True}, amounts(kind="ANO_CONTRATUAL"), "ok", 2),
        ({"repeat_every": 10}, amounts(), "ok", 26),
        ({"bad_ids": {2: 3007}}, amounts([1, 2]), "3007", 0),
        ({"bad_ids": {2: 3007}}, amounts([1, 22]), "ok", 48),
        (
            {"contratos_need_tipos": True},
            ("listarContrato", {"periodoReferencia": period()}),
            "3006",
            0,
        ),
    ],
)
def test_switch_changes_the_answer(sandbox, client, switches, request_, outcome, count):
    sandbox.behaviour = Behaviour(**switches)
    reply = client.ask(*request_)
    assert (reply.outcome, len(reply.records)) == (outcome, count)


def test_paging_header_can_give_the_size_or_be_absent(sandbox, client):
    assert client.ask(*amounts()).text("quantidadeItens") == "24"
    sandbox.behaviour = Behaviour(quantidade_itens="size")
    assert client.ask(*amounts()).text("quantidadeItens") == "50"
    sandbox.behaviour = Behaviour(single_page_header=False)
    assert [client.ask(*amounts(), size=n).text("totalPaginas") for n in (24, 23)] == [None, "2"]


def test_pages_without_a_header_are_obeyed_or_ignored(sandbox, client):
    truth = client.harvest(*amounts())
    for switches, pages in [
        ({"paging_header": False}, [truth[:12], truth[12:], []]),
        ({"ignores_paging": True}, [truth[:12]] * 3),
    ]:
        sandbox.behaviour = Behaviour(**switches)
        replies = [client.ask(*amounts(), page=page, size=12) for page in (1, 2, 3)]
        assert [reply.records for reply in replies] == pages
        assert not any(b"paginacao" in reply.body for reply in replies)


def test_limits_hold_at_their_exact_value_however_large(sandbox, client):
    sandbox.behaviour = Behaviour(max_page_size=50_000, max_ids=2_100, max_period_days=3_653)
    decade = ("2010-01-01", "2020-01-01T23:00:00")
    asked = [
        (amounts(), 50_000),
        (amounts(), 50_001),
        (amounts(range(2_100)), 1),
        (amounts(range(2_101)), 1),
        (amounts([1], *decade), 1),
        (amounts([1], "2009-12-31", decade[1]), 1),
    ]
    assert [client.ask(*request, size=size).outcome for request, size in asked] == [
        "ok",
        "3006",
    ] * 3
    sandbox.behaviour.oversize_page = "cut"
    reply = client.ask(*amounts(range(2_100)), size=60_000)
    assert reply.body.count(b"<bo:montanteEnergia>") == 50_000
    assert b"totalPaginas>2<" in reply.body


def test_each_record_can_take_time(sandbox, client):
    sandbox.behaviour.seconds_per_record = 0.002
    client.ask(*amounts())
    assert time.monotonic() - sandbox.requests[0].time >= 0.03


@pytest.mark.parametrize("order", ["shuffled", "boundary"])
def test_unstable_order_hides_records_until_the_next_pass(sandbox, client, order):
    truth = client.harvest(*amounts())
    sandbox.behaviour.unstable_order = order
    first = client.harvest(*amounts(), size=10)
    assert len(first) == 24 > len(set(map(tuple, first)))
    assert client.harvest(*amounts(), size=10) == truth
    sandbox.behaviour.unstable_passes = None
    assert client.harvest(*amounts(), size=10) != truth


@pytest.mark.parametrize(
    ("switch", "second_total"), [("changing_total_passes", "23"), ("later_page_3001_passes", None)]
)
def test_data_moves_between_pages_and_then_settles(sandbox, client, switch, second_total):
    sandbox.behaviour = Behaviour(**{switch: 1})
    replies = [client.ask(*amounts(), page=page, size=20) for page in (1, 2, 1, 2)]
    assert [r.text("quantidadeTotalItens") for r in replies] == ["24", second_total, "24", "24"]


def test_outage_has_a_start_and_an_end(sandbox, client):
    sandbox.behaviour.outage = Outage(after=1, requests=2)
    assert outcomes(client, 4) == ["ok", "1001", "1001", "ok"]


def test_outage_can_last_a_time_from_the_first_request_that_it_fails(sandbox, client):
    times = iter([0, 500, 1699, 1700])
    sandbox.behaviour = Behaviour(outage=Outage(after=1, seconds=1200), clock=lambda: next(times))
    assert outcomes(client, 4) == ["ok", "1001", "1001", "ok"]


@pytest.mark.parametrize("mishap", [503, "reset", "stall"])
def test_bad_id_draws_its_mishap_every_time_and_spares_the_others(sandbox, client, mishap):
    sandbox.behaviour = Behaviour(bad_ids={2: mishap}, stall_seconds=0)
    for ids in ([1, 2], [2], [1]):
        with suppress(OSError):
            client.ask(*amounts(ids))
        client.connection.close()
    assert [arrival.outcome for arrival in sandbox.requests] == [str(mishap), str(mishap), "ok"]


def test_queue_plays_every_fault_in_turn(sandbox, client):
    codes = [1001, 2001, 2002, 2003, 3001, 3002, 3006, 3007, 4001, 9999]
    sandbox.behaviour.mishaps = [None, *codes]
    assert outcomes(client, 12) == ["ok", *map(str, codes), "ok"]


def test_random_mishaps_repeat_with_their_seed(sandbox, client):
    def run():
        sandbox.reset()
        sandbox.behaviour = Behaviour(mishap_rate=0.5, random_mishaps=[3002, 4001], seed=3)
        return outcomes(client, 20)

    first = run()
    assert set(first) == {"ok", "3002", "4001"}
    assert run() == first


def test_demo_meets_a_few_passing_faults(sandbox, client):
    sandbox.behaviour = Behaviour.demo()
    assert [o for o in outcomes(client, 50) if o != "ok"] == ["3002", "4001"] * 2


def test_script_can_replay_a_body_or_choose_a_mishap(sandbox, client):
    sandbox.behaviour.script = lambda arrival: {1: b"<replayed/>", 2: "3002"}.get(arrival.ids[0])
    replies = [client.ask(*amounts([contract])) for contract in (1, 2, 3)]
    assert replies[0].body == b"<replayed/>"
    assert [arrival.outcome for arrival in sandbox.requests] == ["scripted", "3002", "ok"]


@pytest.mark.parametrize(
    ("mishap", "error"),
    [
        ("cut_off", http.client.IncompleteRead),
        ("reset", OSError),
        ("stale", http.client.RemoteDisconnected),
        ("stall", TimeoutError),
    ],
)
def test_connection_fails_and_the_next_one_works(sandbox, client, mishap, error):
    sandbox.behaviour.mishaps = [None, mishap]
    client.ask(*amounts())
    client.connection.sock.settimeout(0.3 if mishap == "stall" else 5)
    with pytest.raises(error):
        client.ask(*amounts())
    client.connection.close()
    assert outcomes(client, 1) == ["ok"]
    assert sandbox.requests[1].outcome == mishap


@pytest.mark.parametrize(
    ("mishap", "status", "sign"),
    [
        (502, 502, b"<html>"),
        (503, 503, b"<html>"),
        ("html", 200, b"<html>"),
        ("empty", 200, b""),
        ("redirect", 307, b""),
        ("dtd", 200, b"<!DOCTYPE"),
        ("entities", 200, b"&e9;"),
        ("echo_password", 500, Behaviour().password.encode()),
    ],
)
def test_mishap_replaces_the_reply(sandbox, client, mishap, status, sign):
    sandbox.behaviour.mishaps = [mishap]
    reply = client.ask(*amounts())
    assert reply.status == status
    assert sign in reply.body if sign else reply.body == b""


def test_gzip_bomb_is_valid_gzip_a_thousand_times_its_size(sandbox, client):
    sandbox.behaviour = Behaviour(mishaps=["gzip_bomb"], bomb_megabytes=3)
    body = client.ask(*amounts()).body
    assert len(gzip.decompress(body)) == 3 * 2**20 > 900 * len(body)


@pytest.mark.parametrize(
    "style", ["other_prefixes", "comments", "nil_elements", "character_references", "pretty"]
)
def test_legal_style_changes_the_bytes_and_not_the_records(sandbox, client, style):
    plain = client.ask(*PLANT)
    sandbox.behaviour = Behaviour(**{style: True})
    styled = client.ask(*PLANT)
    assert len(styled.body) != len(plain.body)
    assert styled.records == plain.records


@pytest.mark.parametrize(
    ("switches", "repair"),
    [
        ({"latin1": True}, lambda body: body.decode("latin-1").encode()),
        ({"forbidden_character": True}, lambda body: body.replace(b"\x1a", b"")),
    ],
)
def test_illegal_style_can_be_repaired_without_loss(sandbox, client, switches, repair):
    plain = client.ask(*PLANT)
    sandbox.behaviour = Behaviour(**switches)
    reply = client.ask(*PLANT)
    with pytest.raises(etree.XMLSyntaxError):
        etree.fromstring(reply.body)
    reply.body = repair(reply.body)
    assert reply.records == plain.records


def test_truncated_reply_is_whole_http_but_broken_xml(sandbox, client):
    sandbox.behaviour.mishaps = ["truncated"]
    with pytest.raises(etree.XMLSyntaxError):
        etree.fromstring(client.ask(*amounts()).body)


@pytest.mark.parametrize(
    ("style", "kind", "path", "text"),
    [
        ("alternative_spellings", "ENERGIA_MENSAL", "/periodoReferencia/mesAno", "2019-01-01"),
        ("alternative_spellings", "ENERGIA_MENSAL", "/pontenciaAssociada/unidadeMedida", "MW"),
        ("alternative_spellings", "MODULARIZADO", "/montanteMaximoModulacao/valor", "."),
        ("alternative_spellings", "MEDIO", "/montanteMaximoModulacao", "."),
        (
            "alternative_spellings",
            "ANO_CONTRATUAL",
            "/montanteEnergiaAnual/montanteMedioComercializado/unidadeMedida",
            "MWm",
        ),
        ("unknown_element", "MODULARIZADO", "/campoNovo", "novidade"),
        ("unfit_value", "MODULARIZADO", "/quantidade/valor", "N/D"),
        ("utc_times", "MODULARIZADO", "/periodoReferencia/inicio", "2019-01-01T02:00:00Z"),
    ],
)
def test_style_changes_an_element(sandbox, client, style, kind, path, text):
    sandbox.behaviour = Behaviour(**{style: True})
    assert text in dict(client.ask(*amounts(kind=kind)).records[0])[path]
