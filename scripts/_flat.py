"""Problems at order 2 whose surplus is free or nearly so, on both engines. Their cost is almost flat."""

from typing import Any

import numpy as np

import trustdro as td


def instance(seed: int) -> tuple[td.AllocationProblem, np.ndarray]:
    """Over costs are 0 to 1e-3 of the under costs. Free surplus has a budget, a cap or an upper end."""
    generator = np.random.default_rng(seed)
    regions, count = generator.integers(1, 6), generator.choice([1, 3, 10, 30])
    mean = generator.choice([1, 100, 1e4, 1e6, 1e8]) * generator.uniform(0.5, 1.5, regions)
    samples = generator.gamma(25, mean / 25, (count, regions))
    under = generator.choice([0.01, 1, 1000]) * generator.integers(2, 20, regions)
    over = under * generator.choice([0, 0, 1e-9, 1e-7, 1e-5, 1e-3])
    limits = [
        {"budget": mean.sum() * generator.uniform(0.7, 3)},
        {"budget": mean.sum() * generator.uniform(1.2, 3), "support": (0, 4 * mean)},
        {"max_shipment": mean * generator.choice([1.5, 10, 1e3])},
        {"support": (0, 3 * mean)},
        {},
    ]
    limit = limits[generator.integers(len(limits) - (not over.any()))]
    radius = generator.choice([0.01, 1, 0.01 * mean.mean(), 0.2 * mean.mean()])
    return td.AllocationProblem(under, over, radius=radius, order=2, **limit), samples


def check(seed: int) -> dict[str, Any]:
    """The error of the cvxpylayers engine, or how far its cost is from the exact engine's.

    That is relative to the cost plus 1e-9 of the demand's worth, whose rounding the exact engine's cost has.
    """
    problem, samples = instance(seed)
    exact = problem.solve(samples, "exact").worst_case_cost
    try:
        cost = problem.solve(samples, "cvxpylayers").worst_case_cost
    except (td.InputError, td.SolveError) as error:
        misjudged = any(word in str(error) for word in ("unbounded", "infeasible"))
        return {"refused": not misjudged, "misjudged": misjudged, "cost": 0.0}
    worth = samples.mean(0) @ problem.under_cost
    return {"refused": False, "misjudged": False, "cost": abs(cost - exact) / (exact + 1e-9 * worth)}
