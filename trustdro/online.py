"""Online learning that trust and the corrections share: exponential weights, and AdaGrad without a unit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from trustdro.validation import Array

Memory: TypeAlias = dict[str, Array]
"""What a rule or a correction has learned. The learner keeps and saves it."""

Shapes: TypeAlias = dict[str, tuple[int, ...]]

PullBack: TypeAlias = Callable[[Array], tuple[Array, Memory]]
"""From the gradient in a stage's result to those in its samples and in its parameters."""

MEMORY = 0.98  # what running sums keep from one event to the next
TYPICAL = 0.9  # what the usual loss keeps
RECENCY = 0.95  # what regret keeps
WORST_REGRET = 10.0  # no candidate falls further behind, so each can come back
RESERVE = 0.01  # the weight that is spread evenly whatever the regret
FAINT = 1e-3  # of a usual loss: AdaGrad does not blow a smaller gradient up to a full step


def divide(top: Array, bottom: Array | float) -> Array:
    """Divide, with zero where the bottom is zero. The caller sees to it that the ratio is bounded."""
    if isinstance(bottom, float):
        return top / (bottom if bottom > 0 else np.inf)
    return top / np.where(bottom > 0, bottom, np.inf)


def bounded(value: Array, limit: Array | float) -> Array:
    return np.minimum(np.maximum(value, -limit), limit)


def ramp(value: Array, full: Array | float) -> Array:
    """``min(value / full, 1)``: what ``value > 0`` would say, without its jump."""
    return divide(value, np.maximum(value, full))


def softmax(logits: Array) -> Array:
    """SciPy's takes several times as long on so few numbers."""
    odds = np.exp(logits - logits.max())
    return odds / odds.sum()


def mixed(shares: Array, candidates: Array) -> Array:
    """``sum_c shares[..., c] * candidates[c]``."""
    return (shares @ candidates.reshape(len(candidates), -1)).reshape(
        shares.shape[:-1] + candidates.shape[1:]
    )


def padded(array: Array, *shape: int) -> Array:
    """Extend the last axes of an array with zeros."""
    if array.shape[array.ndim - len(shape) :] == shape:
        return array
    wider = np.zeros((*array.shape[: array.ndim - len(shape)], *shape), array.dtype)
    wider[tuple(slice(length) for length in array.shape)] = array
    return wider


@dataclass
class Score:
    """How a decision fared, by region. Only an allocation has ``loss`` and ``rebound``."""

    size: Array  # the mean of demand and the sources' consensus; zero where nothing was observed
    delay: int  # how many later decisions were made before this was known
    loss: Array | None = None
    rebound: Array | None = None  # the loss's slope on the other side of demand, over that on this side
    resolution: float = 0.0  # an amount below this is rounding
    least_loss: Array = field(default_factory=lambda: np.zeros(()))  # what that amount costs

    @property
    def caution(self) -> float:
        """The damping for delay: a late gradient is followed by several like it."""
        return 1 / (1 + self.delay)

    def usual(self, typical: Array, loss: Array) -> tuple[Array, Array]:
        """`usual_loss` for the sum of a loss by region."""
        return usual_loss(typical, loss.sum(), self.size.sum(), least=self.least_loss.sum())

    def trial(self, change: Array) -> tuple[Array, Array]:
        """The losses of candidates, shape (C, K), and their slopes as multiples of the actual one.

        ``change`` is the gradient's prediction. An allocation's loss is a V, so with ``l = loss + change``
        it is ``max(l, -rebound * l)``: exact for a linear fusion with a slack budget, and else to first
        order.
        """
        if self.loss is None or self.rebound is None:
            return change, np.ones(change.shape)
        line = self.loss + change
        on_kink = np.abs(line) < 1e-9 * self.loss + self.least_loss  # there, rounding would choose the side
        slope = np.where((line >= 0) | (self.size == 0), 1.0, -self.rebound) * ~on_kink
        return line * slope, slope


def usual_loss(typical: Array, loss: Array, size: Array, *, least: Array | float) -> tuple[Array, Array]:
    """The loss that is usual for an event of this size, and the new running sum and count behind it.

    Dividing by an event's own loss instead would hide the rare large losses that costs are set to avoid. The
    event counts in the mean, so its loss is at most ``1 / (1 - TYPICAL)`` times the usual one.
    """
    if size > 0:
        typical = TYPICAL * typical + np.array([loss / size, 1.0])
    return size * divide(typical[0], typical[1]) + least, typical


def weights(regret: Array, head_start: Array | float = 0.0) -> Array:
    """Exponential weights over the candidates."""
    return softmax(head_start - regret) * (1 - RESERVE) + RESERVE / len(regret)


def add_regret(regret: Array, relative_loss: Array, *, recency: float = RECENCY) -> Array:
    """Add losses, in units of a usual one, and measure from the best candidate."""
    regret = recency * regret + relative_loss
    return np.minimum(regret - regret.min(), WORST_REGRET)


def adaptive_step(gradient: Array, accumulator: Array, power: Array) -> tuple[Array, Array]:
    """AdaGrad with fading memory: the step, of length one at most, and the new accumulator.

    The gradient is in units of a usual loss, and ``power`` is its mean square.
    """
    accumulator = MEMORY * accumulator + power
    return -gradient / np.sqrt(accumulator + FAINT**2), accumulator
