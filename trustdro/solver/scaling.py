"""Scales a cone program so that the solver sees the same numbers whatever the user's units are.

A cone has more symmetries than one factor for all of its rows. CVXPY writes ``sum_squares(x) <= t`` as
``u * v >= sum(w**2)`` with u = 1, and t may be 36,100. Only separate factors on u and v balance that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from trustdro.solver.cone_program import ConePoint, ConeProgram
from trustdro.solver.cones import EXPONENTIAL, Cones
from trustdro.solver.point import Point, ScaledProgram
from trustdro.validation import Array

# The objective counts just enough to settle variables that nothing else sizes.
COST_WEIGHT = 0.03
# An entry that ends further than this factor from one, such as a cap of 1e15, loses its say in the next pass.
OUTLIER = 100.0
PASSES = 4


@dataclass
class Scaling:
    """The solver gets ``rows @ [-A * columns | b]`` and ``c * columns * cost``.

    ``rows`` maps the program's cones onto the solver's. Each column's factor is its variable's expected size.
    """

    rows: sp.csr_array
    columns: Array
    cost: float

    def apply(self, program: ConeProgram) -> ScaledProgram:
        data = self.rows @ program.data
        matrix, limits = -data[:, :-1], data[:, [-1]].toarray().ravel()
        matrix.data *= self.columns[matrix.indices]
        cost = program.cost * self.columns * self.cost
        return ScaledProgram(cost, np.zeros(len(cost)), matrix, limits, program.cones)

    def undo(self, point: Point | ConePoint) -> ConePoint:
        return ConePoint(point.x * self.columns, point.dual @ self.rows / self.cost)

    @property
    def sizes(self) -> ConePoint:
        """What the solver sees as one, in the user's units."""
        return ConePoint(self.columns, abs(self.rows).sum(0) / self.cost)


def typical(values: Array) -> float:
    """The geometric mean of the sizes that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0


def scalings(program: ConeProgram, *, uneven: bool = False) -> Iterator[Scaling]:
    """Scalings to start from, best first. The last is none at all, which is what CVXPY solves."""
    for passes in (1, PASSES) if uneven else (PASSES, 1):
        yield _equilibrated(program, passes=passes)
    yield Scaling(program.rotation, np.ones(len(program.cost)), 1.0)


def by_iterate(program: ConeProgram, point: ConePoint, before: Scaling) -> Scaling:
    """Take each variable's size from a point that failed the check, and each row's from its terms.

    A variable near zero gets the size at which it would begin to matter to the cost. For that, each row
    under a norm counts with the largest dual that its cone allows.
    """
    (symmetries, free), dual = _symmetries(program, program.pairs), np.abs(point.dual)
    dual = np.fmax(dual, np.exp(symmetries @ np.log(dual[free])))
    worth = np.abs(program.cost) + (dual @ program.magnitudes)[:-1]
    matters = np.abs(program.cost) @ np.abs(point.x) / worth
    columns = np.maximum(np.abs(point.x), np.fmin(matters, before.columns))
    columns = np.where((columns > 1e-100) & (columns < 1e100), columns, before.columns)
    terms, cones = program.magnitudes @ np.append(columns, 1.0), program.cones
    starts = cones.starts[cones.kinds == EXPONENTIAL]
    terms[starts] = terms[starts + 1]
    return _normalised(program, symmetries @ -np.log(np.where(terms > 0, terms, 1.0)[free]), columns)


def _equilibrated(program: ConeProgram, *, passes: int) -> Scaling:
    """As b takes part with a fixed factor, each column's factor estimates the size of its variable.

    A rotated cone gets two factors if u - v is its second row, as in CVXPY's atoms. A model whose u and v are
    of one size by design puts it third, and they then share a factor until an iterate shows otherwise.
    """
    symmetries, _ = _symmetries(program, program.pairs[:, program.pairs[1] == program.pairs[0] + 1])
    log_rows, log_columns = curtis_reid(program.data.tocoo(), program.cost, symmetries, passes)
    return _normalised(program, log_rows, np.exp(log_columns))


def _normalised(program: ConeProgram, log_rows: Array, columns: Array) -> Scaling:
    """Give each cone a largest entry of one."""
    cone, rows = program.cones.cone_of_row, program.rotation @ _row_factors(log_rows, program.cones)
    largest, entries = np.zeros(len(log_rows)), (rows @ program.data).tocoo()
    np.maximum.at(largest, cone[entries.row], np.abs(entries.data) * np.append(columns, 1.0)[entries.col])
    rows = sp.diags_array(1 / np.where(largest > 0, largest, 1.0)[cone]) @ rows
    return Scaling(sp.csr_array(rows), columns, 1 / typical(program.cost * columns))


def _symmetries(program: ConeProgram, pairs: Array) -> tuple[sp.csr_array, Array]:
    """The matrix E for which the row factors ``exp(E @ anything)`` keep every cone, and its columns' rows.

    Bases of ``prod(u ** a) >= norm(w)`` are free and w follows them. In an exponential cone the first and
    the last row are free, and the middle one follows the first.
    """
    cones, exponents = program.cones, program.exponents(pairs)
    if not len(cones.sizes):
        return sp.eye_array(cones.linear, format="csr"), np.arange(cones.linear)
    cone, starts = cones.cone_of_row, cones.starts[cones.kinds == EXPONENTIAL]
    exponents[: cones.equalities] = exponents[starts] = 1.0
    free = exponents > 0
    free[starts + 2] = True
    member = sp.csr_array((np.ones(len(cone)), (np.arange(len(cone)), cone)))
    following = sp.diags_array(1.0 * ~free) @ member @ (member.T @ sp.diags_array(exponents))
    rows = np.flatnonzero(free)
    return sp.csr_array(sp.csc_array(sp.diags_array(1.0 * free) + following)[:, rows]), rows


def curtis_reid(
    entries: sp.coo_array, cost: Array, symmetries: sp.csr_array, passes: int = 1
) -> tuple[Array, Array]:
    """Logarithms of the row and column factors that bring the entries nearest to one, in least squares.

    The last column keeps a factor of one, and the cost is one more row.
    """
    height, width, priced = entries.shape[0], len(cost), np.flatnonzero(cost)
    row, column = np.append(entries.row, np.full(len(priced), height)), np.append(entries.col, priced)
    logs = np.log(np.abs(np.append(entries.data, cost[priced])))
    of_rows = sp.csr_array(sp.block_diag([symmetries, [[1.0]]]))
    incidence = sp.hstack([of_rows[row], sp.eye_array(width + 1, width, format="csr")[column]], format="csr")
    weight = base = np.where(row < height, 1.0, COST_WEIGHT**2)
    for _ in range(passes):
        weighted = incidence.T * weight
        normal = weighted @ incidence + 1e-10 * sp.eye_array(incidence.shape[1])
        solution = qdldl.Solver(sp.csc_matrix(normal)).solve(-(weighted @ logs))
        excess = np.abs(incidence @ solution + logs) / np.log(OUTLIER)
        if excess[row < height].max(initial=0) <= 1:
            break
        weight = base / np.maximum(excess, 1.0) ** 4
    return symmetries @ solution[: symmetries.shape[1]], solution[-width:]


def _row_factors(log_rows: Array, cones: Cones) -> sp.csr_array:
    """Scaling z by c in ``y * exp(x / y) <= z`` has to add ``y * log(c)`` to x."""
    starts, factors = cones.starts[cones.kinds == EXPONENTIAL], np.exp(log_rows)
    if not len(starts):
        return sp.csr_array(sp.diags_array(factors))
    shift = factors[starts] * (log_rows[starts + 2] - log_rows[starts])
    return sp.csr_array(
        sp.diags_array(factors) + sp.csr_array((shift, (starts, starts + 1)), (len(factors),) * 2)
    )
