"""The program that the engine compiles, for the user to print, solve and extend."""

import cvxpy as cp
import numpy as np

from trustdro.engines.conic.model import Ambiguity, ConicModel, Form
from trustdro.engines.conic.recourse import check_order
from trustdro.engines.conic.variants import formulate
from trustdro.errors import InputError
from trustdro.problem import Problem, Program
from trustdro.solver.backend import check_internals
from trustdro.validation import whole_number


def to_cvxpy(problem: Problem, samples: int, regions: int | None) -> Program:
    """See `Problem.to_cvxpy`."""
    if regions is None and problem.dimensions is None:
        raise InputError("none of the problem's numbers tells how many regions it has; give regions=K")
    dimensions = whole_number("regions", problem.dimensions if regions is None else regions, 1)
    if problem.dimensions not in (None, dimensions):
        raise InputError(f"regions is {regions}, but the problem has {problem.dimensions}")
    check_order(problem, problem.radius)
    check_internals()
    shape, pieces = (whole_number("samples", samples, 1), dimensions), problem.pieces(dimensions)
    ball = bool(problem.radius) or not problem.second_stage(dimensions)
    bounded = not pieces.support.varies and np.isfinite(pieces.box).any()
    xi = cp.Parameter(
        shape, name="xi", bounds=[np.full(shape, end) for end in pieces.box] if bounded else None
    )
    epsilon = cp.Parameter(name="epsilon", value=problem.radius, nonneg=ball, bounds=None if ball else [0, 0])
    m = ConicModel(problem, Form(*shape, Ambiguity.BALL if ball else Ambiguity.NONE), xi, epsilon)
    lambda_ = m.lambda_ / epsilon if m.order == 2 else m.lambda_
    return Program(formulate(m).problem(), xi, epsilon, m.x, lambda_, m.s)
