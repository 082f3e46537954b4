"""Scores candidates by the loss that they would have had, and weighs them by their recent regret."""

from dataclasses import dataclass

import numpy as np

from trustdro.trust.rules.base import Feedback
from trustdro.validation import Array

MEMORY = 0.98  # what step sizes and typical losses keep from one event to the next
RECENCY = 0.95  # what regret keeps
WORST_REGRET = 10.0  # no candidate falls further behind, so each can come back
RESERVE = 0.01  # the weight that is spread evenly whatever the regret


def divide(top: Array, bottom: Array | float) -> Array:
    """Divide, with zero where the bottom is zero. No epsilon is added, since that would have a unit."""
    return top / np.where(bottom > 0, bottom, np.inf)


def bounded(value: Array, limit: float) -> Array:
    return np.minimum(np.maximum(value, -limit), limit)


@dataclass
class Trial:
    """The loss of each candidate, shape (C, K), and its slope as a multiple of the actual one."""

    loss: Array
    slope: Array

    @classmethod
    def of(cls, feedback: Feedback, change: Array) -> "Trial":
        """Extend the gradient's prediction ``change`` to the V shape of an allocation's loss.

        This is exact for a linear fusion with a slack budget, and right to first order otherwise.
        """
        if feedback.loss is None or feedback.rebound is None:
            return cls(change, np.ones(change.shape))
        line = feedback.loss + change
        slope = np.where(line >= 0, 1.0, -feedback.rebound)
        return cls(line * slope, slope)


def weights(regret: Array, head_start: Array) -> Array:
    """Exponential weights over the candidates on axis 0."""
    odds = np.exp(head_start - regret + regret.min(0))
    return odds / odds.sum(0) * (1 - RESERVE) + RESERVE / len(odds)


def add_regret(regret: Array, relative_loss: Array) -> Array:
    """Add losses, in units of a typical one, and measure from the best candidate."""
    regret = RECENCY * regret + relative_loss
    return np.minimum(regret - regret.min(0), WORST_REGRET)


def adaptive_step(direction: Array, energy: Array, power: Array) -> tuple[Array, Array]:
    """AdaGrad with fading memory. Returns the step, of length one at first, and the new ``energy``."""
    energy = MEMORY * energy + power
    return -divide(direction, np.sqrt(energy)), energy
