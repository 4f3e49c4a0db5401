import json
from collections import Counter
from datetime import date
from importlib.resources import files
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from harvester.catalog import DATASETS
from harvester.job.loader import load_job
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts


@pytest.mark.slow
def test_years_with_clock_changes_equal_the_truth_in_every_reader(desk):
    contracts = [610001, 610002, 1024568]
    assert desk.run(desk.job(contracts=contracts, periods="2018-10..2019-12")).complete

    assert_holds_truth(desk, contracts, date(2018, 10, 1), date(2020, 1, 1))
    folder = desk.output / HOURLY
    glob = f"'{folder}/**/*.parquet'"
    counts = f"SELECT ano, mes, count(*) FROM {glob} WHERE contrato_id = 610001 GROUP BY ALL"
    hours = duckdb.sql(counts).fetchall()
    assert {(2018, 11, 719), (2019, 2, 673), (2019, 3, 744)} <= set(hours)

    columns = ["contrato_id", "periodo_referencia_inicio", "quantidade_valor"]
    readers = {
        "pandas": pd.read_parquet(folder)[columns].itertuples(index=False),
        "polars": pl.read_parquet(folder).select(columns).rows(),
        "duckdb": pl.from_arrow(
            duckdb.sql(f"SELECT {', '.join(columns)} FROM {glob}").to_arrow_table()
        ).rows(),
    }
    for reader, rows in readers.items():
        read = sorted((id, int(time.timestamp()), value) for id, time, value in rows)
        assert read == held_amounts(desk), reader


def test_files_are_zstd_and_sorted_by_id_and_time(desk):
    desk.run(desk.job({HOURLY: {"ids_per_request": 1}}, contracts=[30, 10, 20], periods="2021-03"))

    (path,) = (desk.output / HOURLY).rglob("*.parquet")
    assert path.parent.as_posix().endswith("ano=2021/mes=3")
    file = pq.ParquetFile(path)
    assert file.metadata.row_group(0).column(0).compression == "ZSTD"
    keys = [(row["contrato_id"], row["intervalo_inicio"]) for row in file.read().to_pylist()]
    assert keys == sorted(keys)


def test_a_job_already_held_sends_nothing_and_rewrites_nothing(desk):
    job = desk.job(HOURLY, "montantes_medios", "participantes", contracts=[1], periods="2021-03")
    desk.run(job)
    written = {path: path.stat().st_mtime_ns for path in desk.output.rglob("*.parquet")}

    result = desk.run(job)

    assert (result.complete, result.requests, desk.sandbox.requests) == (True, 0, [])
    assert {path: path.stat().st_mtime_ns for path in written} == written


def test_run_prints_one_json_object_and_logs_json_lines(desk):
    done = desk.command("run", desk.write(desk.march([1])), "--json")

    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["complete"], summary["failures"]) == (0, True, [])
    assert (summary["requests"], summary["rows"], summary["synthetic"]) == (2, 744, True)
    events = [json.loads(line)["event"] for line in done.stderr.splitlines()]
    assert (events[0], events[-1]) == ("run_started", "run_finished")


def test_sandbox_output_says_that_it_is_synthetic(desk):
    done = desk.command("run", desk.write(desk.march([1])))

    assert "Synthetic data" in done.stdout
    assert "Synthetic data" in (desk.output / "_SYNTHETIC_DATA.txt").read_text()
    (file,) = desk.output.rglob("*.parquet")
    assert b"Synthetic data" in pq.read_metadata(file).metadata[b"ccee-harvester.notice"]


def test_one_bad_job_keeps_all_the_jobs_from_being_sent(desk):
    bad = desk.write(desk.job(contracts=[1], periods="2024-02-30"), "bad.yaml")

    done = desk.command("run", desk.write(desk.march([1])), bad)

    assert (done.exit_code, desk.sandbox.requests) == (2, [])
    assert "bad.yaml:" in done.stderr
    assert not desk.output.exists()


def test_several_jobs_make_one_summary_and_share_what_is_held(desk):
    first, second = desk.write(desk.march([1]), "a.yaml"), desk.write(desk.march([1, 2]), "b.yaml")

    summary = json.loads(desk.command("run", first, second, "--json").stdout)

    assert (summary["requests"], summary["rows"]) == (4, 2 * 744)


def test_a_dataset_listed_twice_asks_for_the_overlap_once(desk):
    desk.run(desk.job(HOURLY, {HOURLY: {"contracts": [2, 3]}}, contracts=[1, 2], periods="2021-03"))

    assert sum(request.rows for request in desk.sandbox.requests) == 3 * 744
    assert_holds_truth(desk, [1, 2, 3], *MARCH)


def test_unvalidated_amounts_stand_beside_the_validated(desk):
    both = HOURLY, {HOURLY: {"nao_validados": True}}
    desk.run(desk.job(*both, contracts=[1], periods="2021-03"))
    desk.run(desk.march([1]), refresh=True)

    assert Counter(row["nao_validados"] for row in desk.rows()) == {False: 744, True: 744}


def test_the_built_in_sandbox_needs_no_settings(desk, monkeypatch):
    for name in desk.sandbox.settings():
        monkeypatch.delenv(name)

    assert desk.run(desk.march([1], environment="sandbox")).complete
    assert desk.sandbox.requests == []
    assert_holds_truth(desk, [1], *MARCH)


def test_a_pem_certificate_works_like_a_pfx(desk, monkeypatch):
    monkeypatch.setenv("CCEE_CERTIFICATE", str(desk.sandbox.certificates.pem_chain))
    monkeypatch.setenv("CCEE_CERTIFICATE_KEY", str(desk.sandbox.certificates.pem_key))
    monkeypatch.delenv("CCEE_CERTIFICATE_PASSWORD")

    assert desk.run(desk.march([1])).rows == 744


@pytest.mark.slow
def test_demo_fills_every_dataset_through_a_few_faults_whatever_the_settings(desk):
    done = desk.command("demo")

    assert (done.exit_code, desk.sandbox.requests) == (0, []), done.output
    assert all(desk.table(name).num_rows for name in DATASETS)
    (log,) = (file.read_text("utf-8") for file in desk.folder.rglob("*.jsonl"))
    assert '"code":"3002"' in log
    assert '"code":"4001"' in log
    assert desk.command("verify").exit_code == 0
    assert (done.stderr, "Warning" in done.stdout) == ("", False)
    suggested = [line.split()[1:] for line in done.stdout.splitlines()[-3:]]
    assert [desk.command(*each).exit_code for each in suggested] == [0, 0, 0]


def test_a_quiet_run_prints_its_summary_and_no_log(desk):
    job = desk.write(desk.march([1]))

    quiet, usual = desk.command("run", job, "--quiet"), desk.command("run", job, "--refresh")

    assert (quiet.exit_code, quiet.stderr, "Complete" in quiet.stdout) == (0, "", True)
    assert '"event":' in usual.stderr


def test_the_example_jobs_load_and_the_demo_is_the_bundled_one():
    jobs = Path(__file__).parents[2] / "jobs"

    assert all(load_job(path).tasks for path in jobs.glob("*.yaml"))
    assert (jobs / "demo.yaml").read_bytes() == (files("harvester.cli") / "demo.yaml").read_bytes()


@pytest.mark.parametrize("name", [pytest.param("historical", marks=pytest.mark.slow), "one_off"])
def test_an_example_job_fills_each_of_its_datasets(desk, name):
    done = desk.command("run", Path(__file__).parents[2] / "jobs" / f"{name}.yaml", "--json")

    assert done.exit_code == 0
    assert all(dataset["rows"] for dataset in json.loads(done.stdout)["datasets"])
