"""The best allocation in whole units."""

from typing import Any

import numpy as np

from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.regions import Regions
from trustdro.engines.layer import checked_samples
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.validation import Array

TOLERANCE = 1e-6  # of the cost, with unequal usage
MAX_PLANS = 50_000_000


def whole_units(problem: Problem, samples: Any, allocation: Array) -> Array:
    """Return the whole-number allocation within the budget that has the least expected cost.

    The cost is that of (7) with lambda held at its optimum, which is the sample average unless the
    radius moves the allocation.
    """
    if problem.constraints is not None:
        raise InputError("whole units are not available together with extra constraints")
    points = checked_samples(problem, samples)
    regions = problem.per_region(points.shape[1])
    total = regions.under_cost + regions.over_cost
    budget = None if problem.budget is None else np.array([problem.budget])
    kinks = (
        Optimum(Regions(regions, problem.order), points[None], np.array([problem.radius]), budget)
        .above.kinks()[:, 0]
        .T
    )

    # With equal usage, some optimum lies within a unit of the fractional one. Otherwise a unit of a
    # bulky region can be traded for several units of others.
    reach = 0 if np.ptp(regions.usage) == 0 or budget is None else _reach(regions.usage)
    floor = np.floor(allocation + 1e-9)
    base = np.maximum(floor - reach, 0)
    amounts = base[:, None] + np.arange(np.max(floor + reach - base) + 2)
    costs = np.stack([_expected_cost(regions, kinks, column) for column in amounts.T], 1)
    savings = -np.diff(costs)
    savings[amounts[:, 1:] > np.ceil(allocation - 1e-9)[:, None] + reach] = 0
    useful = savings > 1e-12 * total[:, None]
    region = np.nonzero(useful)[0]
    spare = np.inf if problem.budget is None else problem.budget * (1 + 1e-12) - base @ regions.usage
    if regions.usage[region].sum() <= spare:
        return base + useful.sum(1)
    if np.ptp(regions.usage) == 0:
        # Equal savings go to the largest remainder, which stays nearest to the tie rule.
        order = np.lexsort(((base - allocation)[region], -np.round(savings[useful] / total.max(), 10)))
        return base + np.bincount(
            region[order[: int(max(spare, 0) // regions.usage[0])]], minlength=len(base)
        )
    spare = _spendable(max(spare, 0), regions.usage)
    taken = _knapsack(savings[useful], regions.usage[region], spare, TOLERANCE * costs.min(1).sum())
    return base + np.bincount(region[taken], minlength=len(base))


def _reach(usage: Array) -> int:
    """How many units away from the fractional optimum to look."""
    return int(min(max(4 * usage.max() / usage.min(), 24), 500))


def _spendable(spare: float, usage: Array) -> float:
    """Drop a remainder that no whole units can fill; the search would otherwise keep trying to."""
    millionths = np.round(usage * 1e6)
    if millionths.max() > 1e15 or not np.allclose(millionths, usage * 1e6, rtol=1e-13, atol=0):
        return spare
    grain = np.gcd.reduce(millionths.astype(np.int64)) / 1e6
    return min(spare, (spare // grain + 1e-6) * grain)


def _expected_cost(regions: RegionValues, kinks: Array, amount: Array) -> Array:
    gap = kinks - amount[:, None]
    return regions.under_cost * np.maximum(gap, 0).mean(1) + regions.over_cost * np.maximum(-gap, 0).mean(1)


def _knapsack(savings: Array, usage: Array, spare: float, tolerance: float) -> Array:
    """Choose the single units that save most within ``spare``, to within ``tolerance``.

    This is dynamic programming outwards from the greedy choice: units are added or removed in the order
    of their saving per usage, and only plans that could still win are kept. SciPy's integer solver would
    do, but it takes minutes on a few hundred regions and writes to standard output.
    """
    order = np.argsort(-savings / usage, kind="stable")
    savings, usage = savings[order], usage[order]
    rate = np.append(savings / usage, 0.0)
    greedy = first = last = int(np.searchsorted(usage.cumsum(), spare, side="right"))
    room, gain = np.array([spare - usage[:greedy].sum()]), np.zeros(1)
    best, kept = 0.0, 0
    winner: tuple[int, int, tuple[int, int] | None] = (0, 0, None)
    steps: list[tuple[int, int, Array]] = []  # the unit, how many plans came in, and those that went on
    while len(room) and (first > 0 or last < len(savings)):
        if last < len(savings) and (first == 0 or last - greedy <= greedy - first):
            unit, sign, last = last, 1, last + 1
        else:
            unit, sign, first = first - 1, -1, first - 1
        before = len(room)
        room, gain = np.append(room, room - sign * usage[unit]), np.append(gain, gain + sign * savings[unit])
        if (fitting := np.where(room >= 0, gain, -np.inf)).max() > best:
            best, winner = fitting.max(), (len(steps), int(fitting.argmax()), (unit, before))
        bound = gain + room * np.where(room >= 0, rate[last], rate[first - 1] if first else rate[0])
        plans = np.flatnonzero((bound > best + tolerance) & ((room >= 0) | (first > 0)))
        plans = plans[np.lexsort((-gain[plans], -np.round(room[plans] / usage.min(), 9)))]
        plans = plans[np.diff(np.maximum.accumulate(gain[plans]), prepend=-np.inf) > 1e-6 * tolerance]
        steps.append((unit, before, plans))
        room, gain, kept = room[plans], gain[plans], kept + len(plans)
        if kept > MAX_PLANS:
            raise SolveError(
                "too many whole-number allocations are almost equally good; round the usage values"
            )

    taken = np.arange(len(savings)) < greedy
    step, plan, origin = winner
    while origin is not None:
        unit, before = origin
        changed, plan = divmod(plan, before)
        taken[unit] ^= bool(changed)
        step -= 1
        plan, origin = (int(steps[step][2][plan]), steps[step][:2]) if step >= 0 else (0, None)
    return order[taken]
