"""Minimises a tie rule among the optima of a scaled cone program, and differentiates both solves.

An interior-point method ends in the relative interior of the optimal face, so the constraints with a
positive dual describe that face. The second stage holds them and minimises the tie rule. Unlike a small
quadratic penalty, this needs no weight and cannot trade cost for fairness.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from trustdro.solver.cones import Cones
from trustdro.solver.interior import minimise
from trustdro.solver.kkt import KKTSystem
from trustdro.solver.point import Point, ScaledProgram, polish
from trustdro.solver.scaling import typical
from trustdro.validation import Array

UNEVEN = 1e6  # the ratio of two weights of the tie rule from which it needs the polish


class DataGradient(NamedTuple):
    """A gradient in the cost, and one in ``[-matrix | limits]`` as a sum of outer products."""

    cost: Array
    products: list[tuple[Array, Array]]


class Tightening(NamedTuple):
    """Masks of the variables to hold, and of those to lower last, whose cost is too small to do that."""

    held: Array
    lowered: Array


class Lexicographic:
    """The minimiser ``x`` of ``ties @ x**2`` on the optimal face that the solution ``first`` lies in."""

    def __init__(self, first: Point, ties: Array, tightening: Tightening | None) -> None:
        program, ties = first.program, ties / typical(ties)
        self._slid = _along_rays(first, ties)
        self._first = first = self._slid or first
        held = first.active.rows
        face, self._order = program.cones.holding(held)
        slack = np.where(held, 0.0, first.slack)[self._order]
        step = ScaledProgram(
            cost=ties * first.x, quadratic=ties, matrix=program.matrix[self._order], limits=slack, cones=face
        )
        second = minimise(step)
        if ties.max() > UNEVEN * ties[ties > 0].min(initial=np.inf):
            second = polish(second) or second
        self._second = second
        self._used = np.zeros(len(held), bool)
        self.x, self.dual = first.x + second.x, first.dual * held
        if (held & ~first.active.pinned).any() and first.polished:
            self.dual = first.multipliers @ first.jacobian.normals
        if tightening is not None:
            free, slack = ~tightening.held, np.where(held[self._order], 0.0, second.slack)
            cost = 1.0 * tightening.lowered[free]
            self.x[free] += minimise(ScaledProgram(cost, 0 * cost, step.matrix[:, free], slack, face)).x

    def vjp(self, in_x: Array, in_dual: Array) -> DataGradient:
        """Carry gradients in ``x`` and in the dual back to the program's data."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        point, none = np.append(self.x, 1.0), np.zeros(len(back))
        in_linear, in_limits = second.adjoint(in_x, none, none)
        self._used |= np.abs(in_limits[back]) > 1e-9 * np.abs(in_limits).max(initial=0)
        products = [(in_limits[back], point), (-second.dual[back], np.append(in_linear, 0.0))]
        in_cost, held = np.zeros_like(in_x), first.active.rows
        if first.jacobian.curvature.nnz or in_dual.any():  # where a curved cone is held moves with the data
            in_cost, in_limits = first.adjoint(np.zeros_like(in_x), -in_limits[back] * held, in_dual)
            products += [(in_limits, point), (-self.dual, np.append(in_cost, 0.0))]
        return DataGradient(in_cost, products)

    @property
    def weakly_active(self) -> bool:
        """Whether any change in the data might change the active set."""
        curved = len(self._first.program.cones.sizes) > 0
        return bool(self._slid) or self._second.weakly_active or (curved and self._first.weakly_active)

    @cached_property
    def dependence(self) -> Array:
        """A combination of active constraints that adds up to nothing, by row."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        if not first.jacobian.curvature.nnz:
            return (second.system.null_vector()[len(self.x) :] @ second.jacobian.normals)[back]
        # The second stage holds all rows of a curved cone, which is active by one normal.
        added = ~first.active.rows[self._order][second.jacobian.first_row]
        normals = sp.vstack([first.jacobian.normals, second.jacobian.normals[added][:, back]], format="csr")
        system = KKTSystem(sp.eye_array(len(self.x)), normals @ first.program.matrix)
        return system.null_vector()[len(self.x) :] @ normals

    @property
    def uses_dependence(self) -> bool:
        """Whether a gradient so far has passed through one of those constraints."""
        return bool(self.dependence[self._used].any())

    @property
    def tied(self) -> bool:
        """Whether the tie rule has moved the solution."""
        return bool(np.abs(self._second.x * self._second.program.quadratic).max() > 1e-9)

    def invariants(self, *, with_ties: bool) -> DataGradient:
        """What a change in the data must leave at zero for the active set to stay.

        Those that depend on each other must stay consistent, and the cost must stay level across its ties.
        """
        along = self._first.system.null_vector()[: len(self.x)] if with_ties else np.zeros(len(self.x))
        products = [(self.dependence, np.append(self.x, 1.0)), (-self.dual, np.append(along, 0.0))]
        return DataGradient(along, products)

    def least_dual(self, row: int) -> float:
        """How fast the cost falls as the limit of an inequality grows: the least of its optimal duals.

        This is the linear program of the directional derivative, over the tangent cone at the solution.
        """
        first, cones = self._first, self._first.program.cones
        if not first.active.rows[row]:
            return 0.0
        first_row, normals = first.jacobian.first_row, first.jacobian.normals
        held = (first_row < cones.equalities) | ((first_row >= cones.linear) & first.active.pinned[first_row])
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
        return max(0.0, float(-tangent.cost @ minimise(tangent).x))


def _along_rays(first: Point, ties: Array) -> Point | None:
    """The best optimum by the tie rule, if a tie runs along the straight rays of a curved cone's boundary.

    The slack of each such cone may be multiplied by any ``1 + t >= 0``.
    """
    program, held = first.program, first.active.rows
    if not len(curved := np.flatnonzero(held & ~first.active.pinned)) or not first.polished:
        return None
    if np.abs(program.matrix[curved] @ first.system.null_vector()[: len(first.x)]).max() < 1e-4:
        return None
    cone = np.unique(program.cones.cone_of_row[curved], return_inverse=True)[1]
    rays = sp.csr_array((first.slack[curved], (curved, cone)), (len(held), count := cone.max() + 1))
    face, order = program.cones.holding(held)
    places = np.insert(order, face.equalities, len(held) + np.arange(count))
    slide = ScaledProgram(
        cost=np.append(ties * first.x, np.zeros(count)),
        quadratic=np.append(ties, np.zeros(count)),
        matrix=sp.block_array([[program.matrix, rays], [None, -sp.eye_array(count)]], format="csr")[places],
        limits=np.append(np.where(held, 0.0, first.slack), np.ones(count))[places],
        cones=replace(
            face,
            inequalities=face.inequalities + count,
            exponents=np.append(np.zeros(count), face.exponents),
        ),
    )
    x = first.x + minimise(slide).x[: len(first.x)]
    return replace(first, x=x, slack=program.limits - program.matrix @ x)
