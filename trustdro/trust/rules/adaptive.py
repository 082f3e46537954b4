"""The default rule: a few simple learners, combined by their own regret.

Four learners propose trust: equal, pooled over regions, regional around the pooled value, and a fast
regional one. A scale for the fused forecast is learned beside them. All of them learn from the one
gradient of the decision that was made. Every step is a ratio of losses, so no unit of cost or demand enters.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trustdro.trust import simplex
from trustdro.trust.rules import scale
from trustdro.trust.rules.base import Feedback, Memory, Proposal, Situation, padded
from trustdro.trust.rules.contest import MEMORY, Trial, adaptive_step, add_regret, bounded, divide, weights
from trustdro.validation import Array

EQUAL, POOLED, REGIONAL, FAST = range(4)
HEAD_START = np.array([0.0, 0.0, 0.0, -2.0])[:, None]  # the fast learner has to earn its weight

LOGIT_STEP = 0.25
LOGIT_RANGE = 4.0  # on each side of zero, so a source that was dropped can return
FAST_STEP = 0.5  # the share of a region's loss that the fast learner removes at once
OWN_EVIDENCE = 0.25  # a region's own regret counts this much beside that of all regions


@dataclass(frozen=True)
class AdaptiveRule:
    """Learns trust, and a scale for the fused forecast, with nothing to tune."""

    name: ClassVar[str] = "adaptive"
    gradient: ClassVar[str] = "analytic"
    scaled: ClassVar[bool] = True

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
            **scale.shapes(regions),
        }
        wider = {
            key: padded(memory[key], *shape) if memory else np.zeros(shape) for key, shape in shapes.items()
        }
        return wider | {
            "fast_trust": simplex.widen(memory.get("fast_trust", np.zeros((0, 0))), sources, regions)
        }

    def propose(self, memory: Memory, situation: Situation) -> Proposal:
        candidates = np.ones((4, *situation.present.shape))
        candidates[POOLED] = np.exp(memory["pooled_logits"])[:, None]
        candidates[REGIONAL] = candidates[POOLED] * np.exp(memory["regional_logits"])
        candidates[FAST] = memory["fast_trust"]
        candidates = simplex.renormalise(candidates, situation.present)
        regret = memory["regret"][:, None] + OWN_EVIDENCE * memory["regional_regret"]
        trust = (weights(regret, HEAD_START)[:, None] * candidates).sum(0)
        factors, notes = scale.propose(memory, situation)
        return Proposal(trust, factors, {"trusts": candidates, **notes})

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        new, proposal, gradient = dict(memory), feedback.proposal, feedback.gradient
        played = padded(proposal.scale * proposal.trust, *gradient.shape)
        trusts = padded(proposal.notes["trusts"], *gradient.shape)
        trial = Trial.of(feedback, (gradient * (trusts - played)).sum(1))

        # A loss that may be negative is no yardstick; what was at stake in the choice of trust is one.
        stake = (
            np.abs(simplex.along(gradient, feedback.present)).sum(0) / 4
            if feedback.loss is None
            else feedback.loss
        )
        size, total_size = feedback.size, feedback.size.sum()
        regional_yardstick, new["regional_typical"] = _yardstick(memory["regional_typical"], stake, size)
        yardstick, new["typical"] = _yardstick(memory["typical"], stake.sum(), total_size)
        new["regret"] = add_regret(memory["regret"], divide(trial.loss.sum(1), yardstick))
        regional_regret = add_regret(memory["regional_regret"], divide(trial.loss, regional_yardstick))
        new["regional_regret"] = np.where(size > 0, regional_regret, memory["regional_regret"])

        # Differences that are only rounding must not become full steps when they are normalised.
        relative = gradient - (trusts * gradient).sum(1, keepdims=True)
        relative *= np.abs(relative) > 1e-7 * np.maximum(np.abs(gradient).max(0), stake)
        in_logits = trusts * relative * trial.slope[:, None]
        caution = 1 / (1 + feedback.delay)  # a late gradient is followed by several like it

        direction = divide(in_logits[POOLED].sum(1), total_size)
        power = direction @ direction / feedback.present.any(1).sum()
        step, new["pooled_energy"] = adaptive_step(direction, memory["pooled_energy"], power)
        new["pooled_logits"] = bounded(memory["pooled_logits"] + LOGIT_STEP * caution * step, LOGIT_RANGE)

        direction = divide(in_logits[REGIONAL], size)
        power = divide((direction**2).sum(0), feedback.present.sum(0))
        step, energy = adaptive_step(direction, memory["regional_energy"], power)
        new["regional_energy"] = np.where(size > 0, energy, memory["regional_energy"])
        new["regional_logits"] = bounded(memory["regional_logits"] + LOGIT_STEP * caution * step, LOGIT_RANGE)

        direction = simplex.along(relative[FAST], feedback.present) * trial.slope[FAST] * (size > 0)
        excess = stake / 10 if feedback.loss is None else trial.loss[FAST]
        new["fast_trust"] = _polyak(memory["fast_trust"], direction, caution * excess, feedback.present)
        if self.scaled and feedback.loss is not None:
            new |= scale.learn(memory, feedback, (gradient * played).sum(0), yardstick, caution)
        return new


@dataclass(frozen=True)
class TrustOnlyRule(AdaptiveRule):
    """The adaptive rule with the scale held at one, so the samples are a pure blend of the sources."""

    name: ClassVar[str] = "trust-only"
    scaled: ClassVar[bool] = False


def _yardstick(typical: Array, loss: Array, size: Array) -> tuple[Array, Array]:
    """The loss that is usual for an event of this size, and the new running sum and count behind it.

    Dividing by an event's own loss instead would hide the rare large losses that costs are set to avoid.
    """
    typical = np.where(
        size > 0, MEMORY * typical + np.array([divide(loss, size), np.ones_like(size)]), typical
    )
    return size * divide(typical[0], typical[1]), typical


def _polyak(trust: Array, direction: Array, excess: Array, present: Array) -> Array:
    """Move the sources present as far as the gradient says it takes to remove a share of the loss."""
    step = -FAST_STEP * divide(excess, (direction**2).sum(0)) * direction
    moved = simplex.project(simplex.renormalise(trust, present) + bounded(step, 1), present)
    return np.where(present & direction.any(0), moved * ((trust + simplex.TRACE) * present).sum(0), trust)
