"""Flat costs, far bounds, tiny units and what cannot be honoured: each gets the right answer or an error."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from _flat import check

import trustdro as td

SAMPLES = [[100.0, 50], [120, 60], [80, 70]]


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 60), marks=pytest.mark.slow)])
def test_a_flat_cost_at_order_2_is_the_exact_engines(seeds):
    found = pd.DataFrame(map(check, seeds))
    assert not found["misjudged"].any() and found["refused"].sum() <= 1 and found["cost"].max() < 1e-5


def test_a_problem_that_only_the_ball_bounds_is_not_called_unbounded():
    """So wide a ball makes any x other than 0 dear."""
    problem = td.DROProblem(2, lambda x: [td.Block([(-x, 1.0), (-2 * x, -1.0)], norm=2)], radius=3e6, order=2)
    samples = np.random.default_rng(0).normal(1, 0.7, (8, 2)) * [1, 1e6]
    assert problem.solve(samples).worst_case_cost == pytest.approx(1)


def test_a_cost_of_zero_with_free_transfers():
    found = td.AllocationProblem([8, 8, 5], [1, 0, 1], transfer_cost=0).solve([[70, 40, 0]])
    assert (found.allocation.sum(), found.worst_case_cost) == pytest.approx((110, 0), abs=1e-6)


def test_a_symmetric_parameter_has_a_symmetric_gradient():
    usage = cp.Parameter((2, 2), symmetric=True)
    layer = td.AllocationLayer(td.AllocationProblem(5, 1, constraints=lambda x: [usage @ x <= [60, 50]]))
    given = torch.tensor([[1.0, 0.2], [0.2, 1]], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(layer(SAMPLES, parameters={usage: given})[0], given)
    (plain,) = torch.autograd.grad(torch.linalg.solve(given, given.new_tensor([60, 50]))[0], given)
    torch.testing.assert_close(found, (plain + plain.T) / 2)


def test_a_singular_metric_matters_only_with_a_radius():
    metric = cp.Parameter((2, 2), value=np.ones((2, 2)))
    problem = td.DROProblem(1, lambda x: [td.Block([([1, 1], -x[0]), ([-1, -1], x[0])], metric=metric)])
    assert problem.solve(SAMPLES).allocation == pytest.approx([150])
    for call in (problem.solve, lambda *given, **inputs: problem.worst_case(*given, [150], **inputs)):
        with pytest.raises(td.InputError, match="invertible"):
            call(SAMPLES, radius=1)


def test_free_surplus_under_a_budget():
    problem = td.AllocationProblem([3, 7], 0, budget=320, radius=0.02, order=2)
    found, exact = (problem.solve(SAMPLES, engine) for engine in ("cvxpylayers", "exact"))
    assert found.allocation == pytest.approx(exact.allocation, rel=1e-5)


def test_free_surplus_goes_up_to_a_far_cap():
    """The worst case moves a share of the top sample, so the cost is ``5 * radius**2 / (4 * slack)``."""
    found = td.AllocationProblem(5, 0, radius=0.01, order=2, constraints=lambda x: [x <= 1e6]).solve(
        [[100.0]]
    )
    assert (*found.allocation, found.worst_case_cost) == pytest.approx(
        (1e6, 5e-4 / (4e6 - 400)), rel=1e-5, abs=0
    )


@pytest.mark.parametrize("floor", [1e5, 1e7, 1e9])
def test_a_far_floor_holds(floor):
    problem = td.AllocationProblem(
        5, 1, radius=1, order=2, support=(0, 2 * floor), constraints=lambda x: [x >= floor]
    )
    assert problem.solve(SAMPLES).allocation == pytest.approx([floor, floor])


def test_a_cost_far_below_the_demands_rounding_is_not_negative():
    problem = td.AllocationProblem([9000, 4000], 0, budget=4e8, radius=1, order=2)
    assert 0 < problem.solve(1e6 * np.array(SAMPLES), "cvxpylayers").worst_case_cost < 1e-3


def test_a_finite_set_is_refused_wherever_it_stands():
    def second_stage(x, demand):
        y = cp.Variable(2)
        return cp.Problem(cp.Minimize(y.sum()), [y >= demand - x, cp.FiniteSet(y[0], [0, 500])])

    with pytest.raises(td.InputError, match="FiniteSet"):
        td.AllocationProblem(5, 1, constraints=lambda x: [cp.FiniteSet(x[1], [3, 4])]).solve(SAMPLES)
    with pytest.raises(td.InputError, match="FiniteSet"):
        td.DROProblem(2, td.Recourse(second_stage, 2)).solve(SAMPLES)


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ({"symmetric": True}, np.tri(2), "symmetric"),
        ({"bounds": [0, 1]}, 2 * np.eye(2), "bounds"),
        ({"integer": True}, np.eye(2) / 2, "integer"),
        ({"diag": True}, np.eye(2), "diag"),
    ],
)
def test_a_parameters_attribute_is_held_or_refused(attribute, value, words):
    usage = cp.Parameter((2, 2), **attribute)
    with pytest.raises(td.InputError, match=words):
        td.AllocationProblem(5, 1, constraints=lambda x: [usage @ x <= 60]).solve(
            SAMPLES, parameters={usage: value}
        )


@pytest.mark.parametrize(("unit", "row"), [(1e-10, 1), (1e12, 1), (1, 1e-10), (1e-7, 1e-7), (1e-9, 1e9)])
def test_the_units_of_a_second_stage_do_not_matter(unit, row):
    def roster(hired, demand):
        overtime = cp.Variable(1, nonneg=True)
        covered = row * (hired + unit * overtime) >= row * demand
        return cp.Problem(cp.Minimize(hired[0] + 3 * unit * overtime[0]), [covered])

    problem = td.DROProblem(1, td.Recourse(roster, 1), radius=2)
    found = problem.solve([[10], [20], [30], [40]])
    assert (*found.allocation, found.worst_case_cost) == pytest.approx((30, 30 + 7.5 + 3 * 2))
    demand = torch.tensor([50.0], dtype=torch.float64, requires_grad=True)
    loss = problem.loss([30.0], demand)
    assert (loss.item(), torch.autograd.grad(loss, demand)[0].item()) == pytest.approx((90, 3))


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
@pytest.mark.parametrize("name", ["under_cost", "metric"])
@pytest.mark.parametrize("seed", range(6))
def test_a_gradient_adds_up_along_equal_entries(seed, name, engine):
    layer = td.AllocationLayer(td.AllocationProblem(5, 1, radius=5, support=(0, 400)), engine)
    samples = np.random.default_rng(seed).integers(50, 200, (3, 4)).astype(float)

    def cost(level):
        return layer.solve(samples, **{name: level * torch.ones(4, dtype=torch.float64)}).worst_case_cost

    level = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    slope = (cost(5.001) - cost(4.999)) / 0.002
    assert torch.autograd.grad(cost(level), level)[0].item() == pytest.approx(slope.item(), rel=1e-3)


@pytest.mark.parametrize("count", [3, 5, 10, 50])
@pytest.mark.parametrize("stated", [{"transfer_cost": 0.5}, {"transfer_cost": 2, "cvar": 0.5}], ids=str)
def test_sure_demand_is_met_at_no_cost(stated, count):
    solution = td.AllocationProblem(5, 1, **stated).solve(np.tile([100.0, 50.0], (count, 1)))
    assert solution.allocation == pytest.approx([100, 50]) and solution.worst_case_cost == pytest.approx(
        0, abs=1e-6
    )
