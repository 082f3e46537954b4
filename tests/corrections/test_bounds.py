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


# The seeds after the first 40 each found a jump while the limits were being set.
@pytest.mark.parametrize("seed", [*range(40), 114, 172, 412, 496, 564, 714, 1162, 1250])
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
