"""Both engines against (7) written out literally, closed forms and each other."""

import math
from dataclasses import replace

import clarabel
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import columns, literal_lp, random_instance
from scipy.stats import norm

import trustdro as td
from trustdro.engines.exact import samples as ranking
from trustdro.engines.exact import subproblem
from trustdro.studies.wildfire import PAPER_BIAS, wildfire_problem

both = pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])


@pytest.mark.parametrize("seed", range(120))
def test_engines_match_the_literal_lp_and_each_other(seed):
    problem, samples = random_instance(seed)
    best = literal_lp(problem, samples)
    size, steepest = np.abs(samples).max() + problem.radius or 1.0, np.max(problem.under_cost / problem.usage)
    cost = pytest.approx(best, rel=1e-7, abs=1e-10 * steepest * size)
    exact, general = (problem.solve(samples, engine) for engine in ("exact", "cvxpylayers"))
    for solution in (exact, general):
        assert solution.worst_case_cost == cost
        assert literal_lp(problem, samples, fixed=solution.allocation) == cost
        assert solution.allocation.min() >= 0
        if problem.budget is not None:
            assert np.sum(problem.usage * solution.allocation) <= problem.budget * (1 + 1e-12)
    np.testing.assert_allclose(general.allocation, exact.allocation, rtol=1e-6, atol=1e-8 * size + 1e-12)
    assert general.budget_price == pytest.approx(exact.budget_price, abs=1e-4 * steepest)


@pytest.mark.parametrize("seed", range(1, 80, 2))
def test_the_budget_price_is_the_slope_of_the_literal_lp(seed):
    problem, samples = random_instance(seed, awkward=False, count=8)
    problem = replace(problem, budget=0.613 * np.sum(problem.usage * np.abs(samples).mean(0)))
    step = 1e-6 * problem.budget
    slope = (literal_lp(problem, samples) - literal_lp(problem, samples, budget=problem.budget + step)) / step
    assert problem.solve(samples).budget_price == pytest.approx(slope, abs=1e-4 * np.max(problem.under_cost))


@pytest.mark.parametrize("seed", range(1000, 1080))
def test_the_engines_have_the_same_gradients(seed):
    problem, samples = random_instance(seed, awkward=False)
    settings = {name: value for name in ("radius", "budget") if (value := getattr(problem, name))}
    weights = torch.tensor(np.random.default_rng(seed).normal(size=samples.shape[1]))
    found = []
    for engine in ("exact", "cvxpylayers"):
        leaves = [
            torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (samples, *settings.values())
        ]
        solution = td.AllocationLayer(problem, engine).solve(
            leaves[0], **dict(zip(settings, leaves[1:], strict=True))
        )
        outputs = solution.allocation @ weights, solution.worst_case_cost / np.max(problem.under_cost)
        found.append([torch.autograd.grad(out, leaves, retain_graph=True) for out in outputs])
    torch.testing.assert_close(found[1], found[0], rtol=1e-6, atol=1e-6)


CASES = {
    "slack budget": td.AllocationProblem([5, 3, 2], 1, budget=100, radius=0.1),
    "binding budget": td.AllocationProblem([5, 3.1, 2.2], [1, 2, 3], budget=7, usage=[1, 2, 0.7], radius=0.1),
    "ties": td.AllocationProblem(5, 1, budget=5.2, radius=0.1),
    "deep shortage": td.AllocationProblem(5, 1, budget=0.7, radius=0.1),
    "finite support": td.AllocationProblem([5, 3, 2], [1, 2, 3], radius=3.0, support=(0, 9)),
    "lambda set by the budget": td.AllocationProblem([5, 3, 2], 1, budget=12, radius=3.0, support=(0, 9)),
    "lambda set by a kink at zero": td.AllocationProblem(1, [5, 3, 2], radius=4.5, support=(-5, 9)),
}


@both
@pytest.mark.parametrize("case", CASES)
def test_gradcheck(case, engine):
    problem, layer = CASES[case], td.AllocationLayer(CASES[case], engine)
    samples = np.random.default_rng(5).uniform(1, 4, (7, 3))
    inputs = [
        torch.tensor(v, dtype=torch.float64, requires_grad=True)
        for v in (samples, problem.radius, problem.budget or 99)
    ]

    def solve(samples, radius, budget):
        solution = layer.solve(samples, radius=radius, budget=budget)
        return solution.allocation, solution.worst_case_cost

    assert torch.autograd.gradcheck(solve, inputs, eps=1e-5, atol=1e-5, fast_mode=engine != "exact")


@given(st.integers(0, 10**6))
def test_a_batch_is_its_instances_one_by_one(seed):
    problem, samples = random_instance(seed)
    generator = np.random.default_rng(seed)
    batch = torch.tensor(samples * generator.uniform(0.5, 1.5, (4, *samples.shape)), requires_grad=True)
    radius = torch.tensor(problem.radius * np.array([0, 1, 2, 9]))
    budget = torch.tensor(np.abs(samples).sum(1).mean() * np.array([0.3, 0, 1.1, 90]))
    layer = td.AllocationLayer(problem, "exact")
    together = layer(batch, radius=radius, budget=budget)
    apart = torch.stack([layer(s, radius=r, budget=b) for s, r, b in zip(batch, radius, budget, strict=True)])
    torch.testing.assert_close(together, apart, rtol=1e-9, atol=1e-12 * np.abs(samples).max())
    gradients = [torch.autograd.grad(out.sum(), batch)[0][[0, 2, 3]] for out in (together, apart)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("seed", range(40))
def test_the_price_search_of_large_problems_agrees(seed, monkeypatch):
    problem, samples = random_instance(seed)
    listed = problem.solve(samples)
    monkeypatch.setattr(subproblem, "PROBE_ENTRIES", 0)
    monkeypatch.setattr(ranking, "BLOCK_ENTRIES", 0)
    searched = replace(problem).solve(samples)
    np.testing.assert_allclose(searched.allocation, listed.allocation, atol=1e-12 * np.abs(samples).max())
    assert searched.budget_price == pytest.approx(listed.budget_price)


@both
def test_a_deep_shortage_gives_every_region_the_same_share(engine):
    samples = np.random.default_rng(0).normal([1000, 100, 1], [20, 2, 0.02], (50, 3))
    solution = td.AllocationProblem(5, 1, budget=500).solve(samples, engine)
    np.testing.assert_allclose(solution.allocation / samples.mean(0), 500 / samples.mean(0).sum(), rtol=1e-7)
    assert solution.budget_price == pytest.approx(5)


@both
def test_a_whole_critical_rank_takes_the_lower_sample(engine):
    solution = td.AllocationProblem(3, 1).solve([[1.0], [2.0], [3.0], [4.0]], engine)
    assert solution.allocation == pytest.approx([3.0])


@both
def test_a_barely_binding_budget_buys_nothing_that_is_worth_zero(engine):
    # The second region's tie rule would take it past 3, where its cost is flat.
    samples = np.array([[1.0, 1], [2, 2], [3, 3], [4, 40]])
    assert td.AllocationProblem(3, 1, budget=5.9).solve(samples, engine).allocation == pytest.approx([2.9, 3])


@both
def test_a_flat_stretch_in_lambda_follows_the_tie_rule(engine):
    # Every x from 100 to 150 costs 75 in the worst case.
    solution = td.AllocationProblem(3, 1, radius=25, support=(0, 200)).solve([[100.0]], engine)
    assert (solution.allocation[0], solution.worst_case_cost) == pytest.approx((100, 75))


@both
def test_the_papers_radius_adds_a_constant_and_moves_nothing(engine):
    samples = np.random.default_rng(1).gamma(9, 10, (31, 3))
    plain, robust = (td.AllocationProblem([5, 7, 2], 1, radius=r).solve(samples, engine) for r in (0, 12))
    np.testing.assert_allclose(robust.allocation, plain.allocation)
    assert robust.worst_case_cost == pytest.approx(plain.worst_case_cost + 12 * 7)


@both
def test_samples_outside_the_support_are_moved_onto_it(engine):
    problem, samples = (
        td.AllocationProblem(1, 2, radius=0.2, support=(0, 3)),
        np.linspace(-4, 7, 22).reshape(-1, 2),
    )
    assert problem.solve(samples, engine).worst_case_cost == pytest.approx(literal_lp(problem, samples))


@both
@pytest.mark.parametrize("budget", [1000, 372, 300])
def test_the_trust_gradient_on_the_baseline(engine, budget):
    demand, noise = np.array([150.0, 120.0, 170.0]), np.random.default_rng(0).standard_normal((200, 3))
    mean, problem = PAPER_BIAS * demand, replace(wildfire_problem(), budget=budget)
    start = np.array([[0.58, 0.43, 0.72], [0.42, 0.57, 0.28]])
    if budget < 1000:
        demand = demand * [0.6, 1.0, 1.0]  # with every region short, the loss would not depend on the split

    def closed_form(trust):
        samples = (trust * mean).sum(0) + np.sqrt(((0.02 * trust * mean) ** 2).sum(0)) * noise
        x = np.sort(samples, 0)[166] if budget == 1000 else budget * samples.mean(0) / samples.mean(0).sum()
        return np.maximum(5000 * (demand - x), 1000 * (x - demand)).sum()

    steps = 1e-6 * np.eye(6).reshape(6, 2, 3)
    expected = np.reshape(
        [(closed_form(start + step) - closed_form(start - step)) / 2e-6 for step in steps], (2, 3)
    )
    trust = torch.tensor(start, requires_grad=True)
    problem.loss(
        td.AllocationLayer(problem, engine)(td.fuse_normal(trust, mean, 0.02 * mean, noise)), demand
    ).backward()
    np.testing.assert_allclose(trust.grad, expected, rtol=1e-6)


@both
def test_the_published_newsvendor(shared, engine):
    table = pd.read_csv(shared / "newsvendor-17-products.csv")
    samples = norm.ppf((np.arange(1000)[:, None] + 0.5) / 1000, table["mean"], table["std"])
    problem = td.AllocationProblem(table["under_cost"], table["over_cost"], 2500, table["usage"])
    np.testing.assert_allclose(
        problem.solve(samples, engine).allocation, table["published_allocation"], atol=1.0
    )


def test_the_first_unit_of_a_zero_budget_has_its_price():
    problem, samples = random_instance(7152, count=200)
    exact, general = (replace(problem, budget=0).solve(samples, e) for e in ("exact", "cvxpylayers"))
    assert general.budget_price == pytest.approx(exact.budget_price, rel=1e-4)


@both
def test_a_zero_budget_is_worth_nothing_where_no_region_wants_any(engine):
    problem, samples = random_instance(658)  # a support below zero, and lambda held by a kink at zero
    assert literal_lp(problem, samples, budget=1e5) == pytest.approx(literal_lp(problem, samples, budget=0))
    assert problem.solve(samples, engine).budget_price == pytest.approx(0, abs=1e-9)


def test_an_unfinished_solve_raises(monkeypatch):
    default = clarabel.DefaultSettings

    def hurried():
        settings = default()
        settings.max_iter = 4
        return settings

    monkeypatch.setattr(clarabel, "DefaultSettings", hurried)
    with pytest.raises(td.SolveError, match="MaxIterations"):
        wildfire_problem().solve(np.random.default_rng(0).gamma(9, 9, (200, 3)), "cvxpylayers")


def test_a_problem_too_large_for_cvxpylayers_is_refused():
    with pytest.raises(td.InputError, match=r"limit is 100,000.*'exact'"):
        wildfire_problem().solve(np.ones((200, 10_000)), "cvxpylayers")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"under_cost": -1}, "under_cost must not be negative"),
        ({"over_cost": [1, math.nan]}, "over_cost contains NaN"),
        ({"under_cost": [1, 2], "usage": [1, 2, 3]}, "disagree on the number of regions"),
        ({"under_cost": [[1, 2]]}, "one number per region"),
        ({"under_cost": "five"}, "must be a number"),
        ({"under_cost": 0, "over_cost": 0}, "both 0"),
        ({"usage": 0}, "usage must be positive"),
        ({"budget": -1}, "budget must not be negative"),
        ({"radius": math.inf}, "radius contains an infinite"),
        ({"radius": torch.ones((), requires_grad=True)}, "pass it to the layer"),
        ({"support": ([0, 5], 4)}, "support is empty in region 1"),
        ({"support": 3}, "pair"),
        ({"order": 3}, "order must be 1 or 2"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(td.InputError, match=message):
        td.AllocationProblem(**{"under_cost": 5, "over_cost": 1, **arguments})


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([[1, math.nan]], "NaN"),
        ([[1, math.inf]], "infinite"),
        ([1, 2], "shape"),
        (np.ones((0, 2)), "shape"),
        ([[1, 2, 3]], "3 columns"),
        (np.ones((2, 2, 2)), "shape"),
    ],
)
def test_bad_samples_are_refused(samples, message):
    with pytest.raises(td.InputError, match=message):
        td.AllocationProblem([5, 4], 1).solve(samples)


def test_a_problem_is_immutable():
    costs = np.array([5.0, 4.0])
    problem = td.AllocationProblem(costs, 1)
    costs[0] = 0
    assert problem.under_cost[0] == 5
    with pytest.raises(ValueError, match="read-only"):
        problem.under_cost[0] = 1


@pytest.mark.parametrize("seed", range(40))
def test_whole_units_match_a_search_of_every_allocation(seed):
    generator = np.random.default_rng(seed)
    samples, usage = generator.gamma(3, 2, (9, 3)), generator.uniform(0.5, 4, 3) if seed % 2 else 1.5
    usage = np.round(usage, 1 if seed % 4 == 1 else 9)
    problem = td.AllocationProblem(generator.uniform(1, 9, 3), 1, generator.uniform(0, 45), usage)
    rounded = (
        td.TrustLearner(problem, samples=9)
        .decide(td.Forecast.from_samples(samples.T[None]), whole_units=True)
        .allocation
    )
    grid = np.indices((26,) * 3).reshape(3, -1).T
    grid = grid[grid @ columns(problem, 3)[2] <= problem.budget]
    assert rounded.tolist() in grid.tolist()
    assert problem.loss(rounded, samples).mean() == pytest.approx(
        problem.loss(grid[:, None], samples).mean(1).min()
    )
