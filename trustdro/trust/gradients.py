"""Two ways to get dL/dt: through the solver's derivative, or by solving again and again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.validation import Array

TensorFunction: TypeAlias = Callable[[torch.Tensor], torch.Tensor]
Gradient: TypeAlias = Callable[[TensorFunction], Array]
"""Takes the loss as a function of the allocation, once it is known, and returns dL/dt. It is used once."""


class Estimator(Protocol):
    """A gradient estimator. It is a dataclass, whose fields a saved learner keeps."""

    name: ClassVar[str]

    def __call__(self, decide: TensorFunction, trust: Array, present: Array) -> tuple[torch.Tensor, Gradient]:
        """Return the allocation ``decide(trust)``, and the way to its gradient in the ``present`` entries."""
        ...


@dataclass(frozen=True)
class Analytic:
    """Automatic differentiation through the fusion and the engine: no further solve."""

    name: ClassVar[str] = "analytic"

    def __call__(self, decide: TensorFunction, trust: Array, present: Array) -> tuple[torch.Tensor, Gradient]:
        with torch.enable_grad():
            leaf = torch.tensor(trust, requires_grad=True)
            allocation = decide(leaf)

        def gradient(loss: TensorFunction) -> Array:
            with torch.enable_grad():
                return torch.autograd.grad(loss(allocation), leaf)[0].numpy() * present

        return allocation.detach(), gradient


@dataclass(frozen=True)
class FiniteDifference:
    """The paper's trial and error (lines 5 to 10 of Algorithm 1): 2HK further solves, and no autograd.

    Parameters
    ----------
    step : float
        How far one entry of trust is raised and lowered while the others, and the noise, stay fixed.
    """

    step: float = 1e-3
    name: ClassVar[str] = "finite-difference"

    def __post_init__(self) -> None:
        if not 0 < self.step < 1:
            raise InputError(f"the finite-difference step must lie between 0 and 1, got {self.step}")

    def __call__(self, decide: TensorFunction, trust: Array, present: Array) -> tuple[torch.Tensor, Gradient]:
        def gradient(loss: TensorFunction) -> Array:
            estimate = np.zeros(trust.shape)
            for source, region in np.argwhere(present):
                increase, decrease = torch.tensor(trust), torch.tensor(trust)
                increase[source, region] += self.step
                decrease[source, region] = max(trust[source, region] - self.step, 0.0)
                change = loss(decide(increase)) - loss(decide(decrease))
                estimate[source, region] = change / (increase - decrease)[source, region]
            return estimate

        return decide(torch.tensor(trust)), gradient


ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "analytic": Analytic,
    "finite-difference": FiniteDifference,
}
