"""`verify` on datasets that should agree, and on files that are not ours."""

import json
import random
from datetime import date, datetime, timedelta

import duckdb
import pandas
import polars
import pyarrow.parquet as pq
import pytest

import harvester
from harvester.sandbox import Market
from harvester.timeline import ZONE
from tests.support.desk import HOURLY

FINAL, FINE, MONTHLY = "medidas_finais", "medidas_cinco_minutos", "montantes_mensais"
POINT, OTHER = Market.pontos[:2]
MAIN, BACKUP = f"{POINT}P", f"{POINT}R"
DAY = date(2021, 3, 10)
GENERATED = "energiaAtiva/geracao/valor"


def verdict(desk):
    done = desk.command("verify", "--json")
    found = json.loads(done.stdout)
    assert done.exit_code == bool(found["faults"])
    found["notes"] = [note for note in found["notes"] if " is missing " not in note]
    return found


def readings(desk, medidores=MAIN, periods=str(DAY), pontos=POINT):
    job = desk.job(FINAL, FINE, pontos=pontos, medidores=medidores, periods=periods)
    assert desk.run(job).complete
    return verdict(desk)


def hour(number):
    return datetime(DAY.year, DAY.month, DAY.day, tzinfo=ZONE) + timedelta(hours=number)


def set_profile(desk, hourly, summed):
    """The kWh of each of the day's hours, as each service tells it."""
    for number, (own, total) in enumerate(zip(hourly, summed, strict=True)):
        at, until = hour(number), hour(number + 1)
        desk.market.restate(FINAL, POINT, at, until, changes={"geracaoAtiva": f"{own:.3f}"})
        desk.market.restate(FINE, MAIN, at, until, changes={GENERATED: f"{total / 12:.3f}"})


@pytest.mark.parametrize(("day", "hours"), [(DAY, 24), ("2018-11-04", 23), ("2019-02-16", 25)])
def test_readings_that_add_up_pass_in_silence(desk, day, hours):
    found = readings(desk, [BACKUP, f"{OTHER}P"], str(day), [POINT, OTHER])

    assert (found["faults"], found["notes"], found["compared"]) == ([], [], 2 * hours)


def test_an_adjusted_hour_is_a_note_and_an_hour_that_lacks_a_part_is_left_out(desk):
    desk.market.restate(FINAL, POINT, hour(5), changes={"geracaoAtiva": "7.5"})
    desk.market.withdraw(FINE, MAIN, hour(8.25), hour(12.5))

    found = readings(desk)

    (note,) = found["notes"]
    assert f"{POINT} in 2021-03 differs" in note
    assert "in 1 of 19 hours, most on 2021-03-10 05:00: 7.500 kWh" in note
    assert found["faults"] == []


def test_each_sub_type_meets_its_own_type_of_energy_and_the_main_meter_rules(desk):
    desk.market.add(FINE, MAIN, changes={"tipoEnergia/codigo": "B", GENERATED: "1"})
    desk.market.add(FINAL, POINT, changes={"subTipo": "C", "geracaoAtiva": "2"})
    desk.market.restate(FINE, BACKUP, changes={GENERATED: "3"})

    found = readings(desk, medidores=[MAIN, BACKUP])

    assert (found["faults"], found["notes"], found["compared"]) == ([], [], 24)


def test_types_that_are_named_otherwise_are_matched_by_their_values(desk):
    desk.behaviour.hour_label = "end"
    desk.market.add(FINE, MAIN, changes={"tipoEnergia/codigo": "B", GENERATED: "1"})
    desk.market.restate(FINAL, POINT, changes={"subTipo": "Liquida"})

    assert "hour_label: end" in readings(desk)["faults"][0]


@pytest.mark.parametrize(("scale", "remedy"), [(0.001, "multiply"), (1000, "divide")])
@pytest.mark.parametrize("label", ["start", "end"])
def test_a_thousandfold_is_a_fault_also_beside_a_wrong_label(desk, scale, remedy, label):
    desk.behaviour.readings_scale, desk.behaviour.hour_label = scale, label

    *moved, scaled = readings(desk)["faults"]

    assert f"{remedy} them by 1,000" in scaled
    assert ["hour_label: end" in fault for fault in moved] == [True] * (label == "end")


def test_a_stated_unit_is_no_fault(desk):
    desk.behaviour.readings_scale = 0.001
    desk.market.restate(FINAL, POINT, changes={"unidade/codigo": "MWh"})

    found = readings(desk)

    assert (found["faults"], found["notes"], found["compared"]) == ([], [], 24)


def jittered(values, share, seed):
    rng = random.Random(seed)
    return [value * (1 + rng.uniform(-share, share)) for value in values]


FLAT = [1200] * 24
SOLAR = [0] * 6 + [60, 240, 480, 720, 900, 960, 960, 900, 720, 480, 240, 60] + [0] * 6
RAMP = [12_000 + 12 * number for number in range(24)]
SHIFTS = [120] * 6 + [1200] * 6 + [600] + [1200] * 5 + [120] * 6


def late(values):
    return [values[-1], *values[:-1]]


@pytest.mark.parametrize(
    ("hourly", "summed", "is_moved"),
    [
        (FLAT, FLAT, False),
        ([0] * 24, [0] * 24, False),
        ([0] * 24, SOLAR, False),
        (jittered(FLAT, 0.02, 1), jittered(FLAT, 0.02, 2), False),
        (jittered([1.03 * v for v in SOLAR], 0.01, 3), SOLAR, False),
        (jittered([1.03 * v for v in late(SOLAR)], 0.01, 3), SOLAR, True),
        (late(RAMP), RAMP, True),
        ([0.999 * v for v in RAMP], RAMP, False),
        (late(SHIFTS), SHIFTS, True),
        (late(SHIFTS)[:20] + [5000] * 4, SHIFTS, True),
    ],
)
def test_only_a_shape_that_tells_is_called_moved(desk, hourly, summed, is_moved):
    set_profile(desk, hourly, summed)

    found = readings(desk)

    assert ["hour_label: end" in fault for fault in found["faults"]] == [True] * is_moved
    assert found["compared"] == 24 - is_moved


def test_a_move_that_no_label_explains_does_not_advise_one(desk):
    set_profile(desk, SOLAR, late(SOLAR))

    (fault,) = readings(desk)["faults"]

    assert "an hour later: no `hour_label` mends that" in fault


def held(desk, dataset, output=None):
    columns = ["ponto_id", "intervalo_inicio", "consumo_ativo", "geracao_ativa"]
    return harvester.read(dataset, output or desk.output, columns=columns).to_pylist()


@pytest.mark.parametrize(
    ("dataset", "wrong", "right", "chosen_by", "is_narrower"),
    [
        (FINAL, "start", "end", "label", False),
        (FINAL, "start", "end", "hour", True),
        (FINAL, "end", "start", "label", True),
        ("medidas_consolidadas", "start", "end", "label", True),
    ],
)
@pytest.mark.slow
def test_the_remedy_relabels_all_that_is_held(desk, dataset, wrong, right, chosen_by, is_narrower):
    desk.behaviour.hour_label, desk.behaviour.readings_chosen_by = right, chosen_by
    everything = {"pontos": [POINT, OTHER], "periods": ["2021-02-28..2021-03-01", "2021-03-31"]}
    asked = {"pontos": OTHER, "periods": "2021-03-31"} if is_narrower else everything

    def run(label, keys, **more):
        result = desk.run(desk.job({dataset: {"hour_label": label}}, **keys, **more))
        assert (result.complete, result.restatements, result.warnings) == (True, 0, [])
        return result

    desk.run(desk.job(FINE, medidores=MAIN, periods="2021-03-01"))
    run(right, everything, output="fresh")
    run(wrong, everything)
    misread, (fault,) = held(desk, dataset), verdict(desk)["faults"]
    assert fault.startswith(f"{dataset} [{POINT}; 2021-03]")
    assert f"`hour_label: {right}`" in fault

    assert run(right, asked).datasets[0].holes == []

    assert held(desk, dataset) == held(desk, dataset, "fresh")
    assert (verdict(desk)["faults"], verdict(desk)["notes"]) == ([], [])
    assert desk.command("changes").stdout == "No changes.\n"
    assert run(right, everything).requests == 0

    run(wrong, asked)

    assert held(desk, dataset) == misread
    assert verdict(desk)["faults"] == [fault]


def test_a_job_that_names_no_hour_label_keeps_the_outputs(desk):
    desk.behaviour.hour_label = "end"
    labelled, both = {FINAL: {"hour_label": "end"}}, {"pontos": [POINT, OTHER], "periods": str(DAY)}
    desk.run(desk.job(labelled, output="fresh", **both))
    desk.run(desk.job(labelled, pontos=POINT, periods=str(DAY)))

    assert desk.run(desk.job(FINAL, **both)).complete

    assert (desk.asked(), held(desk, FINAL)) == ({OTHER}, held(desk, FINAL, "fresh"))


def test_two_hour_labels_for_one_dataset_are_refused(desk):
    entries = ({FINAL: {"hour_label": label}} for label in ("start", "end"))

    with pytest.raises(harvester.JobError, match="hour_label is end here and start above"):
        desk.run(desk.job(*entries, pontos=POINT, periods=str(DAY)))


@pytest.mark.parametrize("month", ["2021-02", "2018-11"])
def test_hourly_amounts_add_up_to_the_month_whatever_else_is_held(desk, month):
    unvalidated = {HOURLY: {"nao_validados": True}}
    desk.run(desk.job(HOURLY, unvalidated, MONTHLY, contracts=1, periods=month))
    desk.run(desk.job(HOURLY, MONTHLY, "montantes_medios", contracts=2, periods=f"{month}-02"))

    found = verdict(desk)

    assert (found["faults"], found["notes"], found["compared"]) == ([], [], 1)


@pytest.mark.slow
def test_a_month_that_differs_from_its_hours_is_a_note_in_any_known_unit(desk):
    desk.market.restate(HOURLY, None, value="2")
    for contract, value, unit in ((1, "2", "MW médio"), (2, "3", "MWm"), (3, "3", "%")):
        desk.market.restate(
            MONTHLY, contract, value=value, changes={"quantidade/unidadeMedida": unit}
        )
    desk.run(desk.job(HOURLY, MONTHLY, contracts=[1, 2, 3], periods="2021-02"))

    found = verdict(desk)

    note = f"{HOURLY}: 2 in 2021-02 adds up to 1,344.000 MWh, and {MONTHLY} has 2,016.000"
    assert (found["faults"], found["notes"], found["compared"]) == ([], [note], 2)


def test_a_damaged_file_is_not_compared(desk):
    readings(desk)
    (desk.output / FINE / "ano=2021/mes=3/part-0.parquet").write_bytes(b"junk")

    found = verdict(desk)

    assert (len(found["faults"]), found["compared"]) == (1, 0)


READERS = {
    "pandas": pandas.read_parquet,
    "pyarrow": pq.read_table,
    "Polars": polars.read_parquet,
    "DuckDB": lambda folder: duckdb.read_parquet(f"{folder}/**/*.parquet").fetchall(),
}


def fails(read, folder):
    try:
        read(folder)
    except Exception:
        return True
    return False


@pytest.mark.parametrize("content", [b"[.ShellClassInfo]", b""])
def test_a_stray_file_is_a_fault_just_where_it_stops_a_reader(desk, content):
    desk.run(desk.job(MONTHLY, contracts=1, periods="2021-03"))
    folder = desk.output / MONTHLY
    for name in ("desktop.ini", "ano=2021/Thumbs.db", ".DS_Store", "_notes.txt", ".sync/state"):
        (stray := folder / name).parent.mkdir(exist_ok=True)
        stray.write_bytes(content)
        stopped = {reader for reader, read in READERS.items() if fails(read, folder)}

        found = verdict(desk)

        (line,) = found["faults"] if stopped else found["notes"]
        assert stray.name in line
        assert {reader for reader in READERS if reader in line} == stopped
        stray.unlink()
