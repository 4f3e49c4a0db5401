import json
import os
import socket
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import pkcs12

from harvester.catalog import DATASETS
from tests.support.certificates import CLIENT, LOCKED, MIDDLE, PASSWORD, issue
from tests.support.desk import HOURLY

STEPS = ["settings", "certificate", "host", "TLS", "login", "profile"]
ROOT = Path(__file__).parents[2]


def check(desk, job=None):
    job = job or desk.job(HOURLY, "parcelas_usina", contracts=[1, 2], ativos=[3103], periods="2021")
    return desk.command("check", desk.write(job))


def steps(done):
    lines = done.stdout.split("\n\n")[0].splitlines()
    return [tuple(line.split()[:2]) for line in lines]


def assert_stops_at(done, step, status, advice):
    passed = STEPS[: STEPS.index(step)] if step in STEPS else [*STEPS, "MontanteEnergia"]
    assert steps(done) == [*(("ok", name) for name in passed), ("FAILED", step)]
    assert (done.exit_code, advice in done.stderr) == (status, True), done.stderr


def test_each_step_passes_with_one_call_to_each_service_and_no_output(desk):
    done = check(desk)

    assert steps(done) == [("ok", name) for name in (*STEPS, "MontanteEnergia", "ParcelaUsina")]
    assert (done.exit_code, len(desk.sandbox.requests)) == (0, 2)
    assert "begin report" not in done.stdout
    assert not (desk.folder / "output").exists()


def test_with_no_job_it_tries_the_services_that_need_no_id(desk):
    done = desk.command("check")

    assert (done.exit_code, ("ok", "PLD") in steps(done)) == (0, True)


def test_a_job_with_no_id_typed_reaches_every_service(desk):
    done = desk.command("check", ROOT / "jobs" / "portfolio.yaml")

    services = {dataset.service.name for dataset in DATASETS.values()}
    assert (done.exit_code, {name for _, name in steps(done)}) == (0, {*STEPS, *services})


def test_missing_settings_are_all_named(desk, monkeypatch):
    monkeypatch.delenv("CCEE_USERNAME")
    monkeypatch.delenv("CCEE_PERFIL")

    done = check(desk)

    assert_stops_at(done, "settings", 2, "CCEE_USERNAME")
    assert "CCEE_PERFIL" in done.stderr


def use_certificate(monkeypatch, content, password=PASSWORD):
    Path("mine.pfx").write_bytes(content)
    monkeypatch.setenv("CCEE_CERTIFICATE", "mine.pfx")
    monkeypatch.setenv("CCEE_CERTIFICATE_PASSWORD", password)


UNUSABLE = {
    "wrong password": (CLIENT.pfx(), "hunter2"),
    "no private key": (
        pkcs12.serialize_key_and_certificates(b"a", None, CLIENT.certificate, None, LOCKED),
    ),
    "keytool": (b"\xfe\xed\xfe\xed\x00\x00\x00\x02",),
    "expired on": (issue("old", MIDDLE, days=(-9, -1)).pfx(),),
}


@pytest.mark.parametrize("advice", UNUSABLE)
def test_a_certificate_that_cannot_be_used_sends_nothing(desk, monkeypatch, advice):
    use_certificate(monkeypatch, *UNUSABLE[advice])

    assert_stops_at(check(desk), "certificate", 2, advice)
    assert not desk.sandbox.requests


def test_a_legacy_pfx_opens_and_a_certificate_that_the_host_refuses_fails_at_tls(desk, monkeypatch):
    use_certificate(monkeypatch, (ROOT / "tests/settings/data/rc2.pkcs12").read_bytes(), "senha")

    assert_stops_at(check(desk), "TLS", 3, "registered with CCEE")


def test_a_server_that_is_not_trusted_fails_at_tls(desk, monkeypatch):
    monkeypatch.delenv("CCEE_CA_BUNDLE")

    assert_stops_at(check(desk), "TLS", 3, "CCEE_CA_BUNDLE")


def test_a_host_that_does_not_listen(desk, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("CCEE_URL", f"https://127.0.0.1:{unused.getsockname()[1]}")

        assert_stops_at(check(desk), "host", 3, "HTTPS_PROXY")


def test_a_wrong_password_costs_one_attempt_and_lists_the_causes(desk, monkeypatch):
    monkeypatch.setenv("CCEE_PASSWORD", "hunter2")

    done = check(desk)

    assert_stops_at(done, "login", 3, "CCEE_PASSWORD")
    assert all(cause in done.stderr for cause in ("IP address", "granted", "SOAPAction"))
    assert (len(desk.sandbox.requests), "hunter2" in done.output) == (1, False)


def test_a_profile_that_is_not_represented(desk, monkeypatch):
    monkeypatch.setenv("CCEE_PERFIL", "79001")

    assert_stops_at(check(desk), "profile", 3, "not the agent's code")


def test_a_service_that_is_not_granted(desk):
    desk.behaviour.not_granted = ["parcelas_usina"]

    assert_stops_at(check(desk), "ParcelaUsina", 3, "listarParcelaUsina is most likely not granted")


@pytest.mark.parametrize("refusal", [{"not_granted": [HOURLY]}, {"mishaps": ["2001"]}])
def test_a_first_service_that_is_not_granted_is_not_blamed_on_the_password(desk, refusal):
    for name, value in refusal.items():
        setattr(desk.behaviour, name, value)

    done = check(desk)

    passed = [("ok", name) for name in STEPS]
    assert steps(done) == [*passed, ("FAILED", "MontanteEnergia"), ("ok", "ParcelaUsina")]
    assert (done.exit_code, "not granted" in done.stderr) == (3, True)
    assert "password" not in done.stderr.lower()


def test_nor_is_it_when_nothing_is_granted(desk):
    desk.behaviour.not_granted = list(DATASETS)

    done = check(desk)

    assert (done.exit_code, len(desk.sandbox.requests)) == (3, 2)
    assert ("not granted" in done.stderr, "password" in done.stderr.lower()) == (True, False)


def test_a_vague_refusal_costs_two_attempts_and_lists_the_causes(desk, monkeypatch):
    desk.behaviour.login_refusal = "vague"
    monkeypatch.setenv("CCEE_PASSWORD", "hunter2")

    assert_stops_at(check(desk), "login", 3, "CCEE_PASSWORD")
    assert len(desk.sandbox.requests) == 2


@pytest.mark.parametrize("name", [name for name, each in DATASETS.items() if each.lookup])
def test_a_dataset_with_lookups_passes_alone(desk, name):
    done = check(desk, desk.job(name, periods="2024-03", agentes=[510]))

    assert (done.exit_code, set(desk.outcomes())) == (0, {"ok"}), done.output
    assert desk.sandbox.requests[-1].dataset == name


@pytest.mark.parametrize(
    ("switch", "value", "dataset", "said"),
    [
        ("max_period_days", 7, HOURLY, "a shorter one accepted"),
        ("contratos_need_tipos", True, "contratos", "other types may be missing"),
    ],
)
def test_a_refusal_that_a_run_gets_past_is_no_failure(desk, switch, value, dataset, said):
    setattr(desk.behaviour, switch, value)

    done = check(desk, desk.job(dataset, contracts=[1], periods="2021-03"))

    assert (done.exit_code, said in done.stdout) == (0, True)


def test_a_lookup_that_finds_nothing_still_lets_the_service_be_tried(desk):
    done = check(desk, desk.job("resultados_relatorio", periods="2005", agentes=[510]))

    assert (done.exit_code, steps(done)[-1][1]) == (0, "ResultadoRelatorio"), done.output


def test_a_service_in_trouble(desk):
    desk.behaviour.bad_ids = {3103: "4001"}

    assert_stops_at(check(desk), "ParcelaUsina", 1, "check again in a few minutes")


@pytest.mark.parametrize(
    ("oversize", "said"), [("cut", "a page of 500 is cut to 99"), ("refuse", "one of 99 accepted")]
)
def test_differences_are_reported_without_values_ids_or_credentials(desk, oversize, said):
    desk.behaviour.max_page_size, desk.behaviour.oversize_page = 99, oversize
    desk.behaviour.unknown_element = desk.behaviour.unfit_value = True

    done = check(desk, desk.march([1024568]))

    report = done.stdout.partition("begin report")[2]
    assert (done.exit_code, said in report, "unknown field campoNovo" in report) == (0, True, True)
    assert "unfit or repeated value at quantidade/valor" in report
    private = ("1024568", "71001", "N/D", "127.0.0.1", os.environ["CCEE_PASSWORD"])
    assert [value for value in private if value in report] == []


@pytest.mark.parametrize(("days_on", "warns"), [(330, False), (340, True)])
def test_check_and_every_run_warn_in_the_certificates_last_30_days(
    desk, monkeypatch, days_on, warns
):
    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=days_on)

    monkeypatch.setattr("harvester.settings.certificate.datetime", Later)

    assert (("warning", "certificate") in steps(check(desk, desk.march([1])))) is warns
    for _ in ("fetching", "already held"):
        result = json.loads(desk.command("run", "job.yaml", "--json").stdout)
        assert ("expires on" in str(result["warnings"]), result["complete"]) == (warns, True)
