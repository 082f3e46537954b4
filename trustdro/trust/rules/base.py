"""What the learner asks of an update rule. `Rule` answers it for the public interface.

A rule is a frozen dataclass of settings. What it has learned is a `Memory` that the learner keeps and
saves. Arrays span all H sources and K regions known so far.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from trustdro.online import Memory, Score
from trustdro.trust.evidence import Evidence
from trustdro.validation import Array


@dataclass
class Proposal:
    trust: Array  # (H, K), on the simplex of the sources present
    notes: Memory = field(default_factory=dict)  # handed back with the feedback


@dataclass
class RuleFeedback:
    """What became of a proposal."""

    proposal: Proposal
    present: Array  # (H, K)
    gradient: Array  # (H, K): the loss's partial derivatives in trust
    score: Score
    uncorrected: Array  # (K,): by how much the loss would have changed with the corrections at neutral
    errors: Array  # (H, K): how far each source's median was from demand; zero where either is missing
    evidence: Callable[[], Evidence]


class Updater(Protocol):
    name: ClassVar[str]
    gradient: ClassVar[str]  # the estimator that it is used with by default
    corrections: ClassVar[tuple[str, ...]]  # and the corrections
    unit_free: ClassVar[bool]  # whether its steps ignore how large an event is, so that dust must be kept out

    def widen(self, memory: Memory, sources: int, regions: int, initial: Array | None = None) -> Memory:
        """Return the memory with room for this many sources and regions. An empty memory is the start.

        ``initial``, shape (H, K), is the trust to start from, if that is not equal.
        """
        ...

    def propose(self, memory: Memory, present: Array) -> Proposal: ...

    def learn(self, memory: Memory, feedback: RuleFeedback) -> Memory:
        """Return the new memory, leaving the old one as it is."""
        ...
