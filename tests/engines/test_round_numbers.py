"""Gradients where numbers coincide or are zero, and problems without an optimum."""

import math

import numpy as np
import pytest
import torch
from _grid import check

import trustdro as td
from trustdro.engines.exact import ExactEngine

both = pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("engine", "seeds"),
    [
        ("exact", range(50)),
        ("cvxpylayers", range(5)),
        pytest.param("exact", range(50, 150), marks=pytest.mark.slow),
        pytest.param("cvxpylayers", range(5, 20), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_derivative_that_exists_is_the_gradient(engine, seeds):
    found = {seed: check(seed, engine) for seed in seeds}
    assert {seed: result["wrong"] for seed, result in found.items() if result["wrong"]} == {}
    assert max(result["apart"] for result in found.values()) < 1e-6
    assert sum(result["compared"] for result in found.values()) > 20 * len(seeds)


@both
def test_only_the_cost_that_is_paid_has_a_gradient(engine):
    # Demand is 14 above the budget, and the adversary adds 3.
    layer, costs = td.AllocationLayer(td.AllocationProblem(1, 1, budget=36, radius=3), engine), leaf([4, 4])
    layer.solve([[50.0]], under_cost=costs[0], over_cost=costs[1]).worst_case_cost.backward()
    assert costs.grad.tolist() == pytest.approx([17, 0], abs=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_equal_costs_need_no_second_solve_at_a_smooth_point(seed, monkeypatch):
    """As in a problem that is too large to solve again. Only the costs are round here."""
    monkeypatch.setattr(ExactEngine, "most_degenerate", staticmethod(lambda entries: 0))
    generator = np.random.default_rng(seed)
    samples, costs = generator.uniform(5, 35, (7, 2)), generator.choice([2.0, 2.0, 3.0], (2, 2))
    problem = td.AllocationProblem(
        1, 1, generator.uniform(10, 50), [1, 1.37], generator.uniform(1, 20), (0, 40)
    )

    def solved(costs):
        found = td.AllocationLayer(problem).solve(samples, under_cost=costs[0], over_cost=costs[1])
        return torch.cat([found.allocation, found.worst_case_cost[None]])

    jacobian, centre = torch.func.jacrev(solved)(leaf(costs)), solved(torch.tensor(costs))
    steps = 1e-7 * torch.eye(4, dtype=torch.float64).reshape(4, 2, 2)
    right, left = (
        torch.stack([(solved(torch.tensor(costs) + sign * step) - centre) * sign / 1e-7 for step in steps], 1)
        for sign in (1, -1)
    )
    smooth = ((right - left).abs() < 1e-4).all(1) & (right.abs() < 1e4).all(1)
    torch.testing.assert_close(jacobian.flatten(1)[smooth], right[smooth], rtol=1e-4, atol=1e-4)


@both
def test_one_cost_for_all_regions_has_the_derivative_of_moving_them_together(engine):
    layer, cost = td.AllocationLayer(td.AllocationProblem(1, 1, budget=30, radius=2), engine), leaf(3)
    layer.solve([[20.0, 20, 20]], under_cost=cost).worst_case_cost.backward()
    assert cost.grad.item() == pytest.approx(30 + 2)


@both
def test_an_input_at_zero_has_its_derivative_from_above(engine):
    layer = td.AllocationLayer(td.AllocationProblem(2, 1), engine)
    # At the least under cost, x rises from 0 to the least sample, and the mean shortage is 10 and not 30.
    cost = leaf(0)
    layer.solve([[20.0], [40]], under_cost=cost).worst_case_cost.backward()
    assert cost.grad.item() == pytest.approx(10, rel=1e-4)
    # Every x from 20 to 40 costs 40 / 3. A little weight at 60 makes 40 the best, where that sample costs 40.
    weights = leaf([2 / 3, 1 / 3, 0])
    layer.solve([[20.0], [40], [60]], weights=weights).worst_case_cost.backward()
    assert weights.grad[2].item() == pytest.approx(40 - 40 / 3, rel=1e-4)
    # The first unit of a budget goes to the region that gains most.
    budget = leaf(0)
    jacobian = torch.func.jacrev(lambda b: layer([[10.0, 10]], under_cost=[2, 3], budget=b))(budget)
    assert jacobian.tolist() == pytest.approx([0, 1], abs=1e-4)


@both
@pytest.mark.parametrize("support", [(0, 45), (-math.inf, 45)])
def test_free_surplus_is_covered_up_to_the_end_of_the_support(engine, support):
    problem = td.AllocationProblem([3, 1], 0, radius=2, order=2, support=support)
    samples = leaf([[10, 44], [25, 31]])
    allocation = td.AllocationLayer(problem, engine)(samples)
    allocation.sum().backward()
    assert allocation.tolist() == pytest.approx([45, 45]) and samples.grad.abs().max() < 1e-6


@both
@pytest.mark.parametrize(
    ("costs", "options"),
    [
        (([2, 4], 0), {}),
        (
            ([2, 4], [0, 1]),
            {"radius": 50, "support": (0, [math.inf, 30])},
        ),  # the other region is at its worst
        (([2, 4], 0), {"max_shipment": [math.inf, 40], "support": (0, [math.inf, 30])}),
    ],
)
def test_a_problem_without_an_optimum_is_refused(engine, costs, options):
    problem = td.AllocationProblem(*costs, **{"radius": 1, "order": 2, **options})
    with pytest.raises(td.InputError, match="unbounded"):
        problem.solve([[10.0, 20], [15, 12]], engine)


@pytest.mark.parametrize(
    "samples",
    [
        [[10.0, 20], [15, 12]],
        *(np.random.default_rng(seed).integers(1, 40, (seed + 1, 2)) for seed in range(6)),
    ],
)
def test_so_is_one_with_constraints_and_a_general_one(samples):
    """Rounding decides whether the solver stalls on these or calls them solved."""
    floored = td.AllocationProblem([2, 4], 0, radius=1, order=2, constraints=lambda x: [x >= 3])
    general = td.DROProblem(2, lambda x: [td.Block([(1.0, -x[k]), (0.0, 0)]) for k in range(2)], None, 1, 2)
    for problem in (floored, general):
        with pytest.raises(td.InputError, match="unbounded"):
            problem.solve(samples)


@both
def test_a_cap_elsewhere_gives_free_surplus_an_optimum(engine):
    """The capped region is short, so lambda is positive: ``4 / (2 * 1)``, and a sample gains ``2**2 / 8``."""
    problem = td.AllocationProblem([2, 4], 0, radius=1, order=2, max_shipment=[math.inf, 5])
    assert problem.solve([[10.0, 20]], engine).allocation == pytest.approx([10.25, 5])


@pytest.mark.parametrize(
    "seed", [381, 400, 1894, 2040, 2759, 3320, 3404, 3517, 3683, 4922, 5394, 9161, 20809, 24083]
)
@both
def test_rarer_coincidences(seed, engine):
    found = check(seed, engine)
    assert found["wrong"] == [] and found["apart"] < 1e-6 and found["compared"] > 10


def slack(engine):
    return {"constraints": lambda x: [x >= -1]} if engine == "constrained" else {}


@pytest.mark.parametrize("engine", ["cvxpylayers", "constrained"])
def test_more_degenerate_entries_than_can_be_settled_one_by_one(engine):
    samples, generator = np.random.default_rng(1).poisson(60, (23, 12)) * 1.0, np.random.default_rng(2)
    walled, tight = {"radius": 9, "support": (0, 200)}, {"budget": 650}
    calls = (
        (walled, "under_cost", np.full(12, 3.0), {}),
        (walled, "metric", np.ones(12), {}),
        (tight, "weights", generator.normal(size=23).clip(0), {"smoothing": 4.3}),
    )
    for options, name, value, others in calls:
        found = []
        for stated, kind in (({}, "exact"), (slack(engine), "cvxpylayers")):
            layer, given = (
                td.AllocationLayer(td.AllocationProblem(3, 1, **options, **stated), kind),
                leaf(value),
            )
            found += torch.autograd.grad(layer(samples, **{name: given}, **others)[0], given)
        torch.testing.assert_close(*found, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("engine", ["exact", "constrained"])
@pytest.mark.parametrize(("factor", "offset"), [([1e5, 1], 0), (1, 1e5)])
def test_degeneracy_is_settled_at_each_regions_own_scale(engine, factor, offset):
    """The ratio 7 / 8 is three quarters through the upper sample, which a tight budget leaves short."""
    samples = leaf(np.array([[1.0, 1], [2, 2]]) * factor + offset)
    layer = td.AllocationLayer(td.AllocationProblem([9, 3], 1, **slack(engine)))
    width = leaf([0, 0])
    layer(samples.detach(), smoothing=width, under_cost=[9, 7])[1].backward()
    assert width.grad.tolist() == pytest.approx([0, 0.5], abs=0.01)
    layer.solve(samples, budget=samples[1, 0].item() + samples[0, 1].item()).worst_case_cost.backward()
    assert samples.grad[1, 1].item() == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("inputs", [{"budget": 200}, {"budget": 0}, {"smoothing": 0.2, "radius": 2}])
def test_counts_and_whole_ranks_need_no_further_solves(inputs, monkeypatch):
    solves, solve = [], ExactEngine.__call__
    monkeypatch.setattr(ExactEngine, "__call__", lambda *arguments: solves.append(1) or solve(*arguments))
    samples = leaf(np.random.default_rng(0).poisson(20, (8, 50, 10)))
    problem = td.AllocationProblem(4, 1, order=1 + ("radius" in inputs))
    td.AllocationLayer(problem)(samples, **inputs).square().sum().backward()
    assert len(solves) == 1


def test_the_radius_leaves_zero_by_less_than_the_smallest_region():
    """Clear of the walls, each amount grows by ``(3 - 1) / (2 * sqrt(3 + 3))``."""
    problem, radius = td.AllocationProblem(3, 1, order=2, support=(0, [2.2, 1e7])), leaf(0)
    td.AllocationLayer(problem)([[1.8, 8e5], [1.9, 9e5], [2, 1e6]], radius=radius)[1].backward()
    assert radius.grad.item() == pytest.approx(6**-0.5)
