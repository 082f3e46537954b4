"""The shares of the stated, the own and the pooled distribution, and the width that is left of their mix."""

import numpy as np
from scipy.special import ndtri, softmax

from trustdro.corrections.base import Feedback
from trustdro.corrections.spread.limits import Miss
from trustdro.online import Memory, Shapes, add_regret, divide, usual_loss
from trustdro.validation import Array

MIXES = np.array([(a, b, 2 - a - b) for a in range(3) for b in range(3 - a)]) / 2  # stated, own and pooled
HEAD_START = 3.5 * (MIXES[:, 0] == 1)  # the sources' distribution stands until errors speak against it
EAGERNESS, RECENCY = 6.0, 0.9  # the log odds that a usual loss moves, and what regret keeps
LEVELS = np.array([0.05, 0.2, 0.5, 0.8, 0.95])  # scored beside the critical ratio, which counts as all five
PRIOR_MISSES, MISS_RECENCY, NARROWING, NARROWEST = 4.0, 0.7, 0.2, 0.6

SHARED: Shapes = {"regret": (len(MIXES),), "typical": (2,), "misses": (2, 2)}


def shares(memory: Memory, has_spread: Array, *, overall: Array) -> tuple[Array, Array]:
    """The stated share, and the own share of the rest. ``overall`` is ``has_spread`` for all regions."""
    stated, own, pooled = softmax(HEAD_START * overall - EAGERNESS * memory["regret"]) @ MIXES
    rest = own + pooled + (1 - has_spread) * stated
    return has_spread * (stated if memory["events"] else 1.0), own / rest


def widths(memory: Memory) -> Array:
    """For the band's lower and upper end, ``((misses + 4) / (expected + 4)) ** 0.2``, from 0.6 to 1."""
    happened, expected = memory["misses"] + PRIOR_MISSES
    return np.clip((happened / expected) ** NARROWING, NARROWEST, 1.0)


def scored_levels(critical: Array) -> Array:
    return np.vstack([np.repeat(LEVELS[:, None], len(critical), 1), np.clip(critical, 0.005, 0.995)])


def regret(memory: Memory, miss: Miss, parts: Array, levels: Array, *, resolution: float) -> Memory:
    """Score each mix by its pinball loss, divided at each level by the Normal density so that tails count."""
    short = (miss.error - np.tensordot(MIXES, parts, 1)) * miss.seen
    weight = np.exp(ndtri(levels) ** 2 / 2)
    weight[-1] *= len(LEVELS)
    losses = (weight * short * (levels - (short < 0))).sum((1, 2))
    size = np.maximum((miss.demand + miss.median) / 2, np.abs(short).mean((0, 1))).sum() + resolution
    usual, typical = usual_loss(memory["typical"], losses.mean(), size, least=resolution * weight.sum())
    relative = divide(losses, usual)
    return {"regret": add_regret(memory["regret"], relative, recency=RECENCY), "typical": typical}


def count_misses(memory: Memory, samples: Array, feedback: Feedback) -> Memory:
    """Count the outcomes beyond each end of the 5% to 95% band. An end at the least demand is left out."""
    band = samples[(LEVELS[[0, -1]] * len(samples)).astype(np.intp)]
    margin = feedback.score.resolution
    counts = (band > feedback.lower + margin) & ~np.isnan(feedback.demand)
    beyond = np.array([feedback.demand < band[0] - margin, feedback.demand > band[1] + margin])
    return {"misses": MISS_RECENCY * memory["misses"] + [(beyond & counts).sum(1), LEVELS[0] * counts.sum(1)]}
