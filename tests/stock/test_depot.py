"""A supply that has to last for a season."""

import _supply
import numpy as np
import pandas as pd
import pytest
from oracles import multi_period_lp

import trustdro as td
from trustdro.book.upcoming import events_between, events_until
from trustdro.data import Issue
from trustdro.evaluation import foresight

SURE = td.Forecast.from_points([[100.0, 50.0]], regions=["dear", "cheap"])


def learner(supply, end=10, under=(9, 3), **options):
    ours = td.TrustLearner(td.AllocationProblem(under, 1, **options), rule="trust-only", samples=20)
    ours.set_supply(supply, end)
    return ours


def follow(ours, events):
    decisions = []
    for event in events:
        decisions.append(ours.decide(SURE, event))
        ours.observe([100, 50])
    return decisions


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize(
    ("supply", "sent", "price", "runs_out"),
    [
        (2000, [100, 50], 0, None),
        (1500, [100, 50], 0, "10"),
        (1200, [100, 20], 3, "10"),
        (600, [60, 0], 9, "10"),
    ],
)
def test_the_cheap_region_waits(supply, sent, price, runs_out, share):
    decisions = follow(ours := learner(supply, carry_over=share), range(1, 11))
    np.testing.assert_allclose([decision.allocation for decision in decisions], [sent] * 10, atol=1e-6)
    depot = decisions[0].depot
    assert (depot.held, depot.left, depot.price) == pytest.approx((supply, supply - sum(sent), price))
    assert (depot.runs_out, depot.forecast_until, decisions[0].budget_price) == (runs_out, "1", 0)
    assert ours.depot == pytest.approx(supply - 10 * sum(sent), abs=1e-6)


def test_a_delivery_serves_only_what_leaves_after_it():
    decisions = follow(learner({1: 400, 5: 5000}), range(1, 7))
    np.testing.assert_allclose([d.allocation for d in decisions], [[100, 0]] * 4 + [[100, 50]] * 2, atol=1e-6)
    assert (decisions[0].depot.runs_out, decisions[0].depot.to_come) == ("4", 5000)
    ours = learner({1: 300, 3: 5000}, carry_over=1)
    depot = ours.decide(SURE, 3, earlier={1: SURE, 2: SURE}).depot
    assert (depot.held, depot.runs_out) == (300, "4")  # the shipment for 5 is the first to leave at 3


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize("lead", [0, 2])
def test_a_depot_that_begins_in_mid_season_does_not_pay_for_what_had_left(lead, share):
    ours = td.TrustLearner(td.AllocationProblem(9, 1, carry_over=share), rule="trust-only", samples=5)

    def decide(now):
        return ours.decide(
            SURE, now + lead, issue=Issue(str(now)), earlier=dict.fromkeys(range(now, now + lead), SURE)
        )

    for now in range(6):
        decide(now)
    ours.set_supply({6: 750}, 10 + lead)
    assert ours.depot == 0
    assert (decide(6).depot.held, ours.depot) == pytest.approx((750, 600))


def test_the_budget_still_limits_each_event_and_usage_draws_on_the_depot():
    decision = learner(5000, budget=120).decide(SURE, 1)
    assert decision.allocation.tolist() == [100, 20] and (decision.depot.price, decision.budget_price) == (
        0,
        3,
    )
    decision = learner(1400, usage=[1, 2]).decide(SURE, 1)
    assert decision.allocation == pytest.approx([100, 20]) and decision.depot.price == 1.5


def test_a_count_real_shipments_and_a_second_try_keep_the_depot_right(tmp_path):
    follow(ours := learner(2000), [1, 2])
    ours.record_shipment({"dear": 160}, 2)
    assert ours.depot == 2000 - 300 - 60
    assert [ours.decide(SURE, 3, **given).depot.held for given in ({}, {"supply": 800}, {})] == [
        1640,
        800,
        800,
    ]
    ours.record_shipment({"dear": 0}, 1)  # before the count, so it changes nothing
    ours.set_problem(td.AllocationProblem([9, 3], 1, usage=2))
    ours.save(tmp_path / "state.json")
    assert td.TrustLearner.load(tmp_path / "state.json").depot == pytest.approx(700)
    ours.record_shipment({"dear": 900}, 3)
    with pytest.warns(td.DataWarning, match="900 more were shipped than the depot had"):
        assert ours.decide(SURE, 4).allocation.tolist() == [0, 0]


def test_least_shipments_are_kept_back_for_and_cut_only_when_it_is_empty():
    decisions = follow(learner(700, min_shipment=[0, 20]), range(1, 11))
    np.testing.assert_allclose([decision.allocation for decision in decisions], [[50, 20]] * 10)
    with pytest.warns(td.DataWarning, match="least shipments"):
        assert learner(30, min_shipment=20).decide(SURE, 1).allocation.tolist() == [15, 15]


def test_a_ration_of_less_than_a_pack_still_goes():
    sent = [decision.allocation for decision in follow(learner(96, pack_size=24), range(1, 11))]
    assert np.sum(sent, 0).tolist() == [96, 0]


@pytest.mark.parametrize("packs", [[0, 500], [100, 0], [10, 250]])
def test_no_pack_lets_the_cheap_region_take_what_the_dear_one_needs(packs):
    ours, forecast = learner(1010, pack_size=packs, carry_over=1), td.Forecast.from_points([[100.0, 500.0]])
    for event in range(1, 11):
        assert ours.decide(forecast, event).allocation[0] == 100
        ours.observe([100, 500])


def test_least_shipments_in_packs_are_kept_back_for():
    decisions = follow(learner(680, min_shipment=[48, 20], pack_size=[24, 10], carry_over=1), range(1, 11))
    assert [decision.allocation.tolist() for decision in decisions] == [[48, 20]] * 10


def test_a_budget_that_packs_cannot_fill_is_not_counted_on():
    depot = learner(1100, budget=170, pack_size=100).decide(SURE, 1).depot
    assert (depot.price, depot.runs_out) == (0, None)


CALENDARS = {
    "weeks of the year": [*range(202445, 202453), *range(202501, 202505)],
    "months of the year": [202409, 202410, 202411, 202412, 202501, 202502],
    "working days": pd.bdate_range("2025-01-06", periods=12).strftime("%Y-%m-%d"),
    "twice a week": pd.bdate_range("2025-01-06", periods=12, freq="C", weekmask="Mon Thu").strftime(
        "%Y-%m-%d"
    ),
    "timestamps": pd.date_range("2025-01-05", periods=12, freq="7D"),
}


@pytest.mark.parametrize("events", CALENDARS.values(), ids=CALENDARS)
def test_a_supply_that_is_just_enough_is_enough_on_any_calendar(events):
    steady = td.History([SURE] * len(events), [[100, 50]] * len(events), list(events))
    options = {"supply": 150 * len(events), "season_end": events[-1], "rule": "trust-only", "samples": 5}
    whole, start = (td.backtest(td.AllocationProblem(9, 1), h, **options) for h in (steady, steady[:-2][:6]))
    assert whole.losses["learned"].sum() == pytest.approx(0, abs=1e-6)
    assert start.advised.latest.depot.rounds == len(events) - len(start.history) + 1


@pytest.mark.parametrize("extra_lead", [0, [0, 1]])
@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize("gap", [1, 2])
def test_nothing_is_kept_for_rounds_that_will_not_come(gap, share, extra_lead):
    events = range(1, 6 * gap + 1, gap)
    later = [{str(event + step): SURE for step in (1, 2, 3)} for event in events]
    skipped = {event: [100, 50] for event in range(1, 6 * gap + 2) if event not in events}
    given = td.History([SURE] * 6, [[100, 50]] * 6, events, later=later, skipped=skipped)
    problem, each = td.AllocationProblem(9, 1, carry_over=share, extra_lead=extra_lead), gap**share
    result = td.backtest(problem, given, supply=900 * each, rule="trust-only", samples=20)
    np.testing.assert_allclose(result.allocations, [[100 * each, 50 * each]] * 6)


def test_an_arrival_after_the_season_gets_only_what_is_spare():
    tight, ample = (
        learner(s, end=2, extra_lead=[0, 2]).decide(SURE, 1, later={2: SURE, 3: SURE}) for s in (150, 230)
    )
    assert tight.allocation.tolist() == [75, 0] and "Nothing goes to 'cheap'" in tight.remarks[-1]
    assert ample.allocation.tolist() == [100, 30]


def test_after_the_season_nothing_is_held_back():
    ours = learner(1000, end=2)
    with pytest.warns(td.DataWarning, match="season ended at 2"):
        assert ours.decide(SURE, 3).allocation.tolist() == [100, 50]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"supply": 100}, "give --season-end"),
        ({"season_end": 5}, "goes with a supply"),
        ({"supply": -1, "season_end": 5}, "must not be negative"),
        ({"supply": 100, "season_end": "2025-01-01"}, "not spelled like"),
        ({"supply": {"May": 4}, "season_end": 5}, "a delivery is 'May'"),
        ({"supply": 100, "season_end": 10**6}, "over 20,000 events"),
    ],
)
def test_a_supply_that_makes_no_sense_is_refused_and_leaves_no_trace(options, message):
    ours = td.TrustLearner(td.AllocationProblem(5, 1))
    with pytest.raises(td.InputError, match=message):
        ours.decide(SURE, 1, **options)
    assert ours.depot is None and not ours.events


@pytest.mark.parametrize(
    ("known", "end", "events"),
    [
        (["2024-12-31", "2025-01-31"], "2025-04-15", ["2025-02-28", "2025-03-31"]),
        (["2025-02-01", "2025-03-01"], "2025-05-01", ["2025-04-01", "2025-05-01"]),
        (["2025-01-04", "2025-02-01"], "2025-03-31", ["2025-03-01", "2025-03-29"]),
        (
            ["2025-01-03", *(f"2025-01-{day:02}" for day in range(6, 11))],
            "2025-01-14",
            ["2025-01-13", "2025-01-14"],
        ),
        (
            ["2025-01-01T22:00:00", "2025-01-01T23:00:00"],
            "2025-01-02T01:00:00",
            ["2025-01-02", "2025-01-02T01:00:00"],
        ),
        (
            ["2025-01-06", "2025-01-13", "2025-01-20", "2025-01-28"],
            "2025-02-10",
            ["2025-02-03", "2025-02-10"],
        ),
        (
            ["2025-01-06", "2025-01-13", "2025-01-17", "2025-01-27", "2025-02-03"],
            "2025-02-10",
            ["2025-02-10"],
        ),
        (
            ["2025-01-06T08:00:00", "2025-01-06T09:00:00", "2025-01-07T08:00:00"],
            "2025-01-08T08:00:00",
            ["2025-01-07T09:00:00", "2025-01-08T08:00:00"],
        ),
        (
            ["2025-01-01", "2025-01-03", "2025-01-05", "2025-01-07", "2025-01-09"],
            "2025-01-13",
            ["2025-01-11", "2025-01-13"],
        ),
        (["2020-W51", "2020-W52"], "2021-W01", ["2020-W53", "2021-W01"]),
        (["2030Q3"], "2031Q1", ["2030Q4", "2031Q1"]),
        (["2030-09", "2030-11"], "2031-04", ["2031-01", "2031-03"]),
        (["week 1", "week 3"], "week 8", ["week 5", "week 7"]),
        (["5", "10"], "22", ["15", "20"]),
        (["week 08"], "week 10", ["week 09", "week 10"]),
    ],
)
def test_the_calendar_goes_on_as_it_has(known, end, events):
    assert events_until(known, end) == events


def test_events_that_a_round_left_out_are_named():
    assert events_between("2025-01-31", "2025-04-30", 3) == ["2025-02-28", "2025-03-31"]
    assert events_between("2025-01-04", "2025-01-18", 2) == ["2025-01-11"] and events_between(
        "3", "5", 2
    ) == ["4"]


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("shape", ["steady", "humped"])
def test_it_is_as_good_as_the_bid_price_policy_that_knows_the_distribution(shape, share):
    ours, bid_price, until_empty = _supply.depot_costs(shape, share, 0.7, seed=0)
    assert ours < 1.03 * bid_price and until_empty > 1.5 * ours


def test_it_is_near_the_optimum_of_dynamic_programming():
    ours = _supply.small_learner_cost(
        45, 0, seasons=1, rule="trust-only"
    )  # without stock, no luck is involved
    assert ours == pytest.approx(_supply.small_optimum(45, 0), rel=0.01)


def history(events=12, horizons=3):
    rng = np.random.default_rng(5)
    means = _supply.season("humped", events)
    forecasts = [td.Forecast.from_normal([0.9 * mean, 1.4 * mean], 0.2 * mean) for mean in means]
    return _supply.looking_ahead(td.History(forecasts, rng.normal(means, 0.1 * means).round()), horizons)


@pytest.mark.parametrize("limits", [{}, {"budget": 420}, {"max_shipment": 130, "usage": [1, 2, 1, 1]}])
@pytest.mark.parametrize("share", [0, 0.7])
def test_foresight_is_the_multi_period_lp_and_no_method_overdraws(share, limits):
    problem, given = td.AllocationProblem(_supply.UNDER, 1, carry_over=share, **limits), history()
    result = td.backtest(problem, given, supply={1: 1000, 6: 2200}, samples=20)
    received, totals = np.where(np.arange(12) < 5, 1000, 3200), result.losses.sum()
    assert totals["floor"] == pytest.approx(
        multi_period_lp(problem, given.demand, received=received), rel=1e-6
    )
    assert totals["floor"] <= min(totals.min(), result.source_losses.sum().min()) and result.floor_is_bound
    drawn = (result.shipments * problem.usage).sum(-1).cumsum(-1)
    assert (drawn <= received + 1e-6).all() and (result.shipments <= problem.max_shipment + 1e-9).all()
    np.testing.assert_allclose(result.depot.T, (received - drawn)[: len(result.methods)], atol=1e-5)
    assert result.final_trust.iloc[0].min() > 0.5  # it still learns


def test_the_baselines_have_the_better_of_their_two_ways():
    problem, steady = td.AllocationProblem([9, 3], 1), td.History([SURE] * 10, [[100, 50]] * 10)
    result = td.backtest(problem, steady, supply=1200, rule="trust-only")
    assert result.policies["equal"] == "net demand, even split" and result.losses[
        "equal"
    ].sum() == pytest.approx(900)
    early = [[300, 0]] * 4 + [[0, 50]] * 6
    given = td.History([td.Forecast.from_points([row]) for row in early], early)
    result = td.backtest(problem, given, supply=1200, rule="trust-only")
    assert result.policies["equal"].endswith("first come first served")
    assert result.losses["equal"].sum() == pytest.approx(900)


def test_in_a_season_that_goes_on_no_baseline_spends_what_the_rest_needs():
    steady = td.History([SURE] * 5, [[100, 50]] * 5)
    result = td.backtest(
        td.AllocationProblem([9, 3], 1), steady, supply=1200, season_end=10, rule="trust-only"
    )
    assert result.depot.iloc[-1][["learned", "equal", "textbook"]].tolist() == pytest.approx([600] * 3)
    assert "The season goes on" in result.remarks["supply"]


def test_a_program_that_is_too_large_is_not_passed_off_as_the_bound(monkeypatch):
    monkeypatch.setattr(foresight, "MAX_CELLS", 10)
    result = td.backtest(td.AllocationProblem(_supply.UNDER, 1), history(), supply=2500, samples=20)
    assert not result.floor_is_bound and "foresight, one event at a time" in result.comparison().index
    assert np.nansum(result.shipments[result.methods.index("floor")]) == pytest.approx(2500)


def test_no_decision_sees_a_later_outcome():
    problem, given = td.AllocationProblem(_supply.UNDER, 1, budget=450, carry_over=0.8), history()
    whole, part = (
        td.backtest(problem, h, supply=2500, season_end=12, samples=20) for h in (given, given[:7])
    )
    pd.testing.assert_frame_equal(whole.allocation_table()[:28], part.allocation_table())
