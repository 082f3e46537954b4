"""Net demand: what a shipment still has to cover when it arrives."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from trustdro.book.fold import leftover
from trustdro.errors import InputError
from trustdro.online import divide
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.stock.position import Position
from trustdro.validation import Array, broadcast_shapes, finite_range, finite_tensor


def net_demand(paths: Any, stock: Any = 0.0, on_the_way: Any = None, carry_over: Any = 1.0) -> torch.Tensor:
    """Roll the stock forward along each path, and return the last event's demand less the stock by then.

    The result is the samples for a layer whose support reaches below zero. It has gradients in every
    argument.

    Parameters
    ----------
    paths : shape (..., L + 1, N, K)
        N paths of demand over the L events before the shipment arrives, and the event that it arrives for.
    stock : shape (..., K)
        On hand before the first of these events.
    on_the_way : shape (..., L, K), optional
        What arrives just before each of the L events.
    carry_over : number or shape (..., K)
        The share of leftover stock that is still there at the next event.

    Returns
    -------
    Tensor of shape (..., N, K).

    Examples
    --------
    Of 50 on hand and 30 on the way, one path leaves 20 for the next event, and the other nothing.

    >>> paths = [[[60], [90]], [[100], [100]]]  # two events, two paths, one region
    >>> td.net_demand(paths, stock=[50], on_the_way=[[30]]).tolist()
    [[80.0], [100.0]]
    """
    paths = finite_tensor("paths", paths)
    if paths.ndim < 3 or 0 in paths.shape[-3:]:
        raise InputError(f"paths must have shape (..., events, N, K), got {tuple(paths.shape)}")
    lead, regions = paths.shape[-3] - 1, paths.shape[-1]
    given = {"stock": stock, "carry_over": carry_over}
    given["on_the_way"] = np.zeros((lead, regions)) if on_the_way is None else on_the_way
    stock, share, arriving = (
        torch.atleast_1d(finite_tensor(name, value, nonnegative=True)).to(paths)
        for name, value in given.items()
    )
    if finite_range("carry_over", share)[1] > 1:
        raise InputError("carry_over is a share, so it must lie between 0 and 1")
    if arriving.shape[-2:] != (lead, regions):
        raise InputError(
            f"paths over {lead + 1} events need on_the_way of shape (..., {lead}, {regions}), got "
            f"{tuple(arriving.shape)}"
        )
    broadcast_shapes(
        paths=(*paths.shape[:-3], regions),
        stock=stock.shape,
        carry_over=share.shape,
        on_the_way=(*arriving.shape[:-2], regions),
    )
    return paths[..., -1, :, :] - _rolled(
        paths.unbind(-3)[:-1], stock[..., None, :], arriving.unbind(-2), share
    )


def _rolled(demands: Any, level: torch.Tensor, arriving: Any, share: torch.Tensor) -> torch.Tensor:
    """The stock on each path after these events, shape (..., N, K), or (..., 1, K) after none."""
    for demand, shipment in zip(demands, arriving, strict=True):
        level = leftover(level, shipment[..., None, :], demand, share[..., None, :])
        level = level * (level > 1e-9 * demand.abs())  # or rounding would pick the gradient at an empty shelf
    return level


def _sobol(dimensions: int, count: int) -> Array:
    design = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
    return design.draw(count, dtype=torch.float64).numpy()


@lru_cache(maxsize=32)
def pairing(events: int, count: int, later: int = 0) -> Array:
    """Which sample each of ``count`` paths takes at each event. The last event's stay in order.

    These are the ranks of a Sobol design, so the events are independent and yet evenly covered. The rows for
    ``later`` events come first, and are further dimensions of the same design.
    """
    with ThreadPoolExecutor(1) as apart:  # a caller's `vmap` would take the scrambling for randomness
        own, wider = apart.map(_sobol, (events, events + later), (count, count))
    points = np.hstack([own, wider[:, events:]])
    return points[points[:, 0].argsort()].argsort(0).argsort(0).T[::-1].copy()


def demand_paths(samples: Any) -> torch.Tensor:
    """Pair the samples of several events, shape (..., events, N, K), into independent paths of that shape.

    Each row of K regions stays whole, so the regions keep their dependence. Rows are ranked by their total.

    Examples
    --------
    >>> samples = torch.arange(64.0).expand(2, 64)[..., None]  # two events with the same ascending samples
    >>> paths = td.demand_paths(samples)
    >>> tuple(paths.shape), bool(torch.corrcoef(paths[..., 0])[0, 1].abs() < 0.1)
    ((2, 64, 1), True)
    """
    samples = finite_tensor("samples", samples)
    if samples.ndim < 3 or 0 in samples.shape[-3:]:
        raise InputError(f"samples must have shape (..., events, N, K), got {tuple(samples.shape)}")
    order = torch.tensor(pairing(*samples.shape[-3:-1]), device=samples.device)
    by_total = samples.sum(-1).argsort(dim=-1, stable=True)
    rows = by_total.gather(-1, order.expand(by_total.shape))
    return samples.gather(-2, rows[..., None].expand(samples.shape))


def net_of_stock(
    demands: list[torch.Tensor], position: Position, values: RegionValues
) -> tuple[torch.Tensor, torch.Tensor]:
    """The stock at the arrival and net demand, from each event's ascending samples.

    Demand is kept to the support. In a region that was counted, what came before the count does not matter.
    """
    lower, upper, share = map(torch.from_numpy, (values.lower, values.upper, values.carry_over))
    *before, arrival = (samples.clamp(lower, upper) for samples in demands)
    orders = torch.from_numpy(pairing(len(demands), arrival.shape[-2]))
    paths = [samples[..., order, :] for samples, order in zip(before, orders, strict=False)]
    stock, on_order = torch.from_numpy(position.on_hand)[..., None, :], torch.from_numpy(position.on_order)
    for index, count in enumerate(torch.from_numpy(position.counts)):
        stock = torch.where(count.isnan(), stock, count)
        rolled = _rolled(paths[index : index + 1], stock, on_order[index : index + 1], share)
        if position.passed_over is not None and index < len(paths):
            rolled = torch.where(torch.from_numpy(position.passed_over[index]), stock, rolled)
        stock = rolled
    return stock, arrival - stock


def net_problem(problem: Problem, stock: Array, net: Array) -> Problem:
    """The single-event problem on net demand, given each path's ``stock`` at the arrival and ``net``.

    The support moves down by the stock, and a leftover is charged its `lasting_over_cost`.
    """
    values = problem.per_region(net.shape[-1])
    support = values.lower - stock.max(0), values.upper - stock.min(0)
    changes = {"over_cost": lasting_over_cost(values, stock, net), "support": support}
    return replace(problem, **changes)  # type: ignore[type-var]


def lasting_over_cost(values: RegionValues, stock: Array, net: Array) -> Array:
    """``over_cost / (1 - carry_over * r)**2``, from paths of shape (..., N, K).

    A unit that is left over is likelier than another to be left over again, because the next shipment is
    decided before that is known. With the share ``rho = var(stock) / var(net)`` as the correlation of
    successive net demands, q as the critical ratio and z as its Normal score, being left over has the
    correlation ``r = rho * pdf(z)**2 / (q * (1 - q))``. It lasts beyond the next event, hence the square.
    Without a lead time, r is zero.
    """
    critical = values.critical
    density = np.exp(-(ndtri(critical) ** 2)) / (2 * np.pi)
    rounding = 1e-12 * (stock**2 + net**2).mean(-2).max(-1, keepdims=True)  # sure stock must not seem to vary
    rho = np.minimum(divide(stock.var(-2), net.var(-2) + rounding), 1)
    return values.over_cost / (1 - values.carry_over * rho * divide(density, critical * (1 - critical))) ** 2
