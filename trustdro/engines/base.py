"""The interface of an engine."""

from typing import NamedTuple, Protocol

import torch


class Outputs(NamedTuple):
    """Shapes ``(B, K)``, ``(B,)`` and ``(B,)``. The last two are None unless they were asked for."""

    allocation: torch.Tensor
    cost: torch.Tensor | None = None
    price: torch.Tensor | None = None


class Engine(Protocol):
    """Solves a batch of instances of one problem, differentiably.

    The layer has checked the inputs: float64 tensors on the CPU, with the samples inside the support.
    """

    def __call__(
        self, samples: torch.Tensor, radius: torch.Tensor, budget: torch.Tensor | None, full: bool
    ) -> Outputs:
        """Take shapes ``(B, N, K)``, ``(B,)`` and ``(B,)``. ``full`` asks for the cost and price too."""
        ...
