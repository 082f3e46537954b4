"""Program (7) as a parametric CVXPY problem."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from trustdro.engines.base import parameter_input
from trustdro.problem import Problem
from trustdro.problem.pieces import Pieces, summation


class Form(NamedTuple):
    """What a program is compiled for, beside its size.

    The adversary's ``reach`` is "ball", or "none" for (2), or "support" for a ball so wide that lambda is
    zero.
    """

    reach: str
    limited: bool  # by a budget
    bounded: bool


@dataclass
class Program:
    """A DPP problem, with its parameters by name.

    The outputs are "tie", "x", "lambda", "s" and any "price". Among the optima, the back end takes the one
    where the first is shortest.
    """

    problem: cp.Problem
    samples: "SampleParameters"
    settings: dict[str, cp.Parameter]
    outputs: dict[str, cp.Variable]


class SampleParameters:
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


def formulate(problem: Problem, pieces: Pieces, count: int, form: Form) -> Program:
    """Write (7) for ``count`` samples."""
    size, terms, (reach, limited, bounded) = pieces.decisions, len(pieces.term_piece), form
    shapes = {
        "radius": (),
        "budget": (),
        "weights": (count,),
        **dict.fromkeys(("tie_scale", "usage", "min_shipment", "capped", "cap"), (size,)),
        "slopes": (terms,),
        "values": (count, terms),
    }
    given = {name: cp.Parameter(shape, name=name) for name, shape in shapes.items()}
    x, extra, parameters = (
        problem.constraints.stated(size) if problem.constraints else (cp.Variable(size), [], [])
    )
    samples, tie, s, lambda_ = (
        SampleParameters(count, pieces.dimensions),
        cp.Variable(size),
        cp.Variable((count, pieces.blocks)),
        cp.Variable(),
    )

    if problem.by_region:  # DPP allows no product of two parameters, so `values` holds slopes times samples
        slope = given["slopes"]
        piece = given["values"] - _rows(cp.multiply(slope, x[pieces.term_dimension]), count)
    else:
        slope = pieces.slope(x)
        products = samples.times(summation(pieces.term_dimension, pieces.dimensions).T, _rows(slope, 1))
        piece = _rows(pieces.intercept(x), count) + products @ pieces.term_sum
    rise, ball = 0, [] if reach == "ball" else [lambda_ == 0]
    if reach != "none":
        rise, limits = _ball(
            pieces, problem.order if reach == "ball" else 1, samples, slope, lambda_, given["radius"]
        )
        ball += limits  # (7d), (7e)
    cost = lambda_ * given["radius"] + given["weights"] @ cp.sum(s, axis=1)  # (7a)
    feasible = problem.feasible_set(x, given["budget"] if limited else None, given["usage"])  # (7b)
    if bounded:  # they take the place of x >= 0, so that one at zero has a dual of its own
        feasible[-1:] = x >= given["min_shipment"], cp.multiply(given["capped"], x) <= given["cap"]
    constraints = [*feasible, *extra, piece + rise <= s[:, pieces.piece_block], *ball]  # (7c)

    program = cp.Problem(cp.Minimize(cost), [*constraints, tie == cp.multiply(given["tie_scale"], x)])
    outputs = {"tie": tie, "x": x, "lambda": lambda_, "s": s} | (
        {"price": feasible[0].dual_variables[0]} if limited else {}
    )
    settings = given | {parameter_input(index): parameter for index, parameter in enumerate(parameters)}
    settings |= {f"samples {index}": part for index, part in enumerate(samples.parts)}
    used = {parameter.id for parameter in program.parameters()}
    return Program(program, samples, {name: p for name, p in settings.items() if p.id in used}, outputs)


def _ball(
    pieces: Pieces, order: int, samples: SampleParameters, slope: Any, lambda_: Any, radius: Any
) -> tuple[Any, list[Any]]:
    """Return how far the adversary can raise each piece at each sample, and the constraints on lambda."""
    count = samples.count
    wall_piece, wall_facet, wall_terms = pieces.walls
    if pieces.is_box and not pieces.slope.matrix.nnz:
        ahead = np.flatnonzero(
            wall_terms @ pieces.slope.offset > 0
        )  # a wall behind a fixed slope stops nothing
        wall_piece, wall_facet, wall_terms = wall_piece[ahead], wall_facet[ahead], wall_terms[ahead]
    # If the distance adds up dimension by dimension, then at order 1 on a box one gamma serves every sample.
    separable = bool((pieces.norms == order).all())
    rows = 1 if not len(wall_piece) or (order == 1 and pieces.is_box and separable) else count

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
    to_pieces = pieces.term_sum
    if not separable:
        size, to_pieces = cp.Variable((rows, len(pieces.piece_block))), sp.eye_array(len(pieces.piece_block))
        constraints, residual = [*constraints, pieces.norms_of(residual, dual=True) <= size], size
    if order == 1:
        return rise, [*constraints, residual <= lambda_, -residual <= lambda_]

    # Order 2 pays residual**2 / (4 lambda). Lambda is stored times the radius, which keeps the three
    # entries of each cone in the units of a slope however small the radius is.
    gain = cp.Variable(residual.shape)
    flat_gain, flat_residual = cp.vec(gain, order="F"), cp.vec(residual, order="F")
    cone = cp.SOC(lambda_ + flat_gain, cp.vstack([flat_residual, lambda_ - flat_gain]), axis=0)
    return rise + radius * per_sample(gain @ to_pieces), [*constraints, cone]
