import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import trustdro as td
from trustdro.evaluation.gain import measure_gain
from trustdro.studies import fixed_trust_losses, wildfire_problem

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
LEVELS = [0.1, 0.5, 0.9]


def messy(seed=0, events=24):
    """Skewed quantile forecasts with gaps, shape (M, 4, 5, 3), and demand with gaps."""
    generator = np.random.default_rng(seed)
    demand = generator.lognormal(np.linspace(2, 6, 5), 0.3, (events, 5))
    centres = demand[:, None] * generator.lognormal(generator.normal(0, 0.3, (4, 5)), 0.2, (events, 4, 5))
    centres[generator.random(centres.shape) < 0.15] = np.nan
    centres[:6, 3], centres[:9, :, 4], demand[generator.random(demand.shape) < 0.05] = np.nan, np.nan, np.nan
    return centres[..., None] * [0.8, 1, 1.4], demand


def history_of(values, demand):
    return td.History([td.Forecast.from_quantiles(LEVELS, event) for event in values], demand)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("budget", [None, 500])
def test_no_decision_sees_its_own_outcome_or_a_later_one(delay, budget):
    values, demand = messy()
    changed = demand.copy()
    changed[12:] = changed[12:] * 3 + 1
    problem = td.AllocationProblem(5, 1, budget)
    before, after = (
        td.backtest(problem, history_of(values, d), delay=delay, samples=30) for d in (demand, changed)
    )
    unaware = 12 + delay + 1
    np.testing.assert_array_equal(before.allocations[:unaware], after.allocations[:unaware])
    assert not np.allclose(before.allocations[unaware], after.allocations[unaware], equal_nan=True)


@pytest.mark.parametrize("fusion", ["normal", "quantile", "robust-quantile", "mixture"])
@pytest.mark.parametrize("budget", [None, 500])
def test_order_changes_nothing_and_units_only_scale(fusion, budget):
    values, demand = messy(1)
    under, sources, regions = np.array([5.0, 5, 3, 8, 5]), [2, 0, 3, 1], [4, 1, 0, 3, 2]
    plain = td.backtest(
        td.AllocationProblem(under, 1, budget), history_of(values, demand), fusion=fusion, samples=30
    )
    problem = td.AllocationProblem(under[regions] * 1e-4, 1e-4, budget and budget * 1e6)
    history = history_of(1e6 * values[:, sources][:, :, regions], 1e6 * demand[:, regions])
    other = td.backtest(problem, history, fusion=fusion, samples=30)
    np.testing.assert_allclose(other.allocations, 1e6 * plain.allocations[:, regions], rtol=1e-7)
    np.testing.assert_allclose(other.trust, plain.trust[:, sources][:, :, regions], atol=1e-8)
    np.testing.assert_allclose(other.losses, 100 * plain.losses, rtol=1e-5, atol=1e-6)


def test_the_baselines_by_hand():
    points = np.array(
        [
            [[10, 20], [30, np.nan], [12, 12]],
            [[10, 10], [20, 20], [np.nan, np.nan]],
            [[8, 4], [4, 8], [5, np.nan]],
        ]
    )
    history = td.History(
        [td.Forecast.from_points(p, ["a", "b", "ref"]) for p in points], [[25, 25], [1, 1], [7, 9]]
    )
    result = td.backtest(td.AllocationProblem(5, 1, budget=45), history, benchmark="ref")
    assert list(result.losses.index) == ["1", "3"]
    expected = {"equal": [50, 5], "median": [50, 5], "benchmark": [130, 10], "floor": [25, 0]}
    for method, losses in expected.items():
        assert result.losses[method].tolist() == pytest.approx(losses)
    # Where b is absent, a stands in. The budget then cuts (30, 20) to (27, 18).
    np.testing.assert_allclose(result.source_losses, [[100, 37], [1, 15]])
    assert result.coverage.tolist() == pytest.approx([1, 2 / 3])


def test_hindsight_is_close_to_the_linear_program():
    generator = np.random.default_rng(0)
    demand = generator.uniform(100, 200, (60, 3))
    points = demand[:, None] * generator.lognormal(generator.normal(0, 0.2, (4, 3)), 0.2, (60, 4, 3))
    trust = cp.Variable((4, 3), nonneg=True)
    short = cp.hstack([demand[:, k] - points[..., k] @ trust[:, k] for k in range(3)])
    best = cp.Problem(
        cp.Minimize(cp.sum(cp.maximum(5 * short, -short)) / 60), [cp.sum(trust, axis=0) == 1]
    ).solve("HIGHS")
    result = td.backtest(
        td.AllocationProblem(5, 1),
        td.History([td.Forecast.from_points(p) for p in points], demand),
        fusion="quantile",
    )
    assert best * (1 - 1e-9) <= result.losses["hindsight"].mean() <= best * 1.01


def test_the_floor_respects_constraints_and_missing_outcomes():
    history = td.History([td.Forecast.from_points([[5, 5], [9, 9]])] * 2, [[4, 30], [np.nan, 30]])
    problem = td.AllocationProblem(5, 1, budget=20, constraints=lambda x: [x[0] >= 6])
    assert td.backtest(problem, history, samples=3).losses["floor"].tolist() == pytest.approx([2 + 80, 80])


@pytest.mark.parametrize("events", [20, 50, 200])
def test_the_interval_covers_the_true_gain_of_skewed_and_persistent_losses(events):
    noise = lfilter([0.8], [1, -0.6], np.random.default_rng(0).standard_normal((3, 2000, events + 30)))[
        ..., 30:
    ]
    common, ours, theirs = np.exp(noise * [[[1.0]], [[0.5]], [[0.5]]])
    low, high = np.array(
        [measure_gain(*pair).interval for pair in zip(0.9 * common * ours, common * theirs, strict=True)]
    ).T
    assert 0.935 < np.mean((low <= 0.1) & (high >= 0.1)) < 0.99


def test_the_textbook_is_the_spreadsheets_formula_and_the_rival_when_it_is_best():
    values, demand = messy(2, events=90)
    result = td.backtest(
        td.AllocationProblem(9, 1, budget=700),
        history_of(0.5 * values, demand),
        delay=1,
        rule="paper",
        gradient="analytic",
    )
    median = pd.DataFrame(np.ma.median(np.ma.masked_invalid(0.5 * values[..., 2]), 1).filled(np.nan))
    wanted = (median + (demand - median).rolling(60, min_periods=1).quantile(0.9).shift(2).fillna(0)).clip(
        lower=0
    )
    expected = wanted.mul((700 / wanted.sum(axis=1)).clip(upper=1), axis=0)
    np.testing.assert_allclose(result.shipments[result.methods.index("textbook")], expected)
    assert (
        result.rival == "textbook"
        and "did not help" in result.gain.verdict
        and "textbook rule" in result.gain.verdict
    )
    assert result.gain.value == pytest.approx(
        1 - result.losses["learned"].sum() / result.losses["equal"].sum()
    )


@pytest.mark.parametrize(
    ("budget", "published"), [(1000, [155.79, 325.11, 775.03]), (400, [304.60, 394.61, 776.74])]
)
def test_tables_2_and_3(budget, published):
    history, problem = td.simulate_wildfire(1500, test=True), replace(wildfire_problem(), budget=budget)
    for drone, value in zip(([0.58, 0.43, 0.72], [1, 1, 1], [0, 0, 0]), published, strict=True):
        losses = fixed_trust_losses(problem, history, [drone, 1 - np.array(drone)]) / 1000
        assert abs(losses.mean() - value) < 2 * losses.std() / np.sqrt(100)  # the paper has 100 events


@pytest.mark.parametrize("unit", [0.1, 1 / 3, 7e5])
def test_an_allocation_that_meets_demand_exactly_does_not_learn_from_rounding(unit):
    points, demand = np.array([[1.0, 7, 30], [2, 11, 10], [3, 3, 20]]), np.array([[2, 7, 20], [3, 9, 25]])
    histories = [td.History([td.Forecast.from_points(u * points)] * 2, u * demand) for u in (1, unit)]
    plain, scaled = (td.backtest(td.AllocationProblem(5, 1), history).allocations for history in histories)
    np.testing.assert_allclose(scaled, unit * plain)


def test_a_result_can_be_pickled():
    result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3), carry_over=1, samples=5)
    assert pickle.loads(pickle.dumps(result)).allocation_table().equals(result.allocation_table())
