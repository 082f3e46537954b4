"""The trust-weighted average of quantile functions, plain or robust."""

from functools import partial
from typing import Any

import torch

from trustdro.data.forecasts import Forecast
from trustdro.fusion.base import Blend, check_layout, checked, grid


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
    present = torch.ones(quantiles.shape[:-1], dtype=torch.bool, device=quantiles.device)
    inside = _inside_fence(quantiles, present)
    return _average(inside, trust) + _average(quantiles - inside, _majority(trust))


def _average(quantiles: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    return (weights[..., None] * quantiles).sum(-3).mT


def _majority(weights: torch.Tensor) -> torch.Tensor:
    """By how much a source outweighs all others together."""
    return torch.relu(2 * weights - weights.sum(-2, keepdim=True))


def _inside_fence(quantiles: torch.Tensor, present: torch.Tensor) -> torch.Tensor:
    count = present.sum(-2, keepdim=True)[..., None].expand_as(quantiles[..., :1, :, :])
    ranked = torch.where(present[..., None], quantiles, torch.inf).sort(-3).values
    median = (ranked.gather(-3, (count - 1) // 2) + ranked.gather(-3, count // 2)) / 2
    half_range = (median.amax(-1, keepdim=True) - median.amin(-1, keepdim=True)) / 2
    reach = torch.where(count > 2, torch.maximum(median.abs(), half_range), torch.inf)
    return quantiles.clamp(median - reach, median + reach)


class _Fenced:
    def __init__(self, quantiles: torch.Tensor, present: torch.Tensor, count: int) -> None:
        self.inside, self.count = _inside_fence(quantiles, present), count
        # Few forecasts reach the fence, so only their excess is kept.
        excess = quantiles - self.inside
        self.outside = present & (excess != 0).any(-1)
        self.excess = excess[self.outside]

    def __call__(self, weights: torch.Tensor) -> torch.Tensor:
        samples = _average(self.inside, weights)
        if (self.outside & (_majority(weights.detach()) > 0)).any():
            excess = torch.zeros_like(self.inside).index_put((self.outside,), self.excess)
            samples = samples + _average(excess, _majority(weights))
        return samples.expand(self.count, -1)


def prepare(forecast: Forecast, count: int) -> Blend:
    return partial(_average, grid(forecast, count))


def prepare_robust(forecast: Forecast, count: int) -> Blend:
    points = all(cells.values.shape[1] == 1 for cells in forecast.cells)  # their quantiles are all one number
    return _Fenced(grid(forecast, 1 if points else count), torch.tensor(forecast.present), count)
