"""The usual rules of online learning, written on the public interface."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import log_softmax

from trustdro.online import Memory, divide
from trustdro.trust.evidence import Evidence
from trustdro.trust.rules.own import Rule
from trustdro.trust.simplex import project_on_simplex
from trustdro.validation import Array, portion, positive_number

ROUNDING = 1e-8  # of a signal's size, or of the loss: sources that differ by less agree
LEAST_LOG = -200.0  # of a trust that is not zero


def unit_free_step(signal: Array, evidence: Evidence, memory: Memory) -> Array:
    """AdaGrad's step by region: ``1 / sqrt(sum(r**2))`` over the events, for the signal's range r."""
    spread = np.ptp(signal, axis=0)
    spread *= spread > ROUNDING * np.maximum(np.abs(signal).max(0), abs(evidence.loss))
    memory["scale"] = np.hypot(memory["scale"].max(0), spread)
    return divide(np.ones(len(spread)), memory["scale"])


def reweighted(trust: Array, losses: Array, memory: Memory) -> Array:
    """``trust * exp(-losses)`` over its sum. What would underflow is remembered as a logarithm."""
    logs = np.log(trust, out=np.full(trust.shape, -np.inf), where=trust > 0)
    logs = log_softmax(logs + memory["underflow"] - losses, axis=0)
    memory["underflow"] = np.where(trust > 0, np.minimum(logs - LEAST_LOG, 0), 0)
    return np.exp(np.maximum(logs, LEAST_LOG)) * (trust > 0)


@dataclass(frozen=True)
class FixedTrust(Rule):
    """The rule "fixed": trust stays at ``initial_trust``, or equal."""

    name: ClassVar[str] = "fixed"

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        return trust


@dataclass(frozen=True)
class SteppedRule(Rule):
    """A rule with a step that is constant if it is given, and else has no unit."""

    step_size: float | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            object.__setattr__(self, "step_size", positive_number("step_size", self.step_size))

    def _step(self, signal: Array, evidence: Evidence, memory: Memory, *, first: float = 1.0) -> Array:
        return signal * (self.step_size or first * unit_free_step(signal, evidence, memory))


@dataclass(frozen=True)
class ProjectedGradient(SteppedRule):
    """The rule "projected": (18) with a projection on the simplex, ``t = project(t - w * dL/dt)``.

    Parameters
    ----------
    step_size : float, optional
        A constant w. By default it is a quarter of the unit-free step, so that between two sources of equal
        trust it starts as `ExponentiatedGradient` does.

    Examples
    --------
    >>> from trustdro.trust import ProjectedGradient
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=ProjectedGradient(step_size=1e-3))
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()  # 0.5 + 0.4 and 0.5 + 0.6, less 0.5 each
    [[0.4], [0.6]]
    """

    name: ClassVar[str] = "projected"

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        return project_on_simplex(trust - self._step(evidence.gradient, evidence, memory, first=0.25))


@dataclass(frozen=True)
class ExponentiatedGradient(SteppedRule):
    """The rule "exponentiated": ``t = t * exp(-w * dL/dt)``, over its sum.

    Parameters
    ----------
    step_size : float, optional
        A constant w, in place of the unit-free step.

    Examples
    --------
    >>> from trustdro.trust import ExponentiatedGradient
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=ExponentiatedGradient())
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()  # the first step multiplies the odds by e
    [[0.27], [0.73]]
    """

    name: ClassVar[str] = "exponentiated"

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        return reweighted(trust, self._step(evidence.gradient, evidence, memory), memory)


@dataclass(frozen=True)
class Hedge(SteppedRule):
    """The rule "hedge": ``t = t * exp(-w * l)``, over its sum, for the `Evidence.source_losses` l.

    It seeks the best single source, and does not see that a blend may beat them all.

    Parameters
    ----------
    step_size : float, optional
        A constant w, in place of the unit-free step.

    Examples
    --------
    >>> from trustdro.trust import Hedge
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=Hedge(step_size=0.01))
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()  # exp(-1.5) and exp(-0.1), over their sum
    [[0.2], [0.8]]
    """

    name: ClassVar[str] = "hedge"

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        return reweighted(trust, self._step(evidence.source_losses, evidence, memory), memory)


@dataclass(frozen=True)
class FixedShare(Hedge):
    """The rule "fixed-share": `Hedge`, and then ``t = (1 - share) * t + share / H``.

    No source is ever written off, so trust can follow when another becomes the best.

    Parameters
    ----------
    step_size : float, optional
        As for `Hedge`.
    share : float
        How much of the trust is spread evenly over the H sources present, at each event.

    Examples
    --------
    >>> from trustdro.trust import FixedShare
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=FixedShare(step_size=1, share=0.1))
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()
    [[0.05], [0.95]]
    """

    share: float = 0.05
    name: ClassVar[str] = "fixed-share"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "share", portion("share", self.share))

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        even = divide(evidence.present, evidence.present.sum(0))
        hedged = super().update(trust, evidence, memory)
        memory["underflow"] *= 0  # the share makes up for it
        return (1 - self.share) * hedged + self.share * even
