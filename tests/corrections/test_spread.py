"""The learned spread, against the distributions that the demand was drawn from."""

from dataclasses import replace

import numpy as np
import pytest
from _fields import KINDS, simulated, truthful
from scipy.stats import lognorm

import trustdro as td
from trustdro.trust import Analytic, FiniteDifference

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
PROBLEM = td.AllocationProblem(9, 1)


def test_point_forecasts_get_the_true_band_shortage_and_price():
    generator, size, learner = np.random.default_rng(0), np.geomspace(20, 900, 12), td.TrustLearner(PROBLEM)
    forecast, truth = td.Forecast.from_points([size]), lognorm(0.3)
    for _ in range(150):
        learner.decide(forecast)
        learner.observe(size * generator.lognormal(0, 0.3, 12))
    decision = learner.decide(forecast, budget=1.1 * size.sum())
    table, share = decision.table(), decision.allocation / size
    np.testing.assert_allclose((decision.band / size).mean(1), truth.ppf([0.05, 0.5, 0.95]), rtol=0.07)
    shortage = np.mean([truth.expect(lambda v, x=x: v - x, lb=x) for x in share])
    assert (table["expected_shortage"] / size).mean() == pytest.approx(shortage, rel=0.25)
    assert (
        decision.solution.budget_price == pytest.approx(10 * truth.sf(1.1) - 1, abs=0.8)
        and decision.spread_known
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_keeps_up_with_the_textbook_and_its_band_holds(kind):
    result = td.backtest(PROBLEM, simulated(kind, 0, events=70, sources=4, regions=8), samples=100)
    assert result.losses["learned"].mean() < 1.06 * result.losses["textbook"].mean()
    # The stated width keeps a share of the mix, so a fivefold overconfidence is only mostly mended.
    assert (0.78 if kind == "quantiles too narrow" else 0.83) < result.band_coverage < 0.98


def test_the_true_distribution_is_left_alone():
    means = sum(
        td.backtest(PROBLEM, truthful(seed, events=80, regions=10)).losses.mean() for seed in range(3)
    )
    assert means["learned"] < 1.015 * means["equal"]


@pytest.mark.parametrize("sources", [2, 5])
@pytest.mark.parametrize("normal", [False, True])
def test_one_wild_forecast_is_soon_forgotten(sources, normal):
    wild = simulated("one wild forecast", 0, events=45, sources=sources, regions=4)
    points = np.array([forecast.moments()[0] for forecast in wild.forecasts])
    losses = [
        td.backtest(
            PROBLEM,
            replace(
                wild,
                forecasts=[
                    td.Forecast.from_normal(p, 0.1 * p) if normal else td.Forecast.from_points(p)
                    for p in values
                ],
            ),
        ).losses["learned"]
        for values in (points, np.where(points == 1e8, points[:, 1:2], points))
    ]
    assert losses[0][25:].sum() < 1.2 * losses[1][25:].sum()
    assert sources < 3 or losses[0].sum() < 1.3 * losses[1].sum()


def test_a_cold_start_uses_the_disagreement_and_says_so():
    decision = td.TrustLearner(PROBLEM).decide(
        td.Forecast.from_points([[90, 50, 0], [110, 50, 0], [100, 50, 0]])
    )
    low, _, high = decision.band
    assert not decision.spread_known and low[0] < 90 and high[0] > 110 and high[1] - low[1] > 20
    assert decision.cells({})[1][2] == ["2", "0", "?", "0", "?", "?"]


def test_finite_differences_agree_in_every_parameter():
    history, gradients = simulated("points and quantiles", 0, events=8, sources=2, regions=2), []
    for estimator in (Analytic(), FiniteDifference(1e-7)):
        learner = td.backtest(PROBLEM, history[:7], gradient=estimator, samples=20).learner
        learner.decide(history.forecasts[7], "next")
        gradients.append(learner.replay.open["next"].plan.run.gradient(history.demand[7]))
    assert len(gradients[0]) == 6
    for name, values in gradients[0].items():
        assert np.abs(values).min() > 0 or name.endswith("below")  # the allocation lies above the median
        np.testing.assert_allclose(gradients[1][name], values, rtol=1e-4, atol=1e-5)


def test_the_spread_hides_no_bias_from_trust():
    for seed in range(4):
        generator = np.random.default_rng(seed)
        demand = generator.normal(100, 10, (50, 3))
        points = np.stack([generator.normal(demand, 3), generator.normal(30, 10, demand.shape)], 1)
        result = td.backtest(PROBLEM, td.History(list(map(td.Forecast.from_points, points)), demand))
        assert result.final_trust.iloc[0].min() > 0.9


def test_corrections_are_checked():
    for corrections, message in (
        ("level", "a list"),
        (["tilt"], "choose from level, spread"),
        (["level"] * 2, "distinct"),
    ):
        with pytest.raises(td.InputError, match=message):
            td.TrustLearner(PROBLEM, corrections=corrections)
