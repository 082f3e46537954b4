"""Rounding to packs, against trying every allocation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from oracles import literal_lp

import trustdro as td
from trustdro.engines.rounding import in_packs, packable, whole_units


def instance(seed, sizes):
    rng = np.random.default_rng(seed)
    samples, packs = rng.gamma(6, 8, (8, 3)), rng.choice(sizes, 3)
    low, high = rng.choice([0, 0, 20], 3), rng.choice([np.inf, np.inf, 50], 3)
    usage, budget = rng.choice([1, 1, 1.5], 3), rng.choice([None, 115, 140, 170.5])
    limits = {"min_shipment": low, "max_shipment": high, "pack_size": packs}
    return td.AllocationProblem(rng.uniform(2, 9, 3), 1, budget, usage, **limits), samples


def choices(problem, region):
    amounts = problem.pack_size[region] * np.arange(14)
    return amounts[(problem.min_shipment[region] <= amounts) & (amounts <= problem.max_shipment[region])]


def assert_allowed(problem, found, regions):
    assert all(found[region] in choices(problem, region) for region in regions)
    assert found @ problem.usage <= (problem.budget or np.inf) + 1e-9


@pytest.mark.parametrize(
    "seed", [*range(60), 241, 441, 579]
)  # the last lie over a pack from the fractional one
def test_packs_cost_the_least_of_all_that_fit(seed):
    problem, samples = instance(seed, [10, 12, 24] if seed % 3 else [12])
    found = whole_units(problem, samples, problem.solve(samples).allocation)
    every = np.array(list(itertools.product(*(choices(problem, region) for region in range(3)))))
    every = every[every @ problem.usage <= (problem.budget or np.inf)]
    assert_allowed(problem, found, range(3))
    assert problem.loss(found, samples).mean() == pytest.approx(
        problem.loss(every[:, None], samples).mean(1).min()
    )


@pytest.mark.parametrize("seed", range(15))
def test_a_region_without_packs_takes_what_the_others_leave(seed):
    problem, samples = instance(seed, [20, 24])
    problem = replace(problem, pack_size=problem.pack_size * [1, 1, 0])
    found, costs = in_packs(packable(problem), samples, problem.solve(samples).allocation), []
    for pair in itertools.product(choices(problem, 0)[:7], choices(problem, 1)[:7]):
        low, high = ([*pair, end[2]] for end in (problem.min_shipment, problem.max_shipment))
        if low @ problem.usage <= (problem.budget or np.inf):
            costs.append(literal_lp(replace(problem, min_shipment=low, max_shipment=high), samples))
    assert_allowed(problem, found, range(2))
    assert problem.loss(found, samples).mean() == pytest.approx(min(costs), rel=1e-5)
