"""An event that sold out gives a lower bound on demand."""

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
    draws = [drawn_beyond(np.array([105.0]), samples, turn=turn)[0] for turn in range(500)]
    assert min(draws) > 105 and np.mean(draws) == pytest.approx(
        100 + 10 * norm.pdf(0.5) / norm.sf(0.5), abs=0.1
    )
    low, high = drawn_beyond(np.array([20.0, 400.0]), samples.repeat(2, 1), turn=0)
    assert np.isnan(low) and 400 < high < 430


@pytest.mark.parametrize("shelf", [0, 60, 85, 100])
def test_a_short_shelf_is_not_learned_as_low_demand(shelf):
    ours, rng = learner(), np.random.default_rng(shelf)
    for demand in rng.normal(100, 10, (60, 1)):
        allocation = ours.decide(RIGHT).allocation[0]
        ours.observe(np.minimum(demand, shelf), sold_out=demand >= shelf)
    assert allocation == pytest.approx(norm.ppf(0.9, 100, 10), abs=7)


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
    costs, forecast = {}, td.Forecast.from_normal(np.full((1, 6), 100 * bias), 15 * bias)
    for censored in (True, False):
        ours, costs[censored] = learner(), 0.0
        for demand in np.random.default_rng(3).normal(100, 15, (100, 6)):
            sent = ours.decide(forecast).allocation
            costs[censored] += ours.problem.loss(sent, demand)
            ours.observe(
                np.minimum(demand, sent) if censored else demand, sold_out=censored & (demand >= sent)
            )
    assert costs[True] < 1.05 * costs[False]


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
