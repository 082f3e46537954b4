"""The one file that touches cvxpylayers, which maps parameters to cone data and gradients back.

Its stock back end, diffcp, does not look at Clarabel's status, and its iterative derivative is inaccurate
on badly scaled programs. `verified.solve` takes its place, through the interface for custom back ends.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer

from trustdro.errors import InputError, SolveError
from trustdro.solver.cone_program import ConeProgram
from trustdro.solver.cones import Cones
from trustdro.solver.lexicographic import DataGradient, Tightening
from trustdro.solver.scope import is_symmetric
from trustdro.solver.verified import Infeasible, Preferences, Verified, solve
from trustdro.validation import Array


def _changed(cause: object) -> SolveError:
    return SolveError(
        f"trustdro relies on internals of CVXPY and cvxpylayers that differ in cvxpy {cp.__version__} with "
        f"cvxpylayers {version('cvxpylayers')} ({cause}); install the versions in constraints.txt"
    )


try:
    from cvxpylayers.interfaces.base import SolverInterface
except ImportError as missing:
    raise _changed(missing) from None


@dataclass
class Solve:
    """One call, which the back end fills in with the ``solution``.

    While ``substitute`` is set, the backward pass takes that to the parameters in place of its own result.
    """

    preferences: Preferences
    solution: Verified = field(init=False)
    substitute: DataGradient | None = None


class _Backend(SolverInterface):
    canon_solver = "CLARABEL"

    def setup(self, ctx: Any) -> None:
        if ctx.reduced_A.problem_data_index is None:
            raise InputError("a linear cost without any constraint is unbounded, or constant")
        # cvxpylayers hands over the entries of [-A | b], for the constraint A x + s = b with s in the cones.
        self._rows, starts, self.shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self.shape[1]), np.diff(starts))
        self._cones = Cones.from_cvxpy(ctx.cone_dims)

    def solve_numpy(
        self, P: None, q: Array, A: Array, dims: Any, solver_args: dict[str, Solve], needs_grad: bool
    ) -> tuple[Array, Array, tuple[Solve, sp.csr_array]]:
        call, program = solver_args["call"], ConeProgram(q[:-1], self._data(A), self._cones)
        call.solution = solve(program, call.preferences)
        x, dual = call.solution.point
        return x, dual @ program.rotation, (call, program.rotation)

    def derivative_numpy(
        self, dprimal: Array, ddual: Array, state: tuple[Solve, sp.csr_array]
    ) -> tuple[None, Array, Array]:
        call, rotation = state
        if not call.solution.differentiable:
            raise SolveError("the solution is too near the edge of a cone for an accurate derivative")
        scaling, columns = call.solution.scaling, np.append(call.solution.scaling.columns, 1.0)
        in_dual = scaling.rows @ (rotation @ ddual) / scaling.cost
        found = call.substitute or call.solution.scaled.vjp(dprimal * scaling.columns, in_dual)
        in_entries: Any = sum(
            (left @ scaling.rows @ rotation)[self._rows] * (right * columns)[self._columns]
            for left, right in found.products
        )
        return None, np.append(found.cost * scaling.columns * scaling.cost, 0.0), in_entries

    def _data(self, entries: Array) -> sp.csr_array:
        """``[-A | b]``, in which a row with an infinite limit says 0 <= 1."""
        rows, infinite, cones = self._rows, np.isinf(entries), self._cones
        if infinite.any():
            limit = (self._columns == self.shape[1] - 1) & (rows >= cones.equalities) & (rows < cones.linear)
            if (infinite & ~(limit & (entries > 0))).any():
                raise Infeasible("the problem is infeasible: an infinite value in a constraint is not a cap")
            entries = np.where(np.isin(rows, rows[infinite]), infinite, entries)
        return sp.csr_array((entries, (rows, self._columns)), shape=self.shape)


class CompiledProblem:
    """A DPP problem with named outputs, primal or dual. Among the optima, the ``shortest`` ones are least."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Mapping[str, cp.Variable],
        *,
        shortest: Collection[str],
    ) -> None:
        self._backend = _Backend()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is being approximated")  # advice for other solvers
            self._layer = CvxpyLayer(
                _stays_dpp(problem),
                list(parameters),
                list(outputs.values()),
                solver=self._backend,
                canon_backend="COO",
                solver_args={"use_quad_obj": False},
            )
        self._places = dict(zip(outputs, self._layer.ctx.var_recover, strict=True))
        self._ties, self._symmetric = self._counts(shortest), list(map(is_symmetric, parameters))

    def __call__(
        self,
        values: Sequence[torch.Tensor],
        *,
        held: Collection[str] = (),
        lowered: Collection[str] = (),
        **hints: bool,
    ) -> tuple[dict[str, torch.Tensor], Solve]:
        """Solve one instance, in float64. The keywords are those of `Tightening` and `Preferences`."""
        tightening = Tightening(self._counts(held) > 0, self._counts(lowered) > 0) if lowered else None
        call = Solve(Preferences(self._ties, tightening, **hints))
        # cvxpylayers reads one triangle of a symmetric parameter, and would give it all of the gradient.
        values = [(v + v.mT) / 2 if both else v for v, both in zip(values, self._symmetric, strict=True)]
        outputs = self._layer(*values, solver_args={"call": call})
        return dict(zip(self._places, outputs, strict=True)), call

    def __deepcopy__(self, memo: object) -> "CompiledProblem":
        return self  # it never changes, and torch cannot copy its sparse tensors

    def row(self, name: str) -> int:
        """That of a dual output in the cone program."""
        return self._places[name].dual.start

    def _counts(self, names: Collection[str]) -> Array:
        """How often each variable of the cone program stands in these outputs. A symmetric one has half."""
        counts = np.zeros(self._backend.shape[1] - 1)
        for place in (self._places[name] for name in names if self._places[name].primal):
            twice = np.not_equal(*np.triu_indices(place.shape[0])) if place.is_symmetric else 0
            counts[place.primal] = 1 + twice
        return counts


def _stays_dpp(problem: cp.Problem) -> cp.Problem:
    """For Clarabel, CVXPY takes ``quad_form(x - parameter, P)`` as DPP in a constraint, but not as a cost."""
    if problem.is_dpp(quad_form_dpp="qp"):
        return problem
    cost = problem.objective.expr * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    return cp.Problem(cp.Minimize(bound := cp.Variable()), [*problem.constraints, cost <= bound])


@cache
def check_internals() -> None:
    """Solve a small program with a known answer, since a changed layout of the cone data gives no error.

    CVXPY 1.9.2 keeps one use of a parameter that enters a factor of a matrix product in several places.
    """
    x, slope = cp.Variable(2), cp.Parameter(2)
    cap = x[0] <= 6
    constraints = [cap, cp.multiply(slope, x) >= 1, cp.norm(x) <= 10, cp.log(x[1]) >= 0]
    constraints.append((np.ones((2, 2)) @ slope) @ x >= 20)
    problem = cp.Problem(cp.Minimize(-7 * x[0] - 4 * x[1]), constraints)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            compiled = CompiledProblem(
                problem, [slope], {"x": x, "cap": cap.dual_variables[0]}, shortest=["x"]
            )
            outputs, call = compiled([torch.tensor([1.0, 0.5], dtype=torch.float64)])
        answer = [*outputs["x"].tolist(), call.solution.least_dual(compiled.row("cap"))]
    except (AttributeError, TypeError, ValueError, KeyError, IndexError, SolveError) as error:
        raise _changed(f"a test program gave {error!r}") from error
    if not np.allclose(answer, [6, 8, 4], rtol=1e-5):
        raise _changed(f"a test program gave {answer}, not [6, 8, 4]")
