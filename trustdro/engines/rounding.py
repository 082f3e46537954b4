"""The best allocation in whole units."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from trustdro.engines.exact.newsvendor import Regions
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.layer import checked_samples
from trustdro.errors import InputError, SolveError
from trustdro.problem import AllocationProblem
from trustdro.validation import Array

TIME_LIMIT = 60.0  # seconds for the integer program


def whole_units(problem: AllocationProblem, samples: Any, allocation: Array) -> Array:
    """Return the whole-number allocation within the budget that has the least expected cost.

    The cost is that of (7) with lambda held at its optimum, which is the sample average unless the
    radius moves the allocation. At order 2 each entry is only rounded up or down, since the sample
    average alone would undo the effect of the radius.
    """
    if problem.constraints is not None:
        raise InputError("whole units are not available together with extra constraints")
    points = checked_samples(problem, samples, batches=False).numpy()
    regions = Regions(problem, *points.shape)
    radius = np.array([problem.radius if problem.order == 1 else 0.0])
    budget = None if problem.budget is None else np.array([problem.budget])
    kinks = Optimum(regions, points[None], radius, budget).above.kink_values()[0]

    # With equal usage, some optimum lies within a unit of the fractional one. Otherwise a unit of a
    # bulky region can be traded for several units of others.
    reach = 0 if np.ptp(regions.usage) == 0 or problem.order == 2 or budget is None else _reach(regions.usage)
    floor = np.floor(allocation + 1e-9)
    base = np.maximum(floor - reach, 0)
    amounts = base[:, None] + np.arange(np.max(floor + reach - base) + 2)
    costs = np.stack([_expected_cost(regions, kinks, column) for column in amounts.T], 1)
    savings = -np.diff(costs)
    savings[amounts[:, 1:] > np.ceil(allocation - 1e-9)[:, None] + reach] = 0
    useful = savings > 1e-12 * regions.total[:, None]
    region = np.nonzero(useful)[0]
    spare = np.inf if problem.budget is None else problem.budget * (1 + 1e-12) - base @ regions.usage
    if regions.usage[region].sum() <= spare:
        return base + useful.sum(1)
    if reach == 0 and np.ptp(regions.usage) == 0:
        # Equal savings go to the largest remainder, which stays nearest to the tie rule.
        order = np.lexsort(
            ((base - allocation)[region], -np.round(savings[useful] / regions.total.max(), 10))
        )
        return base + np.bincount(
            region[order[: int(max(spare, 0) // regions.usage[0])]], minlength=len(base)
        )
    taken = _knapsack(savings[useful], regions.usage[region], spare)
    return base + np.bincount(region[taken], minlength=len(base))


def _reach(usage: Array) -> int:
    """How many units away from the fractional optimum to look."""
    return int(min(max(4 * usage.max() / usage.min(), 24), 500))


def _expected_cost(regions: Regions, kinks: Array, amount: Array) -> Array:
    gap = kinks - amount[:, None]
    return regions.under * np.maximum(gap, 0).mean(1) + regions.over * np.maximum(-gap, 0).mean(1)


def _knapsack(savings: Array, usage: Array, spare: float) -> Array:
    """Choose single units. A region's savings fall from unit to unit, so its first units go first."""
    unit = usage.min() / 1000  # the solver's tolerance on the budget is absolute
    found = milp(
        -savings / savings.mean(),
        constraints=LinearConstraint(sp.csr_array(usage[None] / unit), ub=max(spare, 0) / unit),
        integrality=np.ones(len(savings)),
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0, "time_limit": TIME_LIMIT},
    )
    if not found.success or usage[found.x > 0.5].sum() > max(spare, 0) + 1e-5 * unit:
        raise SolveError(f"no best allocation in whole units was found: {found.message}")
    return found.x > 0.5
