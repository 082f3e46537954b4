"""The interface of an update rule.

A rule is a frozen dataclass of settings. What it has learned is a `Memory` that the learner keeps and
saves. Arrays span all H sources and K regions known so far.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol, TypeAlias

import numpy as np

from trustdro.validation import Array

Memory: TypeAlias = dict[str, Array]


@dataclass
class Situation:
    """What a rule may know when a decision is made."""

    present: Array  # (H, K)
    growth: float  # the logarithm of the forecasts' total over that of the event before


@dataclass
class Proposal:
    """The decision is made with the weights ``scale * trust``."""

    trust: Array  # (H, K), on the simplex of the sources present
    scale: Array  # (K,)
    notes: Memory = field(default_factory=dict)  # handed back with the feedback


@dataclass
class Feedback:
    """What became of a proposal. Only an allocation has ``loss`` and ``rebound``."""

    proposal: Proposal
    delay: int
    present: Array  # (H, K)
    gradient: Array  # (H, K): the loss's partial derivatives in the weights
    size: Array  # (K,): how large the event was in each region, zero where nothing was observed
    miss: Array  # (K,): demand less the sources' consensus, over the size
    loss: Array | None = None  # (K,)
    rebound: Array | None = None  # (K,): the loss's slope on the other side of demand, over that on this side


class Rule(Protocol):
    name: ClassVar[str]
    gradient: ClassVar[str]  # the estimator that it is used with by default

    def widen(self, memory: Memory, sources: int, regions: int) -> Memory:
        """Return the memory with room for this many sources and regions. An empty memory is the start."""
        ...

    def propose(self, memory: Memory, situation: Situation) -> Proposal: ...

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        """Return the new memory, leaving the old one as it is."""
        ...


def padded(array: Array, *shape: int) -> Array:
    """Extend the last axes of an array with zeros."""
    if array.shape[array.ndim - len(shape) :] == shape:
        return array
    wider = np.zeros((*array.shape[: array.ndim - len(shape)], *shape), array.dtype)
    wider[tuple(slice(length) for length in array.shape)] = array
    return wider
