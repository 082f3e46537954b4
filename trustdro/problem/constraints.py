"""The user's extra constraints, evaluated once so that a problem cannot change afterwards."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trustdro.errors import InputError


@dataclass(frozen=True, eq=False)
class Constraints:
    """Wraps ``constraints(x)``, and keeps what it returned for each length of x."""

    function: Callable[[Any], Sequence[Any]]
    _stated: dict[int, tuple[Any, list[Any], dict[int, Any]]] = field(
        default_factory=dict, compare=False, repr=False
    )

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("constraints must be a function of the decision, such as lambda x: [x[0] >= 10]")

    def __call__(self, decision: Any) -> Sequence[Any]:
        return self.function(decision)

    def stated(self, size: int) -> tuple[Any, list[Any], list[Any]]:
        """Return a new CVXPY variable of this length, the constraints on it, and their parameters."""
        decision, constraints, parameters = copy.deepcopy(self._once(size))
        return decision, constraints, list(parameters.values())

    def parameters(self, size: int) -> dict[int, Any]:
        """Copies of the CVXPY parameters, in the same order, by the id of the user's own."""
        return self._once(size)[2]

    def _once(self, size: int) -> tuple[Any, list[Any], dict[int, Any]]:
        if size not in self._stated:
            # The copy cuts the constants loose from arrays that the caller may change.
            self._stated[size] = copy.deepcopy(self._evaluate(size))
        return self._stated[size]

    def _evaluate(self, size: int) -> tuple[Any, list[Any], dict[int, Any]]:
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
            if fault := _fault(constraint):
                raise InputError(f"constraint {index} ({constraint}) {fault}")
        return decision, constraints, {p.id: p for constraint in constraints for p in constraint.parameters()}


def _fault(constraint: Any) -> str | None:
    if not constraint.is_dcp():
        return "is not convex, or not written so that CVXPY's DCP rules can tell"
    if any(v.attributes["boolean"] or v.attributes["integer"] for v in constraint.variables()):
        return "is not convex: it uses an integer variable"
    if not constraint.is_dcp(dpp=True):
        return "does not follow CVXPY's DPP rules; give a product of parameters as one parameter"
    if any(np.isnan(abs(constant.value).sum()) for constant in constraint.constants()):
        return "contains NaN"
    return None
