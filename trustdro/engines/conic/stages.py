"""Solves a scaled cone program for its cost and then for its tie rule, and differentiates both.

An interior-point method ends in the relative interior of the optimal face, so the constraints with a
positive dual describe that face. The second stage holds them and minimises the tie rule. Unlike a small
quadratic penalty, this needs no weight and cannot trade cost for fairness.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from trustdro.engines.conic.cones import Cones
from trustdro.engines.conic.scaling import typical
from trustdro.engines.conic.solver import REQUIRED, ConeProgram, Point, minimise
from trustdro.errors import InputError, SolveError
from trustdro.validation import Array


class Stages:
    """The minimiser ``x`` of ``ties @ x**2`` among the minimisers of a linear ``program``.

    ``tighten`` marks variables to hold and others to minimise after that, whose cost is too small to do it.
    """

    def __init__(self, program: ConeProgram, ties: Array, tighten: tuple[Array, Array] | None = None) -> None:
        self._first = first = minimise(program)
        held, ties = first.binding.rows, ties / typical(ties)
        face, self._order = program.cones.holding(held)
        room = np.where(held, 0.0, first.slack)[self._order]
        step = ConeProgram(
            cost=ties * first.x, ties=ties, matrix=program.matrix[self._order], limits=room, cones=face
        )
        self._second = second = _minimise_feasible(step)
        self.x = first.x + second.x
        if tighten is not None:
            free, slack = ~tighten[0], np.where(held[self._order], 0.0, second.slack)
            last = ConeProgram(
                1.0 * tighten[1][free], np.zeros(free.sum()), step.matrix[:, free], slack, face
            )
            self.x[free] += _minimise_feasible(last).x
        if program.cost @ (self.x - first.x) > REQUIRED * max(
            1.0, float(np.abs(program.cost) @ np.abs(first.x))
        ):
            raise SolveError("breaking ties raised the cost, so the optimal decisions were not found")

    def pull_back(self, in_x: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Carry a gradient in ``x`` back to the cost, and to ``[-matrix | limits]`` as outer products."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        point = np.append(self.x, 1.0)
        in_linear, in_limits = second.adjoint(in_x, np.zeros(len(back)))
        products = [(in_limits[back], point), (-second.dual[back], np.append(in_linear, 0.0))]
        in_cost, held = np.zeros_like(in_x), first.binding.rows
        if first.contact.curvature.nnz:  # the point at which a curved cone is held moves with the data
            in_cost, in_limits = first.adjoint(np.zeros_like(in_x), -in_limits[back] * held)
            products += [(in_limits, point), (-first.dual * held, np.append(in_cost, 0.0))]
        return in_cost, products

    def least_dual(self, row: int) -> float:
        """How fast the cost falls as the limit of an inequality grows: the least of its optimal duals.

        This is the linear program of the directional derivative, over the tangent cone at the solution.
        """
        first, cones = self._first, self._first.program.cones
        if not first.binding.rows[row]:
            return 0.0
        first_row, normals = first.contact.first_row, first.contact.normals
        held = (first_row < cones.equalities) | (
            (first_row >= cones.linear) & first.binding.pinned[first_row]
        )
        order = np.argsort(~held, kind="stable")
        matrix = sp.csr_array((normals @ first.program.matrix)[order])
        multipliers = np.where(held, first.multipliers, np.maximum(first.multipliers, 0))[order]
        none = np.zeros(0, int)
        tangent = replace(
            first.program,
            cost=-multipliers @ matrix,
            matrix=matrix,
            limits=1.0 * (first_row[order] == row),
            cones=Cones(int(held.sum()), int((~held).sum()), none, none, np.zeros(len(held))),
        )
        return max(0.0, float(-tangent.cost @ _minimise_feasible(tangent).x))


def _minimise_feasible(program: ConeProgram) -> Point:
    """Solve a program that is known to have a solution."""
    try:
        return minimise(program)
    except InputError as error:
        raise SolveError(f"Clarabel lost the solution that it had found, and reports that {error}") from None
