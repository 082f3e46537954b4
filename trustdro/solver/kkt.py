"""The linear system behind Newton's method and the derivative."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from trustdro.validation import Array

SHIFTS = 1e-7, 1e-5, 1e-9, 1e-11
SHORT = 1e-4  # a shorter row of C would be lost in the shift, so it is scaled up


class KKTSystem:
    """The system ``[[H, C.T], [C, 0]]``, which redundant constraints and ties make singular.

    A shift of the diagonal picks the least solution, and iterative refinement undoes its bias. A curvature
    far below the shift would be lost, so such a variable is given a ``stretch`` above one.
    """

    def __init__(
        self, hessian: sp.csr_array, constraints: sp.csr_array, stretch: Array | None = None
    ) -> None:
        self._matrix = sp.block_array([[hessian, constraints.T], [constraints, None]], format="csr")
        self._factors: dict[float, Any] = {}
        self._signs = np.where(np.arange(self._matrix.shape[0]) < hessian.shape[0], 1.0, -1.0)
        stretch = np.ones(hessian.shape[0]) if stretch is None else stretch
        lengths = abs(constraints) @ stretch
        uneven = (lengths > 0) & ((lengths < SHORT) | (stretch.max() > 1))
        self._scale = np.append(stretch, 1 / np.where(uneven, lengths, 1.0))
        if (self._scale != 1).any():
            self._matrix = sp.csr_array(self._matrix * self._scale * self._scale[:, None])

    def solve(self, target: Array, aim: float, *, rounds: int = 100) -> tuple[Array, float]:
        """Return the best solution found, and its largest residual in the units of the target."""
        scaled = self._scale * target
        growth = max(np.abs(scaled).max() / (np.abs(target).max() or 1.0), 1.0)
        best, least = self._refined(scaled, aim, rounds)
        return self._scale * best, least / growth

    def _refined(self, target: Array, aim: float, rounds: int) -> tuple[Array, float]:
        best, least = np.zeros_like(target), float(np.abs(target).max())
        for shift in SHIFTS:
            if (factors := self._factorised(shift)) is None:
                continue
            solution, residual, error = np.zeros_like(target), target, np.inf
            for _ in range(rounds):
                solution = solution + factors.solve(residual)
                residual = target - self._matrix @ solution
                before, error = error, float(np.abs(residual).max())
                if error < least:
                    best, least = solution, error
                if not aim < error < 0.99 * before:
                    break
            if least <= 1e4 * aim:
                break
        return best, least

    def null_vector(self) -> Array:
        """A vector in the null space that touches each entry that any does, with entries of about 1 or of 0.

        Its first part is a direction that nothing resists, and its second a dependence among the constraints.
        """
        vector = np.random.default_rng(0).standard_normal(len(self._signs))
        shift, factors = next((s, f) for s in SHIFTS if (f := self._factorised(s)) is not None)
        for _ in range(8):  # each round keeps the null space, and all but removes the rest
            vector = shift * factors.solve(self._signs * vector)
            if np.abs(vector).max() < 1e-6:
                break
        return self._scale * vector * (np.abs(vector) > 1e-6)

    def _factorised(self, shift: float) -> Any:
        if shift not in self._factors:
            try:
                shifted = sp.csc_matrix(self._matrix + sp.diags_array(shift * self._signs))
                self._factors[shift] = qdldl.Solver(shifted)
            except RuntimeError:  # a pivot cancelled to zero
                self._factors[shift] = None
        return self._factors[shift]
