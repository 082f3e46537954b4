"""The trust-weighted average of quantile functions, plain or robust."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from trustdro.data.forecasts import Forecast, even_levels, has_only_points, median_of_sources
from trustdro.fusion.base import Blend, check_layout, checked, grid
from trustdro.validation import Array


def fuse_quantiles(trust: Any, quantiles: Any, *, robust: bool = False) -> torch.Tensor:
    """Average the sources' quantiles by trust: ``samples[i] = sum_h(trust * quantiles[..., i])``.

    Parameters
    ----------
    trust : shape (..., H, K)
    quantiles : shape (..., H, K, N)
        Each source's quantiles at N evenly spaced levels.
    robust : bool
        With three sources or more, first pull each quantile to within a fence around the sources'
        median. The fence is as wide as the median's own size, or half its range over the levels if that
        is more. A source with more than half of the trust is let through in part, and in full at trust 1.

    Returns
    -------
    Tensor of shape (..., N, K).

    Examples
    --------
    >>> trust, quantiles = [[0.4], [0.4], [0.2]], [[[100]], [[100]], [[5000]]]  # the third source is wild
    >>> td.fuse_quantiles(trust, quantiles).round().tolist()
    [[1080.0]]
    >>> td.fuse_quantiles(trust, quantiles, robust=True).round().tolist()  # it counts as 200
    [[120.0]]
    """
    trust, quantiles = checked(trust, quantiles=quantiles)
    check_layout(trust, "quantiles", quantiles.shape[:-1])
    if not robust:
        return _average(quantiles, trust)
    inside = _inside_fence(quantiles)
    return _average(inside, trust) + _average(quantiles - inside, _majority(trust))


def _average(quantiles: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    return (weights[..., None] * quantiles).sum(-3).mT


def _majority(weights: torch.Tensor) -> torch.Tensor:
    """By how much a source outweighs all others together."""
    return torch.relu(2 * weights - weights.sum(-2, keepdim=True))


def _inside_fence(quantiles: torch.Tensor) -> torch.Tensor:
    if (count := quantiles.shape[-3]) < 3:
        return quantiles
    median = quantiles.sort(-3).values[..., (count - 1) // 2 : count // 2 + 1, :, :].mean(-3, keepdim=True)
    half_range = (median.amax(-1, keepdim=True) - median.amin(-1, keepdim=True)) / 2
    reach = torch.maximum(median.abs(), half_range)
    return quantiles.clamp(median - reach, median + reach)


class _Average:
    """Of the quantiles ``inside``, (H, K, N), plus a majority's ``excess`` in the cells ``outside``."""

    def __init__(
        self, inside: Array, count: int, *, outside: Array | None = None, excess: Any = None
    ) -> None:
        self._inside, self._count, self._outside, self._excess = inside, count, outside, excess

    def __call__(self, trust: torch.Tensor) -> torch.Tensor:
        samples = _average(torch.from_numpy(self._inside), trust)
        if (excess := self._let_through(trust.detach().numpy())) is not None:
            samples = samples + _average(torch.from_numpy(excess), _majority(trust))
        return samples.expand(self._count, -1)

    def on_arrays(self, trust: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The samples, and the way from the gradient in them to that in trust."""
        samples, excess = np.einsum("hk,hkn->nk", trust, self._inside), self._let_through(trust)
        majority = np.maximum(2 * trust - trust.sum(0), 0)
        if excess is not None:
            samples += np.einsum("hk,hkn->nk", majority, excess)

        def vjp(upstream: Array) -> Array:
            upstream = upstream.T if len(samples) > 1 else upstream.sum(0)[:, None]
            if excess is None:
                return np.vecdot(self._inside, upstream)
            in_majority = np.vecdot(excess, upstream) * (majority > 0)
            return np.vecdot(self._inside, upstream) + 2 * in_majority - in_majority.sum(0)

        return np.ascontiguousarray(np.broadcast_to(samples, (self._count, trust.shape[1]))), vjp

    def _let_through(self, trust: Array) -> Array | None:
        if self._outside is None or not (self._outside & (2 * trust > trust.sum(0))).any():
            return None
        excess = np.zeros(self._inside.shape)
        excess[self._outside] = self._excess
        return excess


def prepare(forecast: Forecast, count: int) -> Blend:
    return _Average(grid(forecast, 1 if has_only_points(forecast) else count).numpy(), count)


def prepare_robust(forecast: Forecast, count: int) -> Blend:
    stated = forecast.quantiles(even_levels(1 if has_only_points(forecast) else count))
    median, absent = median_of_sources(stated), ~forecast.present
    reach = np.maximum(np.abs(median), np.ptp(median, axis=-1, keepdims=True) / 2)
    reach[forecast.present.sum(0) < 3] = np.inf
    least, most = median - reach, median + reach
    outside = ((stated < least) | (stated > most)).any(-1)  # few forecasts are, so only their excess is kept
    beyond, region = stated[outside], np.nonzero(outside)[1]
    stated[outside], stated[absent] = (inside := np.clip(beyond, least[region], most[region])), 0.0
    return _Average(stated, count, outside=outside, excess=beyond - inside)
