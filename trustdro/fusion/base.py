"""The interface of a fusion, and the checks that the public fusion functions share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch

from trustdro.data.forecasts import Forecast, even_levels
from trustdro.errors import InputError
from trustdro.validation import broadcast_shapes, finite_tensor, values_of

Blend: TypeAlias = Callable[[torch.Tensor], torch.Tensor]
"""Takes trust (H, K), which is zero for an absent source, and returns samples (N, K) in ascending order."""

Prepare: TypeAlias = Callable[[Forecast, int], Blend]
"""Takes a forecast that covers every region, and N. It does the work that does not depend on trust."""

SIMPLEX_TOLERANCE = 5e-4  # loose enough for half precision in the sum
_PERTURBED = ContextVar("perturbed", default=False)


@contextmanager
def off_simplex() -> Iterator[None]:
    """Lets trust have any sum, since a partial derivative moves one entry while the others stay."""
    token = _PERTURBED.set(True)
    try:
        yield
    finally:
        _PERTURBED.reset(token)


def checked(trust: Any, **others: Any) -> list[torch.Tensor]:
    """Return trust and the other arguments as finite tensors of one dtype and device."""
    given = {"trust": trust, **others}
    tensors = [finite_tensor(name, value, nonnegative=name == "std") for name, value in given.items()]
    own = [
        tensor for tensor, value in zip(tensors, given.values(), strict=True) if tensor is value
    ] or tensors
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in own))
    shares = tensors[0].detach()
    if shares.ndim < 2 or 0 in shares.shape[-2:]:
        raise InputError(f"trust must have shape (..., sources, regions), got {tuple(shares.shape)}")
    tolerance = max(SIMPLEX_TOLERANCE, 4 * torch.finfo(shares.dtype).eps)
    if (least := values_of(shares).min()) < -tolerance:
        raise InputError(f"trust must lie on the simplex, but it has the negative entry {float(least):g}")
    totals = values_of(shares.sum(-2))
    if (off := (totals - 1).abs() > tolerance).any() and not _PERTURBED.get():
        raise InputError(
            f"trust must lie on the simplex: over the sources (dimension -2) it must sum to 1, "
            f"but one sum is {float(totals[off][0]):g}"
        )
    return [tensor.to(own[0].device, dtype) for tensor in tensors]


def check_layout(trust: torch.Tensor, name: str, shape: tuple[int, ...]) -> None:
    """Require ``shape`` to be (..., H, K). Trust may have a single column, which serves every region."""
    if len(shape) < 2 or shape[-2] != trust.shape[-2] or trust.shape[-1] not in (1, shape[-1]):
        raise InputError(
            f"trust of shape {tuple(trust.shape)} and {name} disagree on (sources, "
            f"regions): {tuple(shape[-2:])}"
        )
    broadcast_shapes(**{"trust": trust.shape[:-2], name: shape[:-2]})


def grid(forecast: Forecast, count: int) -> torch.Tensor:
    """Each source's quantiles at even levels, shape (H, K, N), with zero where it is absent."""
    values = forecast.quantiles(even_levels(count))
    values[np.logical_not(forecast.present)] = 0.0
    return torch.from_numpy(values)
