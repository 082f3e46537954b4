"""Seeded problems in many spellings, and their check against plain CVXPY and finite differences."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch

import trustdro as td

COST_TOLERANCE = 1e-6


@dataclass
class Case:
    """``wanted`` is near the unconstrained optimum, and ``tight`` is the share of it that a limit leaves."""

    wanted: Any
    tight: float
    matrix: Any

    @property
    def less(self) -> Any:
        return self.tight * self.wanted

    @property
    def more(self) -> Any:
        return self.wanted / self.tight

    def cap(self, function: Callable[[Any], Any], x: Any) -> list[Any]:
        return [function(x) <= function(cp.Constant(self.less)).value]

    def floor(self, function: Callable[[Any], Any], x: Any) -> list[Any]:
        return [function(x) >= function(cp.Constant(self.more)).value]


def _with_gaps(values: Any, filler: float) -> Any:
    return np.where(np.arange(len(values)) % 2, filler, values)


FAMILIES: dict[str, Callable[[Case, Any], list[Any]]] = {
    "floors and group caps": lambda c, x: [x >= 0.3 * c.less, cp.sum(x[:2]) <= c.less[:2].sum()],
    "infinite caps": lambda c, x: [x <= _with_gaps(c.less, np.inf)],
    "caps of 1e12": lambda c, x: [x <= _with_gaps(c.less, 1e12)],
    "norm 1 and infinity": lambda c, x: [*c.cap(cp.norm_inf, x), cp.norm1(x - c.less) <= 0.3 * c.less.sum()],
    "norm": lambda c, x: c.cap(cp.norm, x),
    "norm, order 2": lambda c, x: c.cap(cp.norm, x),
    "sum_squares": lambda c, x: c.cap(cp.sum_squares, x),
    "sum_squares, shifted": lambda c, x: c.cap(lambda v: cp.sum_squares(v - 0.2 * c.wanted), x),
    "sum_squares, order 2": lambda c, x: c.cap(lambda v: cp.sum_squares(v - 0.2 * c.wanted), x),
    "square": lambda c, x: c.cap(lambda v: cp.sum(cp.square(v)), x),
    "quad_form": lambda c, x: c.cap(lambda v: cp.quad_form(v, c.matrix), x),
    "quad_over_lin": lambda c, x: c.cap(lambda v: cp.quad_over_lin(v[1:], v[0] + c.wanted[0]), x),
    "huber": lambda c, x: c.cap(lambda v: cp.sum(cp.huber(v, c.less.mean())), x),
    "power 1.5": lambda c, x: c.cap(lambda v: cp.sum(cp.power(v, 1.5)), x),
    "power 3": lambda c, x: c.cap(lambda v: cp.sum(cp.power(v, 3)), x),
    "power 1.7, power cone": lambda c, x: c.cap(lambda v: cp.sum(cp.power(v, 1.7, approx=False)), x),
    "norm 3": lambda c, x: c.cap(lambda v: cp.pnorm(v, 3), x),
    "sqrt": lambda c, x: c.floor(lambda v: cp.sum(cp.sqrt(v)), x),
    "inv_pos": lambda c, x: c.floor(lambda v: -cp.sum(cp.inv_pos(v)), x),
    "geo_mean": lambda c, x: c.floor(cp.geo_mean, x),
    "geo_mean, power cone": lambda c, x: c.floor(lambda v: cp.geo_mean(v, approx=False), x),
    "log": lambda c, x: c.floor(lambda v: cp.sum(cp.log(v)), x),
    "log, order 2": lambda c, x: c.floor(lambda v: cp.sum(cp.log(v)), x),
    "log1p": lambda c, x: c.floor(lambda v: cp.sum(cp.log1p(v)), x),
    "entr": lambda c, x: c.cap(lambda v: -cp.sum(cp.entr(v)), x),
    "kl_div": lambda c, x: [cp.sum(cp.kl_div(x, c.less)) <= 0.01 * c.less.sum()],
    "log_sum_exp": lambda c, x: c.cap(lambda v: cp.log_sum_exp(v * (5 / c.wanted.mean())), x),
}


RESPELLED = {"caps of 1e12": "infinite caps", "geo_mean, power cone": "geo_mean"}


def instance(
    family: str, seed: int, most_samples: int = 200, unit: float = 1.0
) -> tuple[td.AllocationProblem, Any]:
    """Demands of 50 to 150 times 1, 10 or 100, in 2 to 6 regions. About one limit in five is slack."""
    generator = np.random.default_rng([seed, list(FAMILIES).index(RESPELLED.get(family, family))])
    regions = int(generator.integers(2, 7))
    count = min(int(generator.choice([1, 2, 7, 20, 50, 200])), most_samples)
    size = generator.uniform(50, 150, regions) * generator.choice([1, 1, 10, 100]) / unit
    samples = size * generator.gamma(25, 1 / 25, (count, regions))
    under, over = generator.uniform(2, 7, regions), generator.uniform(0.5, 2, regions)
    if generator.random() < 0.3:
        under, over = np.full(regions, 5.0), np.ones(regions)
    root = generator.normal(size=(regions, regions))
    case = Case(1.15 * size, generator.uniform(0.5, 1.15), root @ root.T / regions + 0.1 * np.eye(regions))
    order = 2 if "order 2" in family else 1
    problem = td.AllocationProblem(
        under,
        over,
        budget=generator.choice([None, 1.03 * max(case.more.sum(), case.less.sum())]),
        radius=size.mean() * (0.05 if order == 2 else generator.choice([0, 0.05])),
        support=(-np.inf, np.inf) if order == 2 else (0, np.inf),
        order=order,
        constraints=lambda x: FAMILIES[family](case, x),
    )
    return problem, samples


def _cost(problem: td.AllocationProblem, samples: Any, x: Any) -> Any:
    """(7) in closed form on these supports. Order 2 has no bounds, so only ``1 / lambda`` is added to x."""
    under, over = problem.under_cost, problem.over_cost
    short = samples - np.ones((len(samples), 1)) @ cp.reshape(x, (1, -1), order="C")
    if problem.order == 1:
        return cp.mean(cp.pos(short) @ under + cp.neg(short) @ over) + problem.radius * under.max()
    reach, rows = cp.Variable(), np.ones((len(samples), 1))
    up, down = (rows * cost**2 * (reach * problem.radius / 4) for cost in (under, over))
    pieces = cp.maximum(cp.multiply(rows * under, short) + up, down - cp.multiply(rows * over, short))
    return cp.sum(pieces) / len(samples) + problem.radius * cp.inv_pos(reach)


def plain_cvxpy(problem: td.AllocationProblem, samples: Any, fixed: Any = None) -> float:
    """The least cost, or the cost of a ``fixed`` decision."""
    x = cp.Variable(samples.shape[1])
    feasible = [x >= 0, *problem.constraints(x), *([cp.sum(x) <= problem.budget] if problem.budget else [])]
    program = cp.Problem(cp.Minimize(_cost(problem, samples, x)), feasible if fixed is None else [x == fixed])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for aim in (1e-10, 1e-9, 1e-8):
            with contextlib.suppress(cp.SolverError):
                accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), aim)
                program.solve("CLARABEL", canon_backend="SCIPY", **accuracy)
            if program.status == cp.OPTIMAL:
                return program.value
        return program.solve("SCS", canon_backend="SCIPY", eps=1e-9)


def excess(problem: td.AllocationProblem, decision: Any) -> float:
    """By how much a decision breaks the constraints, as a share of their two sides."""
    with np.errstate(all="ignore"):
        sides = [[side.value for side in c.args] for c in problem.constraints(cp.Constant(decision))]
        return max(np.max(np.nan_to_num((a - b) / (np.abs(a) + np.abs(b)))) for a, b in sides)


def check(family: str, seed: int, most_samples: int = 200) -> dict[str, Any]:
    """Errors of one problem: its cost and decision against plain CVXPY, its gradient against differences.

    At natural units plain CVXPY can be far off, so it gets the same set in units of the mean demand, and in
    its own best spelling.
    """
    problem, samples = instance(family, seed, most_samples)
    layer, solution = td.AllocationLayer(problem), problem.solve(samples)
    unit = 1.0 if family in ("entr", "log1p") else samples.mean()  # these two sets depend on the unit
    reference = instance(RESPELLED.get(family, family), seed, most_samples, unit)
    costs = [unit * plain_cvxpy(*reference, fixed) for fixed in (None, solution.allocation / unit)]

    def both(values: torch.Tensor) -> torch.Tensor:
        found = layer.solve(values)
        return torch.cat([found.allocation, found.worst_case_cost[None]])

    gradient = td.check_gradient(both, samples, directions=1, seed=seed)
    return {
        "cost": np.abs(np.subtract(costs, solution.worst_case_cost)).max() / max(costs[0], samples.mean()),
        "violation": max(excess(problem, solution.allocation), 0.0),
        "gradient": gradient.error,
        "kink": gradient.status == "kink",
    }


def wrong(found: dict[str, Any]) -> bool:
    return not (found["cost"] <= COST_TOLERANCE >= found["violation"] and found["gradient"] <= 1e-3)
