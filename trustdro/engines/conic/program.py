"""Program (7) as a parametric CVXPY problem."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from trustdro.problem import Problem
from trustdro.problem.pieces import Pieces, summation


@dataclass
class Program:
    """A DPP problem. Among its optima, the back end takes the one where the first output is shortest."""

    problem: cp.Problem
    samples: "Samples"
    settings: dict[str, cp.Parameter]
    outputs: dict[str, cp.Variable]


class Samples:
    """The samples as parameters, a few rows in each.

    CVXPY needs memory quadratic in a parameter's size to multiply by it entry by entry.
    """

    def __init__(self, count: int, dimensions: int) -> None:
        self.count, self.rows = count, max(1, 1500 // dimensions)
        self.starts = range(0, count, self.rows)
        self.parts = [cp.Parameter((min(self.rows, count - start), dimensions)) for start in self.starts]

    def times(self, matrix: Any, factor: Any) -> Any:
        """``(samples @ matrix) * factor``, entry by entry. A factor with one row serves every sample."""
        factors = (
            _rows(factor, part.shape[0]) if factor.shape[0] == 1 else factor[start : start + self.rows]
            for start, part in zip(self.starts, self.parts, strict=True)
        )
        return cp.vstack(
            [cp.multiply(part @ matrix, rows) for part, rows in zip(self.parts, factors, strict=True)]
        )


def _rows(vector: Any, count: int) -> Any:
    """Repeat a vector or a single row ``count`` times."""
    return np.ones((count, 1)) @ cp.reshape(vector, (1, -1), order="C")


def formulate(problem: Problem, pieces: Pieces, count: int, robust: bool, limited: bool) -> Program:
    """Write (7) for ``count`` samples. Without ``robust`` it is (2); ``limited`` adds the budget."""
    samples = Samples(count, pieces.dimensions)
    tie_scale, tie = cp.Parameter(pieces.decisions, name="tie_scale"), cp.Variable(pieces.decisions)
    radius, budget = cp.Parameter(name="radius"), cp.Parameter(name="budget")
    x, extra = (
        problem.constraints.stated(pieces.decisions)
        if problem.constraints
        else (cp.Variable(pieces.decisions), [])
    )
    s, lambda_ = cp.Variable((count, pieces.blocks)), cp.Variable()

    terms = samples.times(summation(pieces.term_dimension, pieces.dimensions).T, _rows(pieces.slope(x), 1))
    piece = _rows(pieces.intercept(x), count) + terms @ pieces.term_sum
    cost = cp.sum(s) / count
    ball: list[Any] = []
    if robust:
        rise, ball = _ball(pieces, problem.order, samples, pieces.slope(x), lambda_, radius)  # (7d), (7e)
        cost, piece = lambda_ * radius + cost, piece + rise  # (7a)
    feasible = problem.feasible_set(x, budget if limited else None)
    constraints = [*feasible, *extra]  # (7b)
    constraints += [piece <= s[:, pieces.piece_block], *ball]  # (7c)

    program = cp.Problem(cp.Minimize(cost), [*constraints, tie == cp.multiply(tie_scale, x)])
    outputs = {"tie": tie, "x": x, "s": s} | ({"lambda": lambda_} if robust else {})
    if limited:
        outputs["price"] = feasible[0].dual_variables[0]
    settings = [tie_scale, *([radius] if robust else []), *([budget] if limited else [])]
    return Program(program, samples, {setting.name(): setting for setting in settings}, outputs)


def _ball(
    pieces: Pieces, order: int, samples: Samples, slope: Any, lambda_: Any, radius: Any
) -> tuple[Any, list[Any]]:
    """Return how far the adversary can raise each piece at each sample, and the constraints on lambda."""
    count = samples.count
    wall_piece, wall_facet, wall_terms = pieces.walls
    if pieces.is_box and not pieces.slope.matrix.nnz:
        ahead = np.flatnonzero(wall_terms @ slope > 0)  # a wall behind a fixed slope stops nothing
        wall_piece, wall_facet, wall_terms = wall_piece[ahead], wall_facet[ahead], wall_terms[ahead]
    # At order 1 on a box the best gamma is the same for every sample, so one row of it serves.
    rows = 1 if not len(wall_piece) or (order == 1 and pieces.is_box) else count

    def per_sample(expression: Any) -> Any:
        return expression if rows == count else _rows(expression, count)

    rise, residual, constraints = 0, _rows(slope, rows), []
    if len(wall_piece):
        gamma = cp.Variable((rows, len(wall_piece)))
        limits = per_sample(gamma @ sp.diags_array(pieces.limits[wall_facet]))
        rise = (limits - samples.times(pieces.facets[wall_facet].T, gamma)) @ summation(
            wall_piece, len(pieces.piece_block)
        )
        residual, constraints = residual - gamma @ wall_terms, [gamma >= 0]
    if order == 1:
        return rise, [*constraints, residual <= lambda_, -residual <= lambda_]

    # Order 2 pays residual**2 / (4 lambda). Lambda is stored times the radius, which keeps the three
    # entries of each cone in the units of a slope however small the radius is.
    gain = cp.Variable(residual.shape)
    flat_gain, flat_residual = cp.vec(gain, order="F"), cp.vec(residual, order="F")
    cone = cp.SOC(lambda_ + flat_gain, cp.vstack([flat_residual, lambda_ - flat_gain]), axis=0)
    return rise + radius * per_sample(gain @ pieces.term_sum), [*constraints, cone]
