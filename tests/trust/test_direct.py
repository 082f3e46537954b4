"""The chain rule on arrays gives what autograd gives through the same stages."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import trustdro as td
from trustdro.corrections import Level, Spread
from trustdro.fusion import FUSIONS
from trustdro.trust import Analytic
from trustdro.trust.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
PROBLEMS = [{}, {"budget": 380}, {"order": 2, "radius": 6}, {"support": (0, 140), "radius": 4, "budget": 420}]


class ThroughTorch(Analytic):
    """Any estimator but the built-in one gets the torch graph."""


def events(rng, kind, *, sources=4, regions=4):
    for _ in range(12):
        middle = rng.lognormal(4.6, 0.15, (sources, regions)) * np.array([[1], [1.3], [0.8], [4]])[:sources]
        middle[1:][rng.random((sources - 1, regions)) < 0.15] = np.nan
        demand = np.where(rng.random(regions) < 0.15, np.nan, rng.lognormal(4.6, 0.2, regions))
        if kind == "points":
            yield td.Forecast.from_points(middle), demand
        elif kind == "normal":
            yield td.Forecast.from_normal(middle, 0.2 * middle), demand
        else:
            yield td.Forecast.from_quantiles([0.1, 0.5, 0.9], middle[..., None] * [0.3, 1, 1.4]), demand


def pair(problem, **options):
    return [
        td.TrustLearner(problem, gradient=gradient, **options) for gradient in (Analytic(), ThroughTorch())
    ]


@pytest.mark.parametrize("fusion", ["normal", "quantile", "robust-quantile"])
@pytest.mark.parametrize("kind", ["points", "normal", "quantiles"])
@pytest.mark.parametrize(("limits", "samples"), list(zip(PROBLEMS, [200, 21, 2, 40], strict=True)))
def test_every_gradient_is_that_of_autograd(fusion, kind, limits, samples):
    learners = pair(td.AllocationProblem([5, 3, 8, 2], 1, **limits), fusion=fusion, samples=samples)
    for event, (forecast, demand) in enumerate(events(np.random.default_rng(samples), kind)):
        ours, theirs = (learner.decide(forecast, event).allocation for learner in learners)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
        ours, theirs = (learner.replay.open[str(event)].plan.run.gradient(demand) for learner in learners)
        assert ours.keys() == theirs.keys()
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-5, err_msg=name)
        for learner in learners:
            learner.observe(demand, event)


@pytest.mark.parametrize("majority", [0.4, 0.8])
def test_what_a_majority_takes_past_the_fence_has_autograds_gradient(majority):
    blend = FUSIONS["robust-quantile"](td.Forecast.from_normal([[100, 90], [110, 100], [900, 95]], 10), 7)
    trust = (
        torch.tensor([(1 - majority) / 2] * 2 + [majority]).double()[:, None].repeat(1, 2).requires_grad_()
    )
    upstream = np.random.default_rng(0).normal(size=(7, 2))
    blend(trust).backward(torch.from_numpy(upstream))
    samples, vjp = blend.on_arrays(trust.detach().numpy())
    np.testing.assert_allclose(samples, blend(trust).detach())
    np.testing.assert_allclose(vjp(upstream), trust.grad)


def test_the_usual_decision_builds_no_graph(monkeypatch):
    monkeypatch.setattr(Run, "_decide", None)
    learner = td.TrustLearner(td.AllocationProblem(5, 1))
    for forecast, demand in events(np.random.default_rng(0), "quantiles"):
        learner.decide(forecast)
        learner.observe(demand)
    assert learner.trust.iloc[3].max() < 0.15


def test_looking_at_later_events_leaves_what_is_learned_alone():
    learners, steps = pair(td.AllocationProblem(5, 1)), list(events(np.random.default_rng(1), "normal"))
    for event, (forecast, demand) in enumerate(steps[:-1]):
        options = {"later": {event + 1: steps[-1][0]}} | ({} if event else {"supply": 4000, "season_end": 11})
        ours, theirs = (learner.decide(forecast, event, **options).band for learner in learners)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
        for learner in learners:
            learner.observe(demand, event)


def test_a_subclass_is_applied_as_it_says():
    @dataclass(frozen=True)
    class Doubled(Level):
        def apply(self, samples, parameters, notes):
            return 2 * super().apply(samples, parameters, notes)

    learner = td.TrustLearner(td.AllocationProblem(5, 1), corrections=[Doubled()])
    assert learner.decide(td.Forecast.from_points([[50.0]])).allocation == pytest.approx([100])


def test_a_subclass_may_change_the_notes_and_its_regional_memory():
    @dataclass(frozen=True)
    class Shifted(Spread):
        regional = Spread.regional | {"steps": ()}

        def propose(self, memory, situation):
            setting = super().propose(memory, situation)
            setting.notes = setting.notes | {"mine": memory["steps"]}
            return setting

        def learn(self, memory, feedback):
            memory["steps"] += 1
            return super().learn(memory, feedback) | {"steps": memory["steps"]}

    learner = td.TrustLearner(td.AllocationProblem(5, 1), corrections=[Shifted()])
    for event in range(4):
        learner.decide(td.Forecast.from_points([[50.0]]), event)
        assert learner.replay.open[str(event)].plan.horizons[0].settings["spread"].notes["mine"] == [event]
        learner.observe([60])
        assert learner.trust.shape == (1, 1)  # reading it learns too
