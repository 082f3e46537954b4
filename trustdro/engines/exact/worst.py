"""The worst-case distribution of an allocation, in closed form.

At a given lambda each sample moves on the piece of greater loss. The plans just below and just above the best
lambda move too far and not far enough, and the mix of the two that uses up the radius is the worst case.
"""

from dataclasses import replace

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.engine import instances_of, regions_of
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.transport import FirstOrder, Transport, transport_at
from trustdro.problem import Problem, WorstCase
from trustdro.problem.base import newsvendor_loss
from trustdro.problem.inputs import BOUNDS
from trustdro.validation import Array

FAR_MASS = 1e-6  # the most of a sample that stands in for mass which escapes to infinity
AT_KINK = 1e-12  # of the amounts: a sample this near the allocation lies on both pieces
SUB_SAMPLES = 256  # stand in for a smoothed sample, as far as `MOST_ENTRIES` allows
MOST_ENTRIES = 1_000_000


def worst_case(problem: Problem, inputs: Inputs, weights: Array, allocation: Array) -> WorstCase:
    """For a batch of one instance, whose samples have these positive weights."""
    regions, samples, radius = regions_of(problem, inputs), inputs["samples"][0], float(inputs["radius"][0])
    if "smoothing" not in inputs:
        return _of_atoms(regions, samples, weights, allocation, radius)
    parts = min(max(MOST_ENTRIES // samples.size, 4), SUB_SAMPLES)
    offsets = (2 * np.arange(parts)[:, None] + 1) / parts - 1
    atoms = problem.project((samples[:, None] + offsets * inputs["smoothing"]).reshape(-1, samples.shape[1]))
    near = _of_atoms(regions, atoms, weights.repeat(parts) / parts, allocation, radius)
    fixed = regions_of(problem, inputs | dict.fromkeys(BOUNDS, allocation[None]))
    supremum = Optimum(replace(instances_of(fixed, inputs), budget=None)).cost()[0]
    return replace(near, supremum=float(supremum), attained=False)


def _of_atoms(
    regions: Regions, samples: Array, weights: Array, allocation: Array, radius: float
) -> WorstCase:
    order, radius_p = regions.order, radius**regions.order

    def expected(atoms: Array, weights: Array) -> float:
        return float(weights @ newsvendor_loss(atoms - allocation, regions.under, regions.over).sum(-1))

    def plan(transport: Transport) -> tuple[Array, float]:
        """Each sample's move, and the mean of their costs of transport."""
        up, down = transport.distances(samples)
        step = np.where(transport.kink(samples) >= allocation, up, -down)
        return step, float(weights @ (regions.scale * np.abs(step) ** order).sum(-1))

    if radius == 0:
        return WorstCase(
            samples.copy(), weights, expected(samples, weights), expected(samples, weights), True
        )
    least = regions.min_lambda * (order == 1)
    most = (
        regions.max_lambda if order == 1 else np.sqrt((regions.total**2 / regions.scale).sum(-1) / radius_p)
    )
    low, high = (
        least.view(np.int64),
        (least if plan(transport_at(regions, least))[1] <= radius_p else most).view(np.int64),
    )
    while high - low > 1:  # floats that are not negative are ordered like their bit patterns
        middle = low + (high - low) // 2
        low, high = (
            (middle, high) if plan(transport_at(regions, middle.view(float)))[1] > radius_p else (low, middle)
        )
    transport = transport_at(regions, high.view(float))
    losses = transport.losses(samples, allocation).sum(-1)
    supremum = float(transport.lambda_[0] * radius_p + weights @ losses)
    near, short = plan(transport)
    far, long = plan(
        FirstOrder(regions, low.view(float), from_below=True)
        if order == 1
        else transport_at(regions, low.view(float))
    )
    attained = True
    if long > radius_p > short:
        share = (radius_p - short) / (long - short)
        atoms, weights = (
            np.vstack([samples + near, samples + far]),
            np.append((1 - share) * weights, share * weights),
        )
    elif order == 1 and least > 0 and high == low and short < radius_p:
        atoms, weights, attained = _escape(transport, samples, weights, allocation, near, radius_p - short)
    else:
        atoms = samples + near
    atoms = np.clip(atoms, regions.lower, regions.upper)
    return WorstCase(atoms, weights, expected(atoms, weights), supremum, attained)


def _escape(
    transport: Transport, samples: Array, weights: Array, allocation: Array, step: Array, rest: float
) -> tuple[Array, Array, bool]:
    """Spend the rest of the radius towards an infinite end whose cost is lambda.

    The loss of a sample that is on that piece already rises by lambda a unit. Any other has a regret to make
    up first, so only a little of its mass moves.
    """
    regions, gap = transport.regions, transport.kink(samples) - allocation
    open_up, open_down = np.split(regions.infinite & (regions.scaled_costs == transport.lambda_), 2, -1)
    regret = np.stack([np.where(open_up, -gap, np.inf), np.where(open_down, gap, np.inf)]) * regions.total
    side, row, column = np.unravel_index(regret.argmin(), regret.shape)
    size = abs(samples[row, column]) + abs(allocation[column])
    attained = regret.min() <= AT_KINK * regions.total[0, column] * size
    mass = (
        weights[row] if attained else FAR_MASS * min(weights[row], transport.lambda_[0] * rest / regret.min())
    )
    atoms, weights = np.vstack([samples + step, samples[row] + step[row]]), np.append(weights, mass)
    further = rest / mass / np.broadcast_to(regions.scale, regions.total.shape)[0, column]
    atoms[-1, column] = samples[row, column] + (1, -1)[side] * (abs(step[row, column]) + further)
    weights[row] -= mass
    return atoms[weights > 0], weights[weights > 0], bool(attained)
