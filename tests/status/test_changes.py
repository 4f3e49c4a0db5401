import json
from datetime import date, datetime
from decimal import Decimal

import pytest

from harvester.timeline import ZONE
from tests.support.desk import HOURLY


def hour(day):
    return datetime(2021, 3, day, 10, tzinfo=ZONE)


def changes(desk, *options):
    return json.loads(desk.command("changes", "--json", *options).stdout)


def row_at(desk, time):
    return next(row for row in desk.rows() if row["intervalo_inicio"] == time)


def test_a_refresh_tells_what_was_changed_added_and_withdrawn(desk):
    desk.market.withdraw(HOURLY, 1, hour(2))
    desk.run(desk.march([1]))
    old = row_at(desk, hour(1))
    desk.market.restore()
    desk.market.restate(HOURLY, 1, hour(1), value="9.5")
    desk.market.withdraw(HOURLY, 1, hour(3))

    summary = desk.command("run", desk.write(desk.march([1])), "--refresh").stdout

    assert "CCEE restated 3 rows" in summary
    changed, added, withdrawn = found = changes(desk)
    assert [(c["dataset"], c["id"], c["time"], c["kind"]) for c in found] == [
        (HOURLY, 1, hour(day).isoformat(), kind)
        for day, kind in enumerate(("changed", "added", "withdrawn"), 1)
    ]
    assert Decimal(changed["old"]["quantidade_valor"]) == old["quantidade_valor"]
    assert (changed["new"], added["old"], withdrawn["new"]) == (
        {"quantidade_valor": "9.5"},
        None,
        None,
    )
    transactions = (old["_transaction_id"], row_at(desk, hour(1))["_transaction_id"])
    assert {(c["old_transaction_id"], c["new_transaction_id"]) for c in found} == {transactions}
    shown = desk.command("changes").stdout
    assert f"quantidade_valor {changed['old']['quantidade_valor']} -> 9.5" in shown
    assert "transaction {} -> {}".format(*transactions) in shown


def test_new_ids_new_days_and_a_refresh_that_finds_nothing_new_report_nothing(desk):
    desk.run(desk.job(contracts=[1], periods="2021-03-01..2021-03-10"))
    desk.run(desk.march([1, 2]))

    assert desk.run(desk.march([1, 2, 3]), refresh=True).restatements == 0

    assert changes(desk) == []
    assert desk.command("changes").stdout == "No changes.\n"


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ((), ["10", "20"]),
        (("--since", "2022-01-11"), ["20"]),
        (("--since", "today"), ["20"]),
        (("--since", "jan/2022"), ["10", "20"]),
        (("--since", "2022-01-20T11:00"), ["20"]),
        (("--since", "2022-01-20 13:00"), []),
        (("--since", "2022-01-20T13:00:00Z"), ["20"]),
        (("--dataset", "pld_horario"), []),
    ],
)
def test_since_counts_from_when_a_change_was_found(desk, on_day, options, values):
    for day in (5, 10, 20):
        on_day(2022, 1, day)
        desk.market.restate(HOURLY, 1, hour(1), value=str(day))
        desk.run(desk.march([1]), refresh=True)

    assert [change["new"]["quantidade_valor"] for change in changes(desk, *options)] == values


def test_a_bad_since_is_refused(desk):
    desk.run(desk.march([1]))

    done = desk.command("changes", "--since", "2021-02-30")

    assert (done.exit_code, "February 2021" in done.stderr) == (2, True)


def test_many_changes_are_summarised_and_all_are_in_the_json(desk):
    desk.run(desk.march([1, 2]))
    desk.market.restate(HOURLY, 2, date(2021, 3, 5), date(2021, 3, 9), value="9.5")
    desk.run(desk.march([1, 2]), refresh=True)

    lines = desk.command("changes", desk.output).stdout.splitlines()

    assert lines[2].split()[2:] == [HOURLY, "96", "0", "0", "1", "2021-03-05..2021-03-08"]
    assert "... and 76 more rows: --json lists them all." in lines
    assert len(changes(desk)) == 96


def test_yearly_rows_and_registers_have_changes_too(desk):
    job = desk.job(
        "montantes_anuais", "parcelas_usina", contracts=[1], ativos=[3103], periods="2021"
    )
    desk.run(job)
    desk.market.restate("montantes_anuais", 1, changes={"situacao/nome": "a\x9b31mb"})
    desk.market.withdraw("parcelas_usina")
    desk.run(job, refresh=True)

    shown = desk.command("changes").stdout

    assert "montantes_anuais 1 2021 changed: situacao_nome" in shown
    assert "\x9b" not in shown
    assert [(c["id"], c["kind"]) for c in changes(desk)] == [(1, "changed"), (41031, "withdrawn")]
