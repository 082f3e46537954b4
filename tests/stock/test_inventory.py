"""Stock in the learner and the backtest."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import dated, newest

import trustdro as td
from trustdro.evaluation.simulator import Simulator
from trustdro.trust import Analytic, FiniteDifference

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


def history(lead, rounds=range(0, 84, 7), seed=0):
    forecasts, observed = dated(rounds, range(lead + 1), seed=seed)
    return td.read_history(forecasts, newest(observed), horizon=lead)


def certain(*demand):
    return td.Forecast.from_normal([demand], 0)


def plain(problem=None, **options):
    return td.TrustLearner(
        problem or td.AllocationProblem(5, 1), rule="trust-only", **{"carry_over": 1} | options
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_units_are_conserved(seed):
    generator = np.random.default_rng(seed)
    lead, share, budget = (
        int(generator.integers(3)),
        generator.uniform(0.1, 1, 2),
        generator.choice([None, 350]),
    )
    past = history(lead, seed=seed)
    result = td.backtest(
        td.AllocationProblem(5, 1, budget, carry_over=share), past, benchmark="c", samples=20
    )
    there = result.stock + result.shipments
    used = np.minimum(there, past.demand)
    spoiled = (1 - share) * (there - used)
    np.testing.assert_allclose(
        result.shipments.cumsum(1)[:, :-1], (used + spoiled).cumsum(1)[:, :-1] + result.stock[:, 1:]
    )
    assert result.shipments.min() >= 0 and result.shipments.sum(2).max() <= (budget or np.inf) * (1 + 1e-9)
    last, known = result.walk.latest, len(past) - 1 - lead  # the learner's own book, before the last shipment
    gone = (used + spoiled)[0, :known].sum(0)
    np.testing.assert_allclose(result.allocations[:-1].sum(0), gone + last.on_hand + last.on_the_way)
    np.testing.assert_allclose(
        result.region_losses, np.maximum(5 * (past.demand - there[0]), there[0] - past.demand)
    )


def test_a_share_of_zero_is_the_model_without_stock():
    without, zero = (
        td.backtest(td.AllocationProblem(5, 1), history(1), samples=20, **given)
        for given in ({}, {"carry_over": [0, 0]})
    )
    np.testing.assert_array_equal(zero.shipments, without.shipments)


def test_shipments_by_hand():
    learner = plain(carry_over=0.5, delay=1)
    assert learner.decide(certain(100), 1).allocation == pytest.approx([100])
    assert learner.decide(certain(50), 2, earlier={1: certain(60)}).allocation == pytest.approx([50 - 40 / 2])
    assert learner.observe([20], 1).loss == pytest.approx(80)
    for _ in range(2):  # deciding again does not ship twice
        third = learner.decide(certain(70), 3, earlier={2: certain(10)})
        assert (*third.on_hand, *third.on_the_way, *third.allocation) == pytest.approx((40, 30, 70 - 60 / 2))
    with pytest.warns(td.DataWarning, match="were decided on stand in"):
        assert learner.decide(certain(70), 3).allocation == pytest.approx([70 - 20 / 2])
    assert learner.decide(certain(70), 3, earlier={2: certain(10)}, stock=[0]).allocation == pytest.approx(
        [70 - 20 / 2]
    )
    assert learner.observe([35], 2).loss == pytest.approx(5 * 5)


def test_demand_in_a_gap_draws_on_the_stock():
    learner = plain()
    for event in (1, 2):
        learner.decide(certain(100), event)
        learner.observe([10], event)
    learner.observe([25], 3)
    with pytest.warns(td.DataWarning, match="gap before '4'"):
        assert learner.decide(certain(100), 4).on_hand == pytest.approx([90 - 25])
    learner.observe([40], 4)
    with pytest.warns(td.DataWarning, match="nothing is known between '4' and '99'"):
        assert copy.deepcopy(learner).decide(certain(100), 99).allocation == pytest.approx([100 - 60])
    assert learner.decide(certain(25), 7).allocation == pytest.approx([25 - (60 - 2 * 25)])


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
def test_a_shortage_is_shared_by_net_demand(engine):
    learner = plain(td.AllocationProblem(5, 1, budget=60), engine=engine, samples=5)
    assert learner.decide(certain(100, 100, 50), stock=[20, 60, 90]).allocation == pytest.approx(
        [40, 20, 0], abs=1e-6
    )


def test_the_radius_the_support_whole_units_and_constraints_act_on_net_demand():
    def shipment(whole_units=False, **model):
        return (
            plain(td.AllocationProblem(5, 1, **model), samples=5)
            .decide(certain(100, 10), stock=[30.4, 900], whole_units=whole_units)
            .allocation
        )

    assert shipment(whole_units=True).tolist() == [70, 0]
    assert shipment(constraints=lambda x: [x >= 3]) == pytest.approx([69.6, 3])
    # A huge ball reaches the whole support, where the best supply is 5/6 of its upper end.
    assert shipment(radius=1e4, support=(0, 120)) == pytest.approx([100 - 30.4, 0])


def test_finite_differences_agree_through_the_paths():
    past, gradients = history(2), []
    for estimator in (Analytic(), FiniteDifference(1e-7)):
        learner = td.backtest(
            td.AllocationProblem(5, 1), past[:5], carry_over=0.9, gradient=estimator, samples=10
        ).learner
        gradients.append(learner.replay.open[past.events[4]].plan.run.gradient(np.array([500.0, 900])))
    assert len(gradients[0]) == 1 + 3 * 5 and np.abs(gradients[0][f"{past.events[3]}/level/factor"]).max() > 0
    for name, values in gradients[0].items():
        np.testing.assert_allclose(gradients[1][name], values, rtol=1e-3, atol=1e-3)


def test_the_baselines_order_up_to_their_sums():
    events = ["1", "2", "3", "4"]
    forecast = td.Forecast.from_points([[10], [12]], ["a", "ref"])
    earlier = [{str(int(event) - 1): forecast} for event in events]
    past = td.History([forecast] * 4, [[4], [15], [9], [9]], events, delay=1, earlier=earlier)
    result = td.backtest(td.AllocationProblem(5, 1), past, benchmark="ref", carry_over=1)
    ours, theirs = Simulator(result.trial, [np.ones((4, 1, 1))]).allocate()[..., 0].tolist()
    shipments = dict(zip(["textbook", "median", "equal", "a", "benchmark"], theirs, strict=True))
    assert ours[-1] == pytest.approx([12, 12, 4, 12])  # it knows that a shortage is not made up
    assert shipments["benchmark"] == pytest.approx([12, 24 - 12, 24 - 8 - 12, 24 - 5 - 4])
    assert shipments["median"] == pytest.approx([10, 20 - 10, 20 - 6 - 10, 20 - 1 - 4])
    # The summed forecasts missed by 4 - 10 and by 19 - 20, whose 5/6-quantile is -1 - 5/6.
    assert shipments["textbook"] == pytest.approx([10, 10, 0, 20 - 11 / 6 - 1])


def test_a_new_share_leaves_the_stock_that_is_there():
    learner = plain()
    for event in (1, 2):
        learner.decide(certain(100), event)
        learner.observe([10], event)
    learner.set_problem(td.AllocationProblem(5, 1, carry_over=0.5))
    assert learner.decide(certain(100), 3).on_hand == pytest.approx([45])
    with pytest.raises(td.InputError, match="needs a carry-over"):
        plain(carry_over=0).decide(certain(1), stock=[1])


@pytest.mark.parametrize("regions", [None, ["0", "1"]])
def test_values_by_region_need_no_names_before_the_first_forecast(regions, tmp_path):
    learner = td.TrustLearner(
        td.AllocationProblem([5, 4], 1), regions=regions, rule="trust-only", carry_over=[1, 0.5]
    )
    assert learner.trust.empty
    learner.save(tmp_path / "state.json")
    learner, forecast = td.TrustLearner.load(tmp_path / "state.json"), td.Forecast.from_points([[10.0, 10.0]])
    learner.decide(forecast)
    learner.observe([6, 6])
    assert learner.decide(forecast).allocation.tolist() == pytest.approx([6, 8])
