"""The output's rules, each on the kinds of row that the state machine does not draw."""

import json
import random
import shutil
from datetime import date, datetime
from pathlib import PureWindowsPath

import duckdb
import pandas
import polars
import pyarrow.parquet as pq
import pytest

import harvester
from harvester import sqlite_files
from harvester.engine.stop import Stop
from harvester.timeline import ZONE
from tests.store.world import element, page, time_of
from tests.support.desk import HOURLY, MONTHLY
from tests.support.truth import assert_holds_truth, held_amounts

YEAR = date(2021, 1, 1), date(2022, 1, 1)


def year(desk, contracts=(1, 2), **keys):
    return desk.job(MONTHLY, contracts=list(contracts), periods="2021", **keys)


def kinds(desk):
    return sorted(change["kind"] for change in json.loads(desk.command("changes", "--json").stdout))


def serve(desk, action, path, records_for):
    def script(request):
        records = records_for(request)
        return page(action, path, records, request.transaction_id) if records else "3001"

    desk.behaviour.script = script


def vigencia(path, first, last=None):
    edges = zip(("inicio", "fim"), filter(None, (first, last)), strict=False)
    return element(path, "".join(element(name, time_of(year * 12)) for name, year in edges))


# Only CCEE takes a row away.


def serve_contract(desk, years_for):
    def contract(request):
        years = [y for y in years_for(request) if request.start.year <= y < request.end.year]
        parts = (element("vigenciaContrato", vigencia("periodoVigencia", y, y + 1)) for y in years)
        record = element("id", 7) + element("vigencias", "".join(parts))
        return [record] if years and request.filters.get("papel") == ("VENDEDOR",) else []

    serve(desk, "listarContrato", "contratos/contrato", contract)


def vigencias(desk):
    (row,) = desk.rows("contratos")
    years = [each["periodo_vigencia_inicio"].year for each in row["vigencias"]]
    assert (row["vigencia_inicio"].year, row["vigencia_fim"].year) == (years[0], years[-1] + 1)
    return years


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.slow
def test_a_contract_keeps_the_vigencias_of_every_period_and_profile(desk, order):
    serve_contract(desk, lambda r: [2019, 2020, 2022] if r.profile == 71001 else [2021])
    asked = [("2019..2020", 71001), ("2019..2022", 72001), ("2022", 71001)][::order]

    for periods, profile in asked * 2:
        assert desk.run(
            desk.job("contratos", periods=periods, perfil=profile), refresh=True
        ).complete

    assert (vigencias(desk), kinds(desk)) == ([2019, 2020, 2021, 2022], [])
    before = desk.table("contratos")
    shutil.rmtree(desk.output / "contratos")
    desk.command("rebuild")
    assert desk.table("contratos") == before


@pytest.mark.parametrize("journal_lost", [False, True])
def test_a_vigencia_that_ccee_drops_goes_and_is_a_change(desk, journal_lost):
    years = [2019, 2020, 2021]
    serve_contract(desk, lambda request: years)
    desk.run(desk.job("contratos", periods="2019..2021"))
    if journal_lost:
        shutil.rmtree(desk.output / "_harvester")
    years.remove(2021)

    desk.run(desk.job("contratos", periods="2021"), refresh=True)

    assert (vigencias(desk), kinds(desk)) == ([2019, 2020], ["changed"])


@pytest.mark.parametrize("order", [1, -1])
def test_a_contract_keeps_the_vigencias_that_two_outputs_found(desk, order):
    serve_contract(desk, lambda request: [2019, 2022])
    jobs = {"other": "2019", desk.output: "2022"}
    for output, periods in jobs.items():
        desk.run(desk.job("contratos", periods=periods), output=desk.folder / output)

    for output, periods in list(jobs.items())[::order] * 2:
        desk.run(
            desk.job("contratos", periods=periods), output=desk.folder / output, publish="lake"
        )

    assert vigencias(desk) == [2019, 2022]
    assert pq.read_table("lake/contratos") == desk.table("contratos")


@pytest.mark.parametrize("order", [1, -1])
def test_a_contract_is_one_row_again_once_its_second_record_goes(desk, order):
    desk.behaviour.contratos_vigencia, desk.behaviour.contratos_vigencias = (
        "periodoVigencia",
        "asked",
    )
    later = {"vigencias/vigenciaContrato/periodoVigencia/fim": "2025-07-01T00:00:00-03:00"}
    desk.market.add("contratos", 610007, changes=later)
    jobs = [desk.job("contratos", perfis=[71001], periods=year) for year in ("2019", "2023")]
    desk.run(jobs)
    assert len(harvester.read("contratos", desk.output, contracts=610007)) == 2
    desk.market.restore()

    desk.run(jobs[::order], refresh=True)

    (row,) = harvester.read("contratos", desk.output, contracts=610007).to_pylist()
    assert [each["periodo_vigencia_fim"].year for each in row["vigencias"]] == [2020, 2024]


@pytest.mark.parametrize("seed", range(3))
def test_a_contract_split_over_three_periods_rejoins_after_one_refresh(desk, seed):
    draw, years, doubled = random.Random(seed), [2019, 2021, 2023], {2019, 2021, 2023}

    def contract(request):
        year = request.start.year
        ends = [year + 1, *[year + 2] * (year in doubled)]
        parts = (
            element("vigenciaContrato", vigencia("periodoVigencia", year, end)) for end in ends
        )
        records = [element("id", 7) + element("vigencias", part) for part in parts]
        return records if request.filters.get("papel") == ("VENDEDOR",) else []

    serve(desk, "listarContrato", "contratos/contrato", contract)
    desk.run([desk.job("contratos", periods=year) for year in draw.sample(years, 3)])
    assert len(desk.rows("contratos")) == 2
    doubled.clear()

    desk.run([desk.job("contratos", periods=year) for year in draw.sample(years, 3)], refresh=True)

    assert vigencias(desk) == years


def test_a_contract_is_withdrawn_after_ccee_begins_to_demand_its_type(desk):
    typed, others, demands = {7, 8}, {9}, []

    def script(request):
        has_type = any("tipo" in name for name in request.filters)
        if demands and not has_type:
            return "3006"
        ids = sorted(typed | (set() if has_type else others))
        if request.filters.get("papel") != ("VENDEDOR",):
            return "3001"
        records = [element("id", id) for id in ids]
        return page("listarContrato", "contratos/contrato", records, request.transaction_id)

    desk.behaviour.script = script
    desk.run([desk.job("contratos", periods=year) for year in (2020, 2021)])
    demands.append(True)
    assert desk.run(desk.job("contratos", periods=2021), refresh=True).complete
    typed.remove(8)

    assert desk.run(desk.job("contratos", periods=2021), refresh=True).complete

    assert [row["contrato_id"] for row in desk.rows("contratos")] == [7, 9]


def serve_twins(desk, values):
    def records(request):
        same_key = element("contrato/id", 1) + vigencia("periodoVigencia", 2021)
        return [same_key + element("quantidade/valor", value) for value in values[request.profile]]

    serve(desk, "listarMontanteEnergia", "montantes/montanteEnergia", records)


@pytest.mark.parametrize(
    ("answers", "held", "changes"),
    [
        ([(71001, [1, 2]), (72001, [1])], [1, 2], []),
        ([(72001, [2]), (71001, [1, 2]), (72001, [2])], [1, 2], []),
        ([(71001, [1, 2]), (72001, [2]), (71001, [])], [2], ["withdrawn"]),
        ([(71001, [1, 2]), (72001, [1, 3])], [1, 3], ["changed"]),
        ([(72001, [2]), (71001, [1, 2]), (72001, [3])], [1, 3], ["changed"]),
        ([(71001, [1]), (71001, [1, 2]), (71001, [2])], [2], ["added", "withdrawn"]),
    ],
)
def test_records_that_share_a_key_are_each_held_by_their_own_queries(desk, answers, held, changes):
    values = {}
    serve_twins(desk, values)
    for profile, values[profile] in answers:
        job = desk.job("montantes_medios", contracts=[1], periods="2021", perfil=profile)
        desk.run(job, refresh=True)

    before = desk.table("montantes_medios")
    assert (sorted(before["quantidade_valor"].to_pylist()), kinds(desk)) == (held, changes)
    shutil.rmtree(desk.output / "montantes_medios")
    assert desk.command("rebuild").exit_code == desk.command("verify").exit_code == 0
    assert desk.table("montantes_medios") == before


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("name", "column", "ids"),
    [
        ("codigos_mae", "codigo_mae", ["MAE1", "MAE2"]),
        ("cnpjs", "cnpj", ["00000000000191", "11222333000181"]),
        ("perfis", "perfil_id", [5, 6]),
    ],
)
def test_a_row_that_several_ids_return_is_found_by_each(desk, order, name, column, ids):
    record = element("codigo", 123) + vigencia("vigencia", 2019)
    serve(desk, "listarParcelaAtivo", "parcelasAtivo/parcelaAtivo", lambda request: [record])

    for id in ids[::order]:
        desk.run(desk.job("parcelas_ativo", periods="2021-03-01", **{name: [id]}), publish="lake")

    assert ([row[column] for row in desk.rows("parcelas_ativo")], kinds(desk)) == (ids[:1], [])
    for root in (desk.output, "lake"):
        assert [len(harvester.read("parcelas_ativo", root, **{name: id})) for id in ids] == [1, 1]


# A contradiction is followed up.


def test_a_row_goes_from_every_list_and_period_that_returned_it(desk):
    desk.run(desk.job("parcelas_usina", ativos=[3103], periods="2020..2021"))
    desk.market.withdraw("parcelas_usina")

    desk.run(desk.job("parcelas_usina", parcelas=[41031], periods="2023"))

    assert (desk.rows("parcelas_usina"), desk.asked()) == ([], {3103, 41031})


def test_a_rolling_feed_lets_go_of_a_corrected_and_of_an_undated_row(desk, on_day):
    feed = desk.job("parcelas_usina", "topologias", ativos=[3103], periods="last 4 months..today")
    for day in ((2021, 5, 31), (2021, 6, 1)):
        on_day(*day)
        desk.run(feed)
    desk.market.restate("parcelas_usina", 3103, changes={"vigencia/inicio": time_of(2016 * 12)})
    desk.market.withdraw("topologias", 3103)
    on_day(2021, 6, 2)

    assert desk.run(feed).complete

    assert [row["vigencia_inicio"].year for row in desk.rows("parcelas_usina")] == [2016]
    assert desk.rows("topologias") == []


def test_a_corrected_row_waits_while_its_follow_up_fails(desk):
    old, new = (desk.job("parcelas_usina", ativos=[3103], periods=y) for y in ("2020", "2023"))
    desk.run(old)
    desk.market.restate("parcelas_usina", 3103, changes={"vigencia/inicio": time_of(2016 * 12)})
    desk.behaviour.script = lambda request: "4001" if request.start.year == 2020 else None

    assert "unconfirmed" in {failure.code for failure in desk.run(new).failures}
    assert [row["vigencia_inicio"].year for row in desk.rows("parcelas_usina")] == [2010]

    desk.behaviour.script = None
    assert desk.run(new).complete
    assert [row["vigencia_inicio"].year for row in desk.rows("parcelas_usina")] == [2016]
    assert json.loads(desk.command("status", "--json").stdout)["failures"] == []


def test_a_row_that_also_came_unasked_goes_with_its_own_period(desk):
    desk.behaviour.unasked_years = True
    for period in ("2019", "2020"):
        desk.run(desk.job(MONTHLY, contracts=[1], periods=period))
    desk.market.withdraw(MONTHLY, 1, date(2019, 3, 1))

    desk.run(desk.job(MONTHLY, contracts=[1], periods="2019"), refresh=True)

    assert_holds_truth(desk, [1], date(2018, 1, 1), date(2021, 1, 1), MONTHLY)


def test_a_row_with_no_readable_time_is_stored_once(desk):
    unreadable = {"periodoReferencia/inicio": "N/D"}
    desk.market.restate(MONTHLY, 1, date(2021, 4, 1), changes=unreadable)

    for periods in ("2020..2021", "2021"):
        desk.run(desk.job(MONTHLY, contracts=[1], periods=periods), refresh=True)

    assert (len(desk.rows(MONTHLY)), kinds(desk)) == (24, [])
    assert len(harvester.read(MONTHLY, periods="2021")) == 12


# Doubt before deleting.


def test_no_data_for_everything_keeps_the_rows_until_it_is_accepted(desk):
    job = desk.write(year(desk))
    desk.command("run", job, "--publish", "lake")
    desk.market.withdraw(MONTHLY)

    for options in (["--refresh"], []):
        done = desk.command("run", job, "--publish", "lake", *options)
        assert done.exit_code == 1
        assert all(
            s in done.stdout for s in ("[1, 2; 2021;", "24 of the 24", "--accept-withdrawals")
        )
        assert len(desk.rows(MONTHLY)) == len(pq.read_table(f"lake/{MONTHLY}")) == 24

    assert desk.command("run", job, "--publish", "lake", "--accept-withdrawals").exit_code == 0
    assert len(desk.rows(MONTHLY)) == len(pq.read_table(f"lake/{MONTHLY}")) == 0


def test_an_emptied_id_is_asked_for_once_more_on_a_later_day(desk, on_day):
    on_day(2023, 1, 1)
    desk.run(year(desk))
    desk.market.withdraw(MONTHLY, 2)
    assert desk.run(year(desk), refresh=True).restatements == 12
    assert desk.run(year(desk)).requests == 0
    desk.market.restore()

    on_day(2023, 1, 2)
    desk.run(year(desk))

    assert desk.asked() == {2}
    assert_holds_truth(desk, [1, 2], *YEAR, MONTHLY)
    on_day(2023, 1, 3)
    assert desk.run(year(desk)).requests == 0


def test_a_row_left_out_on_the_day_that_it_settles_comes_back(desk, on_day):
    on_day(2022, 3, 31)
    desk.run(year(desk))
    desk.market.withdraw(MONTHLY, 2, date(2021, 12, 1))
    on_day(2022, 4, 1)
    assert desk.run(year(desk)).restatements == 1
    desk.market.restore()

    on_day(2022, 4, 2)
    desk.run(year(desk))

    assert desk.asked() == {2}
    assert_holds_truth(desk, [1, 2], *YEAR, MONTHLY)
    on_day(2022, 4, 3)
    assert desk.run(year(desk)).requests == 0


def test_missing_readings_go_without_doubt(desk):
    job = desk.job("medidas_faltantes", medidores=["M1P"], periods="2021-03")
    hours = [f"2021-03-{day:02}T05:00:00-03:00" for day in range(1, 31)]
    serve(
        desk, "listarMedida", "medidas/medida", lambda _: [element("periodo/fim", h) for h in hours]
    )
    assert desk.run(job).rows == 30
    hours.clear()

    result = desk.run(job, refresh=True)

    assert (result.complete, result.requests, desk.rows("medidas_faltantes")) == (True, 1, [])


# Lost is not empty.


def test_lost_rows_are_named_by_every_command_until_they_are_fetched_again(desk):
    first = desk.write(year(desk, [1]))
    desk.command("run", first)
    desk.command("prune", "--all")
    desk.run(year(desk, [2]))
    shutil.rmtree(desk.output / MONTHLY)

    for _ in range(2):
        for command in (["verify"], ["status"], ["plan", first]):
            assert "has lost 12 rows [1; 2021; profile 71001]" in desk.command(*command).stdout
        with pytest.raises(harvester.OutputError, match="has lost 12 rows"):
            harvester.read(MONTHLY)
        assert desk.command("rebuild").exit_code == 1
    assert len(harvester.read(MONTHLY, contracts=2)) == 12
    assert "has lost" in desk.run(year(desk, [2])).warnings[0]

    assert desk.command("run", first).exit_code == desk.command("verify").exit_code == 0
    assert_holds_truth(desk, [1, 2], *YEAR, MONTHLY)
    assert kinds(desk) == []


@pytest.mark.parametrize("harm", [lambda file: file.unlink(), lambda file: file.write_bytes(b"x")])
def test_plan_sees_the_ids_of_a_parent_whose_file_will_be_restored(desk, harm):
    desk.run(desk.job("contratos", periods="2021"))
    job = desk.write(desk.job("contratos", HOURLY, contracts={"from": "contratos"}, periods="2021"))
    before = json.loads(desk.command("plan", job, "--json").stdout)["requests"]

    harm(desk.output / "contratos" / "part-0.parquet")

    assert json.loads(desk.command("plan", job, "--json").stdout)["requests"] == before > 0


# What is owed is remembered.


def test_a_refresh_is_owed_by_datasets_and_outputs_that_it_had_not_reached(desk):
    here = desk.job("contratos", MONTHLY, contracts={"from": "contratos"}, periods="2021")
    elsewhere, unrelated = year(desk, [1], output="elsewhere"), year(desk, [2])
    desk.run([here, elsewhere, unrelated])
    stop = Stop()
    desk.behaviour.script = lambda request: stop.request()
    assert desk.run([here, elsewhere], stop, refresh=True).interrupted
    desk.behaviour.script = None

    assert desk.run([here, elsewhere, unrelated]).complete

    assert {1, 610003} <= desk.asked() and 2 not in desk.asked()
    assert desk.run([here, elsewhere]).requests == 0


# Trouble stays where it is.


def test_a_partition_that_cannot_be_written_blocks_no_other(desk):
    obstacle = desk.output / MONTHLY / "ano=2020" / "part-0.parquet"
    obstacle.mkdir(parents=True)
    job = desk.job(MONTHLY, contracts=[1], periods="2020..2021")

    for _ in range(2):
        assert "ano=2020" in desk.run(job).failures[0].message
        assert desk.run(desk.job("pld_semanal", periods="2021-03")).complete
    assert len(held_amounts(desk, MONTHLY)) == 12

    obstacle.rmdir()
    assert (desk.run(job).complete, desk.sandbox.requests) == (True, [])
    assert len(held_amounts(desk, MONTHLY)) == 24


# Changes are neither missed nor invented.


def test_weeks_at_the_edge_of_a_rolling_period_are_no_restatement(desk, on_day):
    for day in range(1, 9):
        on_day(2021, 6, day)
        assert desk.run(desk.job("pld_semanal", periods="last month..today")).restatements == 0


def test_readings_of_hours_that_were_still_to_come_are_no_restatement(desk, on_day):
    point = desk.market.pontos[0]
    job = desk.job("medidas_finais", pontos=[point], periods="2021-06")
    desk.market.withdraw("medidas_finais", point, datetime(2021, 6, 1, 5, tzinfo=ZONE))
    desk.market.withdraw(
        "medidas_finais", point, datetime(2021, 6, 2, 12, tzinfo=ZONE), date(2021, 7, 1)
    )
    on_day(2021, 6, 2)
    desk.run(job)
    desk.market.restore()

    on_day(2021, 6, 3)

    assert desk.run(job).restatements == 1


# Readers and folders.


@pytest.mark.parametrize("dataset", [MONTHLY, HOURLY, "montantes_medios"])
def test_a_dataset_with_no_rows_reads_as_an_empty_table(desk, dataset):
    assert desk.run(desk.job(dataset, contracts=[90_000_001], periods="2021-03")).complete

    folder = desk.output / dataset
    frames = pandas.read_parquet(folder), polars.scan_parquet(folder).collect()
    for rows in (*frames, duckdb.sql(f"FROM '{folder}/**/*.parquet'").df()):
        assert (len(rows), "contrato_id" in rows.columns) == (0, True)
    assert len(pq.read_table(folder)) == 0
    assert [pq.ParquetFile(file).num_row_groups for file in folder.rglob("*.parquet")] == [1]


@pytest.mark.parametrize(
    "name",
    [
        "~dados",
        "a#b%20c",
        "~/out",
        *(pytest.param(n, marks=pytest.mark.posix) for n in ("a#b?c", "2021:03")),
    ],
)
def test_an_output_may_have_any_name(desk, monkeypatch, name):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(desk.folder / "home"))

    for command in (["run", desk.write(year(desk))], ["verify"], ["rebuild"], ["status"]):
        assert desk.command(*command, f"--output={name}").exit_code == 0

    assert len(harvester.read(MONTHLY, name)) == 24
    assert (desk.folder / name.replace("~/", "home/") / MONTHLY).is_dir()


def test_a_unc_path_is_a_share_and_names_no_host_to_sqlite():
    share, local = PureWindowsPath(r"\\server\dados\a b"), PureWindowsPath(r"C:\dados")

    assert sqlite_files.uri_of(share) == "file:////server/dados/a%20b"
    assert sqlite_files.uri_of(local) == "file:///C:/dados"
    assert sqlite_files.is_on_a_share(share)


@pytest.mark.posix
def test_a_journal_on_a_mounted_share_keeps_no_write_ahead_log(desk, monkeypatch):
    desk.run(year(desk, [1]))
    mounts = desk.folder / "mounts"
    mounts.write_text(
        f"/dev/sda / ext4 rw 0 0\n//server/dados {desk.folder.resolve()} cifs rw 0 0\n"
    )
    monkeypatch.setattr(sqlite_files, "_MOUNTS", mounts)
    seen = set()
    desk.behaviour.script = lambda _: seen.update(desk.output.glob("_harvester/*-wal"))

    assert desk.run(year(desk)).complete

    assert (seen, desk.command("verify").exit_code) == (set(), 0)
    assert_holds_truth(desk, [1, 2], *YEAR, MONTHLY)
