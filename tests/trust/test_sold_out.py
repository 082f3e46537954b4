"""An event that sold out gives a lower bound on demand."""

import warnings

import _supply
import numpy as np
import pytest
from scipy.stats import norm

import trustdro as td
from trustdro.data import Report
from trustdro.data.forecasts import even_levels
from trustdro.trust.censoring import drawn_beyond

RIGHT = td.Forecast.from_normal([[100.0]], 10)


def learner(**options):
    return td.TrustLearner(td.AllocationProblem(9, 1, **options), samples=100)


def test_the_draws_follow_the_forecast_beyond_the_sales():
    samples = norm.ppf(even_levels(2000), 100, 10)[:, None]
    draws = [
        drawn_beyond(np.array([105.0]), np.ones(1, bool), samples, turn=10**4 + n)[0] for n in range(500)
    ]
    assert min(draws) > 105 and np.mean(draws) == pytest.approx(
        100 + 10 * norm.pdf(0.5) / norm.sf(0.5), abs=0.1
    )
    sales, sold_out = np.array([20.0, 400, 90]), np.array([True, True, False])
    low, high, seen = drawn_beyond(sales, sold_out, samples.repeat(3, 1), turn=0)
    assert np.isnan(low) and 400 < high < 430 and seen == 90


def test_regions_that_sell_out_together_at_the_start_are_drawn_further_out():
    samples, first = np.tile(norm.ppf(even_levels(200), 100, 10)[:, None], 6), np.arange(6) == 0
    alone = drawn_beyond(np.where(first, 113.0, 95), first, samples, turn=0)[0]
    together, later = (drawn_beyond(np.full(6, 113.0), first | True, samples, turn=n) for n in (0, 10**4))
    assert alone == pytest.approx(norm.ppf(0.95, 100, 10), abs=0.5) and together[0] > alone + 5
    assert later.mean() == pytest.approx(100 + 10 * norm.pdf(1.3) / norm.sf(1.3), abs=1.5)


@pytest.mark.parametrize("shelf", [0, 60, 85, 100])
def test_a_short_shelf_is_not_learned_as_low_demand(shelf):
    ours, rng = learner(), np.random.default_rng(shelf)
    for demand in rng.normal(100, 10, (60, 1)):
        allocation = ours.decide(RIGHT).allocation[0]
        ours.observe(np.minimum(demand, shelf), sold_out=demand >= shelf)
    assert allocation == pytest.approx(norm.ppf(0.9, 100, 10), abs=7)


def test_selling_out_far_above_the_forecast_raises_it_within_reason():
    ours = learner()
    for _ in range(30):
        allocation = ours.decide(td.Forecast.from_normal(np.full((1, 4), 100.0), 10)).allocation
        ours.observe([150] * 4, sold_out=True)
    assert (allocation > 150).all() and (allocation < 250).all()


def test_trust_does_not_turn_to_the_source_that_forecasts_the_shelf():
    trusts = {}
    for sold_out in (True, False):
        ours = learner()
        for _ in range(20):
            ours.decide(td.Forecast.from_normal([[100.0], [60.0]], 10))
            ours.observe([60], sold_out=sold_out)
        trusts[sold_out] = ours.trust.iloc[1, 0]
    assert trusts[True] < 0.55 and trusts[False] > 0.8


@pytest.mark.parametrize("bias", [1, 0.8])
def test_sales_that_stop_at_the_stock_cost_little_more_than_demand_in_full_view(bias):
    sales, demand = (
        sum(_supply.closed_loop_cost(bias, 0.2, seed, sales_only=only) for seed in range(2))
        for only in (True, False)
    )
    assert sales < 1.05 * demand


def test_a_shelf_that_sold_out_is_empty_whatever_was_advised(tmp_path):
    ours = learner(carry_over=1)
    ours.decide(RIGHT)
    assert ours.observe([60]).loss > 50
    ours.observe([60], 1, sold_out=True)  # the mark alone is news
    ours.observe([60], 1)
    ours.observe([60], 1, sold_out=False)  # and only a revision takes it back
    ours.save(tmp_path / "state.json")
    ours = td.TrustLearner.load(tmp_path / "state.json")
    assert ours.allocation_table()[["loss", "sold_out"]].to_numpy().tolist() == [[0, True]]
    assert ours.decide(RIGHT).on_hand.tolist() == [0]
    ours.observe([60], 1, sold_out=False, revise=True)
    assert ours.decide(RIGHT, 2).on_hand[0] > 50


def test_demand_that_equals_the_stock_is_pointed_out_unless_it_is_said_to_be_whole():
    ours = learner()
    with pytest.warns(td.DataWarning, match="may be sales that were capped"):
        ours.observe(ours.decide(RIGHT).allocation)
    with warnings.catch_warnings(action="error"):
        ours.observe(ours.decide(RIGHT).allocation, sold_out=False)


def test_a_historys_marks_hold_for_its_versions():
    versions = [Report(str(event), {"0": 60.0}, str(event + 1)) for event in range(1, 21)]
    marks = {report.event: [True] for report in versions}
    history = td.History([RIGHT] * 20, np.full((20, 1), 60), versions=versions, sold_out=marks)
    assert td.backtest(td.AllocationProblem(9, 1), history).allocations[-1] == pytest.approx(112.8, abs=1)


@pytest.mark.parametrize(("marks", "message"), [([2], "true or false"), ({"oak": True}, "names 'oak'")])
def test_marks_that_mean_nothing_are_refused(marks, message):
    ours = learner()
    ours.decide(RIGHT)
    with pytest.raises(td.InputError, match=message):
        ours.observe([60], sold_out=marks)


@pytest.mark.filterwarnings("error::trustdro.DataWarning")
def test_an_outcome_whose_warning_is_an_error_is_not_recorded():
    learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    learner.decide(td.Forecast.from_points([[10.0]]))
    with pytest.raises(td.DataWarning, match="capped"):
        learner.observe([10])
    assert learner.waiting == {"1": ("0",)}
