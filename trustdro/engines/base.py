"""The interface of an engine. It works on NumPy arrays; `operation` makes it a torch operation."""

import math
from collections.abc import Collection
from typing import Protocol, TypeAlias

from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.validation import Array

Inputs: TypeAlias = dict[str, Array]
"""By name, with the batch on axis 0: "samples" (B, N, K) and "radius" (B,), and any of "budget" (B,),
"weights" (B, N), those in `BY_REGION` (B, K), and one for each of the problem's parameters."""

Upstream: TypeAlias = list[Array | None]  # the gradients in the allocation and in the cost
Failures: TypeAlias = dict[int, InputError | SolveError]


def dual_size(problem: Problem, dimensions: int) -> int:
    shapes = problem.constraints.dual_shapes(problem.decision_size(dimensions)) if problem.constraints else []
    return sum(math.prod(shape) for shape in shapes if shape is not None)


class Solved(Protocol):
    """A solved batch. The rows of an instance in ``failures`` mean nothing."""

    allocation: Array  # (B, K)
    failures: Failures

    def cost(self) -> Array: ...

    def price(self) -> Array: ...

    def lambda_(self) -> Array: ...

    def duals(self) -> Array:
        """Of the problem's own constraints, one after the other, shape (B, D)."""
        ...

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """Carry finite gradients in the outputs back to the named inputs. One that cannot be found is NaN."""
        ...

    def degenerate(self, names: Collection[str]) -> Inputs:
        """Masks that broadcast against these inputs, of the entries whose gradient `Slopes` should check."""
        ...


class Engine(Protocol):
    """Solves batches of instances of one problem."""

    steps: tuple[float, ...]  # the shares of an input by which to move it for a slope, in turn
    takes_one_piece: bool  # whether its gradient at a degenerate optimum is that of a piece which meets there

    @property
    def reference(self) -> "Engine":
        """The engine that solves again to find the slopes at a degenerate optimum."""
        ...

    def most_degenerate(self, entries: int) -> int:
        """How many degenerate entries of one input are worth those solves, at this size N K."""
        ...

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> Solved:
        """The inputs are valid float64. Samples lie in the support, unless it varies or they are smoothed."""
        ...
