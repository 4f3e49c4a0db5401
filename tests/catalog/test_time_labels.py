"""`intervalo_inicio` and `intervalo_fim`, across clock changes, months and years."""

from collections import Counter
from datetime import date, datetime, timedelta
from itertools import pairwise

import pytest

import harvester
from harvester.sandbox import Market
from tests.catalog.records import assert_rows_are, set_switches

LOAD = {"contracts": 610001, "pontos": Market.pontos[1], "medidores": Market.medidores[1]}
# Each day's first instant, and its hours.
DAYS = {
    "2018-11-03": ("2018-11-03T00:00-03:00", 24),
    "2018-11-04": ("2018-11-04T01:00-02:00", 23),
    "2019-02-16": ("2019-02-16T00:00-02:00", 25),
    "2019-02-17": ("2019-02-17T00:00-03:00", 24),
}
STEPS = {
    "montantes_modularizados": 3600,
    "medidas_finais": 3600,
    "medidas_consolidadas": 3600,
    "pld_horario": 3600,
    "medidas_cinco_minutos": 300,
}


def intervals(rows):
    return sorted(
        {(r["intervalo_inicio"].timestamp(), r["intervalo_fim"].timestamp()) for r in rows}
    )


@pytest.mark.parametrize("day", DAYS)
def test_intervals_tile_a_day_at_a_clock_change_and_readings_add_up(desk, day):
    assert desk.run(desk.job(*STEPS, periods=day, **LOAD)).complete
    first, hours = DAYS[day]
    start = int(datetime.fromisoformat(first).timestamp())
    end = start + hours * 3600
    for dataset, step in STEPS.items():
        held = intervals(desk.rows(dataset))
        # No window may end in the repeated hour, so that day's can bring the next midnight too.
        if hours == 25 and held[-1][0] == end:
            held.pop()
        # A metering day keeps standard time, so two of them make up a summer's day.
        if dataset == "medidas_cinco_minutos":
            held = intervals(harvester.read(dataset, desk.output, periods=day).to_pylist())
        assert held == list(pairwise(range(start, end + 1, step))), dataset

    by_hour = Counter()
    for row in desk.rows("medidas_cinco_minutos"):
        by_hour[row["intervalo_inicio"].timestamp() // 3600] += row["energia_ativa_consumo_valor"]
    hourly = {
        row["intervalo_inicio"].timestamp() // 3600: row["consumo_ativo"]
        for row in desk.rows("medidas_consolidadas")
    }
    assert {hour: float(by_hour[hour]) for hour in hourly} == hourly


@pytest.mark.parametrize(
    ("switches", "hour_label"),
    [
        ({"hour_label": "end"}, "end"),
        ({"hour_label": "end", "readings_chosen_by": "hour"}, "end"),
        ({"hour_label": "end", "hourly_standard_time": True}, "end"),
        ({"hourly_standard_time": True}, "start"),
    ],
)
@pytest.mark.parametrize("periods", ["2018-11-04", "2018-12-31..2019-01-01", "2019-02-16"])
def test_each_hour_has_its_own_reading_however_the_service_labels_it(
    desk, tmp_path, switches, hour_label, periods
):
    def readings(output, **options):
        datasets = ("medidas_finais", "medidas_consolidadas")
        job = desk.job(*({name: options} for name in datasets), periods=periods, **LOAD)
        assert desk.run(job, output=tmp_path / output).complete
        columns = ["intervalo_inicio", "intervalo_fim", "consumo_ativo"]
        return [harvester.read(d, output, periods=periods, columns=columns) for d in datasets]

    expected = readings("usual")
    set_switches(desk, switches)
    assert readings("otherwise", hour_label=hour_label) == expected
    assert len(expected[0]) >= 23


def test_months_with_a_clock_change_have_719_and_673_hours(desk):
    hourly = [dataset for dataset, step in STEPS.items() if step == 3600]
    assert desk.run(desk.job(*hourly, periods=["2018-11", "2019-02"], **LOAD)).complete
    for dataset in hourly:
        rows = [row for row in desk.rows(dataset) if row.get("submercado_id", 1) == 1]
        months = Counter((row["ano"], row["intervalo_inicio"].month) for row in rows)
        assert months == {(2018, 11): 719, (2019, 2): 673}, dataset


def test_the_reading_stamped_midnight_belongs_to_the_day_before(desk):
    dataset = "medidas_cinco_minutos"
    assert desk.run(desk.job(dataset, periods="2019-12-31..2020-01-01", **LOAD)).complete
    rows = desk.rows(dataset)
    assert Counter((row["ano"], row["mes"]) for row in rows) == {(2019, 12): 288, (2020, 1): 288}
    (last,) = (row for row in rows if row["data"].isoformat() == "2020-01-01T00:00:00-03:00")
    assert (last["ano"], last["mes"]) == (2019, 12)
    assert last["intervalo_inicio"].isoformat() == "2019-12-31T23:55:00-03:00"


def test_a_reading_with_both_ends_stated_is_taken_at_its_word(desk):
    changes = {"periodo/inicio": "2021-03-01T04:00:00-03:00"}
    at = datetime.fromisoformat("2021-03-01T05:00:00-03:00")
    desk.market.withdraw("medidas_finais", at=date(2021, 3, 1), until=at)
    desk.market.restate("medidas_finais", at=at, changes=changes)
    assert desk.run(desk.job("medidas_finais", periods="2021-03-01", **LOAD)).complete
    assert intervals(desk.rows("medidas_finais"))[0] == (at.timestamp() - 3600, at.timestamp())


@pytest.mark.parametrize("max_period_days", [None, 45])
def test_no_week_is_lost_or_doubled_between_windows_and_years(desk, max_period_days):
    desk.behaviour.max_period_days = max_period_days
    assert desk.run(desk.job("pld_semanal", periods="2018-10..2020-02")).complete
    assert len(desk.sandbox.requests) > 1
    weeks = desk.market.truth("pld_semanal", None, date(2018, 9, 29), date(2020, 3, 7))
    assert_rows_are(desk.table("pld_semanal"), "pld_semanal", weeks)

    rows = desk.rows("pld_semanal")
    held = intervals(rows)
    assert all(end == start for (_, end), (start, _) in pairwise(held))
    assert Counter((end - start) / 3600 for start, end in held) == {168: 73, 167: 1, 169: 1}
    assert all(row["ano"] == row["intervalo_inicio"].year for row in rows)


def test_weeks_harvested_in_pieces_are_each_held_once(desk):
    for day in ("2019-12-28", "2020-01-03", "2019-12-31..2020-01-04"):
        assert desk.run(desk.job("pld_semanal", periods=day)).complete
    assert desk.run(desk.job("pld_semanal", periods="2020-01-01"), refresh=True).complete
    start = date(2019, 12, 28)
    weeks = desk.market.truth("pld_semanal", None, start, start + timedelta(weeks=2))
    assert_rows_are(desk.table("pld_semanal"), "pld_semanal", weeks)
