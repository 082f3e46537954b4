"""The user's extra constraints, evaluated once so that a problem cannot change afterwards."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from trustdro.errors import InputError
from trustdro.solver.scope import first_fault


class _Stated(NamedTuple):
    decision: Any
    constraints: list[Any]
    parameters: list[Any]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Wraps ``constraints(x)``, and keeps what it returned for each length of x."""

    function: Callable[[Any], Sequence[Any]]
    # A copy that is cut loose from arrays that the caller may change, and the caller's own parameters.
    _stated: dict[int, tuple[_Stated, list[Any]]] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("constraints must be a function of the decision, such as lambda x: [x[0] >= 10]")

    def __call__(self, decision: Any) -> Sequence[Any]:
        return self.function(decision)

    def stated(self, size: int, parameters: Sequence[Any]) -> tuple[Any, list[Any]]:
        """A new variable of this length and the constraints on it, with these in place of `parameters`."""
        stated = self._once(size)[0]
        copied = copy.deepcopy(stated, dict(zip(map(id, stated.parameters), parameters, strict=True)))
        return copied.decision, copied.constraints

    def parameters(self, size: int) -> list[Any]:
        return self._once(size)[1]

    def dual_shapes(self, size: int) -> list[tuple[int, ...] | None]:
        """Of each constraint. A cone such as ``cp.SOC``, which has several duals, has None."""
        return [c.shape if len(c.dual_variables) == 1 else None for c in self._once(size)[0].constraints]

    def _once(self, size: int) -> tuple[_Stated, list[Any]]:
        if size not in self._stated:
            found = self._evaluate(size)
            self._stated[size] = copy.deepcopy(found), found.parameters
        return self._stated[size]

    def _evaluate(self, size: int) -> _Stated:
        import cvxpy as cp

        decision = cp.Variable(size, name="x")
        try:
            returned = self.function(decision)
        except (IndexError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"constraints failed on a decision x of length {size}: {error}") from error
        constraints = list(returned) if isinstance(returned, Iterable) else [returned]
        for index, constraint in enumerate(constraints):
            if not isinstance(constraint, cp.Constraint):
                raise InputError(
                    f"constraints must return CVXPY constraints, but item {index} is {constraint!r}"
                )
            if fault := first_fault(constraint):
                raise InputError(f"constraint {index} ({constraint}) {fault}")
        return _Stated(
            decision, constraints, list({p.id: p for c in constraints for p in c.parameters()}.values())
        )
