"""The default rule: a few simple learners, combined by their own regret.

Four learners propose trust: equal, pooled over regions, regional around the pooled value, and a fast
regional one. All of them learn from the one gradient of the decision that was made. Every step is a
ratio of losses, so no unit of cost or demand enters.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trustdro.contest import Memory, adaptive_step, add_regret, bounded, divide, padded, usual_loss, weights
from trustdro.trust import simplex
from trustdro.trust.rules.base import Feedback, Proposal
from trustdro.validation import Array

EQUAL, POOLED, REGIONAL, FAST = range(4)
HEAD_START = np.array([0.0, 0.0, 0.0, -2.0])[:, None]  # the fast learner has to earn its weight

LOGIT_STEP = 0.25
LOGIT_RANGE = 4.0  # on each side of zero, so a source that was dropped can return
FAST_STEP = 0.5  # the share of a region's loss that the fast learner removes at once
OWN_EVIDENCE = 0.25  # a region's own regret counts this much beside that of all regions
ROUNDING = 1e-7  # a smaller share of a gradient must not become a full step when it is normalised


@dataclass(frozen=True)
class AdaptiveRule:
    """Learns trust with nothing to tune."""

    name: ClassVar[str] = "adaptive"
    gradient: ClassVar[str] = "analytic"
    corrections: ClassVar[tuple[str, ...]] = ("level", "spread")

    def widen(self, memory: Memory, sources: int, regions: int) -> Memory:
        shapes: dict[str, tuple[int, ...]] = {
            "pooled_logits": (sources,),
            "pooled_energy": (),
            "regional_logits": (sources, regions),
            "regional_energy": (regions,),
            "regret": (4,),
            "regional_regret": (4, regions),
            "typical": (2,),
            "regional_typical": (2, regions),
        }
        wider = {
            key: padded(memory[key], *shape) if memory else np.zeros(shape) for key, shape in shapes.items()
        }
        return wider | {
            "fast_trust": simplex.widen(memory.get("fast_trust", np.zeros((0, 0))), sources, regions)
        }

    def propose(self, memory: Memory, present: Array) -> Proposal:
        """``trust = sum_c w_c * t_c`` with ``w_c`` proportional to ``exp(-regret_c)``."""
        candidates = np.ones((4, *present.shape))
        candidates[POOLED] = np.exp(memory["pooled_logits"])[:, None]
        candidates[REGIONAL] = candidates[POOLED] * np.exp(memory["regional_logits"])
        candidates[FAST] = memory["fast_trust"]
        candidates = simplex.renormalise(candidates, present)
        regret = memory["regret"][:, None] + OWN_EVIDENCE * memory["regional_regret"]
        return Proposal((weights(regret, HEAD_START)[:, None] * candidates).sum(0), {"trusts": candidates})

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        """Score each candidate ``t_c`` by ``L + g . (t_c - t)``, uncorrected, and move it by its gradient."""
        gradient, stake = feedback.gradient, _stake(feedback)
        candidates = padded(feedback.proposal.notes["trusts"], *gradient.shape)
        played = padded(feedback.proposal.trust, *gradient.shape)
        losses, slopes = feedback.score.trial(
            (gradient * (candidates - played)).sum(1) + feedback.uncorrected
        )
        relative = gradient - (candidates * gradient).sum(1, keepdims=True)
        relative *= np.abs(relative) > ROUNDING * np.maximum(np.abs(gradient).max(0), stake)
        own = relative * slopes[:, None]  # each candidate's gradient, less its mean under that candidate
        excess = stake / 10 if feedback.score.loss is None else losses[FAST]
        return {
            **_regrets(memory, losses, stake, feedback.score.size),
            **_pooled_step(memory, candidates[POOLED] * own[POOLED], feedback),
            **_regional_step(memory, candidates[REGIONAL] * own[REGIONAL], feedback),
            **_fast_step(memory, own[FAST], excess, feedback),
        }


@dataclass(frozen=True)
class TrustOnlyRule(AdaptiveRule):
    """The adaptive rule without corrections, so the samples are a pure blend of the sources."""

    name: ClassVar[str] = "trust-only"
    corrections: ClassVar[tuple[str, ...]] = ()


def _stake(feedback: Feedback) -> Array:
    """The loss by region. One that may be negative is no yardstick; what trust could have changed is one."""
    if feedback.score.loss is not None:
        return feedback.score.loss
    return np.abs(simplex.along(feedback.gradient, feedback.present)).sum(0) / 4


def _regrets(memory: Memory, losses: Array, stake: Array, size: Array) -> Memory:
    """``regret <- 0.95 * regret + loss / usual loss``, over all regions and in each."""
    usual, typical = usual_loss(memory["typical"], stake.sum(), size.sum())
    regional_usual, regional_typical = usual_loss(memory["regional_typical"], stake, size)
    regional = add_regret(memory["regional_regret"], divide(losses, regional_usual))
    return {
        "typical": typical,
        "regional_typical": regional_typical,
        "regret": add_regret(memory["regret"], divide(losses.sum(1), usual)),
        "regional_regret": np.where(size > 0, regional, memory["regional_regret"]),
    }


def _pooled_step(memory: Memory, in_logits: Array, feedback: Feedback) -> Memory:
    """AdaGrad on one logit per source, with the regions' summed gradient over their summed size."""
    direction = divide(in_logits.sum(1), feedback.score.size.sum())
    power = direction @ direction / feedback.present.any(1).sum()
    step, energy = adaptive_step(direction, memory["pooled_energy"], power)
    logits = memory["pooled_logits"] + LOGIT_STEP * feedback.score.caution * step
    return {"pooled_logits": bounded(logits, LOGIT_RANGE), "pooled_energy": energy}


def _regional_step(memory: Memory, in_logits: Array, feedback: Feedback) -> Memory:
    """AdaGrad on each region's departure from the pooled logits."""
    size = feedback.score.size
    direction = divide(in_logits, size)
    power = divide((direction**2).sum(0), feedback.present.sum(0))
    step, energy = adaptive_step(direction, memory["regional_energy"], power)
    logits = memory["regional_logits"] + LOGIT_STEP * feedback.score.caution * step
    return {
        "regional_logits": bounded(logits, LOGIT_RANGE),
        "regional_energy": np.where(size > 0, energy, memory["regional_energy"]),
    }


def _fast_step(memory: Memory, gradient: Array, excess: Array, feedback: Feedback) -> Memory:
    """Polyak's step ``-excess * g / |g|**2 / 2``, projected on the simplex of the sources present."""
    trust, present = memory["fast_trust"], feedback.present
    direction = simplex.along(gradient, present) * (feedback.score.size > 0)
    step = -FAST_STEP * divide(feedback.score.caution * excess, (direction**2).sum(0)) * direction
    moved = simplex.project(simplex.renormalise(trust, present) + bounded(step, 1), present)
    share = ((trust + simplex.TRACE) * present).sum(0)  # absent sources keep theirs
    return {"fast_trust": np.where(present & direction.any(0), moved * share, trust)}
