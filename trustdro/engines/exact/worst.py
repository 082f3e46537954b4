"""The worst-case distribution of an allocation, in closed form.

At a given lambda each sample moves to whichever piece pays more. The plans just below and just above the best
lambda move too far and not far enough, and the mix of the two that uses up the radius is the worst case.
"""

import numpy as np

from trustdro.engines.exact.moves import FirstOrder, Moves, moves_at
from trustdro.engines.exact.regions import Regions
from trustdro.problem import Problem, WorstCase
from trustdro.validation import Array

FAR_MASS = 1e-6  # the part of a sample that stands in for mass which escapes to infinity
AT_KINK = 1e-12  # of the amounts: a sample this near the allocation lies on both pieces


def worst_case(problem: Problem, samples: Array, allocation: Array) -> WorstCase:
    regions, allowance = (
        Regions(problem.per_region(samples.shape[1]), problem.order),
        problem.radius**problem.order,
    )

    def plan(moves: Moves) -> tuple[Array, float]:
        """Each sample's move, and the mean of their costs of transport."""
        up, down = moves.distances(samples)
        step = np.where(moves.kink(samples) >= allocation, up, -down)
        return step, float((np.abs(step) ** problem.order).sum() / len(samples))

    least = regions.least_lambda * (problem.order == 1)
    most = regions.top_lambda if problem.order == 1 else np.sqrt(regions.total @ regions.total[0] / allowance)
    low, high = (
        least.view(np.int64),
        (least if plan(moves_at(regions, least))[1] <= allowance else most).view(np.int64),
    )
    while high - low > 1:  # floats that are not negative are ordered like their bit patterns
        middle = low + (high - low) // 2
        low, high = (
            (middle, high) if plan(moves_at(regions, middle.view(float)))[1] > allowance else (low, middle)
        )
    moves = moves_at(regions, high.view(float))
    supremum = float(moves.lambda_[0] * allowance + moves.costs(samples, allocation).sum() / len(samples))
    near, short = plan(moves)
    far, long = plan(
        FirstOrder(regions, low.view(float), from_below=True)
        if problem.order == 1
        else moves_at(regions, low.view(float))
    )
    weights, attained = np.full(len(samples), 1 / len(samples)), True
    if long > allowance > short:
        share = (allowance - short) / (long - short)
        atoms, weights = (
            np.vstack([samples + near, samples + far]),
            np.append((1 - share) * weights, share * weights),
        )
    elif problem.order == 1 and least > 0 and high == low and short < allowance:
        atoms, weights, attained = _escape(moves, samples, allocation, near, allowance - short)
    else:
        atoms = samples + near
    atoms = problem.project(atoms)
    return WorstCase(atoms, weights, float(weights @ problem.loss(allocation, atoms)), supremum, attained)


def _escape(
    moves: Moves, samples: Array, allocation: Array, step: Array, rest: float
) -> tuple[Array, Array, bool]:
    """Spend the rest of the radius towards an infinite end whose cost is lambda.

    A sample that is on that piece already gains lambda a unit. Any other loses first, so only a little of it
    goes.
    """
    regions, count, gap = moves.regions, len(samples), moves.kink(samples) - allocation
    open_up = np.isinf(regions.upper) & (regions.under == moves.price)
    open_down = np.isinf(regions.lower) & (regions.over == moves.price)
    behind = np.stack([np.where(open_up, -gap, np.inf), np.where(open_down, gap, np.inf)]) * regions.total
    side, row, column = np.unravel_index(behind.argmin(), behind.shape)
    attained = behind.min() <= AT_KINK * regions.total[0, column] * (
        abs(samples[row, column]) + abs(allocation[column])
    )
    part, atoms, weights = 1.0 if attained else FAR_MASS, samples + step, np.full(count + 1, 1 / count)
    far = atoms[row].copy()
    far[column] = samples[row, column] + (1, -1)[side] * (abs(step[row, column]) + rest * count / part)
    weights[row], weights[-1] = (1 - part) / count, part / count
    return np.vstack([atoms, far])[weights > 0], weights[weights > 0], bool(attained)
