"""The two ways in which a rival may turn its forecasts into shipments when stock carries over."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from trustdro.book.facts import filled
from trustdro.data import Forecast
from trustdro.data.forecasts import even_levels, sample_at
from trustdro.engines import DROLayer
from trustdro.evaluation import blends, textbook
from trustdro.stock import review
from trustdro.stock.net import lasting_over_cost, net_of_stock, net_problem
from trustdro.stock.position import Position
from trustdro.trust import simplex
from trustdro.trust.pipeline import Pipeline
from trustdro.validation import Array


@dataclass(frozen=True)
class Beliefs:
    """What the textbook, the median, each trust, each source and any benchmark expect of each event."""

    samples: Array  # (events, rivals, N, K), ascending
    quantiles: Array  # (events, rivals, K), at the critical ratio; the textbook's has no safety stock

    @classmethod
    def of(
        cls,
        pipeline: Pipeline,
        trusts: list[Array],
        errors: Array,
        forecasts: list[Forecast],
        benchmark: list[Forecast] | None = None,
    ) -> "Beliefs":
        """``errors`` are the textbook's past ones, with a column for each region."""
        problem, levels = pipeline.layer(forecasts[0].regions).problem, even_levels(pipeline.samples)
        spread, critical = (
            textbook.error_quantiles(errors, levels[:, None]),
            problem.per_region(errors.shape[1]).critical,
        )
        samples, quantiles = [], []
        for index, forecast in enumerate(forecasts):
            blend, median = pipeline.blend(forecast), textbook.critical_quantile(forecast, problem)
            fused = torch.stack([blend(simplex.among(torch.from_numpy(t), forecast.present)) for t in trusts])
            singles = [forecast, benchmark[index]] if benchmark else [forecast]
            alone = np.concatenate([blends.alone(single, fused[0]).numpy() for single in singles])
            samples.append([median + spread, forecast.consensus(levels).T, *fused.numpy(), *alone])
            blended = sample_at(fused.numpy(), critical)
            stated = np.concatenate([textbook.stated_quantiles(single, problem) for single in singles])
            quantiles.append([median, median, *blended, *filled(stated, blended[0])])
        return cls(np.array(samples), np.array(quantiles))


def net_demand(problem: Any, beliefs: Beliefs, position: Position) -> Array:
    """The learner's own policy, with nothing learned. Shape (rivals, K)."""
    values, arrival = problem.per_region(beliefs.samples.shape[-1]), len(position.events) + 1
    paths = net_of_stock(list(torch.from_numpy(beliefs.samples[:arrival])), position, values)
    stock, net = (part.numpy() for part in torch.broadcast_tensors(*paths))
    single = net_problem(problem, stock.reshape(-1, net.shape[-1]), net.reshape(-1, net.shape[-1]))
    if len(later := beliefs.samples[arrival:]):
        totals = review.cumulative(net, list(later), values, before=arrival - 1)
        single, net = review.as_one_event(single, totals, values)
        return DROLayer(single)(net).numpy()
    return DROLayer(single)(net, over_cost=lasting_over_cost(values, stock, net)).numpy()


def weights(problem: Any, shape: tuple[int, ...], *, lead: int) -> Array:
    """What a unit of each event's demand counts for at the arrival, shape (events, K)."""
    values = problem.per_region(shape[-1])
    before = values.carry_over ** np.arange(lead, 0, -1)[:, None]
    return np.vstack([before, review.worth_covering(values, shape[0] - lead)])


def order_up_to(problem: Any, beliefs: Beliefs, position: Position, *, textbook_safety: Array) -> Array:
    """The summed quantiles less the inventory position, both as much of them as is left at the arrival."""
    kept = weights(problem, beliefs.quantiles.shape, lead=len(position.events))[:, None]
    level = (kept * beliefs.quantiles).sum(0)
    level[0] += textbook_safety
    inventory = kept[0] * position.on_hand + (kept[: len(position.events)] * position.on_order).sum(0)
    return textbook.within_limits(level - inventory, problem)
