"""Solves a scaled cone program for its cost and then for its tie rule, and differentiates both.

An interior-point method ends in the relative interior of the optimal face, so the constraints with a
positive dual describe that face. The second stage holds them and minimises the tie rule. Unlike a small
quadratic penalty, this needs no weight and cannot trade cost for fairness.
"""

from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from trustdro.engines.conic.cones import Cones
from trustdro.engines.conic.scaling import typical
from trustdro.engines.conic.solver import REQUIRED, ConeProgram, Point, Saddle, minimise
from trustdro.errors import InputError, SolveError
from trustdro.validation import Array

Pulled: TypeAlias = tuple[Array, list[tuple[Array, Array]]]
"""A gradient in the cost, and one in ``[-matrix | limits]`` as a sum of outer products."""


class Stages:
    """The minimiser ``x`` of ``ties @ x**2`` among the minimisers of a linear ``program``.

    ``tighten`` marks variables to hold and others to minimise after that, whose cost is too small to do it.
    """

    def __init__(self, program: ConeProgram, ties: Array, tighten: tuple[Array, Array] | None = None) -> None:
        first, ties = minimise(program), ties / typical(ties)
        self._slid = _along_rays(first, ties)
        self._first = first = self._slid or first
        held = first.binding.rows
        face, self._order = program.cones.holding(held)
        room = np.where(held, 0.0, first.slack)[self._order]
        step = ConeProgram(
            cost=ties * first.x, ties=ties, matrix=program.matrix[self._order], limits=room, cones=face
        )
        self._second = second = _minimise_feasible(step)
        self._leaned_on = np.zeros(len(held), bool)
        self.x, self.dual = first.x + second.x, first.dual * held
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

    def vjp(self, in_x: Array) -> Pulled:
        """Carry a gradient in ``x`` back to the program's data."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        point = np.append(self.x, 1.0)
        in_linear, in_limits = second.adjoint(in_x, np.zeros(len(back)))
        self._leaned_on |= np.abs(in_limits[back]) > 1e-9 * np.abs(in_limits).max()
        products = [(in_limits[back], point), (-second.dual[back], np.append(in_linear, 0.0))]
        in_cost, held = np.zeros_like(in_x), first.binding.rows
        if first.contact.curvature.nnz:  # the point at which a curved cone is held moves with the data
            in_cost, in_limits = first.adjoint(np.zeros_like(in_x), -in_limits[back] * held)
            products += [(in_limits, point), (-first.dual * held, np.append(in_cost, 0.0))]
        return in_cost, products

    @property
    def borderline(self) -> bool:
        """Whether any change in the data might change which constraints bind."""
        curved = len(self._first.program.cones.sizes) > 0
        return bool(self._slid) or self._second.borderline or (curved and self._first.borderline)

    @cached_property
    def dependence(self) -> Array:
        """A combination of binding constraints that adds up to nothing, by row."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        if not first.contact.curvature.nnz:
            return (second.system.null_vector()[len(self.x) :] @ second.contact.normals)[back]
        # The second stage holds all rows of a curved cone, which binds by one normal.
        added = ~first.binding.rows[self._order][second.contact.first_row]
        normals = sp.vstack([first.contact.normals, second.contact.normals[added][:, back]], format="csr")
        system = Saddle(sp.eye_array(len(self.x)), normals @ first.program.matrix)
        return system.null_vector()[len(self.x) :] @ normals

    @property
    def leans_on_dependence(self) -> bool:
        """Whether a gradient so far has passed through one of those constraints."""
        return bool(self.dependence[self._leaned_on].any())

    @property
    def tied(self) -> bool:
        """Whether the tie rule has moved the solution."""
        return bool(np.abs(self._second.x * self._second.program.ties).max() > 1e-9)

    def upsets(self, *, with_ties: bool) -> Pulled:
        """What a change in the data must leave at zero for the same constraints to bind.

        Those that depend on each other must stay consistent, and the cost must stay level across its ties.
        """
        along = self._first.system.null_vector()[: len(self.x)] if with_ties else np.zeros(len(self.x))
        return along, [(self.dependence, np.append(self.x, 1.0)), (-self.dual, np.append(along, 0.0))]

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


def _along_rays(first: Point, ties: Array) -> Point | None:
    """The best optimum by the tie rule, if a tie runs along the straight rays of a curved cone's boundary.

    The slack of each such cone may be multiplied by any ``1 + t >= 0``.
    """
    program, held = first.program, first.binding.rows
    if not len(curved := np.flatnonzero(held & ~first.binding.pinned)) or not first.polished:
        return None
    if np.abs(program.matrix[curved] @ first.system.null_vector()[: len(first.x)]).max() < 1e-4:
        return None
    cone = np.unique(program.cones.cone_of_row[curved], return_inverse=True)[1]
    rays = sp.csr_array((first.slack[curved], (curved, cone)), (len(held), count := cone.max() + 1))
    face, order = program.cones.holding(held)
    places = np.insert(order, face.equalities, len(held) + np.arange(count))
    slide = ConeProgram(
        cost=np.append(ties * first.x, np.zeros(count)),
        ties=np.append(ties, np.zeros(count)),
        matrix=sp.block_array([[program.matrix, rays], [None, -sp.eye_array(count)]], format="csr")[places],
        limits=np.append(np.where(held, 0.0, first.slack), np.ones(count))[places],
        cones=replace(
            face, inequalities=face.inequalities + count, exponents=np.append(np.zeros(count), face.exponents)
        ),
    )
    x = first.x + _minimise_feasible(slide).x[: len(first.x)]
    return replace(first, x=x, slack=program.limits - program.matrix @ x)


def _minimise_feasible(program: ConeProgram) -> Point:
    """Solve a program that is known to have a solution."""
    try:
        return minimise(program)
    except InputError as error:
        raise SolveError(f"Clarabel lost the solution that it had found, and reports that {error}") from None
