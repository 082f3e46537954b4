"""What is learned has a bounded say, and rounding dust has none."""

import _hostile
import numpy as np
import pytest

import trustdro as td

pytestmark = [
    pytest.mark.filterwarnings("ignore::trustdro.DataWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def follow(points, demand, make=td.Forecast.from_points, under=5):
    learner, allocations = td.TrustLearner(td.AllocationProblem(under, 1)), []
    for values, outcome in zip(points, demand, strict=True):
        allocations.append(learner.decide(make(values)).allocation)
        learner.observe(outcome)
    return np.array(allocations)


def normal(points):
    return td.Forecast.from_normal(points, 0.1 * points)


@pytest.mark.parametrize("seed", [*range(60), 468, 572, 799, 872, 1763, 10081, 10159, 21303, 21414])
def test_the_bound_holds_and_noise_moves_nothing(seed):
    used, moved = _hostile.check(seed)
    assert used <= 1 + 1e-9 and moved < 0.01


@pytest.mark.parametrize("regions", [1, 4])
@pytest.mark.parametrize("sold_before", [0, 1])
def test_a_launch_is_the_same_after_zeros_and_after_dust(regions, sold_before):
    generator, runs = np.random.default_rng(0), []
    demand, points = generator.poisson(20, (24, regions)) * 1.0, generator.normal(20, 2, (24, 3, regions))
    early = generator.poisson(sold_before, 8)
    for dust in (0, 1e-16, 1e-12, 1e-8):
        demand[:8, 0] = early + dust * generator.random(8)
        points[:8, :, 0] = dust * generator.random((8, 3))
        runs.append(follow(points, demand))
    np.testing.assert_allclose(runs[1:], [runs[0]] * 3, rtol=1e-3, atol=1e-3)
    assert runs[0][8:].min() > 15 and runs[0].max() < 40


@pytest.mark.parametrize("make", [td.Forecast.from_points, normal])
def test_copies_of_one_model_act_as_exact_copies(make):
    generator = np.random.default_rng(0)
    points, demand = generator.normal(100, 5, (60, 1, 3)).repeat(3, 1), generator.poisson(100, (60, 3))
    points[40:, 2] = generator.normal(100, 10, (20, 3))
    exact, rounded = (follow(points * generator.normal(1, s, points.shape), demand, make) for s in (0, 1e-9))
    np.testing.assert_allclose(rounded, exact, rtol=1e-3)
    assert exact.max() < 140


@pytest.mark.parametrize("factor", [10, 100, 1e4, 1e9])
@pytest.mark.parametrize("what", ["outcome", "forecast"])
def test_one_mistyped_number_moves_later_allocations_little(what, factor):
    generator = np.random.default_rng(0)
    points, demand = generator.normal(100, 5, (30, 1, 3)), generator.normal(100, 10, (30, 3))
    clean = follow(points, demand)
    (demand if what == "outcome" else points[:, 0])[12, 0] *= factor
    ratio = follow(points, demand)[13:] / clean[13:]
    assert ratio.min() > 0.65 and ratio.max() < 1.8 and np.abs(ratio[-5:] - 1).max() < 0.1


@pytest.mark.parametrize(
    "fault", ["two typos", "two wild forecasts", "one absurd forecast", "a large launch"]
)
def test_a_fault_in_one_region_leaves_the_others_what_they_learned(fault):
    generator = np.random.default_rng(0)
    demand = generator.normal(100, 5, (25, 3))
    points = generator.normal(0.6 * demand[:, None], 3, (25, 1, 3))
    if fault == "two typos":
        demand[[12, 14], 0] *= 1000
    elif fault == "a large launch":
        factor = np.where(np.arange(25) < 12, 0, 1000)
        demand[:, 0], points[:, 0, 0] = factor * demand[:, 0], factor * points[:, 0, 0]
    else:
        points[[12, 14] if fault == "two wild forecasts" else 12, 0, 0] = 1e6 if "two" in fault else 1e12
    assert (follow(points, demand)[12:, 1:] / demand[12:, 1:]).min() > 0.85


def test_rare_demand_is_learned_from_forecasts_of_zero():
    demand = 10.0 * (np.arange(100) % 11 == 0)[:, None]
    assert follow(np.zeros((100, 1, 1)), demand, under=49)[50:].mean() > 5


@pytest.mark.parametrize("others", [0, 1e-12])
def test_the_normal_fusion_hears_a_lone_source_among_zeros(others):
    forecast = td.Forecast.from_normal([[90], [others], [others]], 0)
    assert td.TrustLearner(td.AllocationProblem(5, 1), rule="paper").decide(
        forecast
    ).allocation == pytest.approx(30)


def test_the_reach_is_what_stops_a_wide_spread():
    learner = td.TrustLearner(td.AllocationProblem(999, 1))
    for _ in range(10):  # the errors are a hundred times the forecast, and so would a new region's seem
        learner.decide(td.Forecast.from_points([[1.0]], regions=["old"]))
        learner.observe([100])
    decision = learner.decide(td.Forecast.from_points([[1.0, 1.0]], regions=["old", "new"]))
    assert decision.allocation[0] > 90 and 2.5 < decision.allocation[1] <= 1 + 2 * (1 + 0)


def test_a_lasting_error_is_learned_however_large():
    ones = np.ones((25, 1, 1))
    assert follow(100 * ones, 0 * ones[:, 0])[-1] < 15
    assert follow(0 * ones, 100 * ones[:, 0])[-1] == pytest.approx(100, rel=0.15)
    assert follow(ones, 1000 * ones[:, 0])[-1] == pytest.approx(1000, rel=0.15)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_no_unit_is_dust(unit):
    generator = np.random.default_rng(0)
    points, demand = generator.normal(100, 5, (15, 3, 2)), generator.normal(100, 10, (15, 2))
    np.testing.assert_allclose(follow(unit * points, unit * demand), unit * follow(points, demand), rtol=1e-6)
