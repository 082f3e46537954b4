"""A factor on the samples, for sources that all lag behind a trend."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from trustdro.corrections.base import Feedback, Setting, Situation
from trustdro.online import Memory, PullBack, Shapes, adaptive_step, add_regret, bounded, divide, weights
from trustdro.validation import Array

STEP = 0.2
LARGEST_GROWTH = 0.35  # so the factor lies between 0.7 and 1.42


@dataclass(frozen=True)
class Level:
    """A `Correction` for sources that all lag behind a trend: ``samples * exp(w * lag * growth)``.

    ``growth`` is that of the `Situation`, up to ±0.35. ``lag`` follows the gradient, and ``w`` is the
    factor's exponential weight against having none. The one parameter is "factor", shape (K,).

    Examples
    --------
    Demand grows by a fifth at each event, and the source only repeats the last outcome.

    >>> from trustdro.corrections import Level
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), corrections=[Level()])
    >>> for last in 100 * 1.2 ** np.arange(5):
    ...     decision = learner.decide(td.Forecast.from_points([[last]]))
    ...     outcome = learner.observe([1.2 * last])
    >>> bool(decision.scale[0] > 1)
    True
    """

    name: ClassVar[str] = "level"
    shared: ClassVar[Shapes] = {"lag": (), "accumulator": (), "regret": (2,), "typical": (2,)}
    regional: ClassVar[Shapes] = {}

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        growth, ones = bounded(np.array(situation.growth), LARGEST_GROWTH), np.ones(len(situation.consensus))
        candidates = np.array([0.0, memory["lag"] * growth])
        chosen = weights(memory["regret"]) @ candidates
        notes = {"growth": np.array(growth), "log_ratios": (candidates - chosen)[:, None]}
        return Setting({"factor": np.exp(chosen) * ones}, notes, neutral={"factor": ones})

    def apply(self, samples: torch.Tensor, parameters: dict[str, Any], notes: Memory) -> torch.Tensor:
        return samples * parameters["factor"]

    def on_arrays(self, samples: Array, parameters: Memory, notes: Memory) -> tuple[Array, PullBack]:
        def vjp(upstream: Array) -> tuple[Array, Memory]:
            return upstream * parameters["factor"], {"factor": np.einsum("nk,nk->k", upstream, samples)}

        return samples * parameters["factor"], vjp

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        score, setting = feedback.score, feedback.setting
        assert score.loss is not None
        in_log_factor = feedback.gradient["factor"] * setting.parameters["factor"]
        losses, slopes = score.trial(in_log_factor * np.expm1(setting.notes["log_ratios"]))
        usual, typical = score.usual(memory["typical"], score.loss)
        in_lag = divide(setting.notes["growth"] * slopes[1] @ in_log_factor, usual)
        step, accumulator = adaptive_step(in_lag, memory["accumulator"], in_lag**2)
        return {
            "lag": bounded(memory["lag"] + STEP * np.sqrt(score.caution) * step, 1.0),
            "accumulator": accumulator,
            "regret": add_regret(memory["regret"], divide(losses.sum(1), usual)),
            "typical": typical,
        }
