"""The best allocation in whole packs or units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from trustdro.engines.exact import ExactEngine
from trustdro.engines.exact.multiplier import Instances
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import Samples
from trustdro.engines.layer import checked_inputs
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues, newsvendor_loss
from trustdro.validation import Array

TOLERANCE = 1e-6  # of the cost, with unequal usage
MAX_PLANS = 50_000_000
FINEST = 16  # the regions without packs trade budget with the others in such a part of a pack, at least


class Steps(NamedTuple):
    """What can be added to a start, one pack at a time. A region's savings fall from step to step."""

    region: Array
    saving: Array
    usage: Array


def whole_units(problem: Problem, samples: Any, allocation: Array) -> Array:
    """Return the whole-number allocation within the budget that has the least expected cost.

    A region with a ``pack_size`` gets whole packs. The cost is that of (7) with lambda held at its optimum,
    which is the sample average unless the radius moves the allocation.
    """
    return in_packs(packable(problem, whole_units=True), samples, allocation)


def packable(problem: Any, *, whole_units: bool = False) -> Any:
    """The problem with its bounds drawn in to whole packs. A whole unit is a pack of one."""
    if whole_units:
        if not problem.by_region:
            raise InputError("whole units are only available for an AllocationProblem")
        if obstacle := ExactEngine.obstacle(problem):
            raise InputError(f"whole units are not available together with {obstacle}")
        problem = replace(problem, pack_size=np.where(problem.pack_size > 0, problem.pack_size, 1.0))
    if not (problem.has_packs and problem.bounded):
        return problem
    values = RegionValues(**problem.columns)
    low, high = values.packed(values.min_shipment, np.ceil), values.packed(values.max_shipment, np.floor)
    return replace(problem, min_shipment=low, max_shipment=high)


def spendable_budget(problem: Any) -> float | None:
    """The budget, less a remainder that no whole packs can fill."""
    if problem.budget is None or not np.all(problem.pack_size):
        return problem.budget
    grain = _grain(np.atleast_1d(problem.usage * problem.pack_size))
    return min(problem.budget, np.floor(problem.budget / grain + 1e-9) * grain) if grain else problem.budget


def in_packs(problem: Any, samples: Any, allocation: Array) -> Array:
    """`whole_units` for a `packable` problem, in which a region without packs may get any amount."""
    points = checked_inputs(problem, samples, {})["samples"][0]
    values, budget = problem.per_region(points.shape[1]), problem.budget
    if problem.bounded:
        allocation = problem.solve(points, "exact").allocation
    limit = None if budget is None else np.array([max(budget, values.min_shipment @ values.usage)])
    ranked = Samples(points[None])
    optimum = Optimum(Instances(Regions(values, problem.order), ranked, np.array([problem.radius]), limit))
    kinks, packed = optimum.above.transport.kink(ranked.values[0, :, 1:].T), values.pack_size > 0
    rounded = np.array(allocation, float)
    rounded[packed] = values.pack_size[packed] * _best_counts(values, kinks, rounded, budget)
    if packed.all() or budget is None:
        return rounded
    low, high = (np.where(packed, rounded, end) for end in (values.min_shipment, values.max_shipment))
    return replace(problem, min_shipment=low, max_shipment=high).solve(points, "exact").allocation


def _best_counts(values: RegionValues, kinks: Array, allocation: Array, budget: float | None) -> Array:
    """Of the regions with packs."""
    packed = values.pack_size > 0
    own, others = (RegionValues(*(part[mask] for part in values)) for mask in (packed, ~packed))
    bulk, counts = own.usage * own.pack_size, allocation[packed] / own.pack_size
    start, steps, cost = _pack_steps(
        own, kinks[:, packed], counts, reach=0 if budget is None else _reach(bulk)
    )
    spare = np.inf if budget is None else max(budget * (1 + 1e-12) - start @ bulk, 0)
    if budget is not None and not packed.all():
        least, loose = _loose_steps(others, kinks[:, ~packed], allocation[~packed], bulk, budget)
        steps, spare = Steps(*map(np.append, steps, loose)), max(spare - least, 0)

    if steps.usage.sum() <= spare:
        taken = np.arange(len(steps.region))
    elif packed.all() and np.ptp(bulk) == 0:
        # Equal savings go to the largest remainder, which stays nearest to the tie rule.
        had = start[steps.region] + np.arange(len(steps.region)) - np.searchsorted(steps.region, steps.region)
        savings = np.round(steps.saving / ((own.under_cost + own.over_cost) * own.pack_size).max(), 10)
        taken = np.lexsort((had - counts[steps.region], -savings))[: int(spare // bulk[0])]
    else:
        spare = _spendable(spare, steps.usage)
        taken = _knapsack(steps.saving, steps.usage, spare, TOLERANCE * cost)
    return start + np.bincount(steps.region[taken], minlength=len(start) + 1)[: len(start)]


def _pack_steps(
    values: RegionValues, kinks: Array, counts: Array, *, reach: int
) -> tuple[Array, Steps, float]:
    """The fewest packs to consider, the steps from there that save anything, and the least cost."""
    size, floor = values.pack_size, np.floor(counts + 1e-9)
    start = np.maximum(floor - reach, np.round(values.min_shipment / size))
    most = np.minimum(np.ceil(counts - 1e-9) + reach, np.round(values.max_shipment / size))
    tried = start + np.arange(np.max(floor + reach - start) + 2)[:, None]
    costs = np.array(
        [newsvendor_loss(kinks - row * size, values.under_cost, values.over_cost).mean(0) for row in tried]
    )
    savings = -np.diff(costs, axis=0) * (tried[1:] <= most)
    region, step = np.nonzero((savings > 1e-12 * (values.under_cost + values.over_cost) * size).T)
    return start, Steps(region, savings[step, region], (values.usage * size)[region]), costs.min(0).sum()


def _loose_steps(
    values: RegionValues, kinks: Array, allocation: Array, bulk: Array, budget: float
) -> tuple[float, Steps]:
    """The regions without packs as one more: the least that it spends, and steps to what packs can leave."""
    knots = np.vstack([values.min_shipment, kinks.clip(values.min_shipment, values.max_shipment)])
    worths = (values.critical - np.arange(len(kinks))[:, None] / len(kinks)).clip(min=0)
    worths = (worths * (values.under_cost + values.over_cost) / values.usage).ravel()
    order, floors = np.argsort(-worths), values.min_shipment @ values.usage
    spending = np.append(0, (np.diff(knots, axis=0) * values.usage).ravel()[order])
    savings = spending * np.append(0, worths[order])

    grain, span = max(_grain(bulk), bulk.min() / FINEST), bulk.sum() + 4 * bulk.max()
    nearest = budget - grain * np.ceil((budget - allocation @ values.usage) / grain)
    reach = np.ceil(span / grain)
    spent = np.unique(np.maximum(nearest + grain * np.arange(-reach, reach + 1), floors))
    gains = np.diff(np.interp(spent - floors, spending.cumsum(), savings.cumsum()))
    useful = gains > 0
    return spent[0], Steps(np.full(useful.sum(), len(bulk)), gains[useful], np.diff(spent)[useful])


def _reach(usage: Array) -> int:
    """How many packs away from the fractional optimum to look. A bulky one is traded for several others."""
    return int(min(max(4 * usage.max() / usage.min(), 24), 500))


def _grain(usage: Array) -> float:
    """The greatest common divisor, or 0 if these are not whole millionths."""
    millionths = np.round(usage * 1e6)
    if millionths.max() > 1e15 or not np.allclose(millionths, usage * 1e6, rtol=1e-13, atol=0):
        return 0.0
    return float(np.gcd.reduce(millionths.astype(np.int64)) / 1e6)


def _spendable(spare: float, usage: Array) -> float:
    """Drop a remainder that no whole packs can fill; the search would otherwise keep trying to."""
    return min(spare, (spare // grain + 1e-6) * grain) if (grain := _grain(usage)) else spare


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
