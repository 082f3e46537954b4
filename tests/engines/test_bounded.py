"""A least and a most per region, on both engines."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import conic_program, literal_lp, random_instance

import trustdro as td


def bounded_instance(seed, *, order=1, awkward=True):
    problem, samples = random_instance(seed, awkward=awkward, count=None if awkward else 12)
    rng, size = np.random.default_rng(seed + 7), np.abs(samples).mean(0) + np.abs(samples).max() / 100
    low = size * rng.uniform(0, 1.3, len(size)) * (rng.random(len(size)) < 0.6 if awkward else 1)
    high = np.where(rng.random(len(size)) < 0.3, np.inf, low + size * rng.uniform(0, 1, len(size)))
    if awkward and rng.random() < 0.4:  # on a sample, and both on one
        low[0] = max(samples[0, 0], 0)
        high[0] = rng.choice([low[0], max(samples[:, 0].max(), 0)])
    budget = None if problem.budget is None else problem.budget / 2 + np.sum(problem.usage * low)
    return replace(problem, min_shipment=low, max_shipment=high, budget=budget, order=order), samples


def stake(problem, samples):
    return np.max(problem.under_cost + problem.over_cost) * (np.abs(samples).max() + problem.radius or 1)


@pytest.mark.parametrize("seed", range(120))
def test_the_exact_engine_finds_the_optimum_of_the_literal_lp(seed):
    problem, samples = bounded_instance(seed)
    found, scale = problem.solve(samples, "exact"), stake(problem, samples)
    assert (problem.min_shipment <= found.allocation).all() and (
        found.allocation <= problem.max_shipment
    ).all()
    best = pytest.approx(literal_lp(problem, samples), abs=1e-7 * scale)
    assert found.worst_case_cost == best and literal_lp(problem, samples, fixed=found.allocation) == best


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(25))
def test_order_two_agrees_with_plain_cvxpy(seed):
    problem, samples = bounded_instance(seed, order=2)
    found = problem.solve(samples, "exact").worst_case_cost
    assert found == pytest.approx(conic_program(problem, samples), abs=1e-5 * stake(problem, samples))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(40))
def test_gradients_are_those_of_finite_differences(seed, order):
    problem, samples = bounded_instance(seed, order=order, awkward=False)
    layer, capped = td.DROLayer(problem), torch.tensor(np.isfinite(problem.max_shipment))

    def solved(samples, low, high, under_cost):
        bounds = low, torch.where(capped, high, torch.inf)
        found = layer.solve(samples, bounds=bounds, under_cost=under_cost)
        return torch.cat([found.allocation, found.worst_case_cost[None] / np.max(problem.under_cost)])

    under_cost = problem.under_cost * np.linspace(1.01, 1.1, samples.shape[1])
    point = samples, problem.min_shipment, np.nan_to_num(problem.max_shipment, posinf=1), under_cost
    assert td.check_gradient(solved, *point).status != "error"


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
def test_a_cap_and_a_floor_by_hand(engine):
    """The first is held up to 30 and the second down to 40, so the third gets the rest of the 100."""
    samples, layer = (
        torch.tensor([[10.0, 90, 70]]),
        td.DROLayer(td.AllocationProblem([5, 9, 4], 1, 100), engine),
    )
    low, high = (torch.tensor(end, requires_grad=True) for end in ([30.0, 0, 0], [np.inf, 40.0, 80]))
    found = layer.solve(samples, bounds=(low, high))
    np.testing.assert_allclose(found.allocation.detach(), [30, 40, 30], atol=1e-5)
    of_third = torch.autograd.grad(found.allocation[2], [low, high], retain_graph=True)
    np.testing.assert_allclose(torch.stack(of_third), [[-1, 0, 0], [0, -1, 0]], atol=1e-5)
    of_cost = torch.autograd.grad(found.worst_case_cost, [low, high])
    np.testing.assert_allclose(torch.stack(of_cost), [[1 + 4, 0, 0], [0, 4 - 9, 0]], atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_engines_agree(seed):
    problem, samples = bounded_instance(seed, awkward=False)
    exact, conic = (problem.solve(samples, engine).allocation for engine in ("exact", "cvxpylayers"))
    np.testing.assert_allclose(conic, exact, atol=1e-5 * np.abs(samples).max())


def test_a_cap_keeps_the_exact_engine():
    assert td.DROLayer(td.AllocationProblem(5, 1, max_shipment=[3, np.inf])).engine == "exact"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"min_shipment": 60, "budget": 100},
            "least shipments take 120, which is more than the budget of 100",
        ),
        ({"min_shipment": [1, 5], "max_shipment": 4}, "no amount lies between .* in region 1"),
        ({"min_shipment": 25, "max_shipment": 40, "pack_size": 24}, "no whole number of packs"),
        ({"max_shipment": -1}, "must not be negative"),
        ({"extra_lead": 0.5}, "must be whole"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(td.InputError, match=message):
        td.AllocationProblem(5, 1, **options).solve([[1.0, 2.0]])


def test_shares_of_the_budget_in_single_precision_fit_it():
    low = 100 * torch.tensor(np.random.default_rng(0).normal(size=(50, 4)), dtype=torch.float32).softmax(-1)
    found = td.DROLayer(td.AllocationProblem(5, 1, 100))(torch.full((1, 4), 90.0), bounds=(low, None))
    torch.testing.assert_close(found, low, rtol=0, atol=1e-4)


def test_only_single_precision_may_exceed_the_budget_by_its_rounding():
    layer, samples = td.DROLayer(td.AllocationProblem(5, 1)), np.ones((1, 3))
    assert layer(samples, budget=torch.tensor(0.7), bounds=([0.1, 0.2, 0.4], None)).tolist() == [
        0.1,
        0.2,
        0.4,
    ]
    found = layer(samples, budget=3e6 - 2, bounds=([[1e6] * 3, [0.5] * 3], None), on_failure="nan")
    assert found.isnan().all(-1).tolist() == [True, False]
