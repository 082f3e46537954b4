"""Spare budget goes to later peaks where that pays."""

import _supply
import numpy as np
import pytest
from oracles import multi_period_lp

import trustdro as td

pytestmark = pytest.mark.filterwarnings("ignore:.* decisions are flagged")  # the peaks are steep


def exact_history(demand, horizons=12):
    demand = np.array(demand, float).reshape(len(demand), -1)
    history = td.History([td.Forecast.from_points([row]) for row in demand], demand)
    return _supply.looking_ahead(history, horizons)


def run(demand, under=9, over=1, *, horizons=12, carry_over=1, review=None, **limits):
    problem = td.AllocationProblem(under, over, carry_over=carry_over, **limits)
    return td.backtest(
        problem, exact_history(demand, horizons), rule="trust-only", samples=100, review=review
    )


@pytest.mark.parametrize(
    ("options", "sent"),
    [
        ({"budget": 170}, [160, 170, 170]),
        ({"max_shipment": 170}, [160, 170, 170]),
        ({"budget": 170, "horizons": 1}, [100, 170, 170]),
        ({"budget": 170, "horizons": 0}, [100, 100, 170]),
        ({"budget": 170, "under": 1.5}, [100, 170, 170]),  # two weeks of holding cost more than the shortage
        ({"budget": 250, "carry_over": 0.5}, [100, 200, 250]),
        ({"budget": 250, "carry_over": 0.1}, [100, 100, 250]),  # ten units would be held to save one
        ({"budget": 170, "pack_size": 20}, [160, 160, 160]),
        ({"budget": 300}, [100, 100, 300]),
    ],
)
def test_a_known_peak(options, sent):
    np.testing.assert_allclose(run([100, 100, 300], **options).allocations[:, 0], sent, atol=1e-6)


def test_the_region_that_keeps_best_holds_the_stock():
    demand = [[50, 50], [50, 50], [100, 100]]
    np.testing.assert_allclose(run(demand, carry_over=[0, 1], budget=160).allocations[1], [50, 90])
    np.testing.assert_allclose(run(demand, over=[1, 2], budget=160).allocations[1], [90, 50])
    np.testing.assert_allclose(run(demand, budget=160).allocations[1], [70, 70])


def test_a_cheap_region_gives_way_only_to_a_dearer_shortage():
    cheap_goes_short = run([[50, 50], [70, 50]], [20, 3], [0.5, 1], budget=100)
    np.testing.assert_allclose(cheap_goes_short.allocations[0], [50, 50])
    np.testing.assert_allclose(run([[50, 50], [130, 50]], [20, 3], budget=100).allocations[0], [80, 20])


@pytest.mark.parametrize("seed", range(20))
def test_with_equal_costs_and_exact_forecasts_it_is_the_multi_period_optimum(seed):
    rng = np.random.default_rng(seed)
    demand, share = rng.choice([0, 20, 40, 40, 130], (8, 3)), rng.choice([1, 0.8])
    result = run(demand, 8.3, carry_over=share, budget=150)
    best = pytest.approx(multi_period_lp(result.trial.problem, demand), rel=1e-6)
    assert result.losses["floor"].sum() == best and result.losses["learned"].sum() == best
    assert result.losses["equal"].sum() == best  # the baselines look ahead too


def test_with_unequal_costs_it_takes_most_of_the_gain():
    totals = np.zeros(3)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        demand, costs = (
            rng.choice([10, 20, 40, 40, 130], (8, 3)),
            (rng.uniform(3, 20, 3), rng.uniform(0.3, 2, 3)),
        )
        options = {"carry_over": rng.choice([1, 0.8, 0.5], 3), "usage": rng.choice([1, 2], 3)}
        options["budget"] = 1.1 * demand.mean(0) @ options["usage"]
        ours, myopic = (run(demand, *costs, horizons=count, **options).losses.sum() for count in (8, 0))
        totals += ours["floor"], ours["learned"], myopic["learned"]
        assert ours["floor"] <= ours["learned"] * (1 + 1e-7) <= myopic["learned"] * (1 + 1e-6)
    assert totals[1] - totals[0] < 0.2 * (totals[2] - totals[0])


def test_what_packs_leave_of_a_later_budget_is_not_counted_on():
    assert run([0, 0, 150, 150], budget=170, pack_size=100).allocations[:, 0].tolist() == [0, 100, 100, 100]


def test_the_last_horizon_is_not_repeated_for_a_longer_lead_time():
    usual, peak = (td.Forecast.from_points([[amount, 50.0]]) for amount in (100.0, 300.0))
    problem = td.AllocationProblem(9, 1, budget=220, carry_over=1, extra_lead=[2, 0])
    later = dict.fromkeys(range(2, 6), usual) | {6: peak}
    decision = td.TrustLearner(problem, rule="trust-only").decide(usual, 1, later=later)
    assert decision.allocation.tolist() == [100, 50]


def test_sparse_rounds_send_ahead_for_the_next_round():
    demand = {event: 50.0 if event < 3 else 100.0 for event in range(1, 5)}
    forecasts = {event: td.Forecast.from_points([[amount]]) for event, amount in demand.items()}
    learner = td.TrustLearner(td.AllocationProblem(9, 1, budget=170, carry_over=1), rule="trust-only")
    decision = learner.decide(forecasts.pop(1), 1, later=forecasts, review=2)
    assert (decision.allocation[0], decision.for_later[0]) == pytest.approx((130, 30))


def test_a_budget_that_will_not_bind_changes_nothing_and_trust_learns_as_before():
    history = td.simulate_wildfire(12)
    for budget, same in ((1e5, True), (1.02 * history.demand.mean(0).sum(), False)):
        problem = td.AllocationProblem(9, 1, budget=budget, carry_over=0.9)
        plain, ahead = (td.backtest(problem, _supply.looking_ahead(history, count)) for count in (0, 4))
        assert np.array_equal(plain.allocations, ahead.allocations) == same
        assert np.ptp(ahead.trust[-1]) > 0.1


def test_what_was_sent_ahead_survives_the_state_file(tmp_path):
    learner = td.TrustLearner(td.AllocationProblem(9, 1, budget=170, carry_over=1), rule="trust-only")
    history = exact_history([100, 100, 400])
    decision = learner.decide(history.forecasts[0], later=history.later[0])
    learner.save(tmp_path / "state.json")
    again = td.TrustLearner.load(tmp_path / "state.json").latest_decision()
    assert again.table().equals(decision.table()) and "70 go ahead" in again.remarks[-1]
    assert again.budget_price == pytest.approx(9 - 2, abs=0.1)  # a shortage less two weeks of holding
