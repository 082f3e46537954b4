"""The shortcuts of the baselines change no result."""

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.evaluation import hindsight, policies
from trustdro.evaluation.textbook import Limits
from trustdro.trust.pipeline import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


def history(regions, forecast, events=10):
    rng = np.random.default_rng(0)
    level = rng.uniform(50, 150, regions)
    means = level * rng.lognormal([[0], [0.3], [-0.2]], 0.1, (events, 3, regions))
    return td.History(list(map(forecast, means)), level * rng.lognormal(0, 0.1, (events, regions)), delay=1)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"budget": 280},
        {"order": 2, "radius": 9},
        {"carry_over": 0.8},
        {"carry_over": 1, "pack_size": 12, "budget": 300},
    ],
)
def test_one_sample_serves_a_blend_of_points(limits, monkeypatch):
    def losses():
        given = history(3, td.Forecast.from_points)
        result = td.backtest(td.AllocationProblem([5, 3, 8], 1, **limits), given, samples=30)
        return result.losses.join(result.source_losses)

    with_one = losses()
    monkeypatch.setattr(Pipeline, "distinct_samples", lambda self, _: self.samples)
    pd.testing.assert_frame_equal(with_one, losses(), rtol=1e-6)


@pytest.mark.parametrize("budget", [None, 11_000])
def test_hindsight_on_fewer_samples_finds_nearly_as_much(budget, monkeypatch):
    def losses():
        given = history(110, lambda mean: td.Forecast.from_normal(mean, 0.1 * mean), events=6)
        return td.backtest(td.AllocationProblem(5, 1, budget), given).losses.sum()

    coarse = losses()
    monkeypatch.setattr(hindsight, "MANY_REGIONS", 1000)
    assert coarse["hindsight"] < min(0.95 * coarse["equal"], 1.05 * losses()["hindsight"])


def test_among_packs_that_save_the_same_a_baseline_rounds_up_the_largest_remainder():
    values = td.AllocationProblem(5.3, 1, pack_size=12).per_region(2)
    for need in np.random.default_rng(0).uniform(150, 300, (20, 1, 1, 2)):
        packed = policies._in_packs(np.array([[86.88, 93.12]]), need, values, Limits(180, np.zeros(2)))
        assert packed.tolist() == [[84, 96]]
