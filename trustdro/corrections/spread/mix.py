"""The shares of the stated, the own and the pooled distribution, and the width that is left of their mix."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from trustdro.corrections.base import Feedback
from trustdro.corrections.spread.limits import Miss
from trustdro.online import Memory, Shapes, add_regret, divide, mixed, softmax, usual_loss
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
    return np.minimum(np.maximum((happened / expected) ** NARROWING, NARROWEST), 1.0)


class Scored(NamedTuple):
    """The levels at which the mixes are scored. Shapes (6, K), or (6, 1) if all regions have the same."""

    levels: Array
    rows: Array  # of the samples at these levels
    weight: Array  # the inverse of the Normal density, so that tails count


@lru_cache(maxsize=8)
def _scored(critical: bytes, samples: int) -> Scored:
    ratios = np.clip(np.frombuffer(critical), 0.005, 0.995)
    ratios = ratios[:1] if (ratios == ratios[0]).all() else ratios
    levels = np.vstack([np.repeat(LEVELS[:, None], len(ratios), 1), ratios])
    weight = np.exp(ndtri(levels) ** 2 / 2)
    weight[-1] *= len(LEVELS)
    return Scored(levels, (levels * samples - 1e-9).astype(np.intp), weight)


def scored(feedback: Feedback) -> Scored:
    return _scored(np.asarray(feedback.critical, float).tobytes(), len(feedback.samples))


def regret(memory: Memory, miss: Miss, parts: Array, at: Scored, *, resolution: float) -> Memory:
    """Score each mix by its weighted pinball loss."""
    short = (miss.error - mixed(MIXES, parts)) * miss.seen
    losses = (at.weight * short * (at.levels - (short < 0))).sum((1, 2))
    mean_miss = np.abs(short).sum((0, 1)) / (len(MIXES) * len(at.levels))
    size = np.maximum((miss.demand + miss.median) / 2, mean_miss).sum() + resolution
    least = resolution * at.weight.sum() * len(mean_miss) / at.weight.shape[1]
    usual, typical = usual_loss(memory["typical"], losses.sum() / len(MIXES), size, least=least)
    relative = divide(losses, usual)
    return {"regret": add_regret(memory["regret"], relative, recency=RECENCY), "typical": typical}


def count_misses(memory: Memory, band: Array, feedback: Feedback) -> Memory:
    """Count the outcomes beyond each end of the 5% to 95% band. An end at the least demand is left out."""
    margin = feedback.score.resolution
    counts = (band > feedback.lower + margin) & ~np.isnan(feedback.demand)
    beyond = np.array([feedback.demand < band[0] - margin, feedback.demand > band[1] + margin])
    return {"misses": MISS_RECENCY * memory["misses"] + [(beyond & counts).sum(1), LEVELS[0] * counts.sum(1)]}
