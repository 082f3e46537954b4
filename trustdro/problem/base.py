"""What all problems share, and the answers that they give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import cloudpickle
import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.hooks import HOOKS
from trustdro.problem.pieces import Pieces
from trustdro.validation import Array, broadcast_shapes, finite_tensor, nonnegative_number

Constraints: TypeAlias = Callable[[Any], Sequence[Any]]
Vector = TypeVar("Vector")
Scalar = TypeVar("Scalar")


@dataclass(frozen=True, eq=False)
class Solution(Generic[Vector, Scalar]):
    """An optimal decision: arrays and floats from a problem, tensors from a layer.

    Attributes
    ----------
    allocation
        The decision x, shape ``(..., K)``.
    worst_case_cost
        The optimal value of (7).
    budget_price
        How fast the worst-case cost falls as the budget grows. Zero without a budget.
    """

    allocation: Vector
    worst_case_cost: Scalar
    budget_price: Scalar


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A discrete distribution in the Wasserstein ball that is worst for one decision.

    Attributes
    ----------
    atoms, weights
        Shapes ``(A, K)`` and ``(A,)``. The weights sum to one.
    expected_cost
        The expected loss under this distribution.
    supremum
        The decision's worst-case cost.
    attained
        False when no distribution reaches the supremum, because ever less mass would have to move ever
        further. The atoms then hold a distribution that comes close, with a little mass far out.
    """

    atoms: Array
    weights: Array
    expected_cost: float
    supremum: float
    attained: bool


class Problem(ABC):
    """A Wasserstein distributionally robust problem with a piecewise affine loss."""

    radius: float
    order: int
    constraints: Constraints | None
    budget: float | None = None

    def _check_shared(self) -> None:
        object.__setattr__(self, "radius", nonnegative_number("radius", self.radius))
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise InputError(f"order must be 1 or 2, got {self.order!r}")
        if self.constraints is not None and not callable(self.constraints):
            raise InputError("constraints must be a function of the decision, such as lambda x: [x[0] >= 10]")

    @property
    @abstractmethod
    def dimensions(self) -> int | None:
        """The number of columns that samples must have, or None if any number will do."""

    @abstractmethod
    def pieces(self, dimensions: int) -> Pieces:
        """The loss and the support in the form of Theorem 1."""

    @abstractmethod
    def project(self, samples: torch.Tensor) -> torch.Tensor:
        """Move finite samples onto the support."""

    @abstractmethod
    def block_loss(self, decision: torch.Tensor, outcome: torch.Tensor, known: Array | None) -> torch.Tensor:
        """The loss of each block. An allocation scores only the ``known`` regions, if they are given."""

    def _check_lengths(self, decision: int, outcome: int) -> None:
        expected = self.dimensions or decision
        if (decision, outcome) != (self.decision_size(expected), expected):
            raise InputError(
                f"the allocation has {decision} entries and the demand {outcome}; "
                f"this problem needs {self.decision_size(expected)} and {expected}"
            )

    def decision_size(self, dimensions: int) -> int:
        return dimensions

    def feasible_set(self, decision: Any, budget: Any) -> list[Any]:
        """The built-in CVXPY constraints. The budget's comes first when there is one."""
        return []

    def tie_weights(self, samples: torch.Tensor) -> torch.Tensor:
        """Among optimal decisions, the one with the least ``sum(weights * x**2)`` is returned."""
        return samples.new_ones(self.decision_size(samples.shape[-1]))

    def tidy(self, decision: torch.Tensor, budget: torch.Tensor | None) -> torch.Tensor:
        """Remove a solver's last-digit violations of the built-in constraints, keeping the gradient."""
        return decision

    @cached_property
    def _engines(self) -> dict[Any, Any]:
        """Compiled engines, shared by every layer on this problem and left out of copies."""
        return {}

    def loss(self, allocation: Any, demand: Any) -> Any:
        """Return the realised loss, (17) in the paper.

        Parameters
        ----------
        allocation, demand : tensor or array-like, shape (..., K)
            Leading dimensions broadcast.

        Returns
        -------
        Shape ``(...)``: a differentiable tensor if either argument is a tensor, otherwise NumPy.
        """
        decision, outcome = finite_tensor("allocation", allocation), finite_tensor("demand", demand)
        if decision.ndim == 0 or outcome.ndim == 0:
            raise InputError("allocation and demand must have shape (..., K), with one entry per region")
        self._check_lengths(decision.shape[-1], outcome.shape[-1])
        broadcast_shapes(allocation=decision.shape[:-1], demand=outcome.shape[:-1])
        if isinstance(demand, torch.Tensor) and not isinstance(allocation, torch.Tensor):
            decision = decision.to(outcome)
        total = self.block_loss(decision, outcome.to(decision), None).sum(-1)
        as_tensors = isinstance(allocation, torch.Tensor) or isinstance(demand, torch.Tensor)
        return total if as_tensors else total.numpy()[()]

    def solve(self, samples: Any, engine: str = "auto") -> Solution[Array, float]:
        """Solve (7) around ``samples``.

        Parameters
        ----------
        samples : array-like, shape (N, K)
            Equally likely outcomes. Those outside an interval support are moved onto it.
        engine : {"auto", "exact", "cvxpylayers"}
        """
        return HOOKS["solve"](self, samples, engine)

    def worst_case(self, samples: Any, allocation: Any = None) -> WorstCase:
        """Return the worst distribution within the radius of ``samples``, shape (N, K).

        It is worst for ``allocation``, by default the optimal one.
        """
        return HOOKS["worst_case"](self, samples, allocation)

    def __getstate__(self) -> bytes:
        # The standard pickler cannot store the lambdas that constraints are usually written as.
        return cloudpickle.dumps({field.name: getattr(self, field.name) for field in fields(self)})  # type: ignore[arg-type]

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


def clamp(samples: torch.Tensor, lower: Array, upper: Array) -> torch.Tensor:
    """Clip each column to its interval, without a copy when nothing lies outside."""
    values = samples.detach().numpy()
    below = np.max(lower) > -np.inf and values.min(initial=np.inf) < np.max(lower)
    above = np.min(upper) < np.inf and values.max(initial=-np.inf) > np.min(upper)
    return samples.clamp(torch.tensor(lower), torch.tensor(upper)) if below or above else samples
