"""Theorem 1 in general, order 2, and the worst-case distribution."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import code_blocks, random_instance, transport_distance
from scipy.optimize import minimize_scalar

import trustdro as td

FREE = (-math.inf, math.inf)


def documented(index):
    names = {}
    exec(code_blocks(Path(__file__).parents[2] / "docs" / "research.md")[index][1], names)
    return names["problem"], names["samples"].detach().numpy()


def on_a_grid(loss, x, constraints, samples, radius, points):
    """The worst case on ``points(sample)``, by HiGHS, with no use of Theorem 1's multipliers."""
    price, worst = cp.Variable(nonneg=True), cp.Variable(len(samples))
    for index, sample in enumerate(samples):
        grid = np.array(list(points(sample)))
        constraints = [*constraints, loss(x, grid) - price * np.abs(grid - sample).sum(1) <= worst[index]]
    return cp.Problem(cp.Minimize(price * radius + cp.mean(worst)), constraints).solve(
        "HIGHS", canon_backend="SCIPY"
    )


def shortage(x, grid):
    return grid - np.ones((len(grid), 1)) @ cp.reshape(x, (1, -1), order="C")


def tiered(x, grid):
    short = shortage(x, grid)
    return cp.sum(cp.neg(short) + 3 * cp.pos(short) + 6 * cp.pos(short - 20), axis=1)


def newsvendor(x, grid):
    return cp.pos(shortage(x, grid)) @ np.array([6, 4, 2, 5]) + cp.sum(cp.neg(shortage(x, grid)), axis=1)


def mean_cvar(x, grid):
    return -grid @ x[:3] + 0.5 * (x[3] + cp.pos(-grid @ x[:3] - x[3]) / 0.2)


@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")  # from CVXPY, in the oracle
@pytest.mark.parametrize(
    ("index", "loss", "box"), [(0, tiered, (0, 300)), (1, newsvendor, (0, 400)), (2, mean_cvar, (-1, 1))]
)
def test_the_documented_problems_match_an_independent_solve(index, loss, box):
    problem, samples = documented(index)
    solution = problem.solve(samples)
    x = cp.Variable(len(solution.allocation))
    feasible = problem.constraints(x) + ([] if problem.budget is None else [cp.sum(x) <= problem.budget])

    def corners(sample):  # on a box, each coordinate of a worst point stays or goes to an end
        return itertools.product(*((value, *box) for value in sample))

    for constraints in (feasible, [x == solution.allocation]):
        assert on_a_grid(loss, x, constraints, samples, problem.radius, corners) == pytest.approx(
            solution.worst_case_cost, rel=1e-6
        )
    assert max(np.max(constraint.violation()) for constraint in feasible) < 1e-7


def test_a_support_that_is_not_a_box():
    # With whole samples and this triangle, the worst points are whole too.
    triangle = ([[-1, 0], [0, -1], [1, 1]], [0, 0, 8])
    problem = td.DROProblem(
        1, lambda x: [td.Block([([4, 1], -2 * x[0]), ([-1, 2], x[0])], triangle)], radius=2.5
    )
    samples, x = np.array([[1.0, 6], [5, 1], [2, 2], [0, 4]]), cp.Variable()

    def loss(x, grid):
        return cp.maximum(grid @ [4, 1] - 2 * x, grid @ [-1, 2] + x)

    grid = [point for point in itertools.product(range(9), repeat=2) if sum(point) <= 8]
    expected = on_a_grid(loss, x, [], samples, 2.5, lambda _: grid)
    assert problem.solve(samples).worst_case_cost == pytest.approx(expected)
    assert problem.worst_case(samples).expected_cost == pytest.approx(expected)
    with pytest.raises(td.InputError, match="outside the support"):
        problem.solve([[5.0, 5.0]])


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize("radius", [0, 0.01, 3, 40])
def test_order_2_matches_its_closed_form(radius, unit, engine):
    under, over = np.array([5.0, 2, 1]), np.array([1.0, 3, 1.7])
    samples = unit * np.random.default_rng(0).normal(100, 10, (31, 3))
    root = np.sqrt(under @ over)
    quantile = np.sort(samples, 0)[np.ceil(31 * under / (under + over)).astype(int) - 1, range(3)]
    problem, slope = td.AllocationProblem(under, over, support=FREE, order=2), (under - over) / (2 * root)
    leaf = torch.tensor(radius * unit, dtype=torch.float64, requires_grad=True)
    solution = td.AllocationLayer(problem, engine).solve(samples, radius=leaf)
    np.testing.assert_allclose(solution.allocation.detach(), quantile + radius * unit * slope, rtol=1e-8)
    assert solution.worst_case_cost.item() == pytest.approx(
        problem.loss(quantile, samples).mean() + radius * unit * root
    )
    gradients = [
        torch.autograd.grad(out, leaf, retain_graph=True)[0]
        for out in (*solution.allocation, solution.worst_case_cost)
    ]
    np.testing.assert_allclose(gradients, [*slope, root], rtol=1e-5)


def test_order_2_with_a_bounded_support_matches_a_direct_search():
    samples, ends = np.random.default_rng(1).uniform(0, 10, 9), (0, 11)

    def cost(x, price):
        up, down = (np.clip(samples + slope / (2 * price), *ends) for slope in (5, -2))
        return (
            price * 9
            + np.maximum(
                5 * (up - x) - price * (up - samples) ** 2, 2 * (x - down) - price * (down - samples) ** 2
            ).mean()
        )

    def least(function, bounds):
        return minimize_scalar(function, bounds=bounds, method="bounded", options={"xatol": 1e-10}).fun

    expected = least(lambda x: least(lambda price: cost(x, price), (1e-3, 20)), ends)
    problem = td.AllocationProblem(5, 2, radius=3, support=ends, order=2)
    assert problem.solve(samples[:, None]).worst_case_cost == pytest.approx(expected, rel=1e-6)
    assert td.check_gradient(lambda s, r: td.DROLayer(problem)(s, radius=r), samples[:, None], 3.0)


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
def test_at_radius_zero_the_cost_has_its_slope_from_above(engine):
    radius = torch.zeros((), requires_grad=True)
    td.AllocationLayer(td.AllocationProblem([5, 2], 1), engine).solve(
        [[1.0, 2], [3, 5]], radius=radius
    ).worst_case_cost.backward()
    assert radius.grad.item() == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [cp.norm(x) <= 12],
        lambda x: [cp.sum_squares(x - 2) <= 60],
        lambda x: [cp.log_sum_exp(x / 3) <= 3],
        lambda x: [cp.sum(cp.log(x)) >= 8.2],
    ],
)
def test_curved_constraints(constraints):
    samples, x = np.random.default_rng(2).gamma(9, 1, (8, 3)), cp.Variable(3)
    problem = td.AllocationProblem([5, 3, 4], [1, 2, 1.5], constraints=constraints)
    loss = (
        cp.pos(shortage(x, samples)) @ problem.under_cost + cp.neg(shortage(x, samples)) @ problem.over_cost
    )
    expected = cp.Problem(cp.Minimize(cp.mean(loss)), [x >= 0, *constraints(x)]).solve("SCS", eps=1e-9)
    assert expected > 1.01 * replace(problem, constraints=None).solve(samples).worst_case_cost
    assert problem.solve(samples).worst_case_cost == pytest.approx(expected, rel=1e-6)
    assert td.check_gradient(td.DROLayer(problem), samples)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(25))
def test_the_worst_case_lies_in_the_ball_and_attains_the_cost(seed, order):
    problem, samples = random_instance(seed, count=7)
    problem = replace(problem, order=order, radius=problem.radius or 0.1 * np.abs(samples).max() or 1.0)
    solution, worst = problem.solve(samples), problem.worst_case(samples)
    assert worst.weights.min() > 0 and worst.weights.sum() == pytest.approx(1)
    assert (worst.atoms >= problem.support[0]).all() and (worst.atoms <= problem.support[1]).all()
    assert worst.weights @ problem.loss(solution.allocation, worst.atoms) == pytest.approx(
        solution.worst_case_cost, rel=1e-5
    )
    assert (
        transport_distance(worst.atoms / problem.radius, worst.weights, samples / problem.radius, order)
        <= 1 + 1e-5
    )


@pytest.mark.parametrize("seed", range(225, 245))
def test_random_general_problems_meet_their_primal(seed):
    generator = np.random.default_rng(seed)
    facets = generator.normal(size=(4, 3))
    support = facets, facets.clip(0).sum(1) + generator.uniform(0.1, 1, 4)
    pieces = [
        (generator.normal(size=(3, 2)), generator.normal(size=3), generator.normal(size=2)) for _ in range(3)
    ]
    problem = td.DROProblem(
        2,
        lambda x: [td.Block([(tilt @ x + slope, rent @ x) for tilt, slope, rent in pieces], support)],
        lambda x: [cp.norm(x) <= 1],
        radius=generator.choice([0.1, 3]),
        order=1 + seed % 2,
    )
    samples = generator.uniform(0, 1, (6, 3))
    worst = problem.worst_case(samples)
    assert worst.expected_cost == pytest.approx(problem.solve(samples).worst_case_cost, rel=1e-5, abs=1e-5)
    assert (worst.atoms @ facets.T <= support[1] + 1e-7 * np.abs(worst.atoms).max()).all()
    assert td.check_gradient(td.DROLayer(problem), samples, directions=1)


def test_a_supremum_that_is_not_attained():
    problem, samples = td.AllocationProblem(5, 1, radius=2), np.array([[1.0], [2.0]])
    assert problem.worst_case(samples, [1.5]).attained
    # Every sample is oversupplied, so moving one gains less than 5 a unit until it has gone very far.
    worst = problem.worst_case(samples, [10.0])
    assert not worst.attained
    assert worst.supremum == pytest.approx(8.5 + 2 * 5)
    assert worst.supremum * (1 - 1e-5) < worst.expected_cost < worst.supremum


def linear(x):
    return [td.Block([(1.0, x[0])])]


@pytest.mark.parametrize(
    ("blocks", "constraints", "message"),
    [
        (linear, lambda x: [x >= 2, x <= 1], "infeasible"),
        (linear, None, "unbounded"),
        (linear, lambda x: [x >= 0, cp.square(x[0]) >= 1], r"constraint 1 \(.*x\[0\].*\) is not convex"),
        (linear, lambda x: [x == cp.Variable(2, integer=True)], "integer"),
        (linear, lambda x: [x[5] >= 0], "decision x of length 2"),
        (linear, lambda x: [True], "must return CVXPY constraints"),
        (linear, lambda x: [cp.diag(x) >> 0], "semidefinite"),
        (lambda x: [td.Block([(1.0, cp.abs(x[0]))])], None, "intercept of piece 0 of block 0 must be affine"),
        (lambda x: [td.Block([(1.0, 0), ([1, 2], 0)])], None, "same length"),
        (lambda x: [td.Block([(1.0, 0)], ([[1], [-1]], [0, -1]))], None, "support of block 0 is empty"),
        (lambda x: [], None, "at least one Block"),
    ],
)
def test_faulty_models_are_explained(blocks, constraints, message):
    with pytest.raises(td.InputError, match=message):
        td.DROProblem(2, blocks, constraints, radius=0.1).solve([[1.0], [2.0]])


def test_floors_beyond_the_budget_are_infeasible():
    with pytest.raises(td.InputError, match="infeasible"):
        td.AllocationProblem(5, 1, budget=10, constraints=lambda x: [x >= 6]).solve([[1.0, 2.0]])


def test_the_learner_takes_a_general_problem(tmp_path):
    problem, _ = documented(0)
    learner, history = (
        td.TrustLearner(problem, samples=12),
        td.simulate_wildfire(40, bias=[[1, 1, 0.5], [0.5, 0.5, 1]]),
    )
    for forecast, demand in zip(history.forecasts, history.demand * 0.6, strict=True):
        learner.decide(td.Forecast.from_normal(*(0.6 * moment for moment in forecast.moments())))
        learner.observe(demand)
    assert learner.trust.to_numpy()[[0, 0, 1], [0, 1, 2]].min() > 0.75
    learner.save(tmp_path / "state.json")
    with pytest.raises(td.InputError, match=r"load\(path, problem\)"):
        td.TrustLearner.load(tmp_path / "state.json")
    assert td.TrustLearner.load(tmp_path / "state.json", problem).trust.equals(learner.trust)


def test_a_network_that_sees_the_wind_halves_the_loss():
    generator, problem = np.random.default_rng(0), td.AllocationProblem(5, 1)
    wind, demand = (
        torch.tensor(generator.uniform(-1, 1, (600, 1))),
        torch.tensor(generator.uniform(100, 200, (600, 1))),
    )
    bias = torch.stack([1 - 0.4 * (wind > 0), torch.full_like(wind, 1.2)], 1)  # the drone, then the satellite
    mean = demand[:, None] * (bias + torch.tensor(generator.normal(0, 0.02, bias.shape)))
    noise, layer = generator.standard_normal((30, 1)), td.AllocationLayer(problem)

    def loss(trust, rows):
        samples = td.fuse_normal(trust, mean[rows], 0.02 * mean[rows], noise)
        return problem.loss(layer(samples), demand[rows]).mean()

    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(
            torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2), torch.nn.Softmax(1)
        ).double()
    optimizer, train, test = torch.optim.Adam(network.parameters(), 0.05), slice(300), slice(300, None)
    for _ in range(150):
        optimizer.zero_grad()
        loss(network(wind[train])[..., None], train).backward()
        optimizer.step()
    blind = min(loss([[share], [1 - share]], test) for share in np.linspace(0, 1, 51))
    assert loss(network(wind[test])[..., None], test) < 0.5 * blind


def test_a_learned_radius_beats_radius_zero():
    generator, problem = np.random.default_rng(0), td.AllocationProblem(5, 1, order=2, support=FREE)
    samples, demand = generator.normal(100, 2, (13, 2)), generator.normal(100, 10, (2, 500, 2))
    layer, radius = td.AllocationLayer(problem), torch.zeros((), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([radius], 2.0)
    for _ in range(25):
        optimizer.zero_grad()
        problem.loss(layer(samples, radius=radius), demand[0]).mean().backward()
        optimizer.step()
    learned, zero = (problem.loss(layer(samples, radius=r), demand[1]).mean() for r in (radius, 0.0))
    assert learned < 0.85 * zero
