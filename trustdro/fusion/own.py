"""The public interface of a fusion, and what holds a user's own to it."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch

from trustdro.data.forecasts import Forecast
from trustdro.errors import InputError
from trustdro.fusion.base import Blend
from trustdro.labels import name_of


class Fusion(Protocol):
    """The interface of a fusion: a function, or any callable, from trust and a forecast to samples.

    Examples
    --------
    Precision weights: a source counts by its trust over its variance, as in a product of Normal densities.

    >>> def by_precision(trust, forecast, count):
    ...     mean, std = map(torch.tensor, forecast.moments())
    ...     weights = trust / std**2
    ...     noise = torch.special.ndtri((torch.arange(count)[:, None] + 0.5) / count)
    ...     return (weights * mean).sum(0) / weights.sum(0) + noise / weights.sum(0).sqrt()
    >>> learner = td.TrustLearner(td.AllocationProblem(1, 1), fusion=by_precision, rule="fixed", samples=5)
    >>> decision = learner.decide(td.Forecast.from_normal([[80], [120]], std=[[10], [20]]))
    >>> learner.fusion, decision.allocation.round(2).tolist()
    ('by_precision', [88.0])
    """

    def __call__(self, trust: torch.Tensor, forecast: Forecast, count: int) -> torch.Tensor:
        """Return ``count`` equally likely samples, shape (N, K), worked out from trust in torch.

        The learner sorts each region's samples. If it matters how the regions move together, it pairs them.

        Parameters
        ----------
        trust : tensor, shape (H, K)
            A column sums to one, except at the points that an estimator tries nearby.
        forecast : Forecast
            It has no gaps. Where a source is absent, its trust is zero and the others' median stands in.
        count : int
            N. A backtest's baselines may ask for fewer samples than the learner does.
        """
        ...


@dataclass(frozen=True)
class OwnFusion:
    function: Fusion

    def __call__(self, forecast: Forecast, count: int) -> Blend:
        return partial(self._blend, forecast.with_stand_ins(), count)

    def _blend(self, forecast: Forecast, count: int, trust: torch.Tensor) -> torch.Tensor:
        samples, shape = self.function(trust.clone(), forecast, count), (count, trust.shape[1])
        if not isinstance(samples, torch.Tensor):
            raise self._fault(f"must return a tensor, got {type(samples).__name__}")
        if samples.shape != shape:
            raise self._fault(f"must return shape (N, K) = {shape}, got {tuple(samples.shape)}")
        if not samples.isfinite().all():
            raise self._fault("returned NaN or an infinite value")
        if trust.requires_grad and not samples.requires_grad:
            other = torch.linspace(0, 1, len(trust)).softmax(0)[:, None].to(trust).expand_as(trust)
            if not torch.equal(self.function(other, forecast, count), samples):
                raise self._fault("has lost the gradient in trust; work the samples out from it in torch")
            samples = samples + 0 * trust.sum()  # it ignores trust
        return samples.double().sort(dim=0, stable=True).values

    def _fault(self, what: str) -> InputError:
        return InputError(f"the fusion {name_of(self.function)!r} {what}")
