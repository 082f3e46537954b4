"""The default rule: three simple learners under exponential weights, judged by the decision's one gradient.

Every step is a ratio of losses or of errors, so no unit of cost or demand enters.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trustdro.online import MEMORY, Memory, adaptive_step, add_regret, bounded, divide, mixed, padded, weights
from trustdro.trust import simplex
from trustdro.trust.rules.base import Proposal, RuleFeedback
from trustdro.validation import Array

POOLED, RECORD, FAST = range(3)
HEAD_START = np.array([0.0, 0.0, -2.0])  # the fast learner has to earn its weight

INITIAL_FADING = 0.8  # the share of its say that an initial trust keeps at each outcome
LOGIT_STEP = 0.25
LOGIT_RANGE = 4.0  # on each side of zero, so a source that was dropped can return
RECORD_POWER = 4.0
BORROWED = 10.0  # a source's record in all regions counts as this many events in one
FAST_STEP = 0.5  # the share of a region's loss that the fast learner removes at once
FAST_FLOOR = 1e-4  # so that rounding does not pick among the sources at zero when the others are absent


@dataclass(frozen=True)
class AdaptiveRule:
    """Learns trust with nothing to tune."""

    name: ClassVar[str] = "adaptive"
    gradient: ClassVar[str] = "analytic"
    corrections: ClassVar[tuple[str, ...]] = ("level", "spread")
    unit_free: ClassVar[bool] = True

    def widen(self, memory: Memory, sources: int, regions: int, initial: Array | None = None) -> Memory:
        start = {
            "pooled_logits": np.zeros(sources),
            "pooled_accumulator": np.zeros(()),
            "record": np.zeros((2, sources, regions)),  # the sum of relative errors, and their count
            "regret": np.zeros(3),
            "typical": np.zeros(2),
        }
        wider = {key: padded(memory.get(key, zeros), *zeros.shape) for key, zeros in start.items()}
        fast = simplex.widen(memory.get("fast_trust"), sources, regions, initial)
        if initial is not None:
            wider |= {"initial": initial, "outcomes": padded(memory.get("outcomes", np.zeros(0)), regions)}
        return wider | {"fast_trust": fast}

    def propose(self, memory: Memory, present: Array) -> Proposal:
        """``trust = sum_c w_c * t_c`` with ``w_c`` proportional to ``exp(-regret_c)``.

        An initial trust takes its place at first, and then fades.
        """
        pooled = np.exp(memory["pooled_logits"])[:, None] * present
        by_record, fast = _relative_error(memory) ** -RECORD_POWER, memory["fast_trust"] + FAST_FLOOR
        candidates = simplex.renormalise(np.array([pooled, by_record, fast]), present)
        trust = mixed(weights(memory["regret"], HEAD_START), candidates)
        if "initial" in memory:
            trust += INITIAL_FADING ** memory["outcomes"] * (
                simplex.shared(memory["initial"], present) - trust
            )
        return Proposal(trust, {"trusts": candidates})

    def learn(self, memory: Memory, feedback: RuleFeedback) -> Memory:
        """Score each candidate ``t_c`` by ``L + g . (t_c - t)``, uncorrected, and move it by its gradient."""
        gradient, score, stake = feedback.gradient, feedback.score, _stake(feedback)
        candidates = padded(feedback.proposal.notes["trusts"], *gradient.shape)
        played = padded(feedback.proposal.trust, *gradient.shape)
        losses, slopes = score.trial((gradient * (candidates - played)).sum(1) + feedback.uncorrected)
        # Each candidate's gradient, less its mean under that candidate.
        own = (gradient - (candidates * gradient).sum(1, keepdims=True)) * slopes[:, None]
        own -= bounded(own, score.least_loss + 1e-7 * np.abs(gradient).max(0))  # or rounding would grow
        usual, typical = score.usual(memory["typical"], stake)
        if "initial" in memory:
            memory = memory | {"outcomes": memory["outcomes"] + (score.size > 0)}
        return memory | {
            "typical": typical,
            "regret": add_regret(memory["regret"], divide(losses.sum(1), usual)),
            **_pooled_step(memory, divide((candidates[POOLED] * own[POOLED]).sum(1), usual), feedback),
            **_record_step(memory, feedback),
            **_fast_step(memory, own[FAST], stake / 10 if score.loss is None else losses[FAST], feedback),
        }


@dataclass(frozen=True)
class TrustOnlyRule(AdaptiveRule):
    """The adaptive rule without corrections, so the samples are a pure blend of the sources."""

    name: ClassVar[str] = "trust-only"
    corrections: ClassVar[tuple[str, ...]] = ()


def _stake(feedback: RuleFeedback) -> Array:
    """The loss by region. One that may be negative is no yardstick; what trust could have changed is one."""
    if feedback.score.loss is not None:
        return feedback.score.loss
    return np.abs(simplex.along(feedback.gradient, feedback.present)).sum(0) / 4


def _pooled_step(memory: Memory, in_logits: Array, feedback: RuleFeedback) -> Memory:
    """AdaGrad on one logit per source."""
    power = in_logits @ in_logits / feedback.present.any(1).sum()
    step, accumulator = adaptive_step(in_logits, memory["pooled_accumulator"], power)
    logits = memory["pooled_logits"] + LOGIT_STEP * feedback.score.caution * step
    return {"pooled_logits": bounded(logits, LOGIT_RANGE), "pooled_accumulator": accumulator}


def _relative_error(memory: Memory) -> Array:
    """Each source's mean relative error in a region, drawn towards that in all, which starts at 1."""
    errors, counts = memory["record"]
    overall = (errors.sum(1) + 1) / (counts.sum(1) + 1)
    return (errors + BORROWED * overall[:, None]) / (counts + BORROWED)


def _record_step(memory: Memory, feedback: RuleFeedback) -> Memory:
    """A relative error is a source's over the mean of those present, so one event has a bounded say."""
    seen = feedback.present & (feedback.score.size > 0)
    errors = (feedback.errors + feedback.score.resolution) * seen
    return {"record": MEMORY**seen * memory["record"] + [divide(errors, errors.sum(0)) * seen.sum(0), seen]}


def _fast_step(memory: Memory, gradient: Array, excess: Array, feedback: RuleFeedback) -> Memory:
    """Half of Polyak's step, ``-excess * g / (|g|**2 + (excess / 10)**2)``, kept on the simplex."""
    trust, present, score = memory["fast_trust"], feedback.present, feedback.score
    direction = simplex.along(gradient, present) * (score.size > 0)
    damping = (excess / 10 + score.least_loss) ** 2  # sources that all but agree move nothing
    step = -FAST_STEP * score.caution * divide(excess, (direction**2).sum(0) + damping) * direction
    moved = simplex.project(simplex.renormalise(trust + FAST_FLOOR, present) + step, present)
    share = (trust * present).sum(0)  # absent sources keep theirs
    return {"fast_trust": np.where(present & (score.size > 0), moved * share, trust)}
