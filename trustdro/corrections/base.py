"""The interface of a correction. Its arrays span the K regions of one decision."""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch

from trustdro.data import Forecast
from trustdro.online import Memory, Score, Shapes
from trustdro.validation import Array


@dataclass
class Situation:
    """What a correction may know when a decision is made."""

    forecast: Forecast
    consensus: Array  # (K,): the median of the sources' medians
    growth: float  # the logarithm of the consensus's total over that at the event before
    count: int  # N, the number of samples


@dataclass
class Setting:
    """How a correction acts on one decision.

    The loss is differentiated in ``parameters``, which have no unit.

    Trust is judged as if the parameters had the values in ``neutral``, so that a correction cannot hide a
    source's bias from it. ``notes`` are constants, for ``apply`` and ``learn``.
    """

    parameters: Memory
    notes: Memory = field(default_factory=dict)
    neutral: Memory = field(default_factory=dict)


@dataclass
class Feedback:
    """What became of a setting."""

    setting: Setting
    gradient: Memory  # of the decision's loss, for each parameter
    samples: Array  # (N, K): what the correction was given
    demand: Array  # (K,), NaN where it is not known
    consensus: Array  # (K,)
    score: Score
    critical: Array  # (K,): under / (under + over), the level at which a slack budget allocates
    lower: Array  # (K,): the least that demand can be


class Correction(Protocol):
    """A frozen dataclass that turns samples into better samples.

    Its memory starts as zeros of the shapes in ``shared`` and ``regional``. The regional arrays get one more
    axis, the last, for the regions.
    """

    name: ClassVar[str]
    shared: ClassVar[Shapes]
    regional: ClassVar[Shapes]

    def propose(self, memory: Memory, situation: Situation) -> Setting: ...

    def apply(
        self, samples: torch.Tensor, parameters: dict[str, torch.Tensor], notes: Memory
    ) -> torch.Tensor:
        """Take samples of shape (N, K), ascending in each region, and return the like, differentiably."""
        ...

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        """Return the entries of the memory that change, leaving the old one as it is."""
        ...
