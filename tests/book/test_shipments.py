"""Advice is not a shipment: counts, orders and what really went, through the command."""

from pathlib import Path

import pandas as pd
import pytest
from planner import demand, rounds, week

import trustdro as td

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
BOTH = ["ash", "elm"]


def sent(number, ash):
    return {"event": [week(number)], "region": ["ash"], "shipped": [ash]}


def test_day_one_names_what_is_only_the_backtests(planner):
    planner.train(2)
    assert "300 on the way" in Path("run/report.html").read_text()
    result = planner.run("allocate", "--dry-run", forecasts=rounds([12], 3))
    assert "300 on the way (ash 200, elm 100) rest on the backtest's advice" in result.stderr
    assert f"leaves before {week(12)} and arrives for {week(14)}: a lead time of 2 events" in result.stdout
    assert planner.allocate(forecasts=rounds([12], 3))["assumed"]["on_the_way"] == {"ash": 200, "elm": 100}
    assert "300 on the way" in Path("run/report.html").read_text()
    planner.update(observed=demand([12]), shipments=sent(13, 70))
    assert planner.allocate(forecasts=rounds([13], 3))["assumed"]["on_the_way"] == {"ash": 0, "elm": 50}
    planner.update(observed=demand([13]))
    assert "assumed" not in planner.run("allocate", forecasts=rounds([14], 3)).stderr
    assert "assumed" not in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("lead", "stock", "on_order", "expected"),
    [
        (2, [150, 0], [0, 600], [100, 0]),
        (2, [150, 100], [80, 20], [70, 30]),
        (2, [None, 500], [260, None], [40, 0]),
        (1, [0, 0], [130, 0], [70, 50]),
        (0, [30, 0], [50, 0], [20, 50]),
    ],
)
def test_on_order_replaces_the_assumed_advice(planner, lead, stock, on_order, expected):
    planner.train(lead)
    tables = {
        "forecasts": rounds([12], lead + 1),
        "stock": {"region": BOTH, "stock": stock, "on_order": on_order},
    }
    assert planner.send(**tables) == expected
    once = planner.state()
    assert planner.send(**tables) == expected and planner.state() == once


def test_on_order_leaves_a_recorded_shipment_where_the_rest_makes_up_the_total(planner):
    planner.train(2)
    count = {"region": ["ash"], "stock": [0], "on_order": [250]}
    assert planner.send(forecasts=rounds([12], 3), shipments=sent(12, 0), stock=count)[0] == 0
    assert planner.table()["shipped"][:, "ash"][-3:].tolist() == [0, 250, 0]


@pytest.mark.parametrize(
    ("date", "ash"), [(week(10), 100), ("2031-03-19", 50), (week(12), 0), (week(12.3), 0), (None, 0)]
)
def test_a_count_holds_from_its_date(planner, date, ash):
    planner.train(0, shipments=pd.concat(pd.DataFrame(sent(n, 0)) for n in (10, 11)))
    count = {"region": ["ash", "ash", "elm"], "stock": [150, 999, 20], "date": [date, week(3), None]}
    assert planner.send(forecasts=rounds([12], 1), stock=count) == [ash, 30]


@pytest.mark.parametrize(("date", "message"), [(week(20), "up to"), (week(-9), "older than the first event")])
def test_a_count_outside_the_calendar_is_refused(planner, date, message):
    planner.train(0)
    count = {"region": BOTH, "stock": 1, "date": date}
    assert message in planner.run("allocate", forecasts=rounds([12], 1), stock=count, status=2).stderr


def test_stock_follows_what_went_and_its_correction(planner):
    planner.train(0)
    planner.send(forecasts=rounds([12], 1))
    assert planner.update(observed=demand([12]), shipments=sent(12, 160))["recorded"][week(12)]["loss"] == 60
    assert planner.send(forecasts=rounds([13], 1)) == [40, 50]
    assert planner.update(shipments=sent(12, 160))["shipped"] == {}
    assert planner.send(forecasts=rounds([13], 1), shipments=sent(12, 90)) == [100, 50]
    assert planner.table().loc[week(12), "ash"].tolist() == [100, 100, 90, 0, 90]


def test_training_on_shipments_equals_the_weeks(planner):
    went = demand(range(1, 13)).rename(columns={"demand": "shipped"})
    went["shipped"] *= [0.5, 2.5, 1.7, 0] * 6
    both = pd.concat([rounds(range(12), 2), rounds(range(12), 2).assign(source="high", value=130)])
    flags = ("--json", "--force", "--rule", "adaptive")
    scores = planner.train(1, *flags, forecasts=both)["mean_loss"]
    assert planner.train(1, *flags, forecasts=both, shipments=went)["mean_loss"] == scores
    whole = planner.table()
    planner.train(
        1, *flags, forecasts=both[both["issued"] < week(4)], observed=demand(range(4)), shipments=went[:8]
    )
    for number in range(4, 12):
        planner.send(forecasts=both[both["issued"] == week(number)])
        planner.update(observed=demand([number]), shipments=went[went["event"] <= week(number + 1)])
    pd.testing.assert_frame_equal(planner.table(), whole)
    assert whole["shipped"].tolist() == went["shipped"].tolist()


def test_learning_judges_the_advice_and_not_what_went():
    forecast, trusts = td.Forecast.from_points([[60.0], [100.0]]), []
    for shipped in (None, 500):
        learner = td.TrustLearner(td.AllocationProblem(5, 1), carry_over=1)
        learner.decide(forecast, 1)
        learner.record_shipment([shipped], 1) if shipped else None
        assert (learner.observe([140]).loss == 360) == bool(shipped)
        trusts.append(learner.trust)
    assert trusts[0].equals(trusts[1]) and trusts[0].iloc[1, 0] > 0.5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (sent(11, -5), "is negative"),
        (sent(11, 5) | {"region": ["ahs"]}, "did you mean 'ash'"),
        (sent(11, 5) | {"event": ["2031-03-20"]}, "by the event that it arrives for"),
        (pd.concat([pd.DataFrame(sent(11, 5)), pd.DataFrame(sent(11, 6))]), "one row with their sum"),
        ({"event": [week(11)], "region": ["ash"], "allocation": [5]}, "the column 'shipped'"),
    ],
)
def test_bad_shipments_change_nothing(planner, rows, message):
    planner.train(2)
    before = planner.files()
    assert message in planner.run("update", observed=demand([12]), shipments=rows, status=2).stderr
    assert planner.files() == before


def test_a_skipped_round_is_scored(planner):
    planner.train(2)
    for number in (12, 14):
        planner.send(forecasts=rounds([number], 3))
    assert planner.update(observed=demand(range(17)))["recorded"][week(15)] == {"regions": 2, "loss": 9 * 150}
    assert planner.table().loc[week(15), "ash"].tolist() == [0, 100, 900, 0]


def test_other_costs_leave_the_past_and_freeze_no_estimate(planner):
    planner.train(1, observed=demand(range(12)).replace(100, 90))
    past, costs = planner.table()[:-2], {"region": BOTH, "under_cost": 20, "over_cost": 3}
    planner.send(forecasts=rounds([12], 2), regions=costs)
    pd.testing.assert_frame_equal(planner.table()[: len(past)], past)
    stock = planner.table()["stock"][week(13), "ash"]
    planner.update("--revise", observed=demand([11]).replace(100, 40))
    assert planner.table()["stock"][week(13), "ash"] == pytest.approx(stock + 50)


def test_a_shipment_takes_its_part_of_the_total_on_order(planner):
    planner.train(2)
    assert (
        planner.send(forecasts=rounds([12], 3), stock={"region": ["ash"], "stock": 0, "on_order": 200})[0]
        == 100
    )
    planner.update(observed=demand([12]), shipments=sent(12, 200))
    assert planner.table()["shipped"][:, "ash"][-3:].tolist() == [200, 0, 100]
    assert planner.send(forecasts=rounds([13], 3), shipments=sent(14, 100))[0] == 100
    planner.send(forecasts=rounds([13], 3), stock={"region": ["ash"], "on_order": [130]})
    assert planner.table()["shipped"][:, "ash"][-4:-1].tolist() == [200, 30, 100]


@pytest.mark.parametrize(("wrong", "right"), [(15, 150), (1500, 100)])
def test_a_corrected_shipment_leaves_the_total_on_order(planner, wrong, right):
    planner.train(2)
    planner.send(forecasts=rounds([12], 3), stock={"region": ["ash"], "stock": 0, "on_order": 200})
    for amount in (wrong, right):
        planner.update(shipments=sent(12, amount))
    assert planner.table()["shipped"][:, "ash"][-3:-1].tolist() == [right, 200 - right]


def test_a_new_share_holds_for_the_next_round_although_later_outcomes_are_on_record(planner):
    planner.train(0, observed=demand(range(18)).replace(100, 80))
    assert planner.send(forecasts=rounds([12], 1), regions={"region": BOTH, "carry_over": 0.5}) == [90, 50]


def test_a_first_count_needs_the_events_of_the_lead_time():
    learner, forecast = (
        td.TrustLearner(td.AllocationProblem(5, 1), carry_over=1, delay=2),
        td.Forecast.from_points([[100]]),
    )
    with pytest.raises(td.InputError, match="give their forecasts as earlier"):
        learner.decide(forecast, "week 3", stock=[150], on_order=[80])
    earlier = dict.fromkeys(["week 1", "week 2"], forecast)
    assert (
        learner.decide(forecast, "week 3", earlier=earlier, stock=[150], counted_on="week 2").on_hand == 150
    )


def test_an_unchanged_file_of_shipments_does_not_undo_a_newer_order(planner):
    went = pd.concat(pd.DataFrame(sent(number, 200)) for number in (12, 13))
    planner.train(2, shipments=went)
    count = {"region": ["ash"], "stock": 0, "on_order": 100}
    assert (
        "differs from the recorded" in planner.run("allocate", forecasts=rounds([12], 3), stock=count).stderr
    )
    assert planner.send(forecasts=rounds([12], 3), shipments=went)[0] == 100


def test_counting_again_withdraws_a_count_that_was_dated_too_late(planner):
    planner.train(2)
    typo = {"region": ["ash"], "stock": 900, "date": week(14)}
    assert "comes after the round" in planner.run("allocate", forecasts=rounds([12], 3), stock=typo).stderr
    assert planner.send(forecasts=rounds([12], 3), stock={"region": ["ash"], "stock": 0})[0] == 100
    assert planner.send(forecasts=rounds([12], 3))[0] == 100


def test_other_costs_leave_the_events_that_had_no_round(planner):
    planner.train(0)
    planner.send(forecasts=rounds([12], 1), stock={"region": BOTH, "stock": [500, 0]})
    planner.update(observed=demand(range(12, 15)))
    past, costs = planner.table(), {"region": BOTH, "over_cost": 3, "carry_over": 0.4}
    assert planner.send(forecasts=rounds([15], 1), regions=costs) == [100 - 0.4 * 200, 50]
    pd.testing.assert_frame_equal(planner.table()[:-2], past)


def test_what_perished_stays_gone_when_stock_begins_to_keep():
    learner, forecast = (
        td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only"),
        td.Forecast.from_points([[100]]),
    )
    learner.decide(forecast)
    learner.observe([30])
    learner.set_problem(td.AllocationProblem(5, 1, carry_over=1))
    assert learner.decide(forecast).on_hand == 0 and learner.observe([30]).loss == pytest.approx(70)
    assert learner.decide(forecast).on_hand == pytest.approx(70)


def test_outcomes_that_a_round_does_not_know_do_not_put_off_a_new_share(planner):
    advice = []
    for weeks in (12, 14):
        planner.train(2, "--force", observed=demand(range(weeks)).replace(100, 20))
        past = planner.table()["loss"][: 2 * 10]
        count, costs = {"region": ["ash"], "stock": 900}, {"region": BOTH, "carry_over": 0.25, "over_cost": 2}
        advice.append(planner.send(forecasts=rounds([12], 3), stock=count, regions=costs)[0])
        pd.testing.assert_series_equal(planner.table()["loss"][: 2 * 10], past)
    assert advice[0] == advice[1] > 60
