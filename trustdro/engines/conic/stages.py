"""Solves a scaled cone program for its cost and then for its tie rule, and differentiates both.

An interior-point method ends in the relative interior of the optimal face, so the constraints with a
positive dual describe that face. The second stage holds them and minimises the tie rule. Unlike a small
quadratic penalty, this needs no weight and cannot trade cost for fairness.
"""

import clarabel
import numpy as np
import qdldl
import scipy.sparse as sp

from trustdro.engines.conic.cones import Cones, Contact
from trustdro.errors import InputError, SolveError
from trustdro.validation import Array

AIM = 1e-13  # the solver works towards this accuracy,
REQUIRED = 1e-8  # and a solve that ends short of this one is an error
ATTEMPTS: tuple[dict[str, object], ...] = (
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
    {"static_regularization_constant": 1e-10, "max_step_fraction": 0.8},
)


class Stage:
    """``min cost @ x + ties @ x**2 / 2`` with ``limits - matrix @ x`` in the cones."""

    def __init__(self, cost: Array, ties: Array, matrix: sp.csr_array, limits: Array, cones: Cones) -> None:
        self.ties, self.matrix = sp.diags_array(ties), matrix
        for attempt in ATTEMPTS:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = AIM
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = REQUIRED
            for name, value in attempt.items():
                setattr(settings, name, value)
            data = sp.csc_matrix(self.ties), cost, sp.csc_matrix(matrix), limits
            found = clarabel.DefaultSolver(*data, cones.for_clarabel(), settings).solve()
            self.status = str(found.status)
            if self.solved:
                self.x, self.slack, self.dual = np.array(found.x), np.array(found.s), np.array(found.z)
                self.contact: Contact = cones.contact(self.slack, self.dual)
                for _ in range(2 if self.contact.curvature.nnz else 0):
                    self._polish(cost, limits, cones)
                return

    @property
    def solved(self) -> bool:
        return self.status in ("Solved", "AlmostSolved")  # the second has met REQUIRED

    def require_solved(self) -> None:
        if not self.solved:
            raise SolveError(
                f"Clarabel stopped with status {self.status} before reaching an accuracy of {REQUIRED:g}; "
                "look for values that differ by many orders of magnitude"
            )

    def _system(self) -> sp.csr_array:
        """The optimality conditions, linearised on the constraints that bind."""
        binding = self.contact.normals @ self.matrix
        hessian = self.ties + self.matrix.T @ self.contact.curvature @ self.matrix
        return sp.block_array([[hessian, binding.T], [binding, None]], format="csr")

    def _polish(self, cost: Array, limits: Array, cones: Cones) -> None:
        """Take a Newton step: on a curved boundary the solver's point has half the digits of its cost."""
        normals = self.contact.normals
        dual = normals.T @ (normals @ self.dual / (normals * normals).sum(1))
        slope = cost + self.ties @ self.x + self.matrix.T @ dual
        target = np.concatenate([-slope, normals @ (limits - self.matrix @ self.x)])
        if (step := _solve_saddle(self._system(), target, len(self.x), 1e-3)) is not None:
            x = self.x + step[: len(self.x)]
            if cones.violation(slack := limits - self.matrix @ x) < 1e-10:
                self.x, self.slack, self.dual = x, slack, dual + normals.T @ step[len(x) :]
                self.contact = cones.contact(self.slack, self.dual)

    def adjoint(self, in_x: Array, in_slack: Array) -> tuple[Array, Array]:
        """Carry gradients in the solution back to the linear cost and to the limits."""
        target = np.concatenate([in_x - self.matrix.T @ in_slack, np.zeros(self.contact.normals.shape[0])])
        solution = _solve_saddle(
            self._system(), target, len(in_x), max(np.abs(target).max(), np.abs(in_slack).max())
        )
        if solution is None:
            raise SolveError("the solution is too degenerate here for an accurate derivative")
        step, multipliers = solution[: len(in_x)], solution[len(in_x) :]
        return -step, self.contact.curvature @ (
            self.matrix @ step
        ) + self.contact.normals.T @ multipliers + in_slack


def _solve_saddle(system: sp.csr_array, target: Array, variables: int, size: float) -> Array | None:
    """Solve linearised optimality conditions, which redundant constraints make singular.

    A shift of the diagonal picks the least multipliers, and iterative refinement undoes its bias.
    Returns None unless the residual ends far below ``size``.
    """
    signs = np.where(np.arange(len(target)) < variables, 1.0, -1.0)
    for shift in (1e-7, 1e-5, 1e-9):
        try:
            factors = qdldl.Solver(sp.csc_matrix(system + sp.diags_array(shift * signs)))
        except RuntimeError:  # a pivot cancelled to zero
            continue
        solution, residual = np.zeros_like(target), target
        for _ in range(100):
            if not 1e-13 * size < np.abs(residual).max() < 1e6 * size:
                break
            solution += factors.solve(residual)
            residual = target - system @ solution
        if np.abs(residual).max() <= 1e-7 * size:
            return solution
    return None


def minimise(cost: Array, matrix: sp.csr_array, limits: Array, cones: Cones) -> Stage:
    """The first stage."""
    first = Stage(cost, np.zeros_like(cost), matrix, limits, cones)
    if first.status == "PrimalInfeasible":
        raise InputError("the problem is infeasible: no decision satisfies all of its constraints at once")
    if first.status == "DualInfeasible":
        raise InputError("the problem is unbounded: the cost falls without end; constrain the decision")
    first.require_solved()
    return first


class TieBreak:
    """The minimiser ``x`` of the tie rule among the minimisers of the first stage."""

    def __init__(self, first: Stage, cost: Array, ties: Array, cones: Cones) -> None:
        self._first, matrix = first, first.matrix
        held = first.contact.rows
        face, self._order = cones.holding(held)
        room = np.where(held, 0.0, first.slack)[self._order]
        self._second = second = Stage(ties * first.x, ties, matrix[self._order], room, face)
        second.require_solved()
        self.x = first.x + second.x
        if cost @ second.x > REQUIRED * max(1.0, np.abs(cost) @ np.abs(first.x)):
            raise SolveError(
                "breaking ties raised the cost, so the set of optimal decisions was not found accurately"
            )

    def pull_back(self, in_x: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Carry a gradient in ``x`` back to the cost and to the given entries of ``[-matrix | limits]``."""
        first, second, back = self._first, self._second, np.argsort(self._order)
        point = np.append(self.x, 1.0)

        def in_entries(dual: Array, in_cost: Array, in_limits: Array) -> Array:
            return in_limits[rows] * point[columns] - dual[rows] * np.append(in_cost, 0.0)[columns]

        in_linear, in_limits = second.adjoint(in_x, np.zeros(len(back)))
        entries = in_entries(second.dual[back], in_linear, in_limits[back])
        in_cost = np.zeros_like(in_x)
        if first.contact.curvature.nnz:  # the point at which a curved cone is held moves with the data
            in_cost, in_limits = first.adjoint(np.zeros_like(in_x), -in_limits[back] * first.contact.rows)
            entries += in_entries(first.dual * first.contact.rows, in_cost, in_limits)
        return in_cost, entries
