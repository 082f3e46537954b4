"""The general engine on constraints in many spellings. scripts/check_engine.py runs the whole sweep."""

import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from _families import FAMILIES, check, wrong
from oracles import random_instance

import trustdro as td
from trustdro.solver import backend


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_spelling_matches_plain_cvxpy_and_finite_differences(family, seed):
    found = check(family, seed, most_samples=50)
    assert not wrong(found), found


def test_the_check_can_fail(monkeypatch):
    solve = td.AllocationProblem.solve
    monkeypatch.setattr(
        td.AllocationProblem, "solve", lambda problem, samples: solve(problem, 1.01 * samples)
    )
    assert wrong(check("sum_squares", 0))


def test_a_training_loop_with_a_quadratic_cap_loses_no_step():
    problem = td.AllocationProblem([6, 4, 3, 5], 1, constraints=lambda x: [cp.sum_squares(x) <= 190**2])
    base = torch.tensor(np.random.default_rng(0).gamma(25, [4.4, 3.6, 2.8, 5.2], (20, 4)))
    layer, shift = td.AllocationLayer(problem), torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, losses = torch.optim.Adam([shift], 1.0), []
    for _ in range(30):
        optimizer.zero_grad()
        losses.append(problem.loss(layer(base + shift), [70.0, 110, 90, 95]))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]


def test_an_infinite_cap_is_no_cap_and_an_infinite_floor_is_infeasible():
    capped = td.AllocationProblem(5, 1, constraints=lambda x: [x <= np.array([5, np.inf]), x >= -np.inf])
    assert capped.solve([[9.0, 8.0]]).allocation == pytest.approx([5, 8])
    with pytest.raises(td.InputError, match="infeasible"):
        td.AllocationProblem(5, 1, constraints=lambda x: [x >= np.inf]).solve([[9.0]])


def test_constraints_are_evaluated_once():
    level, calls = np.array([20.0]), []
    problem = td.AllocationProblem([5], 1, constraints=lambda x: calls.append(1) or [x >= level])
    level[0] = 40
    twins = problem, replace(problem, budget=99), copy.deepcopy(problem)
    assert [p.solve([[10.0]] * n).allocation[0] for n, p in enumerate(twins, 1)] == pytest.approx([20] * 3)
    assert len(calls) == 1


@pytest.mark.parametrize("seed", range(40))
def test_the_price_of_a_zero_budget(seed):
    problem, samples = random_instance(seed)
    problem, budget = replace(problem, budget=0), torch.zeros((), dtype=torch.float64, requires_grad=True)
    solution = td.AllocationLayer(problem, "cvxpylayers").solve(samples, budget=budget)
    solution.worst_case_cost.backward()
    price = pytest.approx(problem.solve(samples, "exact").budget_price, abs=1e-6 * np.max(problem.under_cost))
    assert solution.budget_price.item() == price and -budget.grad.item() == price


@pytest.mark.parametrize(
    "change", [lambda ctx: delattr(ctx, "reduced_A"), lambda ctx: ctx.var_recover.reverse()]
)
def test_changed_internals_are_reported(monkeypatch, change):
    setup = backend._Backend.setup
    monkeypatch.setattr(backend._Backend, "setup", lambda self, ctx: change(ctx) or setup(self, ctx))
    backend.check_internals.cache_clear()
    with pytest.raises(td.SolveError, match="internals of CVXPY and cvxpylayers"):
        td.AllocationProblem(5, 1).solve([[1.0]], "cvxpylayers")
