"""The linear pool: each source is right with a probability equal to its trust."""

from typing import Any

import torch

from trustdro.data.forecasts import Forecast
from trustdro.fusion.base import Blend, check_layout, checked, grid


def fuse_mixture(trust: Any, quantiles: Any) -> torch.Tensor:
    """Draw evenly spaced samples from the mixture ``sum_h(trust * P_h)``.

    Sample i is the mean of the mixture's quantile function between the levels i/N and (i + 1)/N. That
    keeps the mixture's mean, and it moves continuously with trust.

    Parameters
    ----------
    trust : shape (..., H, K)
    quantiles : shape (..., H, K, N)
        N equally likely values from each source.

    Returns
    -------
    Tensor of shape (..., N, K).

    Examples
    --------
    >>> quantiles = [[[100, 100, 100, 100]], [[200, 200, 200, 200]]]  # two sources, one region
    >>> td.fuse_mixture([[0.75], [0.25]], quantiles).round().tolist()
    [[100.0], [100.0], [100.0], [200.0]]
    """
    trust, quantiles = checked(trust, quantiles=quantiles)
    check_layout(trust, "quantiles", quantiles.shape[:-1])
    return _Pool(quantiles)(trust)


class _Pool:
    def __init__(self, quantiles: torch.Tensor) -> None:
        self.count = quantiles.shape[-1]
        self.values, order = quantiles.transpose(-3, -2).flatten(-2).sort()  # (..., K, H * N)
        self.source = (order // self.count).int()

    def __call__(self, weights: torch.Tensor) -> torch.Tensor:
        # The slices are differences of running sums, which single precision would blur.
        by_region = weights.mT.double()
        scale = by_region.sum(-1, keepdim=True)
        leading = torch.broadcast_shapes(by_region.shape[:-1], self.values.shape[:-1])
        values = self.values.double().expand(*leading, -1)
        mass = (by_region / scale).expand(*leading, -1).gather(-1, self.source.long().expand_as(values))
        reached, integral = mass.cumsum(-1), (mass * values).cumsum(-1)  # in units of 1 / N
        edges = torch.arange(1, self.count + 1, dtype=values.dtype, device=values.device).expand(*leading, -1)
        atom = torch.searchsorted(reached.detach(), edges - 1e-9).clamp(max=values.shape[-1] - 1)
        up_to_edge = integral.gather(-1, atom) - (reached.gather(-1, atom) - edges) * values.gather(-1, atom)
        whole = integral[..., -1:]  # with the values at the top that have no trust, for their gradient
        samples = up_to_edge[..., :-1].diff(prepend=torch.zeros_like(whole), append=whole)
        return (scale * samples).mT.to(self.values.dtype)


def prepare(forecast: Forecast, count: int) -> Blend:
    return _Pool(grid(forecast, count))
