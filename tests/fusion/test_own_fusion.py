"""A fusion on the public interface."""

import numpy as np
import pytest
import torch

import trustdro as td
from trustdro.studies import fixed_trust_losses

PROBLEM = td.AllocationProblem(5, 1)


def by_precision(trust, forecast, count):
    mean, std = map(torch.tensor, forecast.moments())
    weights = trust / std**2
    return ((weights * mean).sum(0) / weights.sum(0)).expand(count, -1)


def papers(trust, forecast, count):
    """With its samples in descending order."""
    levels = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    noise = -torch.special.ndtri(levels)[:, None].expand(-1, trust.shape[1])
    return td.fuse_normal(trust, *forecast.moments(), noise)


@pytest.mark.parametrize("gradient", ["analytic", "finite-difference"])
def test_precision_weights_by_hand_beside_an_absent_source(gradient):
    learner = td.TrustLearner(PROBLEM, fusion=by_precision, rule="fixed", gradient=gradient)
    forecast = td.Forecast.from_normal([[80, 50], [120, np.nan]], [[10], [20]])
    assert learner.decide(forecast).allocation == pytest.approx([88, 50])
    # The mean moves by (mean_h - 88) / std_h**2 over the sum of the weights, which is 1 / 160.
    np.testing.assert_allclose(learner.observe([110, 60]).gradient, [[64, 0], [-64, 0]], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"gradient": "finite-difference"}, {"carry_over": 0.5}, {"rule": "hedge"}], ids=str
)
def test_the_papers_fusion_as_ones_own_gives_the_same_backtest(options):
    history = td.simulate_wildfire(4, sources=3)
    means = np.array([forecast.moments()[0] for forecast in history.forecasts])
    means[1, 2], means[2, 0, 1] = np.nan, np.nan
    history = td.History([td.Forecast.from_normal(mean, 7) for mean in means], history.demand)
    ours, built_in = (
        td.backtest(PROBLEM, history, fusion=f, samples=9, **options) for f in (papers, "normal")
    )
    np.testing.assert_allclose(ours.losses, built_in.losses, rtol=1e-6, atol=1e-6)
    assert ours.learner.fusion == "papers"


def test_fixed_trust_takes_one_too():
    history = td.History([td.Forecast.from_normal([[80], [120]], [[10], [20]])], [[110]])
    assert fixed_trust_losses(PROBLEM, history, [[0.5], [0.5]], fusion=by_precision) == pytest.approx([110])


def test_one_that_ignores_trust_has_no_gradient():
    learner = td.TrustLearner(PROBLEM, fusion=lambda t, f, n: torch.tensor(f.consensus().T).expand(n, -1))
    learner.decide(td.Forecast.from_points([[80], [120]]))
    assert learner.observe([110]).gradient.tolist() == [[0], [0]]


@pytest.mark.parametrize(
    ("fusion", "message"),
    [
        (lambda *given: by_precision(*given).detach().numpy(), "must return a tensor, got ndarray"),
        (lambda *given: by_precision(*given).T, r"shape \(N, K\) = \(3, 1\), got \(1, 3\)"),
        (lambda *given: by_precision(*given) / 0, "infinite"),
        (lambda *given: by_precision(*given).detach(), "lost the gradient"),
        (lambda trust, forecast: trust, r"function of \(trust, forecast, count\)"),
    ],
)
def test_a_slip_is_named(fusion, message):
    with pytest.raises(td.InputError, match=message):
        td.TrustLearner(PROBLEM, fusion=fusion, samples=3).decide(td.Forecast.from_normal([[80], [120]], 5))
