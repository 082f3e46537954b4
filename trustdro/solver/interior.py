"""Runs Clarabel's interior-point method on a scaled program. What it reports is a claim, not yet a result."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from trustdro.errors import SolveError
from trustdro.solver.point import Point, ScaledProgram, polish

REQUIRED = 1e-8  # a run that ends short of this accuracy has stalled
# Clarabel keeps only its last iterate, and on the way to a high aim it can lose a good one.
SETTINGS: tuple[tuple[float, dict[str, object]], ...] = (
    (1e-13, {}),
    (1e-10, {"equilibrate_enable": False, "max_step_fraction": 0.9}),
    (1e-10, {"static_regularization_constant": 1e-10, "max_step_fraction": 0.8}),
    (REQUIRED, {}),
)


class Claim(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()  # the point's dual is the certificate
    UNBOUNDED = auto()  # the point's x is
    NONE = auto()


CLAIMS = {
    "Solved": Claim.OPTIMAL,
    "AlmostSolved": Claim.OPTIMAL,  # it has met REQUIRED
    "PrimalInfeasible": Claim.INFEASIBLE,
    "AlmostPrimalInfeasible": Claim.INFEASIBLE,
    "DualInfeasible": Claim.UNBOUNDED,
    "AlmostDualInfeasible": Claim.UNBOUNDED,
}


class Attempt(NamedTuple):
    claim: Claim
    point: Point
    status: str  # Clarabel's own word, for an error's message


def attempts(program: ScaledProgram) -> Iterator[Attempt]:
    """One for each of the settings. A point on a curved cone that cannot be polished comes last."""
    unpolished = []
    for aim, options in SETTINGS:
        claim, point, status = attempt = _clarabel(program, aim, options)
        if claim is Claim.OPTIMAL and not (point.active.rows & ~point.active.pinned).any():
            yield attempt if point.complementary else attempt._replace(point=polish(point) or point)
        elif claim in (Claim.OPTIMAL, Claim.NONE) and len(program.cones.sizes) and (better := polish(point)):
            yield Attempt(Claim.OPTIMAL, better, status)
        elif claim is Claim.OPTIMAL:
            unpolished.append(attempt)
        else:
            yield attempt
    yield from unpolished


def minimise(program: ScaledProgram) -> Point:
    """Solve an auxiliary program that is known to have a solution."""
    for claim, point, _ in attempts(program):
        if claim is Claim.OPTIMAL:
            return point
    raise SolveError("Clarabel lost the solution that it had found")


def _clarabel(program: ScaledProgram, aim: float, options: dict[str, object]) -> Attempt:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = settings.tol_infeas_rel = aim
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = REQUIRED
    for name, value in options.items():
        setattr(settings, name, value)
    cones, rows = program.cones.for_clarabel()
    own, new, matrix = rows >= 0, -rows.min(initial=0), program.matrix
    if new:
        matrix = sp.block_diag([matrix, -sp.eye_array(new)], format="csr")[rows]
    quadratic, cost, limits = (
        np.append(values, np.zeros(new)) for values in (program.quadratic, program.cost, program.limits)
    )
    data = sp.csc_matrix(sp.diags_array(quadratic)), cost, sp.csc_matrix(matrix), limits[rows]
    found, back = clarabel.DefaultSolver(*data, cones, settings).solve(), rows[own].argsort()
    x = np.nan_to_num(found.x)[: len(program.cost)]
    slack, dual = (np.nan_to_num(values)[own][back] for values in (found.s, found.z))
    with np.errstate(all="ignore"):  # a failed solve may end anywhere
        point = Point(program, x, slack, dual, program.cones.active(slack, dual))
    return Attempt(CLAIMS.get(str(found.status), Claim.NONE), point, str(found.status))
