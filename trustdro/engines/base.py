"""The interface of an engine. It works on NumPy arrays; `operation` makes it a torch operation."""

from collections.abc import Collection
from typing import Protocol, TypeAlias

from trustdro.errors import InputError, SolveError
from trustdro.validation import Array

Inputs: TypeAlias = dict[str, Array]
"""By name, with the batch on axis 0: "samples" (B, N, K) and "radius" (B,), and any of "budget" (B,),
"weights" (B, N), those in `BY_REGION` (B, K), and one for each parameter of the constraints."""

BOUNDS = ("min_shipment", "max_shipment")
BY_REGION = ("under_cost", "over_cost", "usage", *BOUNDS)

Failures: TypeAlias = dict[int, InputError | SolveError]


def parameter_input(index: int) -> str:
    return f"parameter {index}"


class Solved(Protocol):
    """A solved batch. The rows of an instance in ``failures`` mean nothing."""

    allocation: Array  # (B, K)
    failures: Failures

    def cost(self) -> Array: ...

    def price(self) -> Array: ...

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """Carry finite gradients in the outputs back to the named inputs. This may add to ``failures``."""
        ...


class Engine(Protocol):
    """Solves batches of instances of one problem."""

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> Solved:
        """The inputs are valid float64, with the samples inside the support."""
        ...
