import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import trustdro as td
from trustdro.fusion import FUSIONS

LEVELS = (np.arange(400) + 0.5) / 400
TRUST, MEAN, STD = np.array([[0.3], [0.7]]), np.array([[10.0], [16.0]]), np.array([[1.0], [3.0]])
QUANTILES = MEAN[..., None] + STD[..., None] * norm.ppf(LEVELS)


def test_normal_fusion_is_section_2c():
    samples = td.fuse_normal(TRUST, MEAN, STD, [[0.0], [1.0]])
    assert samples[:, 0].tolist() == pytest.approx([14.2, 14.2 + np.hypot(0.3, 2.1)])


def test_sources_without_spread_give_a_finite_gradient():
    trust = torch.tensor(TRUST, requires_grad=True)
    td.fuse_normal(trust, MEAN, 0 * STD, [[1.0]]).sum().backward()
    np.testing.assert_allclose(trust.grad, MEAN)


def test_the_quantile_average_of_normals_averages_their_deviations():
    np.testing.assert_allclose(td.fuse_quantiles(TRUST, QUANTILES)[:, 0], norm.ppf(LEVELS, 14.2, 2.4))


def test_the_mixture_inverts_the_pooled_distribution():
    trust = torch.tensor(TRUST, requires_grad=True)
    samples = td.fuse_mixture(trust, QUANTILES)[:, 0]
    expected = [brentq(lambda x, p=p: (TRUST * norm.cdf(x, MEAN, STD)).sum() - p, -20, 50) for p in LEVELS]
    np.testing.assert_allclose(samples.detach()[8:-8], expected[8:-8], atol=0.03)
    assert samples.mean().item() == pytest.approx(14.2)
    # By the implicit function theorem, dq = -(F_1 - F_2) / f along the simplex.
    (gradient,) = torch.autograd.grad(samples[290:311].mean(), trust)
    cdf, density = norm.cdf(expected[300], MEAN, STD), (TRUST * norm.pdf(expected[300], MEAN, STD)).sum()
    assert (gradient[0] - gradient[1]).item() == pytest.approx(((cdf[1] - cdf[0]) / density).item(), rel=0.03)


def test_the_robust_average_fences_a_wild_source_until_it_has_the_majority():
    quantiles = np.array([100.0, 110.0, 10_000.0]).reshape(3, 1, 1)
    fused = [
        td.fuse_quantiles([[(1 - t) / 2], [(1 - t) / 2], [t]], quantiles, robust=True).item()
        for t in (0, 0.2, 1)
    ]
    assert fused == pytest.approx([105, 0.8 * 105 + 0.2 * 220, 10_000])


@pytest.mark.parametrize("fusion", FUSIONS)
@given(seed=st.integers(0, 10**6))
def test_every_fusion(fusion, seed):
    generator = np.random.default_rng(seed)
    mean = generator.lognormal(3, 1, (4, 3))
    mean[0, 0] = np.nan
    forecast = td.Forecast.from_normal(mean, 0.2 * mean)
    blend = FUSIONS[fusion](forecast, 9)
    trust = generator.dirichlet(np.ones(4), 3).T * forecast.present
    trust = torch.tensor(trust / trust.sum(0), requires_grad=True)
    torch.testing.assert_close(blend(1.7 * trust), 1.7 * blend(trust))
    only_last = torch.tensor([[0.0] * 3] * 3 + [[1.0] * 3], dtype=torch.float64)
    np.testing.assert_allclose(blend(only_last).T, forecast.quantiles((np.arange(9) + 0.5) / 9)[3])
    assert (
        td.check_gradient(
            lambda t: blend(t * torch.tensor(forecast.present)), trust, directions=1, step=1e-7
        ).status
        != "error"
    )


@pytest.mark.parametrize(
    "fuse", [td.fuse_quantiles, td.fuse_mixture, lambda t, q: td.fuse_quantiles(t, q, robust=True)]
)
def test_batches_broadcast(fuse):
    generator = np.random.default_rng(0)
    trust = torch.tensor(generator.dirichlet(np.ones(3) / 2, (5, 1, 2))).mT
    quantiles = torch.tensor(np.sort(generator.lognormal(0, 2, (4, 3, 2, 6))))
    fused = fuse(trust, quantiles)
    assert fused.shape == (5, 4, 6, 2)
    torch.testing.assert_close(fused[3, 1], fuse(trust[3, 0], quantiles[1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trust": [[0.5], [0.6]]}, "sum to 1"),
        ({"trust": [[-0.1], [1.1]]}, "negative entry"),
        ({"trust": [0.5, 0.5]}, "shape"),
        ({"trust": [[1.0]]}, "disagree"),
        ({"std": -STD}, "std must not be negative"),
        ({"mean": MEAN * np.nan}, "mean contains NaN"),
        ({"noise": np.zeros((5, 2))}, "noise must have shapes"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(td.InputError, match=message):
        td.fuse_normal(**{"trust": TRUST, "mean": MEAN, "std": STD, "noise": np.zeros((5, 1)), **change})


def test_quantiles_are_linear_inside_and_normal_in_the_tails():
    levels = [0.25, 0.5, 0.75]
    forecast = td.Forecast.from_quantiles(levels, norm.ppf(levels, 50, 4)[None, None])
    expected = [norm.ppf(0.01, 50, 4), (50 + norm.ppf(0.75, 50, 4)) / 2, norm.ppf(0.999, 50, 4)]
    np.testing.assert_allclose(forecast.quantiles([0.01, 0.625, 0.999])[0, 0], expected)
    np.testing.assert_allclose(np.ravel(forecast.moments()), [50, 4])


def test_samples_and_points_are_taken_as_they_are():
    assert td.Forecast.from_samples([[[3, 1]]]).quantiles([0.1, 0.4, 0.6]).ravel().tolist() == [1, 1, 3]
    assert td.Forecast.from_points([[7]]).quantiles([0.01, 0.99]).ravel().tolist() == [7, 7]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: td.Forecast.from_quantiles([0.1, 0.9], [[[2, 1]]], ["a"], ["b"]),
            "source 'a' for region 'b' has crossing",
        ),
        (lambda: td.Forecast.from_quantiles([0.1, 0.9], [[[2, np.nan]]]), "NaN"),
        (lambda: td.Forecast.from_quantiles([10, 90], [[[1, 2]]]), "between 0 and 1"),
        (lambda: td.Forecast.from_normal([[1]], -1), "negative std"),
        (lambda: td.Forecast.from_points([[1, 2]], regions=["a", "a"]), "distinct"),
        (lambda: td.Forecast.from_points([1, 2]), "shape"),
    ],
)
def test_bad_forecasts_are_refused(make, message):
    with pytest.raises(td.InputError, match=message):
        make()
