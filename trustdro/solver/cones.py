"""The cones of a program, and which of them are active at a solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from trustdro.errors import InputError
from trustdro.solver import boundaries
from trustdro.solver.boundaries import Boundary
from trustdro.validation import Array

SECOND_ORDER, EXPONENTIAL, POWER = range(3)
BOUNDARIES = {
    SECOND_ORDER: boundaries.second_order,
    EXPONENTIAL: boundaries.exponential,
    POWER: boundaries.power,
}
CORNER = 1e-7  # a slack this much smaller than its dual lies where the boundary has no one normal
NEAR = 1e-3  # of its slack: a larger dual may be that of an active inequality
EDGE = 3e-11  # of z: an interior point has too few digits of a smaller y to start Newton's method


@dataclass
class ActiveRows:
    """The active set: the rows of the active cones, and those of them that are held at zero one by one."""

    rows: Array
    pinned: Array


@dataclass
class ActiveJacobian:
    """The active constraints' Jacobian in the slacks, with their part of the Lagrangian's Hessian."""

    normals: sp.csr_array  # inward and of length one; nearby solutions keep `normals @ slack` at zero
    curvature: sp.csr_array  # the dual times the boundary's second derivative, in the space of slacks
    first_row: Array  # of each normal's cone, or the row itself where that is pinned


@dataclass(frozen=True, eq=False)
class Cones:
    """Rows come in this order: equalities, inequalities, and the curved cones one after another."""

    equalities: int
    inequalities: int
    kinds: Array  # of each curved cone
    sizes: Array
    exponents: Array  # of each row; zero except on the bases of a power cone

    @classmethod
    def from_cvxpy(cls, dims: Any) -> "Cones":
        if dims.psd:
            raise InputError(
                "semidefinite constraints are not supported; "
                "linear, quadratic, norm, power, exponential and logarithmic ones are"
            )
        powers = [[a, 1 - a, 0] for a in dims.p3d] + [[*exponents, 0] for exponents in dims.pnd]
        kinds = np.repeat([SECOND_ORDER, EXPONENTIAL, POWER], [len(dims.soc), dims.exp, len(powers)])
        sizes = np.array([*dims.soc, *[3] * dims.exp, *map(len, powers)], int)
        others = np.zeros(dims.zero + dims.nonneg + sizes[kinds != POWER].sum())
        return cls(dims.zero, dims.nonneg, kinds, sizes, np.concatenate([others, *powers]))

    @property
    def linear(self) -> int:
        return self.equalities + self.inequalities

    @cached_property
    def starts(self) -> Array:
        """The first row of each curved cone."""
        return self.linear + np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cone_of_row(self) -> Array:
        """The number of each row's cone. A linear row is a cone of its own."""
        return np.append(
            np.arange(self.linear), self.linear + np.repeat(np.arange(len(self.sizes)), self.sizes)
        )

    def for_clarabel(self) -> tuple[list[Any], Array]:
        """Clarabel's cones, and the row that each entry stands for, or -1 - j for a new variable j.

        Clarabel can abort on a power cone with over two bases, so that becomes a chain of cones with two:
        ``u1**a * t**(1 - a) >= abs(w)``, where the new variable t is bounded by the other bases in turn.
        """
        cones = [clarabel.ZeroConeT(self.equalities), clarabel.NonnegativeConeT(self.inequalities)]
        rows, new = list[int](), 0
        for kind, size, start in zip(
            self.kinds.tolist(), self.sizes.tolist(), self.starts.tolist(), strict=True
        ):
            last = bounded = start + size - 1
            if kind != POWER:
                cones.append(
                    clarabel.ExponentialConeT() if kind == EXPONENTIAL else clarabel.SecondOrderConeT(size)
                )
                rows += range(start, last + 1)
                continue
            for base in range(start, last - 1):
                new += base < last - 2
                rest = -new if base < last - 2 else last - 1
                cones.append(clarabel.PowerConeT(self.exponents[base] / self.exponents[base:last].sum()))
                rows += [base, rest, bounded]
                bounded = rest
        return cones, np.append(np.arange(self.linear), rows).astype(int)

    def holding(self, held: Array) -> tuple["Cones", Array]:
        """Turn the ``held`` rows into equalities. Returns the new cones and the new order of the rows.

        What is left of a cone that is held on an edge becomes an inequality.
        """
        loose = ~held[self.starts]
        curved = np.append(np.zeros(self.linear, bool), np.repeat(loose, self.sizes))
        order, sizes = np.lexsort([curved, ~held]), (int(held.sum()), int((~held & ~curved).sum()))
        return Cones(*sizes, self.kinds[loose], self.sizes[loose], self.exponents[order]), order

    def second_reading(self, active: ActiveRows, slack: Array, dual: Array) -> ActiveRows:
        """Another active set, for where Newton's method fails on the first.

        It adds the inequalities whose dual comes near their slack, as at a near tie. And it holds an
        exponential cone at (0, 0, z) where its y all but vanishes, as a softmax's entry may.
        """
        near = (np.arange(len(slack)) < self.linear) & (dual > NEAR * np.maximum(slack, 1e-6))
        starts = self.starts[self.kinds == EXPONENTIAL]
        starts = starts[active.rows[starts] & (slack[starts + 1] < EDGE * slack[starts + 2])]
        rows, pinned = active.rows | near, active.pinned | near
        pinned[starts], pinned[starts + 1], rows[starts + 2] = True, True, False
        return ActiveRows(rows, pinned)

    def active(self, slack: Array, dual: Array) -> ActiveRows:
        """Read the active cones off an interior-point solution: their dual outweighs their slack."""
        rows = np.zeros(len(slack), bool)
        rows[: self.linear] = dual[: self.linear] > slack[: self.linear]
        rows[: self.equalities] = True
        pinned = rows.copy()
        for index, kind, boundary in self._boundaries(slack):
            weight = np.linalg.norm(dual[index], axis=1)
            rows[index] = touching = (weight > boundary.distance)[:, None]
            if kind == SECOND_ORDER:  # at the tip, the dual lies inside the cone
                difference = dual[index] - slack[index]
                corner = (difference[:, 0] > np.linalg.norm(difference[:, 1:], axis=1))[:, None]
            else:
                corner = (np.linalg.norm(slack[index], axis=1) < CORNER * weight)[:, None]
            pinned[index] = touching & corner
        return ActiveRows(rows, pinned)

    def jacobian(self, active: ActiveRows, slack: Array, dual: Array) -> ActiveJacobian:
        height, pinned = len(slack), np.flatnonzero(active.pinned)
        normals, first_rows = [sp.eye_array(height, format="csr")[pinned]], [pinned]
        curvature = sp.csr_array((height, height))
        for index, _, boundary in self._boundaries(slack):
            smooth = active.rows[index[:, 0]] & ~active.pinned[index[:, 0]]
            rows, normal = index[smooth], boundary.normal[smooth]
            cone = np.repeat(np.arange(len(rows)), rows.shape[1])
            normals.append(sp.csr_array((normal.ravel(), (cone, rows.ravel())), shape=(len(rows), height)))
            first_rows.append(rows[:, 0])
            hessian = np.maximum((normal * dual[rows]).sum(1), 0)[:, None, None] * boundary.hessian[smooth]
            down, across = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
            curvature += sp.csr_array(
                (hessian.ravel(), (down.ravel(), across.ravel())), shape=curvature.shape
            )
        return ActiveJacobian(sp.vstack(normals, format="csr"), curvature, np.concatenate(first_rows))

    def distances(self, slack: Array) -> Array:
        """For each row, how far inside its cone the slack lies, to first order. Negative is outside."""
        distance = slack.copy()
        distance[: self.equalities] = -np.abs(slack[: self.equalities])
        for index, kind, boundary in self._boundaries(slack):
            signed = slack[index][
                :, {SECOND_ORDER: slice(1), EXPONENTIAL: slice(1, 3), POWER: slice(-1)}[kind]
            ]
            distance[index] = np.minimum(boundary.distance, signed.min(1))[:, None]
        return distance

    def _boundaries(self, slack: Array) -> Iterator[tuple[Array, int, Boundary]]:
        """For all cones of one kind and size: their rows, shape (cones, size), the kind and the boundary."""
        for index, kind in self._families:
            yield index, kind, BOUNDARIES[kind](slack[index], self.exponents[index])

    @cached_property
    def _families(self) -> list[tuple[Array, int]]:
        return [
            (self.starts[(self.kinds == kind) & (self.sizes == size), None] + np.arange(size), kind)
            for kind, size in sorted(set(zip(self.kinds.tolist(), self.sizes.tolist(), strict=True)))
        ]
