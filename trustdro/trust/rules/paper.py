"""Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trustdro.online import Memory
from trustdro.trust import simplex
from trustdro.trust.rules.base import Proposal, RuleFeedback
from trustdro.validation import Array, positive_number


@dataclass(frozen=True)
class PaperRule:
    """Update (18): subtract the raw partial derivatives, then divide each region's trust by its sum.

    The paper gives no unit for the loss, and does not say what becomes of negative trust. Here the loss is
    in the unit of the costs, negative trust is set to zero, and a region whose trust would all vanish
    keeps what it had.

    Parameters
    ----------
    step_size : float
        w in the paper.

    Attributes
    ----------
    name : str
        What a learner's ``rule`` and the state file call it.
    gradient : str
    corrections : tuple of str
        The estimator and the corrections that a learner with this rule takes by default.

    Examples
    --------
    >>> from trustdro.trust import PaperRule
    >>> rule = PaperRule(step_size=1e-3)
    >>> rule.name, rule.gradient, rule.corrections
    ('paper', 'finite-difference', ())
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=rule)
    >>> decision = learner.decide(td.Forecast.from_normal([[80], [120]], std=0))
    >>> outcome = learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()  # 0.5 + 0.4 and 0.5 + 0.6, over their sum
    [[0.45], [0.55]]
    """

    step_size: float = 1e-3
    name: ClassVar[str] = "paper"
    gradient: ClassVar[str] = "finite-difference"
    corrections: ClassVar[tuple[str, ...]] = ()
    unit_free: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "step_size", positive_number("step_size", self.step_size))

    def widen(self, memory: Memory, sources: int, regions: int, initial: Array | None = None) -> Memory:
        return {"trust": simplex.widen(memory.get("trust"), sources, regions, initial)}

    def propose(self, memory: Memory, present: Array) -> Proposal:
        return Proposal(simplex.renormalise(memory["trust"], present))

    def learn(self, memory: Memory, feedback: RuleFeedback) -> Memory:
        trust = np.maximum(memory["trust"] - self.step_size * feedback.gradient, 0)
        trust = np.where(trust.any(0), trust, memory["trust"])
        return {"trust": trust / trust.sum(0)}
