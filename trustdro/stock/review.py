"""A shipment that has to last for several events, as one newsvendor problem.

With the share s that carries over, a unit is still ``s**j`` units j events after its arrival. So it runs out
where the cumulative net demand ``D_j = net + sum(d_i / s**i for i in 1..j)`` passes the shipment x. The
expected cost of all R events then has the slope

    -under + sum_j w_j P(D_j <= x)
    w_j = s**j (over + under (1 - s)), and s**j (over + under) for the last

That is a newsvendor on the mixture of the D_j with the weights w, at the over cost ``over * sum(s**j)``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trustdro.data.forecasts import even_levels
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.stock.net import pairing
from trustdro.validation import Array


def survival(values: RegionValues, events: int) -> Array:
    """``s**j``, shape (R, K). It is never quite zero, so that it can divide."""
    return np.maximum(values.carry_over ** np.arange(events)[:, None], 1e-100)


def worth_covering(values: RegionValues, events: int) -> Array:
    """What to ship for each unit of sure demand, shape (R, K): nothing where holding it costs too much."""
    kept = survival(values, events)
    held = values.over_cost * (kept.cumsum(0) - kept)
    return np.where((values.under_cost * kept >= held) & (kept > 1e-6), 1 / kept, 0.0)


def cumulative(net: Array, later: Sequence[Array], values: RegionValues, *, before: int) -> Array:
    """``D_j`` on independent paths, shape (..., R, N, K). ``net`` rests on ``before`` earlier events."""
    orders, kept = pairing(before + 1, net.shape[-2], len(later)), survival(values, len(later) + 1)
    demands = (
        np.clip(samples[..., order, :], values.lower, values.upper) / share
        for samples, order, share in zip(later, orders, kept[1:], strict=False)
    )
    return np.stack([net, *demands], -3).cumsum(-3)


def total(events: Sequence[Array], values: RegionValues) -> Array:
    """Ascending samples of what one shipment is for, from those of its events, each of shape (..., N, K)."""
    if len(events) == 1:
        return events[0]
    parts = zip(
        events, pairing(len(events), events[0].shape[-2]), worth_covering(values, len(events)), strict=True
    )
    return np.sort(sum(weight * samples[..., order, :] for samples, order, weight in parts), -2)


def per_round(values: RegionValues, events: int) -> RegionValues:
    """What a leftover costs, and how much of it is kept, from one round to the next."""
    held = values.over_cost * survival(values, events).sum(0)
    return values._replace(over_cost=held, carry_over=values.carry_over**events)


def as_one_event(problem: Problem, totals: Array, values: RegionValues) -> tuple[Problem, Array]:
    """The newsvendor for `cumulative` demand, and its N samples. ``problem`` is that on net demand."""
    *batch, events, count, regions = totals.shape
    kept = survival(values, events)
    weights = values.over_cost * kept + values.under_cost * -np.diff(kept, axis=0, append=0)
    flat = totals.reshape(*batch, -1, regions)
    order = flat.argsort(-2)
    shares = (weights / (count * weights.sum(0)))[order // count, np.arange(regions)].cumsum(-2)
    ranks = np.apply_along_axis(np.searchsorted, -2, shares, even_levels(count)).clip(max=events * count - 1)
    lower, upper = problem.per_region(regions)[3:5]
    changes = {
        "over_cost": per_round(values, events).over_cost,
        "support": (lower, upper + (values.upper / kept[1:]).sum(0)),
    }
    samples = np.take_along_axis(flat, np.take_along_axis(order, ranks, -2), -2)
    return replace(problem, **changes), samples  # type: ignore[type-var]


def expected_shortage(totals: Array, shipment: Array, values: RegionValues) -> Array:
    """Over all R events, from `cumulative` demand."""
    unmet = np.diff(np.maximum(totals - shipment, 0), axis=0, prepend=0)
    return (survival(values, len(totals)) * unmet.mean(1)).sum(0)
