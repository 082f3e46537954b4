"""``problem.to_cvxpy`` for each kind of problem, and the lambda of a solution."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from oracles import literal_lp, random_instance

import trustdro as td

SAMPLES = np.random.default_rng(0).gamma(25, [4, 2, 3], (6, 3))


def allocation(**options):
    return td.AllocationProblem([5, 8, 3], 1, **{"budget": 220, "radius": 2} | options)


def portfolio(block=None, level=1.0, **options):
    def blocks(x):
        return [td.Block([(-level * x[:3], 10 * x[3]), (-51 * x[:3], -40 * x[3])], **block or {})]

    return td.DROProblem(4, blocks, lambda x: [x[:3] >= 0, x[:3].sum() == 1], **{"radius": 2} | options)


def roster(price=3.0, **options):
    def second_stage(hired, demand):
        overtime = cp.Variable(3, nonneg=True)
        return cp.Problem(cp.Minimize(hired.sum() + price * overtime.sum()), [hired + overtime >= demand])

    return td.DROProblem(3, td.Recourse(second_stage, 3), **options)


POLYTOPE = np.vstack([-np.eye(3), np.ones(3)]), [0, 0, 0, 320]
KINDS = {
    "plain": allocation,
    "no budget": lambda: allocation(budget=None),
    "radius 0": lambda: allocation(radius=0),
    "support": lambda: allocation(radius=200, support=(10, 160)),
    "no support": lambda: allocation(support=(-np.inf, np.inf)),
    "bounds and usage": lambda: allocation(usage=[1, 2, 0.5], min_shipment=55, max_shipment=[80, np.inf, 70]),
    "constraints": lambda: allocation(constraints=lambda x: [cp.norm(x) <= cp.Parameter(value=120.0)]),
    "order 2": lambda: allocation(order=2),
    "order 2, no budget": lambda: allocation(order=2, budget=None),
    "order 2, support": lambda: allocation(order=2, radius=60, support=(10, 160)),
    "order 2, radius 0": lambda: allocation(order=2, radius=0),
    "cvar": lambda: allocation(cvar=0.4),
    "cvar, order 2": lambda: allocation(cvar=0.4, order=2),
    "transfers": lambda: allocation(transfer_cost=0.5),
    "transfers, cvar, radius 0": lambda: allocation(transfer_cost=0.5, cvar=0.5, radius=0),
    "blocks": portfolio,
    "blocks, parameter": lambda: portfolio(level=cp.Parameter(value=2.0)),
    "blocks, polytope": lambda: portfolio({"support": POLYTOPE, "norm": 2}, radius=30),
    "blocks, metric, order 2": lambda: portfolio({"metric": np.eye(3) + 0.2, "norm": np.inf}, order=2),
    "blocks, cvar": lambda: portfolio(cvar=0.5),
    "recourse": roster,
    "recourse, radius": lambda: roster(radius=2),
    "recourse, parameter": lambda: roster(cp.Parameter(nonneg=True, value=4.0), radius=2, cvar=0.5),
}


def opened(problem, samples=SAMPLES):
    program = problem.to_cvxpy(samples=len(samples), regions=samples.shape[1])
    program.samples.value = samples
    return program


def cost_of(program):
    return program.problem.solve("HIGHS" if program.problem.is_lp() else "CLARABEL")


@pytest.mark.parametrize("kind", KINDS)
def test_the_open_program_has_our_cost(kind):
    problem = KINDS[kind]()
    program, solution = opened(problem), problem.solve(SAMPLES)
    assert program.problem.is_dpp() and program.samples.shape == SAMPLES.shape
    assert cost_of(program) == pytest.approx(solution.worst_case_cost, rel=5e-7)
    if problem.radius:
        assert program.lambda_.value == pytest.approx(solution.lambda_, rel=1e-2, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_lambda_is_the_slope_of_the_cost_in_the_radius(kind):
    problem = KINDS[kind]()
    if problem.order == 2 and not problem.radius:
        assert {problem.solve(SAMPLES, e).lambda_ for e in ("exact", "cvxpylayers")} == {np.inf}
        return
    here, there = (problem.solve(SAMPLES, radius=problem.radius + step) for step in (0, 1e-3))
    run = (problem.radius + 1e-3) ** problem.order - problem.radius**problem.order
    slope = (there.worst_case_cost - here.worst_case_cost) / run
    assert here.lambda_ == pytest.approx(slope, rel=2e-3, abs=1e-6)
    assert problem.solve(SAMPLES, "cvxpylayers").lambda_ == pytest.approx(here.lambda_, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_literal_program(seed):
    problem, samples = random_instance(seed, awkward=False)
    samples = samples.clip(*problem.support)
    assert cost_of(opened(problem, samples)) == pytest.approx(literal_lp(problem, samples), rel=1e-6)


@pytest.mark.parametrize("problem", [allocation(support=(0, 300)), allocation(order=2), portfolio()])
def test_a_large_program_too(problem):
    samples = np.random.default_rng(1).gamma(25, [4, 2, 3], (400, 3))
    expected = problem.solve(samples).worst_case_cost
    assert problem.solve(samples, "cvxpylayers").worst_case_cost == pytest.approx(expected, rel=1e-7)
    assert cost_of(opened(problem, samples)) == pytest.approx(expected, rel=1e-6)


def test_it_prints_with_the_papers_names():
    program = opened(allocation())
    assert set(program.problem.param_dict) == {"xi", "epsilon"}
    assert set(program.problem.var_dict) == {"x", "lambda", "s", "gamma"}
    assert sorted({c.label for c in program.problem.constraints}) == ["(7b)", "(7c)", "(7d)", "(7e)"]
    assert "var" not in str(program) and len(str(program)) < 800


def test_the_radius_and_your_own_parameters_can_change():
    price = cp.Parameter(nonneg=True, value=3.0)
    problem = roster(price, radius=2)
    program = opened(problem)
    cost_of(program)
    price.value, program.radius.value = 7.0, 5
    assert cost_of(program) == pytest.approx(problem.solve(SAMPLES, radius=5).worst_case_cost)


def test_a_value_that_the_program_would_not_honour_is_refused():
    with pytest.raises(ValueError, match="bounds"):
        opened(allocation(transfer_cost=0.5, radius=0)).radius.value = 2
    with pytest.raises(ValueError, match="bounds"):
        opened(allocation(), -SAMPLES)


def test_a_term_can_be_added():
    """A price of 1 for each unit sent is that much less under cost and more over cost, plus a constant."""
    program = opened(allocation(radius=0))
    priced = program.problem + cp.Problem(cp.Minimize(program.decision.sum()))
    same = replace(allocation(radius=0), under_cost=[4, 7, 2], over_cost=2)
    assert priced.solve("HIGHS") == pytest.approx(same.solve(SAMPLES).worst_case_cost + SAMPLES.mean(0).sum())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["plain", "order 2, no budget", "recourse, parameter"])
def test_layers_take_it(kind):
    problem = KINDS[kind]()
    samples = torch.tensor(SAMPLES[:5], requires_grad=True)
    program, expected = opened(problem, SAMPLES[:5]), td.DROLayer(problem)(samples)
    parameters = program.problem.parameters()
    values = [samples if p is program.samples else torch.tensor(np.float64(p.value)) for p in parameters]
    stock = CvxpyLayer(
        program.problem, parameters, [program.decision], solver_args={"solve_method": "Clarabel"}
    )
    torch.testing.assert_close(stock(*values)[0], expected, rtol=1e-3, atol=0)
    (found,) = td.ConvexLayer(program.problem, parameters, [program.decision])(*values)
    torch.testing.assert_close(*(torch.autograd.grad(x[0], samples) for x in (found, expected)))


@pytest.mark.parametrize(
    ("problem", "arguments", "words"),
    [
        (td.AllocationProblem(5, 1), {"samples": 3}, "give regions=K"),
        (allocation(), {"samples": 3, "regions": 2}, "the problem has 3"),
        (allocation(), {"samples": 0}, "samples"),
        (allocation(), {"samples": SAMPLES}, "samples"),
        (roster(radius=1, order=2), {"samples": 3}, "no exact program at order 2"),
    ],
)
def test_bad_arguments(problem, arguments, words):
    with pytest.raises(td.InputError, match=words):
        problem.to_cvxpy(**arguments)
