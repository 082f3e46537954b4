"""The gradient estimators by themselves, on the public fusions."""

import numpy as np
import pytest

import trustdro as td
from trustdro.trust import Analytic, FiniteDifference

PROBLEM = td.AllocationProblem(5, 1)
FUSE = {
    "normal": lambda trust: td.fuse_normal(trust, [[80.0], [120.0]], [[1.0], [1.0]], np.zeros((3, 1))),
    "quantiles": lambda trust: td.fuse_quantiles(trust, [[[80.0]], [[120.0]]]),
    "mixture": lambda trust: td.fuse_mixture(trust, [[[80.0]], [[120.0]]]),
}


@pytest.mark.parametrize("estimator", [Analytic(), FiniteDifference(), FiniteDifference(0.05)], ids=repr)
@pytest.mark.parametrize("trust", [[[0.5], [0.5]], [[1], [0]]])
@pytest.mark.parametrize("fusion", FUSE)
def test_any_step_differentiates_any_fusion(estimator, trust, fusion):
    layer = td.AllocationLayer(PROBLEM)
    _, gradient = estimator(lambda t: layer(FUSE[fusion](t)), trust, [[True], [True]])
    np.testing.assert_allclose(gradient(lambda x: PROBLEM.loss(x, [115.0])), [[-400], [-600]])


def test_trust_off_the_simplex_is_still_refused_around_an_estimate():
    present = np.ones((2, 1), bool)
    with pytest.raises(td.InputError, match="must sum to 1"):
        FiniteDifference()(FUSE["normal"], np.full((2, 1), 0.6), present)
    _, gradient = FiniteDifference()(FUSE["normal"], np.full((2, 1), 0.5), present)
    with pytest.raises(ZeroDivisionError):
        gradient(lambda _: 1 / 0)
    with pytest.raises(td.InputError, match="must sum to 1"):
        FUSE["normal"]([[0.501], [0.5]])


def spsa(loss, point, rng):
    shift = 1e-3 * rng.choice([-1, 1], point.shape)
    return (loss(point + shift) - loss(point - shift)) / (2 * shift)


def forward_differences(loss, point, rng):
    shifts = 1e-7 * np.eye(point.size).reshape(-1, *point.shape)
    return np.reshape([(loss(point + shift) - loss(point)) / 1e-7 for shift in shifts], point.shape)


def gradients(count, forecast, **options):
    learner = td.TrustLearner(PROBLEM, rule="fixed", samples=1, **options)
    return np.array([(learner.decide(forecast), learner.observe([110]))[1].gradient for _ in range(count)])


def test_spsa_draws_anew_at_each_event_and_is_right_on_average():
    forecast = td.Forecast.from_points([[80], [120]])
    found = gradients(200, forecast, gradient=spsa)
    assert set(found[:, 0, 0].round()) == {
        -1000,
        200,
    }  # -400, with the other source's -600 added or taken off
    np.testing.assert_allclose(found.mean(0), [[-400], [-600]], atol=4 * 600 / 200**0.5)
    assert (gradients(10, forecast, gradient=spsa) == found[:10]).all()
    assert (gradients(10, forecast, gradient=spsa, seed=1) != found[:10]).any()


def test_a_central_difference_has_the_whole_slope_at_zero_trust():
    def central(loss, point, rng):
        return (
            np.array([[loss(point + shift) - loss(point - shift)] for shift in 1e-3 * np.eye(2)[..., None]])
            / 2e-3
        )

    found = gradients(1, td.Forecast.from_points([[80], [120]]), gradient=central, initial_trust=[1, 0])
    np.testing.assert_allclose(found[0], [[-400], [-600]])


def test_an_own_estimator_serves_the_corrections_and_an_absent_source():
    generator = np.random.default_rng(0)
    means = generator.uniform(50, 150, (5, 3, 2))
    means[2:4, 1, 0] = np.nan
    history = td.History(
        [td.Forecast.from_normal(mean, 9) for mean in means], generator.uniform(80, 120, (5, 2))
    )
    ours, exact = (td.backtest(PROBLEM, history, gradient=g, samples=9) for g in (forward_differences, None))
    np.testing.assert_allclose(ours.allocations, exact.allocations, rtol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda loss, point, rng: point[0], r"its result must have the point's shape \(2, 1\), got \(1,\)"),
        (lambda loss, point, rng: point * np.nan, "its result contains NaN"),
        (lambda loss, point, rng: loss(point.T), "a point that it tried must have"),
        (lambda loss, point: point, r"a function of \(loss, point, rng\)"),
        (FiniteDifference, "is a class"),
    ],
)
def test_a_slip_in_an_estimator_is_named(estimator, message):
    with pytest.raises(td.InputError, match=message):
        gradients(1, td.Forecast.from_points([[80], [120]]), gradient=estimator)
