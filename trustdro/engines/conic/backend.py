"""The solver that cvxpylayers calls, through its interface for custom back ends.

The stock back end, diffcp, does not look at Clarabel's status, and its iterative derivative is
inaccurate on badly scaled programs. This one scales the program, refuses an
inaccurate solve, breaks ties in a second stage and factorises the derivative's system.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpylayers.interfaces.base import SolverInterface

from trustdro.engines.conic.cones import Cones
from trustdro.engines.conic.scaling import equilibrate
from trustdro.engines.conic.stages import TieBreak, minimise
from trustdro.validation import Array


class ClarabelBackend(SolverInterface):
    """Minimises the objective, and then, among the minimisers, the norm of the layer's first variable."""

    canon_solver = "CLARABEL"

    def setup(self, ctx: Any) -> None:
        # cvxpylayers hands over the entries of [-A | b], for the constraint A x + s = b with s in the cones.
        self._rows, starts, (self._height, width) = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(width), np.diff(starts))
        self._width = width - 1
        self._ties = np.zeros(self._width)
        self._ties[ctx.var_recover[0].primal] = 1.0
        self._cones = Cones.from_cvxpy(ctx.cone_dims)

    def solve_numpy(
        self, P: None, q: Array, A: Array, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        rows, columns, width = self._rows, self._columns, self._width
        row_scale, column_scale = equilibrate(rows, columns, A, q[:-1], self._cones.row_group)
        entry_scale = row_scale[rows] * np.append(column_scale, 1.0)[columns]
        scaled = sp.csc_array((A * entry_scale, (rows, columns)), shape=(self._height, width + 1))
        scaled.eliminate_zeros()
        cost, ties = q[:-1] * column_scale, self._ties * column_scale**2
        cost_scale, limits = 1 / _typical(cost), scaled[:, [width]].toarray().ravel()
        first = minimise(cost * cost_scale, sp.csr_array(-scaled[:, :width]), limits, self._cones)
        dual = first.dual * first.contact.rows * row_scale / cost_scale
        if solver_args["dual_only"]:
            return first.x * column_scale, dual, None
        stages = TieBreak(first, cost * cost_scale, ties / _typical(ties), self._cones)
        return (
            stages.x * column_scale,
            dual,
            (stages, entry_scale, column_scale, cost_scale) if needs_grad else None,
        )

    def derivative_numpy(self, dprimal: Array, ddual: Array, state: Any) -> tuple[None, Array, Array]:
        stages, entry_scale, column_scale, cost_scale = state
        in_cost, in_entries = stages.pull_back(dprimal * column_scale, self._rows, self._columns)
        return None, np.append(in_cost * column_scale * cost_scale, 0.0), in_entries * entry_scale


def _typical(values: Array) -> float:
    """The geometric mean of the sizes that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0
