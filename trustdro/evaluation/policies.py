"""The two ways in which a rival may turn its forecasts into shipments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from trustdro.book.facts import filled
from trustdro.data import Forecast
from trustdro.data.forecasts import even_levels, sample_at
from trustdro.engines import DROLayer
from trustdro.engines.rounding import spendable_budget
from trustdro.evaluation import blends, textbook
from trustdro.evaluation.textbook import Limits
from trustdro.online import divide
from trustdro.problem.base import RegionValues, newsvendor_loss
from trustdro.stock import review
from trustdro.stock.net import lasting_over_cost, net_of_stock, net_problem
from trustdro.stock.position import Position
from trustdro.stock.prospect import Later, Prospect
from trustdro.trust import simplex
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.terms import affordable_floors
from trustdro.validation import Array


@dataclass(frozen=True)
class Beliefs:
    """What the textbook, the median, each trust, each source and any benchmark expect of each event."""

    groups: list[Array]  # ascending samples, (events, rivals, N, K); rivals that are sure need only one
    quantiles: Array  # (events, rivals, K), at the critical ratio; the textbook's has no safety stock

    @classmethod
    def of(
        cls,
        pipeline: Pipeline,
        trusts: list[Array],
        errors: Array,
        forecasts: list[Forecast],
        benchmark: list[Forecast] | None = None,
        *,
        single_event: bool,
    ) -> "Beliefs":
        """``errors`` are the textbook's past ones, with a column for each region.

        Unless a shipment is for a ``single_event``, later needs count in steps of one sample.
        """
        problem, count = pipeline.layer(forecasts[0].regions).problem, pipeline.samples
        critical = pipeline.values(forecasts[0].regions).critical
        spread = textbook.error_quantiles(errors, even_levels(count)[:, None])
        fewest = pipeline.distinct_samples([*forecasts, *(benchmark or ())])
        levels = even_levels(fewest if single_event else count)
        textbooks, others, quantiles = [], [], []
        for index, forecast in enumerate(forecasts):
            blend = pipeline.blend(forecast, len(levels))
            median = textbook.critical_quantile(forecast, problem)
            fused = torch.stack([blend(simplex.among(torch.from_numpy(t), forecast.present)) for t in trusts])
            singles = [forecast, benchmark[index]] if benchmark else [forecast]
            alone = np.concatenate([blends.alone(single, fused[0]).numpy() for single in singles])
            textbooks.append([median + spread])
            others.append([forecast.consensus(levels).T, *fused.numpy(), *alone])
            blended = sample_at(fused.numpy(), critical)
            stated = np.concatenate([textbook.stated_quantiles(single, problem) for single in singles])
            quantiles.append([median, median, *blended, *filled(stated, blended[0])])
        groups = [np.array(textbooks), np.array(others)]
        return cls(groups if len(levels) < count else [np.concatenate(groups, 1)], np.array(quantiles))


def rationed(budget: float | None, held: Array, share: Array, values: RegionValues) -> Limits:
    """Each rival takes up to its ``share`` of what its depot has ``held``, or the least shipments."""
    low = affordable_floors(values, held)
    return Limits(
        np.minimum(np.maximum(share, low @ values.usage), np.inf if budget is None else budget), low
    )


def net_demand(problem: Any, beliefs: Beliefs, position: Position, limits: Limits, *, period: int) -> Array:
    """The learner's own policy, with nothing learned and no price on a supply. Shape (rivals, K)."""
    amounts, ends = [], np.cumsum([0, *(group.shape[1] for group in beliefs.groups)])
    for samples, rivals in zip(beliefs.groups, map(slice, ends, ends[1:]), strict=True):
        own = replace(position, on_hand=position.on_hand[rivals], on_order=position.on_order[:, rivals])
        amounts.append(_on_net_demand(problem, samples, own, limits.of(rivals), period=period))
    return np.concatenate(amounts)


def _on_net_demand(problem: Any, samples: Array, position: Position, limits: Limits, *, period: int) -> Array:
    values, arrival = problem.per_region(samples.shape[-1]), len(position.events) + 1
    paths = net_of_stock(list(torch.from_numpy(samples[:arrival])), position, values)
    stock, net = (part.numpy() for part in torch.broadcast_tensors(*paths))
    single: Any = net_problem(problem, stock.reshape(-1, net.shape[-1]), net.reshape(-1, net.shape[-1]))
    given = {"budget": limits.budget, "bounds": (limits.low, None) if problem.bounded else None}
    if period > 1:
        totals = review.cumulative(net, list(samples[arrival:][: period - 1]), values, before=arrival - 1)
        single, net = review.as_one_event(single, totals, values)
        amounts = DROLayer(single)(net, **given).numpy()
    else:
        over_cost = lasting_over_cost(values, stock, net)
        amounts = DROLayer(single)(net, over_cost=over_cost, **given).numpy()
    today = single.per_region(net.shape[-1])
    if len(events := samples[arrival - 1 :]) > period:
        later = Later.of(
            list(events.clip(values.lower, values.upper)),
            values,
            period=period,
            budget=spendable_budget(problem),
        )
        if (lots := Prospect(today, net, later, budget=None).at(0.0)[1]) is not None:
            low = np.maximum(lots.floors(amounts, today._replace(min_shipment=np.zeros(1))), limits.low)
            net, support = lots.added_to(net, today), (today.lower, today.upper + lots.amounts.sum(-2).max(0))
            amounts = DROLayer(replace(single, support=support))(
                net, budget=limits.budget, bounds=(low, None)
            ).numpy()
    return _in_packs(
        amounts, net, today if period > 1 else today._replace(over_cost=over_cost[:, None]), limits
    )


def weights(values: RegionValues, position: Position, *, period: int) -> Array:
    """What a unit of each event's demand counts for at the arrival, shape (events, K)."""
    counted = (
        np.ones((len(position.events), 1), bool) if position.passed_over is None else ~position.passed_over
    )
    before = values.carry_over ** counted[::-1].cumsum(0)[::-1] * counted
    return np.vstack([before, review.worth_covering(values, period)])


def order_up_to(
    problem: Any, beliefs: Beliefs, position: Position, limits: Limits, *, period: int, textbook_safety: Array
) -> Array:
    """The summed quantiles less the inventory position, both as much of them as is left at the arrival."""
    values, lead = problem.per_region(beliefs.quantiles.shape[-1]), len(position.events)
    kept = weights(values, position, period=period)[:, None]
    level = (kept * beliefs.quantiles[: lead + period]).sum(0)
    level[0] += textbook_safety
    on_hand = kept[0] if position.passed_over is None else np.where(position.passed_over[0], 1.0, kept[0])
    wanted = level - on_hand * position.on_hand - (kept[:lead] * position.on_order).sum(0)
    return _in_packs(textbook.within_limits(wanted, problem, limits), wanted[:, None], values, limits)


def _in_packs(amounts: Array, samples: Array, values: RegionValues, limits: Limits) -> Array:
    """Round down, and then up where that saves most for the budget that it takes, while there is any."""
    if not values.pack_size.any():
        return amounts
    down, up = (values.packed(amounts, rounding) for rounding in (np.floor, np.ceil))
    costs = [
        newsvendor_loss(samples - x[:, None], values.under_cost, values.over_cost).mean(1) for x in (down, up)
    ]
    spending = (up - down) * values.usage * (costs[1] < costs[0])
    saving = divide(costs[0] - costs[1], spending * (values.under_cost / values.usage).max())
    remainder = divide(amounts - down, values.pack_size)  # it breaks ties, where rounding errors must not
    order = np.lexsort(-np.round([remainder, saving], 9))
    spent = np.take_along_axis(np.take_along_axis(spending, order, -1).cumsum(-1), order.argsort(-1), -1)
    spare = (np.inf if limits.budget is None else limits.budget * (1 + 1e-12)) - down @ values.usage
    return np.where((spending > 0) & (spent <= spare[:, None]), up, down)
