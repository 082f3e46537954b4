"""How much learning gained over equal trust, and how sure that is."""

import math
from dataclasses import dataclass

import numpy as np

from trustdro.validation import Array

RESAMPLES = 2000
FEWEST_EVENTS = 10


@dataclass(frozen=True)
class Gain:
    """``1 - learned / equal`` in mean loss, with a 95% interval if there are enough events for one."""

    value: float
    interval: tuple[float, float] | None

    @property
    def verdict(self) -> str:
        """The result in one sentence."""
        size = f"{abs(self.value):.1%}"
        if self.interval is None:
            spread = "too few events to tell this from chance"
        else:
            spread = f"95% interval for the saving: {self.interval[0]:.1%} to {self.interval[1]:.1%}"
        if abs(self.value) < 5e-4:
            return "Learning did not help: the loss was the same as with equal trust."
        if self.value < 0:
            return f"Learning did not help: the loss was {size} higher than with equal trust ({spread})."
        if self.interval is None or self.interval[0] <= 0:
            return (
                f"Learning may have helped: the loss was {size} lower than with equal trust, "
                f"which could be chance ({spread})."
            )
        return f"Learning helped: the loss was {size} lower than with equal trust ({spread})."


def measure_gain(learned: Array, equal: Array, delay: int, seed: int) -> Gain:
    """Compare paired losses by a circular block bootstrap, since neighbouring events are alike."""

    def saving(ours: Array, theirs: Array) -> Array:
        # Against a baseline without loss, any loss at all counts as -100%.
        return (theirs - ours) / np.where(theirs > 0, theirs, np.where(ours > 0, ours, 1.0))

    count, value = len(learned), float(saving(learned.sum(), equal.sum()))
    block = max(math.ceil(count ** (1 / 3)), delay + 1)
    if count < max(FEWEST_EVENTS, 3 * block):
        return Gain(value, None)
    windows = (np.arange(count)[:, None] + np.arange(block)) % count
    starts = np.random.default_rng(seed).integers(count, size=(RESAMPLES, count // block))
    ours, theirs = (losses[windows].sum(1)[starts].sum(1) for losses in (learned, equal))
    low, high = np.quantile(saving(ours, theirs), [0.025, 0.975])
    return Gain(value, (float(low), float(high)))
