"""A cone program in the user's units, and the checks that every answer to it must pass.

Each check is a backward error, row by row and column by column: it passes if the answer is exact for data
that differ from the user's by a share `TOLERANCE`. So no unit matters, and no row excuses another.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr, xlogy

from trustdro.solver.cones import EXPONENTIAL, SECOND_ORDER, Cones
from trustdro.validation import Array

TOLERANCE = 1e-7
NOISE = 1e-10  # of a variable's expected size: what a solver leaves in place of zero
ROUND_OFF = 1e-13  # of the terms that cancel in the cost


class ConePoint(NamedTuple):
    """A value for each variable and for each row."""

    x: Array
    dual: Array


class ConeProgram:
    """``min cost @ x`` with ``data @ (x, 1)`` in the cones, so that ``data`` is ``[-A | b]``.

    A rotated cone ``2 u v >= sum(w**2)`` comes as a second-order cone with the rows u + v and u - v, in which
    the smaller of the two is lost. ``rotation`` takes those rows to u and v, and is its own inverse. The data
    and all duals are kept in that form.
    """

    def __init__(self, cost: Array, data: sp.csr_array, cones: Cones) -> None:
        self.cost, self.cones = cost, cones
        self.pairs = _rotated_pairs(data, cones)
        self.rotation = _rotation(data.shape[0], self.pairs)
        self.data = sp.csr_array(self.rotation @ data) if self.pairs.size else data
        self.data.eliminate_zeros()
        self.magnitudes = abs(self.data)

    def exponents(self, pairs: Array) -> Array:
        """By row, the a of ``prod(u ** a) >= norm(w)``, which all cones but the exponential one are."""
        cones, exponents = self.cones, self.cones.exponents.copy()
        exponents[cones.equalities : cones.linear] = 1.0
        exponents[cones.starts[cones.kinds == SECOND_ORDER]] = 1.0
        exponents[pairs] = 0.5
        return exponents

    def is_optimal(self, point: ConePoint, sizes: ConePoint) -> bool:
        """Primal feasibility, dual feasibility and the gap. ``sizes`` only say what counts as zero.

        The gap adds up the absolute values of its parts, so that no violation makes up for another.
        """
        x, dual, whole = point.x, point.dual, np.append(point.x, 1.0)
        slack, terms = self.data @ whole, self.magnitudes @ np.abs(whole)
        noise = NOISE * (self.magnitudes @ np.append(sizes.x * (x != 0), 0.0))
        residual = np.abs(self.cost - (dual @ self.data)[:-1])
        margin = TOLERANCE * np.abs(dual) + NOISE * sizes.dual
        gap = np.abs(np.bincount(self.cones.cone_of_row, dual * slack)).sum() + residual @ np.abs(x)
        allowed = TOLERANCE * (np.abs(self.cost) @ np.abs(x)) or np.abs(dual) @ noise
        return bool(
            gap <= allowed + ROUND_OFF * (np.abs(dual) @ terms)
            and (residual <= TOLERANCE * np.abs(self.cost) + (margin @ self.magnitudes)[:-1]).all()
            and self._in_cones(slack, TOLERANCE * terms + noise)
            and self._in_dual_cones(dual, margin)
        )

    def proves_infeasible(self, dual: Array) -> bool:
        """Farkas' certificate: y in the dual cones with ``A' y = 0`` and ``b' y < 0``."""
        sums, margins = dual @ self.data, TOLERANCE / 10 * (np.abs(dual) @ self.magnitudes)
        return bool(
            sums[-1] < -margins[-1]
            and (np.abs(sums) <= margins)[:-1].all()
            and self._in_dual_cones(dual, TOLERANCE / 10 * np.abs(dual))
        )

    def is_descent_ray(self, direction: Array) -> bool:
        """Whether ``-A d`` lies in the cones and ``c' d < 0``. A feasible program is then unbounded."""
        ray = np.append(direction, 0.0)
        descends = self.cost @ direction < -TOLERANCE / 10 * (np.abs(self.cost) @ np.abs(direction))
        return descends and self._in_cones(self.data @ ray, TOLERANCE / 10 * (self.magnitudes @ np.abs(ray)))

    def _in_cones(self, slack: Array, margin: Array) -> bool:
        """Whether a point of the cones lies within the margin of every entry."""
        cones, exponents = self.cones, self.exponents(self.pairs)
        high, low = slack + margin, np.maximum(np.abs(slack) - margin, 0.0)
        if low[: cones.equalities].any() or not (high[exponents > 0] >= 0).all():
            return False
        high[self.pairs] *= np.sqrt(2)
        products = np.exp(np.bincount(cones.cone_of_row, xlogy(exponents, high.clip(0))))
        norms = np.sqrt(np.bincount(cones.cone_of_row, low**2 * (exponents == 0)))
        rows = cones.starts[cones.kinds == EXPONENTIAL]
        norms[cones.cone_of_row[rows]] = 0.0
        middle = np.clip(high[rows + 2] / np.e, (slack - margin)[rows + 1], high[rows + 1])
        exponential = -rel_entr(middle, high[rows + 2]) >= (slack - margin)[rows]
        return bool((products >= norms).all() and exponential.all())

    def _in_dual_cones(self, dual: Array, margin: Array) -> bool:
        """A linear map takes each dual cone to its primal one. An equality's dual is free."""
        cones = self.cones
        divisors = np.where(cones.exponents > 0, cones.exponents, 1.0)
        divisors[: cones.equalities] = np.inf
        slack, margin = dual / divisors, margin / divisors
        rows = cones.starts[cones.kinds == EXPONENTIAL]
        slack[rows], slack[rows + 1] = dual[rows] - dual[rows + 1], -dual[rows]
        margin[rows], margin[rows + 1] = margin[rows] + margin[rows + 1], margin[rows]
        return self._in_cones(slack, margin)


def _rotated_pairs(data: sp.csr_array, cones: Cones) -> Array:
    """The rows u + v and u - v, shape (2, cones): a first row, and a second or third with its variable."""
    starts = cones.starts[(cones.kinds == SECOND_ORDER) & (cones.sizes > 2)]
    if not len(starts):
        return np.zeros((2, 0), int)
    first = abs(data[starts][:, :-1])
    second, third = ((first * abs(data[starts + place][:, :-1])).sum(1) > 0 for place in (1, 2))
    return np.array([starts, starts + np.where(second, 1, 2)])[:, second | third]


def _rotation(height: int, pairs: Array) -> sp.csr_array:
    half, diagonal, rows = np.sqrt(0.5), np.ones(height), np.arange(height)
    diagonal[pairs[0]], diagonal[pairs[1]] = half, -half
    places = np.append(rows, pairs), np.append(rows, pairs[::-1])
    return sp.csr_array((np.append(diagonal, np.full(pairs.size, half)), places), (height, height))
