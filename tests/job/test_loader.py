import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harvester.errors import JobError
from harvester.job.loader import KEYS, load_job
from harvester.job.model import Discovered, Rate, Retry

BASE = "periods: 2024\ncontracts: [1]\n"
PLD = "periods: 2024\ndatasets: [pld_horario]\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(text, encoding="utf-8"):
    Path("job.yaml").write_bytes(text.encode(encoding))
    return load_job("job.yaml")


def problems(text):
    with pytest.raises(JobError) as refusal:
        load(text)
    return refusal.value.problems


def entry(text):
    return load(f"periods: 2024\nativos: 7\npontos: A1\ndatasets:\n  - {text}\n").tasks[0]


def test_short_job_takes_the_defaults():
    job = load(BASE + "datasets: [montantes_mensais]")
    (task,) = job.tasks
    assert (job.name, job.environment, job.output, job.perfil) == ("job", "production", None, None)
    assert (job.rate, job.retry, job.concurrency, job.lookback) == (Rate(), Retry(), 32, 3)
    assert (task.place, str(*task.periods), task.lists) == (
        "job.yaml:3",
        "2024",
        {"contracts": (1,)},
    )


def test_tuning_is_obeyed():
    job = load(
        PLD + "environment: Pilot\nperfil: 12\nconcurrency: 1\ntimeout: 0,5\nlookback: 0\n"
        "rate: {requests: 1000000000, seconds: 1e-3, per: ALL}\n"
        "retry: {attempts: 1, first_wait: 0, max_wait: 0}"
    )
    assert (job.environment, job.perfil, job.tasks[0].perfil) == ("pilot", 12, None)
    assert (job.concurrency, job.timeout, job.lookback) == (1, 0.5, 0)
    assert (job.rate, job.retry) == (Rate(10**9, 0.001, "all"), Retry(1, 0, 0))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_encoding_reads_alike(encoding, line_end):
    text = "Períodos:\u00a0março/2021\ndatasets:\n\t- Participantes:\t{sigla: São João}\n"
    (task,) = load(text.replace("\n", line_end), encoding).tasks
    assert (str(*task.periods), task.options) == ("2021-03", {"sigla": "São João"})


def test_yaml_changes_no_value():
    lists = entry("parcelas_ativo: {ativos: 0123, codigos_mae: [0123, NO], cnpjs: 01234567000195}")
    assert lists.lists == {
        "ativos": (123,),
        "cnpjs": ("01234567000195",),
        "codigos_mae": ("0123", "NO"),
    }


@pytest.mark.parametrize(
    "written", [r"C:\temp\novo", r"'C:\temp\novo'", r'"C:\temp\novo"', r'"C:\\temp\\novo"']
)
def test_windows_path_survives(written):
    assert load(PLD + f"output: {written}").output == Path("C:/temp/novo")


def test_id_file_is_found_from_the_job_file():
    Path("jobs/novas").mkdir(parents=True)
    Path("jobs/novas/todas.txt").write_text("5\n")
    text = 'periods: 2024\ncontratos: {file: "novas\\todas.txt"}\ndatasets: montantes_mensais'
    Path("jobs/a.yaml").write_text(text)
    assert load_job(Path("jobs/a.yaml")).tasks[0].lists == {"contracts": (5,)}


def test_mapping_may_hold_python_values():
    job = load_job(
        {
            "periods": (date(2024, 1, 2), 2021),
            "ativos": pd.Series([2, 1]),
            "parcelas": {10, 9},
            "contracts": range(1, 3),
            "output": Path("dados"),
            "perfil": np.int64(4),
            "datasets": ["parcelas_usina", {"montantes_medios": {"nao_validados": np.True_}}],
        }
    )
    usina, medios = job.tasks
    assert (job.output, job.perfil) == (Path("dados"), 4)
    assert list(map(str, usina.periods)) == ["2021", "2024-01-02"]
    assert usina.lists == {"ativos": (2, 1), "parcelas": (9, 10)}
    assert (medios.lists, medios.options) == ({"contracts": (1, 2)}, {"nao_validados": True})


def test_dataset_that_sets_a_list_inherits_none():
    task = entry("parcelas_usina: {parcelas: 3, periods: 2020, perfil: 8, page_size: 10}")
    assert (task.lists, str(*task.periods)) == ({"parcelas": (3,)}, "2020")
    assert (task.perfil, task.page_size) == (8, 10)


def test_datasets_that_need_no_list_go_without():
    assert entry("modelagens").lists == {"ativos": (7,)}
    assert entry("modelagens: {all: true}").lists == {}
    assert entry("contratos").lists == {}


def test_periods_apply_only_where_taken():
    assert load("datasets: [representados, modelagens]").tasks[1].periods == ()
    assert entry("modelagens").periods == ()
    assert str(*entry("modelagens: {tipo_data: data_apta}").periods) == "2024"


def test_sizes_are_dropped_where_the_service_has_no_use_for_them():
    task = entry("medidas_finais: {page_size: 5, ids_per_request: 5}")
    assert (task.page_size, task.ids_per_request) == (None, None)
    assert entry("modelagens: {ids_per_request: 5}").ids_per_request == 5


def test_snapshots_are_monthly_on_request():
    assert entry("participantes: {snapshots: Monthly}").monthly_snapshots
    assert not entry("participantes").monthly_snapshots


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "PARCELAS_USINA: {relacionamento: concessionário}",
            {"relacionamento": ("CONCESSIONARIO",)},
        ),
        ("modelagens: {Situação: [em andamento, EM_ANDAMENTO]}", {"situacoes": ("EM_ANDAMENTO",)}),
        ("modelagens: {tipos: exclusao}", {"tipos": ("EXCLUSAO",)}),
        ("modelagens: {tipo_ativo: {exactly: USINAS}}", {"tipo_ativo": "USINAS"}),
        ("participantes: {classe: 06, sigla: A&b}", {"classe": ("6",), "sigla": "A&b"}),
    ],
)
def test_option_is_read_as_meant(text, options):
    assert entry(text).options == options


def test_anchors_share_settings():
    job = load(
        "datasets:\n- parcelas_usina: &a {ativos: 1, periods: 2020}\n"
        "- parcelas_usina: {<<: *a, ativos: 2}"
    )
    assert [task.lists["ativos"] for task in job.tasks] == [(1,), (2,)]
    assert job.tasks[0].periods == job.tasks[1].periods


def test_portfolio_with_every_list_at_the_top_loads():
    job = load(
        "periods: 2024\nagentes: {from: representados}\nperfis: {from: perfis}\n"
        "ativos: {from: ativos}\nparcelas: {from: parcelas_ativo}\ncontracts: {from: contratos}\n"
        "pontos: {from: pontos_medicao}\nmedidores: {from: pontos_medicao}\n"
        "datasets: [representados, participantes, perfis, ativos, parcelas_ativo, parcelas_usina,\n"
        "  contratos, montantes_mensais, pontos_medicao, medidas_finais, medidas_cinco_minutos]"
    )
    tasks = {task.dataset.name: task for task in job.tasks}
    assert tasks["parcelas_ativo"].lists == {
        "ativos": Discovered("ativos"),
        "perfis": Discovered("perfis"),
    }
    assert {name for name, task in tasks.items() if task.monthly_snapshots} == {"perfis", "ativos"}


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ("", 1, "not a job"),
        (BASE, 1, "no `datasets`"),
        (BASE + "datasets: []", 3, "datasets is empty"),
        (BASE + "datasets: [montantes_mensal]", 3, "did you mean montantes_mensais?"),
        ("period: 2024\ndatasets: [pld_horario]", 1, "did you mean periods?"),
        ("datasets: [pld_horario]", 1, "needs periods"),
        (BASE + "datasets: [topologias]", 3, "needs ids: add ativos"),
        (PLD + "periodos: 2023", 3, "periods is repeated (first at job.yaml:1)"),
        (PLD + "contracts: []", 3, "contracts is empty"),
        (PLD + "contracts:\n\n\nperfil: 1", 3, "contracts is empty"),
        (PLD + "contracts:\n- 1\n- 12a", 5, "'12a' is not a valid contract"),
        (PLD + "contracts: 1001, 1002", 3, "list several as"),
        (PLD + "pontos: pontos.xlsx", 3, "write {file: PATH}"),
        (PLD + "contracts: {file: a, from: b}", 3, "either"),
        (PLD + "environment: prod", 3, "use production, pilot or sandbox"),
        (PLD + "rate: {request: 5}", 3, "did you mean requests?"),
        (PLD + "rate: 600", 3, "`key: value` pairs"),
        (PLD + "rate: {requests: 0}", 3, "whole number from 1"),
        (PLD + "rate: {seconds: .inf}", 3, "number of seconds"),
        (PLD + "timeout: 1e999", 3, "number of seconds"),
        (PLD + "timeout: 0", 3, "above 0"),
        (PLD + "retry: {first_wait: -1}", 3, "from 0"),
        (PLD + "page_size: 5", 3, "a dataset's own setting"),
        (PLD + "output: !!python/name:os.system x", 3, "tags are not read"),
        (PLD + "---\n" + PLD, 4, "one job"),
        (PLD + "contracts: [1, 2\nperfil: 1", 3, "[ is not closed"),
        (PLD + "retry:\n  attempts: 1\n\tmax_wait: 1", 5, "not tabs"),
        (PLD + "output: a\x1b[31m", 3, "control character"),
        (BASE + "datasets:\n- montantes_mensais: {ativos: 1}", 4, "cannot be asked by ativos"),
        (BASE + "datasets:\n- montantes_mensais: {all: true}", 4, "cannot be asked for everything"),
        (BASE + "datasets:\n- modelagens: {all: true, ativos: 1}", 4, "keep one"),
        (BASE + "datasets:\n- modelagens:\n  ativos: 1", 5, "indent its settings"),
        (BASE + "datasets:\n- contratos: {papel: comprado}", 4, "did you mean COMPRADOR?"),
        (BASE + "datasets:\n- contratos: {papel: outro}", 4, "use COMPRADOR or VENDEDOR"),
        (BASE + "datasets:\n- modelagens: {situacao: FINALIZADA}", 4, "did you mean FINALIZADAS?"),
        (BASE + "datasets:\n- participantes: {sigla: ' '}", 4, "sigla has no value"),
        (BASE + 'datasets:\n- participantes: {sigla: "a\\x01"}', 4, "XML cannot carry"),
        (PLD + "contracts: {from: contratos}", 3, "not a dataset of this job"),
        (PLD + "contracts: {from: pld_horario}", 3, "pld_horario finds no contracts"),
        (BASE + "datasets:\n- topologias: {ativos: {from: topologias}}", 4, "cannot feed itself"),
        (
            BASE + "datasets:\n- topologias: {ativos: {from: parcelas_usina}}\n"
            "- parcelas_usina: {ativos: {from: topologias}}",
            4,
            "topologias -> parcelas_usina -> topologias",
        ),
    ],
)
def test_mistake_is_reported_once_with_line_and_remedy(text, line, said):
    (problem,) = problems(text)
    assert problem.startswith(f"job.yaml:{line}: ")
    assert said in problem


def test_all_mistakes_come_at_once_in_the_order_of_the_file():
    found = problems(
        "timeout: x\nperiods: 2024..2023\ncontracts: [a]\n"
        "datasets:\n- nada\n- montantes_mensais\nx: 1"
    )
    assert [problem.split(":")[1] for problem in found] == ["1", "2", "3", "5", "7"]


@pytest.mark.parametrize(
    "text",
    [
        PLD + "password: hunter2",
        PLD + "CCEE_PASSWORD: [hunter2]",
        PLD + "whatever: {hunter2: 1, hunter2: 2}",
        PLD + "password:hunter2\nperfil: 1",
        PLD + 'password: "hunter2',
        PLD + "password: *hunter2",
        PLD + "password: !hunter2",
        PLD + "rate: {senha:hunter2}",
        PLD + "environment: https://ana:hunter2@127.0.0.1",
        BASE + "datasets:\n- senha: hunter2\n- pld_horario: {x: hunter2}\n- token=hunter2",
        "CCEE_USERNAME=ana\nCCEE_PASSWORD=hunter2\n",
    ],
)
def test_secret_is_never_echoed(text):
    assert "hunter2" not in str(problems(text))


def test_credential_is_sent_to_env():
    assert ".env" in problems(PLD + "Senha: x")[0]


def test_error_cannot_steer_a_terminal():
    assert "\x1b" not in "".join(problems(PLD + '"\\e[2J": 1\ncontracts: "\\e[2J"'))


def alias_bomb():
    levels = (f"k{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(9))
    return "k0: &a0 [x]\n" + "\n".join(levels)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("#" * 2**20 + "\n", "limit of 1 MiB"),
        ("a: " + "[" * 100_000, "nested more than 20"),
        (alias_bomb(), "aliases expanded"),
        ("a: &a 1\nb: [" + "*a, " * 201 + "]", "more than 200 YAML aliases"),
        ("a: &a [*a]", "anchor"),
        (
            PLD + "contracts: [" + "x1, " * 5 + "".join(f"x{n}, " for n in range(500)) + "]",
            "stopped",
        ),
    ],
    ids=["size", "nesting", "expansion", "aliases", "recursion", "problems"],
)
def test_file_past_a_limit_is_refused(text, said):
    assert said in problems(text)[-1]


def test_mapping_that_holds_itself_is_refused():
    job = {}
    job["datasets"] = job
    with pytest.raises(JobError, match="nested"):
        load_job(job)


def test_missing_file_suggests_its_neighbour():
    load(PLD)
    with pytest.raises(JobError, match=r"job\.yml: no such file: did you mean job\.yaml"):
        load_job("job.yml")


WORDS = st.sampled_from([*KEYS, "from", "to", "modelagens", "contratos", "tipos", "all", "exactly"])
VALUES = st.recursive(
    WORDS | st.none() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


@settings(deadline=None, database=None)
@given(st.dictionaries(WORDS, VALUES, max_size=4))
@pytest.mark.slow
def test_any_mapping_gives_a_job_or_worded_problems(extra):
    try:
        assert load_job({"periods": 2024, "datasets": "pld_horario", **extra}).tasks
    except JobError as error:
        assert error.problems
        assert all(problem.startswith("job") for problem in error.problems)


def test_loading_imports_no_heavy_library():
    code = (
        "import sys, harvester.job.loader, harvester.settings.certificate, harvester.job.schema;"
        "print({'pyarrow', 'aiohttp', 'openpyxl', 'cryptography'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
