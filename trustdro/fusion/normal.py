"""The paper's fusion (section II-C)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from trustdro.data.forecasts import Forecast, even_levels, median_of_sources
from trustdro.errors import InputError
from trustdro.fusion.base import Blend, check_layout, checked
from trustdro.online import divide
from trustdro.validation import Array, broadcast_shapes

ABSURD = 1000  # times the sources' median
DUST = 1e-9  # of the largest forecast in most regions, and a hundredth of that of the region's own


def fuse_normal(trust: Any, mean: Any, std: Any, noise: Any) -> torch.Tensor:
    """Draw samples from the trust-weighted sum of independent Normal forecasts.

    ``samples = sum_h(trust * mean) + sqrt(sum_h((trust * std)**2)) * noise``

    Parameters
    ----------
    trust, mean, std : shape (..., H, K)
        Trust (t in the paper) sums to one over the H sources. A std may be zero.
    noise : shape (N, K)
        Standard Normal draws, held fixed while trust moves.

    Returns
    -------
    Tensor of shape (..., N, K).

    Examples
    --------
    >>> trust, mean, std = [[0.5], [0.5]], [[100], [200]], [[6], [8]]  # two sources, one region
    >>> td.fuse_normal(trust, mean, std, noise=[[-1], [0], [1]]).round().tolist()
    [[145.0], [150.0], [155.0]]
    """
    trust, mean, std, noise = checked(trust, mean=mean, std=std, noise=noise)
    check_layout(trust, "mean", mean.shape)
    check_layout(trust, "std", std.shape)
    if noise.ndim < 2 or not noise.shape[-1] == mean.shape[-1] == std.shape[-1]:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (mean, std, noise))
        raise InputError(
            f"mean, std and noise must have shapes (..., H, K), (..., H, K) and (N, K); got {shapes}"
        )
    broadcast_shapes(trust=trust.shape[:-2], mean=mean.shape[:-2], std=std.shape[:-2], noise=noise.shape[:-2])
    return _blend(mean, std, noise, trust)


def _blend(mean: torch.Tensor, std: torch.Tensor, noise: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    spread = torch.linalg.vector_norm(
        weights * std, dim=-2, keepdim=True
    )  # unlike sqrt, its gradient at 0 is 0
    return torch.addcmul((weights * mean).sum(-2, keepdim=True), spread, noise)


def _tamed(mean: Array, std: Array) -> tuple[Array, Array]:
    """Replace an absurd forecast by the sources' median. It takes three sources to tell which one that is.

    Where most sources say zero, or dust beside the forecasts of most regions, no forecast is absurd.
    """
    if len(mean) < 3:
        return mean, std
    size = np.abs(mean) + std
    usual, largest = median_of_sources(size), np.fmax.reduce(size)
    if not (largest > ABSURD * usual).any():
        return mean, std
    is_zero = usual <= DUST * np.maximum(np.nanmedian(largest), largest / 100)
    absurd = (size > ABSURD * usual) & ~is_zero & ((size == size).sum(0) > 2)
    return np.where(absurd, median_of_sources(mean), mean), np.where(absurd, median_of_sources(std), std)


class _Normal:
    def __init__(self, mean: Array, std: Array, noise: Array) -> None:
        self._mean, self._std, self._noise = mean, std, noise

    def __call__(self, trust: torch.Tensor) -> torch.Tensor:
        mean, std, noise = map(torch.from_numpy, (self._mean, self._std, self._noise[:, None]))
        return _blend(mean, std, noise, trust)

    def on_arrays(self, trust: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The samples, and the way from the gradient in them to that in trust."""
        parts = trust * self._std
        spread = np.hypot.reduce(parts)

        def vjp(upstream: Array) -> Array:
            return self._mean * upstream.sum(0) + self._std * divide(parts, spread) * (self._noise @ upstream)

        return (trust * self._mean).sum(0) + spread * self._noise[:, None], vjp


@lru_cache(maxsize=16)
def _even_noise(count: int) -> Array:
    return ndtri(even_levels(count))


def prepare(forecast: Forecast, count: int) -> Blend:
    """Fit a Normal to each source. The noise is evenly spaced, so there is no sampling error."""
    mean, std = (np.where(forecast.present, moment, 0.0) for moment in _tamed(*forecast.moments()))
    return _Normal(mean, std, _even_noise(count))
