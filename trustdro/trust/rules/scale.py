"""The adaptive rule's factor on each region's fused forecast.

No blend of sources can mend an error that they all share. Three such errors are common: lagging behind
a trend, missing the same region again, and leaving no margin for unequal costs. The factor's logarithm
is linear in one feature for each, with coefficients that start at zero and follow the loss's gradient.
Three candidates compete: no factor, the first two terms, and all three.
"""

import numpy as np

from trustdro.trust.rules.base import Feedback, Memory, Situation, padded
from trustdro.trust.rules.contest import Trial, adaptive_step, add_regret, bounded, divide, weights
from trustdro.validation import Array

TERMS = np.array([[0, 0, 0], [1, 1, 0], [1, 1, 1]])  # candidates by features: growth, last miss, margin
LEARNED_ON = [1, 1, 2]  # the candidate whose loss moves each coefficient
HEAD_START = np.array([0.0, 0.0, -2.0])
STEPS = np.array([0.2, 0.2, 0.05])
FEATURE_RANGE = np.log(2)


def shapes(regions: int) -> dict[str, tuple[int, ...]]:
    """This part of the memory."""
    return {"scale_terms": (3,), "scale_energy": (3,), "scale_regret": (3,), "last_miss": (regions,)}


def propose(memory: Memory, situation: Situation) -> tuple[Array, Memory]:
    """Return each region's factor, and the notes that `learn` needs."""
    features = np.ones((3, len(memory["last_miss"])))
    features[0], features[1] = situation.growth, memory["last_miss"]
    features[:2] = bounded(features[:2], FEATURE_RANGE)
    log_scales = bounded(TERMS * memory["scale_terms"] @ features, 1.0)
    chosen = weights(memory["scale_regret"], HEAD_START) @ log_scales
    return np.exp(chosen), {"features": features, "log_ratios": log_scales - chosen}


def learn(
    memory: Memory, feedback: Feedback, in_log_scale: Array, yardstick: Array, caution: float
) -> Memory:
    """Return the entries of the memory that change. ``in_log_scale`` is the loss's gradient, shape (K,)."""
    features, log_ratios = (
        padded(feedback.proposal.notes[key], len(in_log_scale)) for key in ("features", "log_ratios")
    )
    trial = Trial.of(feedback, in_log_scale * np.expm1(log_ratios))
    slopes = (trial.slope[LEARNED_ON] * features) @ in_log_scale
    direction = divide(slopes * (np.abs(slopes) > 1e-7 * yardstick), feedback.size.sum())
    step, energy = adaptive_step(direction, memory["scale_energy"], direction**2)
    seen = feedback.size > 0
    common = np.median(feedback.miss[seen]) if seen.any() else 0.0
    return {
        "scale_terms": bounded(memory["scale_terms"] + STEPS * caution * step, 1.0),
        "scale_energy": energy,
        "scale_regret": add_regret(memory["scale_regret"], divide(trial.loss.sum(1), yardstick)),
        "last_miss": np.where(seen, feedback.miss - common, memory["last_miss"]),
    }
