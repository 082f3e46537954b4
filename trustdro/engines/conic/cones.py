"""The cones of a program, and the shape of their boundary at a solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from trustdro.errors import InputError
from trustdro.validation import Array


@dataclass
class Contact:
    """Where a solution touches its cones."""

    rows: Array  # whether a row belongs to a cone that binds
    normals: sp.csr_array  # inward; nearby solutions keep `normals @ slack` at zero
    curvature: sp.csr_array  # the dual times the boundary's second derivative, in the space of slacks


@dataclass(frozen=True)
class Cones:
    """Rows come in this order: equalities, inequalities, second-order cones, exponential cones."""

    equalities: int
    inequalities: int
    second_order: tuple[int, ...]
    exponential: int

    @classmethod
    def from_cvxpy(cls, dims: Any) -> "Cones":
        if dims.psd or dims.p3d or dims.pnd:
            raise InputError(
                "semidefinite and power-cone constraints are not supported; "
                "linear, quadratic, norm, exponential and logarithmic ones are"
            )
        return cls(dims.zero, dims.nonneg, tuple(dims.soc), dims.exp)

    @property
    def linear(self) -> int:
        return self.equalities + self.inequalities

    @cached_property
    def sizes(self) -> Array:
        return np.concatenate([np.ones(self.linear), self.second_order, [3] * self.exponential]).astype(int)

    @cached_property
    def row_group(self) -> Array:
        """The number of each row's cone."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def for_clarabel(self) -> list[Any]:
        return [
            clarabel.ZeroConeT(self.equalities),
            clarabel.NonnegativeConeT(self.inequalities),
            *(clarabel.SecondOrderConeT(size) for size in self.second_order),
            *(clarabel.ExponentialConeT() for _ in range(self.exponential)),
        ]

    def holding(self, held: Array) -> tuple["Cones", Array]:
        """Turn the ``held`` rows into equalities. Returns the new cones and the new order of the rows."""
        loose = ~held[np.cumsum(self.sizes) - 1]
        curved = loose[self.linear :]
        second_order = np.array(self.second_order, dtype=int)[curved[: len(self.second_order)]]
        exponential = int(curved[len(self.second_order) :].sum())
        cones = Cones(
            int(held.sum()), int(loose[: self.linear].sum()), tuple(second_order.tolist()), exponential
        )
        return cones, np.argsort(~held, kind="stable")

    def contact(self, slack: Array, dual: Array) -> Contact:
        """Read the binding cones off an interior-point solution, where a dual outweighs its slack."""
        height = len(slack)
        binding = np.zeros(height, bool)
        binding[: self.linear] = dual[: self.linear] > slack[: self.linear]
        binding[: self.equalities] = True
        pinned = binding.copy()
        normals, curvature = [], sp.csr_array((height, height))
        for rows, boundary in self._curved():
            touching, apex, normal, hessian = boundary(slack[rows], dual[rows])
            binding[rows[touching]], pinned[rows[apex]] = True, True
            smooth = touching & ~apex
            rows, normal, hessian = rows[smooth], normal[smooth], hessian[smooth]
            cone = np.repeat(np.arange(len(rows)), rows.shape[1])
            normals.append(sp.csr_array((normal.ravel(), (cone, rows.ravel())), shape=(len(rows), height)))
            down, across = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
            curvature += sp.csr_array(
                (hessian.ravel(), (down.ravel(), across.ravel())), shape=curvature.shape
            )
        identity = sp.eye_array(height, format="csr")[np.flatnonzero(pinned)]
        return Contact(binding, sp.vstack([identity, *normals], format="csr"), curvature)

    def violation(self, slack: Array) -> float:
        """How far, to first order, the slack lies outside the cones."""
        worst = max(
            np.abs(slack[: self.equalities]).max(initial=0),
            -slack[self.equalities : self.linear].min(initial=0),
        )
        for rows, boundary in self._curved():
            normal = boundary(slack[rows], np.zeros(rows.shape))[2]
            worst = max(worst, -(normal * slack[rows]).sum(1).min())
        return float(worst)

    def _curved(self) -> Iterator[tuple[Array, Any]]:
        """The rows of all cones of one kind and size, shape (cones, size), with their boundary."""
        starts = (np.cumsum(self.sizes) - self.sizes)[self.linear :]
        sizes = np.array(self.second_order)
        for size in sorted(set(self.second_order)):
            yield starts[: len(sizes)][sizes == size, None] + np.arange(size), _second_order
        if self.exponential:
            yield starts[len(sizes) :, None] + np.arange(3), _exponential


def _second_order(slack: Array, dual: Array) -> tuple[Array, Array, Array, Array]:
    """The boundary ``norm(s[1:]) = s[0]``."""
    difference = dual - slack
    reach = np.linalg.norm(difference[:, 1:], axis=1)
    direction = slack[:, 1:] / np.maximum(np.linalg.norm(slack[:, 1:], axis=1), 1e-100)[:, None]
    hessian = np.zeros((*slack.shape, slack.shape[1]))
    hessian[:, 1:, 1:] = np.eye(direction.shape[1]) - direction[:, :, None] * direction[:, None, :]
    hessian *= (dual[:, 0] / np.maximum(slack[:, 0], 1e-100))[:, None, None]
    normal = np.column_stack([np.ones(len(slack)), -direction])
    return difference[:, 0] + reach > 0, difference[:, 0] - reach > 0, normal, hessian


def _exponential(slack: Array, dual: Array) -> tuple[Array, Array, Array, Array]:
    """The boundary ``s[0] = s[1] * log(s[2] / s[1])``."""
    middle, last = np.maximum(slack[:, 1], 1e-100), np.maximum(slack[:, 2], 1e-100)
    logarithm = np.log(last / middle)
    normal = np.column_stack([-np.ones(len(slack)), logarithm - 1, middle / last])
    length = np.linalg.norm(normal, axis=1)
    bend = np.column_stack([np.zeros(len(slack)), 1 / middle, -1 / last])
    hessian = (-dual[:, 0] * middle)[:, None, None] * bend[:, :, None] * bend[:, None, :]
    weight = np.linalg.norm(dual, axis=1)
    touching = weight > (middle * logarithm - slack[:, 0]) / length
    return (
        touching,
        touching & (np.linalg.norm(slack, axis=1) < 1e-7 * weight),
        normal / length[:, None],
        hessian,
    )
