"""The solver that cvxpylayers calls, through its interface for custom back ends.

The stock back end, diffcp, does not look at Clarabel's status, and its iterative derivative is
inaccurate on badly scaled programs. This one scales the program, refuses an inaccurate solve, breaks
ties in a second stage and factorises the derivative's system.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer

from trustdro.engines.conic.cones import Cones
from trustdro.engines.conic.scaling import Scaling, scalings
from trustdro.engines.conic.solver import ConeProgram, Drifting
from trustdro.engines.conic.stages import Pulled, Stages
from trustdro.errors import InputError, SolveError
from trustdro.validation import Array


def _changed(cause: object) -> SolveError:
    return SolveError(
        f"trustdro relies on internals of CVXPY and cvxpylayers that differ in cvxpy {version('cvxpy')} with "
        f"cvxpylayers {version('cvxpylayers')} ({cause}); install the versions in constraints.txt"
    )


try:
    from cvxpylayers.interfaces.base import SolverInterface
except ImportError as missing:
    raise _changed(missing) from None


@dataclass
class DualRequest:
    """A note that goes with a solve, and comes back with the least optimal dual of the layer's last output.

    ``tighten`` asks to make the fourth output as small as it can be with the first three held. The
    backward pass ``carries`` a gradient through the stages. Another function there takes its own result to
    the inputs.
    """

    tighten: bool = False
    uneven: bool = False  # whether the largest entries matter, even if most are far smaller
    least_dual: Callable[[], float] = float
    stages: Any = None
    carries: Callable[[Stages, Array], Pulled] = Stages.vjp


class ClarabelBackend(SolverInterface):
    """Minimises the objective, and then, among the minimisers, the norm of the layer's first variable."""

    canon_solver = "CLARABEL"

    def setup(self, ctx: Any) -> None:
        # cvxpylayers hands over the entries of [-A | b], for the constraint A x + s = b with s in the cones.
        self._rows, starts, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(starts))
        self._ties = np.zeros(self._shape[1] - 1)
        self._ties[ctx.var_recover[0].primal] = 1.0
        self._held, self._loose = np.zeros((2, len(self._ties)), bool)
        for index, output in enumerate(ctx.var_recover[:4]):
            (self._held if index < 3 else self._loose)[output.primal or slice(0)] = True
        self._priced = ctx.var_recover[-1].dual
        self._cones = Cones.from_cvxpy(ctx.cone_dims)

    def solve_numpy(
        self, P: None, q: Array, A: Array, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        report = solver_args["report"]
        scaling, stages = self._solve(q[:-1], self._matrix(A), report)
        report.stages, report.least_dual = stages, cache(partial(self._least_dual, scaling, stages))
        duals = stages.dual @ scaling.rows @ scaling.turn / scaling.cost
        return stages.x * scaling.columns, duals, (scaling, report) if needs_grad else None

    def derivative_numpy(self, dprimal: Array, ddual: Array, state: Any) -> tuple[None, Array, Array]:
        scaling, report = state
        in_cost, products = report.carries(report.stages, dprimal * scaling.columns)
        columns = np.append(scaling.columns, 1.0)
        in_entries: Any = sum(
            (left @ scaling.rows @ scaling.turn)[self._rows] * (right * columns)[self._columns]
            for left, right in products
        )
        return None, np.append(in_cost * scaling.columns * scaling.cost, 0.0), in_entries

    def _matrix(self, entries: Array) -> sp.csr_array:
        """``[-A | b]``, in which a row with an infinite limit says 0 <= 1."""
        rows, endless = self._rows, np.isinf(entries)
        if endless.any():
            limit = (
                (self._columns == self._shape[1] - 1)
                & (rows >= self._cones.equalities)
                & (rows < self._cones.linear)
            )
            if (endless & ~(limit & (entries > 0))).any():
                raise InputError(
                    "the problem is infeasible: a constraint has an infinite value that is not a cap"
                )
            entries = np.where(np.isin(rows, rows[endless]), endless, entries)
        matrix = sp.csr_array((entries, (rows, self._columns)), shape=self._shape)
        matrix.eliminate_zeros()
        return matrix

    def _solve(self, cost: Array, matrix: sp.csr_array, report: DualRequest) -> tuple[Scaling, Stages]:
        failures = []
        tighten = (self._held, self._loose) if report.tighten else None
        for scaling in scalings(matrix, cost, self._cones, uneven=report.uneven):
            scaled = scaling.apply(matrix)
            program = ConeProgram(
                cost=cost * scaling.columns * scaling.cost,
                ties=np.zeros(len(cost)),
                matrix=sp.csr_array(-scaled[:, :-1]),
                limits=scaled[:, [-1]].toarray().ravel(),
                cones=self._cones,
            )
            try:
                return scaling, Stages(program, self._ties * scaling.columns**2, tighten)
            except SolveError as error:
                failures.append(error)
        raise InputError(str(failures[0])) if isinstance(failures[0], Drifting) else failures[0]

    def _least_dual(self, scaling: Scaling, stages: Stages) -> float:
        row = self._priced.start
        return stages.least_dual(row) * scaling.rows[row, row] / scaling.cost


def _layer(problem: cp.Problem, parameters: list[cp.Parameter], outputs: list[cp.Variable]) -> CvxpyLayer:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is being approximated")  # advice for other solvers
        return CvxpyLayer(problem, parameters, outputs, solver=ClarabelBackend(), canon_backend="COO")


@cache
def _check_internals() -> None:
    """Solve a small program with a known answer, since a changed layout of the cone data gives no error."""
    x, slope, report = cp.Variable(2), cp.Parameter(2), DualRequest()
    cap = x[0] <= 6
    constraints = [cap, cp.multiply(slope, x) >= 1, cp.norm(x) <= 10, cp.log(x[1]) >= 0]
    try:
        with torch.inference_mode(False), torch.enable_grad():
            layer = _layer(
                cp.Problem(cp.Minimize(-7 * x[0] - 4 * x[1]), constraints),
                [slope],
                [x, cap.dual_variables[0]],
            )
            found = layer(torch.tensor([1.0, 0.5], dtype=torch.float64), solver_args={"report": report})[0]
        answer = [*found.tolist(), report.least_dual()]
    except (AttributeError, TypeError, ValueError, KeyError, IndexError, SolveError) as error:
        raise _changed(repr(error)) from error
    if not np.allclose(answer, [6, 8, 4], rtol=1e-5):
        raise _changed(f"a test program gave {answer}, not [6, 8, 4]")


def cvxpy_layer(
    problem: cp.Problem, parameters: list[cp.Parameter], outputs: list[cp.Variable]
) -> CvxpyLayer:
    """A cvxpylayers layer on this back end. Call it with ``solver_args={"report": DualRequest()}``."""
    _check_internals()
    return _layer(problem, parameters, outputs)
