"""Rounds that are sparser than the events."""

import numpy as np
import pandas as pd
import pytest
from planner import KEEP, demand, rounds, week

import trustdro as td
from trustdro.book.gaps import completed, fits
from trustdro.data.forecasts import even_levels
from trustdro.stock import review
from trustdro.stock.net import pairing

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


@pytest.mark.parametrize("made", [[0, 2, 3, 4], [0, 2, 4, 6]])
def test_demand_between_rounds_draws_on_the_stock_and_is_scored(made):
    observed = pd.DataFrame({"event": range(7), "demand": [10.0, 50, 100, 100, 100, 100, 100]})
    history = td.read_history(pd.DataFrame({"event": made, "value": 100.0}), observed)
    result = td.backtest(td.AllocationProblem(5, 1), history, carry_over=1, rule="trust-only", samples=5)
    assert result.stock[0, 1, 0] == pytest.approx(40) and result.losses["learned"][:2].tolist() == [90, 40]
    assert result.allocation_table()["loss"].tolist() == pytest.approx(result.losses["learned"].tolist())


@pytest.mark.parametrize(("lead", "horizons"), [(0, 3), (1, 4), (2, 3)])
def test_cross_validation_with_a_step_ships_for_the_whole_gap(planner, lead, horizons):
    printed = planner.train(
        lead, "--json", forecasts=rounds(range(0, 12, 3), horizons), observed=demand(range(12 + lead))
    )
    assert planner.table()["allocation"][:, "ash"].tolist() == pytest.approx([300, 0, 0] * 4)
    losses = printed["mean_loss"]
    assert [losses[name] for name in ("learned", "textbook", "median", "floor")] == pytest.approx([150] * 4)
    assert (printed["events"], printed["lead_time"]) == (12, lead)
    planner.run("update", observed=demand(range(12)))
    assert "last for 3 events" in planner.run("allocate", forecasts=rounds([12], horizons)).stdout
    assert planner.send("--review", 2, forecasts=rounds([12], horizons)) == [200, 100]
    assert planner.allocate(forecasts=rounds([13], horizons))["review"] == 1


def test_a_shipment_uses_the_later_horizons_and_stops_where_holding_costs_more(planner):
    rising = rounds(range(0, 12, 4), 4).eval("value = value * (1 + horizon)")
    planner.train(0, forecasts=rising)
    assert planner.table()["allocation"][week(0), "ash"] == pytest.approx(1000)
    planner.run(
        "train",
        *KEEP,
        "--horizon",
        0,
        "--under-cost",
        2.5,
        "--force",
        forecasts=rising,
        observed=demand(range(12)),
    )
    assert planner.table()["allocation"][week(0), "ash"] == pytest.approx(600)


@pytest.mark.parametrize("seed", range(12))
def test_the_one_newsvendor_has_the_least_cost_over_the_gap(seed):
    generator, count = np.random.default_rng(seed), 400
    events, share = int(generator.integers(2, 6)), generator.choice([0, 0.6, 0.9, 1, 1])
    under, over = generator.choice([2, 5, 20]), generator.choice([0.5, 1])
    problem = td.AllocationProblem(under, over, carry_over=share)
    first, *later = generator.uniform(20, 200, (events, 1, 1)) * (0.5 + even_levels(count)[:, None])
    values = problem.per_region(1)
    totals = review.cumulative(first, later, values, before=0)
    single, samples = review.as_one_event(problem, totals, values)
    ours = single.solve(samples).allocation

    paths = np.array([first, *(generator.permutation(samples) for samples in later)])

    def simulated(shipment):
        stock, short, spare = shipment, 0, 0
        for used in paths:
            short, stock = short + np.maximum(used - stock, 0).mean(), np.maximum(stock - used, 0)
            spare, stock = spare + stock.mean(), share * stock
        return under * short + over * spare, short

    least = min(simulated(shipment)[0] for shipment in np.linspace(0, 2500, 1001))
    assert simulated(ours)[0] <= 1.01 * least
    assert review.expected_shortage(totals, ours, values) == pytest.approx(
        simulated(ours)[1], rel=0.05, abs=2
    )


@pytest.mark.parametrize(
    ("frequency", "count", "skip"), [("7D", 5, 2), ("MS", 5, 1), ("ME", 5, 2), ("B", 9, 3), ("h", 4, 1)]
)
def test_a_regular_calendar_goes_on_through_a_gap(frequency, count, skip):
    dates = pd.date_range("2031-01-06", periods=count + skip + 1, freq=frequency)
    events = [date.isoformat().removesuffix("T00:00:00") for date in dates]
    assert completed([*events[:count], events[-1]], count) == events
    assert fits(events[:count], events[-1]) and not fits(events[:count], "45000")


def test_a_weekend_is_no_gap_in_working_days():
    events = list(pd.date_range("2031-01-06", periods=11, freq="B").strftime("%Y-%m-%d"))
    assert completed(events, 9) == events


def test_outcomes_that_miss_the_calendar_draw_on_no_stock(planner):
    planner.train(0)
    planner.send(forecasts=rounds([12], 1))
    shifted = demand([12]).assign(event="2031-03-29")
    assert "none of its events" in planner.run("update", observed=shifted, status=2).stderr
    assert (
        "lies between the calendar's events"
        in planner.run("update", observed=pd.concat([demand(range(12)), shifted])).stderr
    )
    assert "2031-03-29" not in planner.table().index


@pytest.mark.parametrize("days", [(0, 2), (0, 1, 2, 3, 4), (0, 3)])
def test_rounds_on_an_uneven_rhythm_ship_for_each_gap_once_it_has_shown(days):
    made = [7 * number + day for number in range(5) for day in days]
    history = td.read_history(rounds(made, 5, str), demand(range(35), str), horizon=0)
    result = td.backtest(td.AllocationProblem(9, 1), history, carry_over=1, rule="trust-only", samples=5)
    np.testing.assert_allclose(
        result.allocations[-3 * len(days) :, 0], 100 * np.diff([*made, 35])[-3 * len(days) :]
    )


def test_no_shipment_goes_by_a_rhythm_that_begins_later():
    history = td.read_history(rounds([0, 1, 2, 5, 8, 11, 14], 3, str), demand(range(17), str), horizon=0)
    whole, start, told = (
        td.backtest(
            td.AllocationProblem(9, 1), part, carry_over=1, rule="trust-only", samples=5, review=events
        )
        for part, events in ((history, None), (history[:3], None), (history, 3))
    )
    np.testing.assert_array_equal(whole.allocations[:3], start.allocations)
    assert whole.allocations[-1, 0] == told.allocations[0, 0] == pytest.approx(300)


@pytest.mark.parametrize(("frequency", "left"), [("7D", 200), ("B", 300)])
def test_a_week_that_nobody_named_draws_on_the_stock_but_a_holiday_does_not(frequency, left):
    events = pd.date_range("2031-01-06", periods=12, freq=frequency).strftime("%Y-%m-%d")
    learner = td.TrustLearner(td.AllocationProblem(9, 1), carry_over=1, rule="trust-only", samples=5)
    for number in (*range(9), 10):
        learner.decide(td.Forecast.from_points([[100]]), events[number], stock=[500] if number == 8 else None)
        learner.observe([100])
    assert learner.decide(td.Forecast.from_points([[100]]), events[11]).on_hand == pytest.approx(left)
    with pytest.warns(td.DataWarning, match="between the steps"):
        learner.observe([5], "2031-01-07T12:00:00")


def test_an_unnamed_week_counts_also_when_the_one_after_it_is_observed(planner):
    planner.train(0)
    planner.send(forecasts=rounds([12], 1), stock={"region": ["ash"], "stock": [330]})
    planner.update(observed=demand([12, 14]))
    assert planner.send(forecasts=rounds([15], 1))[0] == 70


def test_zeros_after_the_last_round_are_no_outcomes(planner):
    planner.train(0, observed=pd.concat([demand(range(13)), demand(range(13, 20)).assign(demand=0)]))
    assert "placeholders" in planner.run("update", "--observed", "observed.csv").stderr
    assert planner.table().index[-1][0] == week(12)


def test_the_paths_before_and_after_an_arrival_are_independent():
    ranks = pairing(3, 200, 4)
    np.testing.assert_array_equal(ranks[4:], pairing(3, 200))
    assert np.abs(np.corrcoef(ranks) - np.eye(7)).max() < 0.08
