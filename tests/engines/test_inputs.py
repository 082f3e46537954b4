"""Order 2 on both engines, and costs, weights, parameters and norms as inputs."""

import math
import os
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import columns, conic_program, literal_lp, random_instance

import trustdro as td
from trustdro.engines.conic import instance as conic

ENGINES = ["exact", "cvxpylayers"]
SEEDS = int(os.environ.get("TRUSTDRO_SEEDS", 1))  # more of every random test, for a change to an engine
both, orders = pytest.mark.parametrize("engine", ENGINES), pytest.mark.parametrize("order", [1, 2])
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "error::RuntimeWarning:trustdro")


@pytest.mark.parametrize("seed", range(100 * SEEDS))
def test_order_2_matches_a_conic_program_on_both_engines(seed):
    problem, samples = random_instance(seed)
    problem = replace(problem, order=2)
    size, steepest = (
        np.abs(samples).max() + problem.radius or 1.0,
        np.max(problem.under_cost + problem.over_cost),
    )
    cost = pytest.approx(conic_program(problem, samples), rel=1e-6, abs=1e-8 * size * steepest)
    exact, general = (problem.solve(samples, engine) for engine in ENGINES)
    assert exact.worst_case_cost == cost and general.worst_case_cost == cost
    assert conic_program(problem, samples, fixed=exact.allocation) == cost
    np.testing.assert_allclose(general.allocation, exact.allocation, rtol=1e-6, atol=1e-7 * size)
    assert general.budget_price == pytest.approx(exact.budget_price, abs=1e-4 * steepest)


def inputs(seed, order):
    """A problem away from kinks, and all that a layer takes."""
    problem, samples = random_instance(seed, awkward=False, count=6)
    generator, (under, over, usage, *_) = np.random.default_rng(seed), columns(problem, samples.shape[1])
    given = {
        "samples": samples,
        "radius": problem.radius or 0.07 * np.abs(samples).mean(),
        "weights": generator.dirichlet([4] * 6),
    }
    given |= {
        name: v * generator.uniform(0.8, 1.2, len(v))
        for name, v in (("under_cost", under), ("over_cost", over), ("usage", usage))
    }
    given |= {"budget": problem.budget} if problem.budget else {}
    return replace(problem, order=order), {
        name: torch.tensor(v, dtype=torch.float64) for name, v in given.items()
    }


def relative(problem, given, engine):
    """The allocation and cost as a function of a factor on each input, in units of about one."""
    layer, size = td.AllocationLayer(problem, engine), given["samples"].abs().max()

    def solve(*factors):
        found = layer.solve(
            **{name: value * factor for (name, value), factor in zip(given.items(), factors, strict=True)}
        )
        return found.allocation / size, found.worst_case_cost / (size * given["under_cost"].max())

    return solve, tuple(torch.ones_like(value).requires_grad_() for value in given.values())


@orders
@pytest.mark.parametrize("seed", range(40 * SEEDS))
def test_gradcheck_in_every_input_and_the_engines_agree(seed, order):
    problem, given = inputs(seed, order)
    exact, general = (relative(problem, given, engine) for engine in ENGINES)
    assert torch.autograd.gradcheck(*exact, eps=1e-6, atol=2e-6, check_undefined_grad=False)
    found = [
        (solve(*ones), torch.autograd.functional.jacobian(solve, ones)) for solve, ones in (exact, general)
    ]
    torch.testing.assert_close(found[1], found[0], rtol=1e-5, atol=1e-6)


@orders
@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_a_batch_of_inputs_is_its_instances(seed, order):
    problem, given = inputs(seed, order)
    generator, layer = np.random.default_rng(seed), td.AllocationLayer(problem)
    batch = {
        name: (v * torch.tensor(generator.uniform(0.5, 1.5, (3, *v.shape)))).requires_grad_()
        for name, v in given.items()
    }
    together = layer(**batch)
    apart = torch.stack([layer(**{name: v[row] for name, v in batch.items()}) for row in range(3)])
    size = float(given["samples"].abs().max())
    torch.testing.assert_close(together, apart, rtol=1e-8, atol=1e-10 * size)
    for value, *gradients in zip(
        batch.values(),
        *(torch.autograd.grad(out.sum(), [*batch.values()]) for out in (together, apart)),
        strict=True,
    ):
        torch.testing.assert_close(*(value * gradient / size for gradient in gradients), rtol=1e-6, atol=1e-7)


@both
@orders
@pytest.mark.parametrize("seed", range(15 * SEEDS))
def test_whole_number_weights_are_repeated_samples(seed, order, engine):
    problem, samples = random_instance(seed, count=6)
    counts, layer = (
        np.random.default_rng(seed).permutation([0, 0, 1, 2, 3, 6]),
        td.AllocationLayer(replace(problem, order=order), engine),
    )
    weighted, repeated = (
        layer.solve(samples, weights=counts / 12),
        layer.problem.solve(samples.repeat(counts, 0), "exact"),
    )
    size = np.abs(samples).max() + problem.radius or 1.0
    np.testing.assert_allclose(weighted.allocation, repeated.allocation, rtol=1e-6, atol=1e-7 * size)
    assert weighted.worst_case_cost.item() == pytest.approx(
        repeated.worst_case_cost, rel=1e-6, abs=1e-9 * size * np.max(problem.under_cost)
    )


@orders
@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_kernel_weights_that_all_but_vanish(seed, order):
    problem, samples = random_instance(seed, awkward=False, count=20)
    found, size = [], np.abs(samples).max() * np.max(problem.under_cost)
    for engine in ENGINES:
        weights = torch.tensor(
            np.exp(-(np.random.default_rng(seed).uniform(0, 7, 20) ** 2)), requires_grad=True
        )
        cost = (
            td.AllocationLayer(replace(problem, order=order), engine)
            .solve(samples, weights=weights / weights.sum())
            .worst_case_cost
        )
        found.append((cost / size, torch.autograd.grad(cost, weights)[0] * weights.sum() / size))
    assert found[1][0].item() == pytest.approx(found[0][0].item(), rel=1e-6)
    torch.testing.assert_close(
        *found, rtol=1e-3, atol=1e-3
    )  # the general engine takes a weight of 1e-8 for a tie


def test_costs_of_a_call_replace_the_problems_and_other_values_need_no_compiling(monkeypatch):
    compiled, formulate = [], conic.formulate
    monkeypatch.setattr(conic, "formulate", lambda *arguments: compiled.append(1) or formulate(*arguments))
    problem, samples = (
        td.AllocationProblem(5, 1, budget=20, radius=1, support=(0, 30)),
        np.random.default_rng(0).gamma(9, 1, (7, 3)),
    )
    for costs in ({}, {"under_cost": [1, 0, 9]}, {"under_cost": 2}, {"over_cost": 4, "usage": [1, 2, 3]}):
        found = td.AllocationLayer(problem, "cvxpylayers").solve(samples, **costs).worst_case_cost
        assert found.item() == pytest.approx(literal_lp(replace(problem, **costs), samples))
    assert len(compiled) == 3  # once for each set of inputs


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"under_cost": [1, 2, 3]}, r"shape \(..., 2\)"),
        ({"over_cost": -1}, "negative"),
        ({"usage": [0, 1]}, "positive"),
        ({"under_cost": 0, "over_cost": [0, 1]}, "both 0"),
        ({"weights": [1.0]}, r"shape \(..., 3\)"),
        ({"weights": [0, 0, 0]}, "all 0"),
        ({"weights": [2, -1, 0]}, "negative"),
        ({"parameters": {cp.Parameter(): 1}}, "not a cp.Parameter of this problem"),
        ({"over_cost": 0, "radius": 1}, "unbounded"),
    ],
)
def test_bad_inputs(given, message):
    with pytest.raises(td.InputError, match=message):
        td.AllocationLayer(td.AllocationProblem(5, 1, order=2))(np.ones((3, 2)), **given)


def test_parameters_in_the_constraints():
    floor, reach = cp.Parameter(2, nonneg=True, name="floor"), cp.Parameter(value=100.0)
    layer = td.AllocationLayer(
        td.AllocationProblem([5, 1], 1, constraints=lambda x: [x >= floor, cp.norm(x) <= reach])
    )
    samples, floors = [[20.0, 1.0]], torch.tensor([[0.0, 6], [25, 0]], dtype=torch.float64)
    np.testing.assert_allclose(layer(samples, parameters={floor: floors}), [[20, 6], [25, 1]], atol=1e-7)
    assert layer(samples, parameters={floor: [0, 6], reach: 10}).tolist() == pytest.approx([8, 6])
    assert td.check_gradient(lambda f, r: layer(samples, parameters={floor: f, reach: r}), [1.0, 6], 10.0)
    for parameters, message in (
        ({}, "floor has no value"),
        ({floor: [1, 2, 3]}, "has shape"),
        ({floor: [-1, 0]}, "declared sign"),
    ):
        with pytest.raises(td.InputError, match=message):
            layer(samples, parameters=parameters)


@orders
@pytest.mark.parametrize(("norm", "dual"), [(1, math.inf), (2, 2), (math.inf, 1)])
def test_a_linear_loss_pays_the_dual_norm(norm, dual, order):
    samples, slope = np.random.default_rng(0).normal(size=(5, 3)), np.array([3.0, -1, 2])
    problem = td.DROProblem(
        1, lambda x: [td.Block([(slope, x[0])], norm=norm)], lambda x: [x >= 0], radius=0.3, order=order
    )
    expected = pytest.approx(samples.mean(0) @ slope + 0.3 * np.linalg.norm(slope, dual))
    assert (
        problem.solve(samples).worst_case_cost == expected
        and problem.worst_case(samples).expected_cost == expected
    )


@orders
@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_norms_on_a_box_meet_their_primal(norm, order):
    def blocks(x):
        box = np.vstack([-np.eye(2), np.eye(2)]), np.ones(4)
        return [
            td.Block([(-x, 0.1), (-4 * x, -0.4)], box, norm),
            td.Block([([1, 2], 0), ([-1, 0], x[0])], box),
        ]

    problem, samples = (
        td.DROProblem(2, blocks, lambda x: [x >= 0, x.sum() == 1], 0.6, order),
        np.random.default_rng(1).uniform(-0.9, 0.9, (6, 4)),
    )
    assert problem.worst_case(samples).expected_cost == pytest.approx(
        problem.solve(samples).worst_case_cost, rel=1e-5
    )
    assert td.check_gradient(td.DROLayer(problem), samples, directions=2)
    with pytest.raises(td.InputError, match="must be 1, 2 or"):
        td.DROProblem(1, lambda x: [td.Block([(1.0, 0)], norm=3)])


@orders
def test_the_worst_case_of_many_regions_needs_no_solver(order):
    samples = np.random.default_rng(0).gamma(9, 1, (60, 2000))
    problem = td.AllocationProblem(5, 1, budget=15_000, radius=40, support=(0, 30), order=order)
    assert problem.worst_case(samples).expected_cost == pytest.approx(
        problem.solve(samples).worst_case_cost, rel=1e-9
    )


def test_a_batch_on_two_threads_equals_its_instances_one_by_one(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    layer = td.AllocationLayer(td.AllocationProblem([5, 3], 1, budget=190, radius=2), "cvxpylayers")
    samples = torch.tensor(np.random.default_rng(0).gamma(16, 6, (4, 500, 2)), requires_grad=True)
    together, alone = layer(samples), torch.stack([layer(instance) for instance in samples])
    torch.testing.assert_close(together, alone)
    torch.testing.assert_close(*(torch.autograd.grad(x[:, 0].sum(), samples) for x in (together, alone)))
