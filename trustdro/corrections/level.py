"""A factor on each region's samples, for errors that all sources share.

Three such errors are common: lagging behind a trend, missing the same region again, and leaving no margin
for unequal costs. The factor's logarithm is linear in one feature for each, with coefficients that start at
zero and follow the loss's gradient. Three candidates compete: no factor, the first two terms, and all three.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from trustdro.contest import Memory, adaptive_step, add_regret, bounded, divide, usual_loss, weights
from trustdro.corrections.base import Feedback, Setting, Situation

TERMS = np.array([[0, 0, 0], [1, 1, 0], [1, 1, 1]])  # candidates by features: growth, last miss, margin
LEARNED_ON = [1, 1, 2]  # the candidate whose loss moves each coefficient
HEAD_START = np.array([0.0, 0.0, -2.0])
STEPS = np.array([0.2, 0.2, 0.05])
FEATURE_RANGE = 0.35  # the factor follows a change of at most about 40%


@dataclass(frozen=True)
class Level:
    """``samples * factor``, with ``log(factor) = terms . (growth, last miss, 1)``."""

    name: ClassVar[str] = "level"
    shared: ClassVar[dict[str, tuple[int, ...]]] = {
        "terms": (3,),
        "energy": (3,),
        "regret": (3,),
        "typical": (2,),
    }
    regional: ClassVar[dict[str, tuple[int, ...]]] = {"last_miss": ()}

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        features = np.ones((3, len(memory["last_miss"])))
        features[0], features[1] = situation.growth, memory["last_miss"]
        features[:2] = bounded(features[:2], FEATURE_RANGE)
        candidates = bounded(TERMS * memory["terms"] @ features, 1.0)
        chosen = weights(memory["regret"], HEAD_START) @ candidates
        return Setting(
            {"factor": np.exp(chosen)},
            {"features": features, "log_ratios": candidates - chosen},
            {"factor": np.ones(len(chosen))},
        )

    def apply(
        self, samples: torch.Tensor, parameters: dict[str, torch.Tensor], notes: Memory
    ) -> torch.Tensor:
        return samples * parameters["factor"]

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        score, setting = feedback.score, feedback.setting
        assert score.loss is not None
        in_log_factor = feedback.gradient["factor"] * setting.parameters["factor"]
        losses, slopes = score.trial(in_log_factor * np.expm1(setting.notes["log_ratios"]))
        usual, typical = usual_loss(memory["typical"], score.loss.sum(), score.size.sum())
        in_terms = (slopes[LEARNED_ON] * setting.notes["features"]) @ in_log_factor
        direction = divide(in_terms * (np.abs(in_terms) > 1e-7 * usual), score.size.sum())
        step, energy = adaptive_step(direction, memory["energy"], direction**2)
        return {
            "terms": bounded(memory["terms"] + STEPS * np.sqrt(score.caution) * step, 1.0),
            "energy": energy,
            "regret": add_regret(memory["regret"], divide(losses.sum(1), usual)),
            "typical": typical,
            "last_miss": _last_miss(memory["last_miss"], feedback),
        }


def _last_miss(before: np.ndarray, feedback: Feedback) -> np.ndarray:
    """Demand less the consensus, over their mean, and beyond the median of that over the regions."""
    size = (np.abs(feedback.demand) + np.abs(feedback.consensus)) / 2
    seen = size > 0
    miss = divide(feedback.demand - feedback.consensus, size)
    return np.where(seen, miss - np.median(miss[seen]), before) if seen.any() else before
