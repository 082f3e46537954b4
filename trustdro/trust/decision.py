"""What the learner answers with."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from trustdro.errors import InputError
from trustdro.problem import AllocationProblem, Problem, Solution
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Decision:
    """One allocation, and what it rests on.

    Attributes
    ----------
    event : str
    sources, regions : tuple of str
        The sources that took part and the regions that they covered, in the forecast's order.
    uncovered : tuple of str
        Known regions that no source covered. They are not in the allocation.
    allocation : array, shape (K,)
    trust : array, shape (H, K)
    scale : array, shape (K,)
        The factor that the rule put on each region's fused forecast.
    samples : array, shape (N, K)
        The fused forecast, scaled and within the support.
    budget : float or None
    """

    event: str
    sources: tuple[str, ...]
    regions: tuple[str, ...]
    uncovered: tuple[str, ...]
    allocation: Array
    trust: Array = field(repr=False)
    scale: Array = field(repr=False)
    samples: Array = field(repr=False)
    budget: float | None
    _problem: Problem = field(repr=False)

    @cached_property
    def solution(self) -> Solution[Array, float]:
        """The optimum before any rounding, with its worst-case cost and budget price. Solved on first use."""
        problem = self._problem
        if isinstance(problem, AllocationProblem) and problem.budget != self.budget:
            problem = replace(problem, budget=self.budget)
        return problem.solve(self.samples)

    @property
    def budget_used(self) -> float:
        """``sum(usage * allocation)``."""
        return float(np.sum(getattr(self._problem, "usage", 0.0) * self.allocation))

    def table(self) -> "pd.DataFrame":
        """By region: the allocation, the fused 5%, 50% and 95% quantiles, and the expected shortage."""
        import pandas as pd

        if not isinstance(self._problem, AllocationProblem):
            raise InputError("only the decision of an AllocationProblem has a table by region")
        low, median, high = np.quantile(self.samples, [0.05, 0.5, 0.95], axis=0, method="hazen")
        shortage = np.maximum(self.samples - self.allocation, 0).mean(0)
        columns = {"allocation": self.allocation, "low": low, "median": median, "high": high}
        return pd.DataFrame({"region": self.regions, **columns, "expected_shortage": shortage})


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one call of ``observe`` did.

    Attributes
    ----------
    event : str
    recorded : tuple of str
        The regions whose demand was new.
    loss : float
        The decision's loss in those regions.
    revised : dict
        For each region that came with a different demand than before, the pair (kept, ignored).
    """

    event: str
    recorded: tuple[str, ...]
    loss: float
    revised: dict[str, tuple[float, float]]
