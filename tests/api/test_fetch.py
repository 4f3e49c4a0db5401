"""One question with no job file."""

import csv
import io
import os
import sys
from datetime import date
from types import SimpleNamespace

import pytest

import harvester
from harvester.catalog import DATASETS
from harvester.sandbox import Market
from tests.support.desk import BRISK, HOURLY, MONTHLY

DAY = "2021-03-05"
PROVENANCE = ["_transaction_id", "_harvested_at"]
IDS = {
    "contracts": [610003, 610006, 1024568],
    "ativos": Market.ativos,
    "parcelas": Market.parcelas,
    "agentes": Market.agent,
    "pontos": Market.pontos,
    "medidores": Market.medidores[:1],
}
OPTIONS = {
    "resultados_relatorio": {"relatorios": "SUM001"},
    "resultados_acronimo": {"acronimos": "NET"},
    "medidas_faltantes": {"periods": "2024-01..2024-03", "medidores": Market.medidores},
    "modelagens": {"ativos": None},
}


def fetch(dataset=HOURLY, **arguments):
    return harvester.fetch(dataset, **BRISK | arguments)


def assert_as_if_alone(dataset, **arguments):
    """Compare an answer from the shared output with one from an output that holds nothing else."""
    alone = fetch(dataset, output="alone", **arguments).drop_columns(PROVENANCE)
    assert fetch(dataset, **arguments).drop_columns(PROVENANCE) == alone
    assert 0 < len(alone) < len(harvester.read(dataset))


@pytest.mark.slow
@pytest.mark.parametrize("name", DATASETS)
def test_every_dataset_can_be_fetched(desk, name):
    lists = [each.list for each in DATASETS[name].selectors if each.list in IDS][:1]
    arguments = {"periods": "2024-03-05", **{each: IDS[each] for each in lists}}
    table = fetch(name, **arguments | OPTIONS.get(name, {}))
    assert len(table)
    assert table == harvester.read(name, periods="2024-03-05" if name == "pld_semanal" else None)


def test_fetches_and_jobs_share_what_is_held(desk, capfd):
    first = fetch(contracts=[1], periods=DAY)
    assert (len(first), len(desk.sandbox.requests)) == (24, 1)
    assert fetch(contracts=1, periods=DAY) == first
    assert len(desk.sandbox.requests) == 1
    assert desk.run(desk.job(contracts=[1], periods=DAY)).requests == 0
    assert capfd.readouterr() == ("", "")

    desk.market.restate(HOURLY, 1, value="2")
    frame = harvester.fetch_pandas(HOURLY, contracts=[1], periods=DAY, refresh=True)
    assert frame["quantidade_valor"].sum() == 48


async def test_both_forms_work_inside_a_running_loop(desk):
    table = await harvester.afetch(MONTHLY, contracts=[1], periods="2021")
    assert len(table) == 12
    assert harvester.fetch(MONTHLY, contracts=[1], periods="2021") == table


def test_other_ids_periods_and_versions_are_left_out(desk):
    versions = HOURLY, {HOURLY: {"nao_validados": True}}
    desk.run(desk.job(*versions, contracts=[1, 2], periods="2021-03-04..2021-03-06"))
    assert_as_if_alone(HOURLY, contracts=[2], periods=DAY)
    table = fetch(contracts=[2], periods=DAY, nao_validados=True)
    assert table["nao_validados"].to_pylist() == [True] * 24


def test_rows_of_another_filter_are_left_out(desk):
    point = desk.market.pontos[0]
    desk.market.restate("medidas_finais", point, date(2021, 3, 5), changes={"status": "HCC"})
    fetch("medidas_finais", pontos=point, periods="2021-03")
    assert_as_if_alone("medidas_finais", pontos=point, periods="2021-03", status="HE")
    fetch("modelagens")
    assert_as_if_alone("modelagens", situacoes=["FINALIZADAS"])


def test_a_row_that_two_ids_return_has_the_id_that_was_asked_for(desk):
    profiles = desk.market.profiles
    fetch("contratos", perfis=profiles, periods="2024")
    for profile in profiles[:2]:
        table = fetch("contratos", perfis=profile, periods="2024")
        assert set(table["perfil_id"].to_pylist()) == {profile}
        assert len(table) == len(
            fetch("contratos", perfis=profile, periods="2024", output=f"alone-{profile}")
        )


def test_a_snapshot_and_a_report_give_only_their_own_month_and_name(desk):
    agent = desk.market.agent
    fetch("perfis", agentes=agent, periods="2024-01..2024-03", snapshots="monthly")
    assert_as_if_alone("perfis", agentes=agent, periods="2024-01..2024-03")
    question = {"agentes": agent, "periods": "2024-02"}
    fetch("resultados_relatorio", relatorios=["SUM001", "LFN001"], **question)
    assert_as_if_alone("resultados_relatorio", relatorios="SUM001", **question)


def test_records_that_ccee_sends_unasked_are_kept_and_not_returned(desk):
    desk.behaviour.unasked_contracts, desk.behaviour.unasked_years = [99], True
    table = fetch(MONTHLY, contracts=[1], periods="2021")
    assert (table["contrato_id"].to_pylist(), table["ano"].to_pylist()) == ([1] * 12, [2021] * 12)
    assert len(harvester.read(MONTHLY)) > 24


@pytest.mark.parametrize(
    ("dataset", "switches", "arguments"),
    [
        ("contratos", {"contratos_need_tipos": True}, {"periods": "2024"}),
        ("parcelas_ativo", {"parcelas_at_inicio": True}, {"periods": "2015..2024", "ativos": 3101}),
        (
            "resultados_relatorio",
            {"event_only_quadro": "bare"},
            {"periods": "2024-02", "agentes": Market.agent, "relatorios": "SUM001"},
        ),
    ],
)
def test_rows_that_had_to_be_asked_for_in_another_way_are_returned(
    desk, dataset, switches, arguments
):
    for name, value in switches.items():
        setattr(desk.behaviour, name, value)
    table = fetch(dataset, **arguments)
    assert table == harvester.read(dataset)
    assert len(table) > 1


@pytest.mark.parametrize(("day", "hours"), [("2018-11-04", 23), ("2019-02-16", 25)])
def test_a_day_on_which_the_clocks_changed_has_exactly_its_own_rows(desk, day, hours):
    desk.behaviour.hour_label = "end"
    readings = fetch("medidas_finais", pontos=Market.pontos[0], periods=day, hour_label="end")
    minutes = fetch("medidas_cinco_minutos", medidores=Market.medidores[0], periods=day)
    assert (len(fetch(contracts=1, periods=day)), len(readings)) == (hours, hours)
    assert len(minutes) == 12 * hours


def test_an_incomplete_answer_raises_and_prints_no_row(desk):
    desk.behaviour.bad_ids = {2: "3006"}
    with pytest.raises(harvester.IncompleteRun) as raised:
        fetch(contracts=[1, 2], periods=DAY)
    assert raised.value.result.failures[0].ids == (2,)

    done = desk.command("fetch", HOURLY, "--contracts", "1,2", "--periods", DAY)
    assert (done.exit_code, done.stdout) == (1, "")
    assert "3006" in done.stderr
    assert len(fetch(contracts=[1], periods=DAY)) == 24


def test_an_id_with_no_rows_gives_an_empty_table_and_a_warning(desk, caplog):
    table = fetch(contracts=desk.market.empty_contract, periods=DAY)
    assert (len(table), table.schema) == (0, harvester.read(HOURLY).schema)
    assert "Check for typos" in caplog.text


def test_the_command_prints_csv_and_loads_no_database(desk, monkeypatch):
    monkeypatch.setenv("HARVESTER_DATABASE", "sqlite:///ccee.db")
    question = ("medidas_consolidadas", "--pontos", desk.market.pontos[0], "--periods", DAY)
    command = ("fetch", *question, "--set", "tipo_medicao=COLETA,INSPECAO")

    done = desk.command(*command)
    desk.command(*command, "--to", "a.csv")

    assert (done.exit_code, done.stderr) == (0, "")
    kinds = [row["tipo_medicao"] for row in csv.DictReader(io.StringIO(done.stdout))]
    assert sorted(kinds) == ["COLETA"] * 24 + ["INSPECAO"] * 24
    assert (desk.folder / "a.csv").read_bytes() == done.stdout_bytes
    assert not (desk.folder / "ccee.db").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "montantes_mensal",
            "'montantes_mensal' is not a dataset: did you mean montantes_mensais?",
        ),
        ("pld_horario", "pld_horario needs periods: give them, such as 2024 or 2024-01..2024-06"),
        (f"{MONTHLY} --periods 2021", f"{MONTHLY} needs ids: give contracts"),
        (
            "modelagens --set situacos=FINALIZADAS",
            "'situacos' is not an option of modelagens: did you mean situacoes?",
        ),
        (
            "modelagens --set enviroment=pilot",
            "'enviroment' is not an option of modelagens: did you mean environment?",
        ),
        ("modelagens --set situacoes", "--set 'situacoes' has no value: write --set OPTION=VALUE"),
        ("modelagens --ativos 1 --set ativos=2", "ativos is given by its own flag and by --set"),
        ("modelagens --pontos P", "modelagens cannot be asked by pontos: use ativos or agentes"),
        ("modelagens --environment sandbx", "environment is 'sandbx': did you mean sandbox?"),
        ("modelagens --to a.pdf", "--to a.pdf: the name must end in"),
    ],
)
def test_a_mistake_gets_a_remedy_and_nothing_is_sent(desk, arguments, message):
    done = desk.command("fetch", *arguments.split())
    assert (done.exit_code, done.stderr[: len(message)]) == (2, message)
    assert not desk.sandbox.requests


@pytest.mark.posix
@pytest.mark.slow
def test_a_terminal_gets_progress_and_a_table(desk, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = os.openpty()
    question = ("fetch", MONTHLY, "--contracts", 1, "--periods", "2021")
    with desk.start(*question, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal:  # noqa: PTH123
            while b"Synthetic" not in shown:
                shown += terminal.read(4096)
            assert process.wait() == 0
    for text in (
        f"{MONTHLY}: 1 of 1 requests",
        "contrato_id  periodo_referencia_inicio",
        "12 rows",
    ):
        assert text in shown.decode()


def test_jupyter_gets_progress_in_one_display(desk, monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=object()),
        display=SimpleNamespace(display=lambda *data, **options: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    fetch(MONTHLY, contracts=[1], periods="2021")
    assert shown[-1] == f"{MONTHLY}: 1 of 1 requests"
