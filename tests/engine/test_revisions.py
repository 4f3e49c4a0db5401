from datetime import date

from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts


def windows(desk):
    return sorted({(r.ids, r.start.date(), r.end.date()) for r in desk.sandbox.requests})


def test_overlapping_jobs_ask_only_for_what_is_missing(desk):
    desk.run(desk.job(contracts=[1], periods="2021-03-10..2021-03-20"))

    desk.run(desk.job({HOURLY: {"page_size": 77}}, contracts=[1, 2], periods="2021-03"))

    assert windows(desk) == [
        ((1,), date(2021, 3, 1), date(2021, 3, 9)),
        ((1,), date(2021, 3, 21), date(2021, 3, 31)),
        ((2,), date(2021, 3, 1), date(2021, 3, 31)),
    ]
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_a_register_row_is_stored_once_however_many_queries_return_it(desk):
    desk.run(desk.job("parcelas_usina", ativos=[3103], periods="2020"))
    desk.run(desk.job("parcelas_usina", ativos=[3103], parcelas=[41031], periods=["2018", "2022"]))

    assert [row["parcela_id"] for row in desk.rows("parcelas_usina")] == [41031]


def test_a_profile_that_sees_nothing_does_not_remove_anothers_rows(desk):
    desk.run(desk.march([610001]))

    assert desk.run(desk.march([610001], perfil=72001), refresh=True).complete

    assert desk.outcomes() == {"3001": 1}
    assert_holds_truth(desk, [610001], *MARCH)


def test_a_refresh_replaces_its_own_rows_and_no_others(desk):
    desk.run(desk.march([1, 2]))
    second = [row for row in held_amounts(desk) if row[0] == 2]
    for id in (1, 2):
        desk.market.restate(HOURLY, id, date(2021, 3, 5), date(2021, 3, 6), value="9.5")
        desk.market.withdraw(HOURLY, id, date(2021, 3, 7), date(2021, 3, 8))

    result = desk.run(desk.march([1]), refresh=True)

    assert result.restatements == 48
    assert [row for row in held_amounts(desk) if row[0] == 2] == second
    desk.run(desk.march([2]), refresh=True)
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_a_refresh_that_fails_keeps_the_old_rows_and_is_finished_by_a_plain_run(desk):
    desk.run(desk.march([1, 2]))
    before = held_amounts(desk)
    desk.market.restate(HOURLY, 2, value="9.5")
    desk.behaviour.script = lambda r: "4001" if 2 in r.ids and r.page == 2 else None

    assert not desk.run(desk.march([1, 2]), refresh=True).complete
    assert held_amounts(desk) == before

    desk.behaviour.script = None
    desk.run(desk.march([1, 2]))
    assert desk.asked() == {2}
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_a_refresh_that_never_got_in_changes_nothing(desk):
    desk.run(desk.march([1]))
    desk.behaviour.mishaps = ["2001"]

    assert desk.run(desk.march([1]), refresh=True).exit_status == 3

    assert desk.run(desk.march([1])).requests == 0


def test_refresh_since_asks_from_that_period_on(desk):
    job = desk.job(HOURLY, "montantes_anuais", contracts=[1], periods="2020-12..2021-04")
    desk.run(job)

    desk.run(job, refresh_since="2021-04")

    starts = {(request.dataset, request.start.date()) for request in desk.sandbox.requests}
    assert starts == {(HOURLY, date(2021, 4, 1)), ("montantes_anuais", date(2021, 1, 1))}


def test_provisional_months_are_asked_again_each_day_until_fetched_settled(desk, on_day):
    job = desk.job(contracts=[1], periods="2021-01..2021-04")
    on_day(2021, 5, 20)
    desk.run(job)
    assert desk.run(job).requests == 0

    desk.market.withdraw(HOURLY, 1, date(2021, 2, 3), date(2021, 2, 4))
    for day, first_asked in (((2021, 5, 21), 2), ((2021, 7, 1), 2), ((2022, 1, 1), 4)):
        on_day(*day)
        desk.run(job)
        assert min(request.start.month for request in desk.sandbox.requests) == first_asked
    assert_holds_truth(desk, [1], date(2021, 1, 1), date(2021, 5, 1))
    on_day(2022, 1, 2)
    assert desk.run(job).requests == 0


def test_a_provisional_register_is_asked_for_its_whole_period(desk, on_day):
    job = desk.job("montantes_medios", contracts=[1], periods="2020..2021")
    for day in (20, 21):
        on_day(2021, 5, day)
        desk.run(job)

    assert windows(desk) == [((1,), date(2020, 1, 1), date(2022, 1, 1))]


def test_a_snapshot_is_the_last_month_but_never_a_future_one(desk, on_day):
    on_day(2021, 5, 20)
    monthly = {"participantes": {"snapshots": "monthly", "periods": "2020-01..2020-02"}}

    desk.run(desk.job("participantes", monthly, agentes=[510], periods=["2019", "2021"]))

    months = sorted((row["ano"], row["mes"]) for row in desk.rows("participantes"))
    assert months == [(2019, 12), (2020, 1), (2020, 2), (2021, 5)]


def test_modelagens_are_always_asked_again_and_kept_once(desk):
    job = desk.job("modelagens", ativos=[3101, 3102, 3103], agentes=[510])
    desk.run(job)
    first = desk.table("modelagens").drop_columns(["_transaction_id", "_harvested_at"])

    result = desk.run(job)

    assert (result.requests > 0, result.restatements) == (True, 0)
    assert desk.table("modelagens").select(first.column_names) == first
    assert len(first) == len(desk.market.truth("modelagens", [3101, 3102, 3103]))
