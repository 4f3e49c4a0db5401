import json
import socket
from collections import Counter
from datetime import date

import pytest

from harvester.sandbox import Outage, Sandbox
from harvester.settings.values import load_settings
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts

PASSING = [
    *("1001", "3002", "4001", "9999", "2003", "429", "502", "503"),
    *("cut_off", "truncated", "reset", "stale", "stall", "html", "empty", "dtd", "entities"),
]
SINGLY = {"montantes_mensais": {"ids_per_request": 1}}


@pytest.mark.parametrize("mishap", PASSING)
def test_a_passing_fault_is_retried(desk, mishap):
    desk.behaviour.mishaps = [mishap, None, mishap, mishap]

    result = desk.run(desk.march([1], timeout=0.5 if mishap == "stall" else 20))

    assert (result.complete, result.requests) == (True, 5)
    assert_holds_truth(desk, [1], *MARCH)


@pytest.mark.parametrize("mishap", ["4001", "503", "truncated", "html", "empty", "dtd"])
def test_a_lasting_fault_is_never_an_empty_success(desk, mishap):
    desk.behaviour.outage = Outage(mishap)

    result = desk.run(desk.march([1]))

    assert (result.exit_status, result.requests) == (1, 6 + 2)
    desk.behaviour.outage = None
    assert desk.run(desk.march([1])).rows == 744


def test_a_failed_query_is_named_with_its_code_and_transaction(desk):
    desk.behaviour.bad_ids = {2: "4001"}

    done = desk.command("run", desk.write(desk.march([1, 2])))

    transaction = [r for r in desk.sandbox.requests if r.ids == (2,)][-1].transaction_id
    (line,) = [line for line in done.stdout.splitlines() if line.startswith("Failed")]
    assert done.exit_code == 1
    assert all(part in line for part in (HOURLY, "[2; 2021-03", "4001", transaction))
    assert "4001" in desk.command("trace", transaction).stdout


@pytest.mark.parametrize("code", ["2002", "3006", "3007", "4001", "9999"])
@pytest.mark.parametrize("bad", [1, 7])
@pytest.mark.slow
def test_one_bad_contract_is_isolated_and_then_asked_for_alone(desk, code, bad):
    contracts = list(range(1, 11))
    good = [id for id in contracts if id != bad]
    desk.behaviour.bad_ids = {bad: code}

    result = desk.run(desk.march(contracts))

    assert [(failure.ids, failure.code) for failure in result.failures] == [((bad,), code)]
    assert result.requests < 50
    assert_holds_truth(desk, good, *MARCH)
    desk.behaviour.bad_ids = {}
    assert desk.run(desk.march([*contracts, 11, 12])).complete
    assert {request.ids for request in desk.sandbox.requests} == {(bad,), (11, 12)}
    assert {request.page_size for request in desk.sandbox.requests} == {500}


def test_a_refused_request_is_never_sent_again_as_it_was(desk):
    desk.behaviour.bad_ids = {1: "3006", 4: "3006"}

    desk.run(desk.march([1, 2, 3, 4]))

    refused = Counter(r.body for r in desk.sandbox.requests if r.outcome == "3006")
    assert set(refused.values()) == {1}


def test_many_bad_ids_do_not_pass_for_an_outage(desk):
    bad = dict.fromkeys(range(2, 30), "4001")
    desk.behaviour.bad_ids = bad

    result = desk.run(desk.job(SINGLY, contracts=list(range(1, 41)), periods="2021", concurrency=4))

    assert {id for failure in result.failures for id in failure.ids} == set(bad)


@pytest.mark.slow
def test_a_service_that_fails_each_request_at_first_is_not_given_up_on(desk):
    tries = Counter()

    def fail_five_times(request):
        tries[request.ids] += 1
        return "3002" if tries[request.ids] <= 5 else None

    desk.behaviour.script = fail_five_times

    assert desk.run(desk.job(SINGLY, contracts=list(range(1, 41)), periods="2021")).complete


@pytest.mark.parametrize(("how", "after"), [("1001", 1), ("503", 20), ("reset", 20)])
@pytest.mark.slow
def test_a_long_outage_ends_the_run_early_and_the_next_finishes(desk, how, after):
    job = desk.job(SINGLY, contracts=list(range(1, 121)), periods="2021")
    desk.behaviour.outage = Outage(how, after=after)

    result = desk.run(job)

    assert result.exit_status == 1
    assert result.requests < after + 100
    desk.behaviour.outage = None
    assert desk.run(job).requests == 120 - after
    assert len(desk.rows("montantes_mensais")) == 120 * 12


def test_a_short_outage_is_waited_out(desk):
    desk.behaviour.outage = Outage("503", after=10, requests=14)

    result = desk.run(desk.job(SINGLY, contracts=list(range(1, 61)), periods="2021", concurrency=4))

    assert (result.complete, result.rows) == (True, 60 * 12)


def test_one_service_down_leaves_the_others_running(desk):
    desk.behaviour.only, desk.behaviour.outage = ["MontanteEnergia"], Outage("503")

    result = desk.run(desk.job(HOURLY, "participantes", contracts=[1, 2], periods="2021"))

    assert [dataset.complete for dataset in result.datasets] == [False, True]
    assert desk.rows("participantes")


def test_a_wrong_password_costs_one_attempt_across_jobs_and_services(desk, monkeypatch):
    monkeypatch.setenv("CCEE_PASSWORD", "not-the-password")
    job = desk.write(
        desk.job(HOURLY, "participantes", "pld_horario", contracts=[1], periods="2021")
    )

    done = desk.command("run", job, job, "--json")

    assert (done.exit_code, len(desk.sandbox.requests)) == (3, 1)
    assert json.loads(done.stdout)["complete"] is False
    assert "2001" in done.stderr.splitlines()[-1]


def test_a_profile_not_represented_fails_alone(desk):
    stranger = {HOURLY: {"perfil": desk.market.unrepresented_profile, "periods": "2015..2020"}}

    result = desk.run(desk.job(stranger, HOURLY, contracts=[1], periods="2021-03"))

    assert [(f.code, f.profile) for f in result.failures] == [("2001", 79001)]
    assert desk.outcomes()["2001"] == 1
    assert_holds_truth(desk, [1], *MARCH)


def test_a_closed_port_is_status_3(desk, monkeypatch):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv("CCEE_URL", f"https://127.0.0.1:{reserved.getsockname()[1]}")

        result = desk.run(desk.march([1]))

    assert result.exit_status == 3
    assert "cannot connect" in result.access_error


def test_a_server_that_is_not_trusted_gets_no_request(desk, monkeypatch):
    monkeypatch.delenv("CCEE_CA_BUNDLE")

    result = desk.run(desk.march([1]))

    assert (result.exit_status, desk.sandbox.requests) == (3, [])
    assert "CCEE_CA_BUNDLE" in result.access_error


def test_a_client_certificate_that_is_refused_is_named(desk, monkeypatch):
    with Sandbox() as other:
        for name in ("CCEE_CERTIFICATE", "CCEE_CERTIFICATE_PASSWORD"):
            monkeypatch.setenv(name, other.settings()[name])

        result = desk.run(desk.march([1]))

    assert result.exit_status == 3
    assert "CCEE_CERTIFICATE" in result.access_error


@pytest.mark.parametrize("style", ["latin1", "forbidden_character"])
def test_damaged_text_is_repaired_with_a_warning(desk, style):
    setattr(desk.behaviour, style, True)

    result = desk.run(desk.job("participantes", periods="2021-03"))

    names = [row["parte_pessoa_juridica_nome_empresarial"] for row in desk.rows("participantes")]
    assert result.complete
    assert any("Sintética" in name for name in names)
    assert {"latin1": "Latin-1", "forbidden_character": "forbids"}[style] in result.warnings[0]


def test_unknown_elements_and_unfit_values_go_to_extra_and_the_summary(desk):
    changes = {"quantidade/valor": "1,5", "novidade/campo": "x"}
    desk.market.restate(HOURLY, 1, date(2021, 3, 2), date(2021, 3, 3), changes=changes)

    done = desk.command("run", desk.write(desk.march([1])))

    odd = [row for row in desk.rows() if row["_extra"]]
    assert (done.exit_code, len(odd)) == (0, 24)
    assert (json.loads(odd[0]["_extra"]), odd[0]["quantidade_valor"]) == (changes, None)
    assert "novidade/campo, quantidade/valor" in done.stdout


def test_a_redirect_is_not_followed(desk):
    desk.behaviour.mishaps = ["redirect"]

    result = desk.run(desk.march([1]))

    assert (result.exit_status, len(desk.sandbox.requests)) == (1, 1)
    assert "redirect" in result.failures[0].message


def test_a_reply_that_unpacks_past_the_limit_fails_at_once(desk):
    desk.behaviour.mishaps, desk.behaviour.bomb_megabytes = ["gzip_bomb"], 64

    result = desk.run(desk.march([1]))

    assert ([failure.code for failure in result.failures], result.requests) == (["limit"], 1)


def test_a_query_of_too_many_pages_fails_after_the_first(desk):
    job = desk.job({HOURLY: {"page_size": 1, "ids_per_request": 14}}, contracts=list(range(1, 15)))

    result = desk.run({**job, "periods": "2021-03"})

    assert ([failure.code for failure in result.failures], result.requests) == (["limit"], 1)
    assert held_amounts(desk) == []


def test_a_job_of_too_many_queries_is_refused(desk):
    meters = [f"M{number}" for number in range(2000)]
    job = desk.job("medidas_cinco_minutos", medidores=meters, periods="2010..2020")

    done = desk.command("run", desk.write(job))

    assert (done.exit_code, desk.sandbox.requests) == (2, [])
    assert "5,000,000" in done.stderr


@pytest.mark.parametrize("password", ["plain-secret-1", "a&b<c>\"d'é$#"])
def test_an_echoed_password_reaches_no_file_or_message(desk, monkeypatch, password):
    desk.behaviour.password = password
    monkeypatch.setenv("CCEE_PASSWORD", password)
    desk.behaviour.script = lambda request: "echo_password" if 2 in request.ids else None

    done = desk.command("run", desk.write(desk.march([1, 2])), "--json")

    (failure,) = json.loads(done.stdout)["failures"]
    traced = desk.command("trace", failure["transaction_id"]).stdout
    assert "[redacted]" in failure["message"]
    assert "[redacted]" in traced
    shown = done.stdout + done.stderr + traced + repr(load_settings())
    stored = b"".join(path.read_bytes() for path in desk.output.rglob("*") if path.is_file())
    for telltale in (password, "a&amp;b", "é$#", desk.sandbox.certificates.password):
        assert telltale not in shown
        assert telltale.encode() not in stored
