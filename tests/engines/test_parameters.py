"""CVXPY parameters in blocks and constraints, and the duals of constraints."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch

import trustdro as td

SAMPLES = np.array([[12.0, 31], [19, 44], [27, 8], [33, 21], [16, 17]])


def newsvendors(under, over, cap, tilt, order):
    """The second region's demand and the first's together stay under a line."""

    def blocks(x):
        shortage = [([under[0], 0], -under[0] * x[0]), ([-over, 0.3], over * x[0] - 0.3 * x[1])]
        support = [[-1, 0], [0, -1], [0, 1], [1, tilt]], [0, 0, cap, 120]
        return [td.Block([*shortage, ([0, under[1]], -under[1] * x[1] + 2 * over)], support)]

    return td.DROProblem(2, blocks, lambda x: [x >= 0, x.sum() <= 50], radius=4, order=order)


@pytest.mark.parametrize("order", [1, 2])
def test_parameters_in_a_block_are_its_numbers(order):
    parameters = cp.Parameter(2, nonneg=True), cp.Parameter(), cp.Parameter(), cp.Parameter()
    problem, values = (
        newsvendors(*parameters, order),
        ([5.0, 3.1], 1.3, 40.0, 0.7),
    )  # one sample is above the cap
    plain, given = newsvendors(*values, order), dict(zip(parameters, values, strict=True))
    found, expected = problem.solve(SAMPLES, parameters=given), plain.solve(SAMPLES)
    np.testing.assert_allclose(found.allocation, expected.allocation, rtol=1e-6)
    assert found.worst_case_cost == pytest.approx(expected.worst_case_cost)
    assert problem.worst_case(SAMPLES, parameters=given).supremum == pytest.approx(expected.worst_case_cost)
    np.testing.assert_allclose(problem.loss([9, 30], SAMPLES, parameters=given), plain.loss([9, 30], SAMPLES))

    def solved(*values):
        given = dict(zip(parameters, values, strict=True))
        found = td.DROLayer(problem).solve(SAMPLES, parameters=given)
        return torch.stack(
            [found.worst_case_cost, problem.loss(found.allocation, [30.0, 9], parameters=given)]
        )

    assert td.check_gradient(solved, *values, directions=2)


def test_a_parameter_times_the_decision_in_a_slope_and_a_batch_of_them():
    exposure = cp.Parameter((2, 2))

    def portfolio(exposure):
        return td.DROProblem(
            2,
            lambda x: [td.Block([(-exposure @ x, 0), (exposure @ x, -40)])],
            lambda x: [x >= 0, x.sum() == 1],
            radius=1,
        )

    values = np.random.default_rng(0).uniform(0.2, 1, (3, 2, 2))
    found = td.DROLayer(portfolio(exposure)).solve(SAMPLES, parameters={exposure: values})
    losses = portfolio(exposure).loss(found.allocation, SAMPLES[0], parameters={exposure: values})
    for row, value in enumerate(values):
        assert found.worst_case_cost[row].item() == pytest.approx(
            portfolio(value).solve(SAMPLES).worst_case_cost
        )
        assert losses[row].item() == pytest.approx(
            portfolio(value).loss(found.allocation[row], SAMPLES[0]).item()
        )


def test_a_parameter_has_the_value_that_it_holds_now():
    level = cp.Parameter(value=3.0)
    problem = td.DROProblem(1, lambda x: [td.Block([(level, x[0])])], lambda x: [x >= level])
    for level.value in (3.0, 7.0):
        found = problem.solve([[10.0]])
        assert (found.allocation[0], found.worst_case_cost) == pytest.approx((level.value, 11 * level.value))
        assert problem.loss([1], [2]) == 2 * level.value + 1
    twin = pickle.loads(pickle.dumps(problem))
    assert twin.solve([[10.0]], parameters={level: 2}).worst_case_cost == pytest.approx(22)


@pytest.mark.parametrize(
    ("block", "value", "message"),
    [
        (lambda x, p: td.Block([(p * p, x[0])]), 1, "affine in its parameters"),
        (lambda x, p: td.Block([(1.0, x[0] / p)]), 1, "affine in its parameters"),
        (lambda x, p: td.Block([(1.0, x[0])], ([[1]], [p + x[0]])), 1, "no variable"),
        (lambda x, p: td.Block([(1.0, x[0])], ([[1], [-1]], [p, -5])), 4, "support is empty"),
        (lambda x, p: td.Block([(p, x[0])]), -1, "declared sign"),
        (lambda x, p: td.Block([(p, x[0])]), None, "has no value"),
    ],
)
def test_refusals(block, value, message):
    parameter = cp.Parameter(nonneg=True)
    with pytest.raises(td.InputError, match=message):
        problem = td.DROProblem(1, lambda x: [block(x, parameter)], lambda x: [x >= 0])
        problem.solve([[6.0]], parameters={parameter: value})


def test_duals_are_those_of_plain_cvxpy():
    def rules(x):
        grid = cp.reshape(x[:4], (2, 2), order="C")
        return [
            grid >= np.array([[0, 41], [0, 0]]),
            x[2] - x[3] == 7.5,
            cp.SOC(cp.Constant(900), x),
            cp.sum_squares(x[4:]) <= 700,
            x[0] <= 11.3,
        ]

    samples, x = np.random.default_rng(0).gamma(9, 3, (7, 6)), cp.Variable(6)
    short, stated = samples - np.ones((7, 1)) @ x[None], rules(x)
    plain = cp.Problem(cp.Minimize(cp.sum(5 * cp.pos(short) + cp.neg(short)) / 7), [x >= 0, *stated])
    plain.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    problem = td.AllocationProblem(5, 1, constraints=rules)
    duals, batch = problem.solve(samples).duals, td.DROLayer(problem).solve(np.stack([samples] * 3)).duals
    assert duals[2] is None and batch[0].shape == (3, 2, 2)
    for index in (0, 1, 3, 4):
        assert np.abs(duals[index]).max() > 0.01
        np.testing.assert_allclose(duals[index], np.squeeze(stated[index].dual_value), rtol=1e-4, atol=1e-7)
        np.testing.assert_allclose(batch[index][1], duals[index])
    assert td.AllocationProblem(5, 1).solve(samples).duals == ()


@pytest.mark.parametrize("radius", [0, 3])
def test_a_matrix_parameter_that_happens_to_be_a_box_moves_samples_onto_it(radius):
    def total_stock(facets):
        pieces = lambda x: [([3, 3], -3 * x[0]), ([-1, -1], x[0])]  # noqa: E731
        return td.DROProblem(1, lambda x: [td.Block(pieces(x), (facets, [25, 25]))], radius=radius)

    found, expected = (
        total_stock(c).solve(SAMPLES) for c in (cp.Parameter((2, 2), value=np.eye(2)), np.eye(2))
    )
    assert (*found.allocation, found.worst_case_cost) == pytest.approx(
        (*expected.allocation, expected.worst_case_cost)
    )


def test_a_constraint_on_no_region_has_an_empty_dual():
    found = td.AllocationProblem(5, 1, constraints=lambda x: [x[:0] <= 3, x.sum() <= 15]).solve(SAMPLES)
    assert found.duals[0].shape == (0,) and found.duals[1] == pytest.approx(5)


def test_a_parameter_needs_no_value_where_it_plays_no_part():
    floor, cap, price = cp.Parameter(2), cp.Parameter(), cp.Parameter(nonneg=True)
    problem = td.AllocationProblem(5, 1, radius=2, constraints=lambda x: [x >= floor])
    assert problem.worst_case([[10.0, 20]], [10, 10]).supremum == pytest.approx(5 * (10 + 2))
    general = td.DROProblem(1, lambda x: [td.Block([(price, x[0])], ([[1]], [cap]))])
    assert general.loss([1], [4], parameters={price: 2}) == 9
    with pytest.raises(td.InputError, match="must not be negative"):
        general.loss([1], [4], parameters={price: -2})


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_the_copy_of_a_model_follows_its_own_parameter(duplicate):
    level = cp.Parameter(value=3.0)
    layer = td.DROLayer(td.DROProblem(1, lambda x: [td.Block([(level, x[0])])], lambda x: [x >= level]))
    layer([[1.0]])
    its_layer, its_level = duplicate((layer, level))
    its_level.value = 8.0
    assert its_layer.solve([[1.0]]).worst_case_cost.item() == pytest.approx(16)
    assert layer([[1.0]]).item() == pytest.approx(3)
    assert [its_layer([[1.0]], parameters={key: 5}).item() for key in (level, its_level)] == pytest.approx(
        [5, 5]
    )


@pytest.mark.slow
def test_a_problem_keeps_its_parameter_apart_in_another_process(tmp_path):
    start = "import pickle, sys, cvxpy as cp, trustdro as td; file = open(sys.argv[1], sys.argv[2]); "
    floored = (
        "f = cp.Parameter(2, value=[6, 0]); p = td.AllocationProblem(5, 1, constraints=lambda x: [x >= f])"
    )
    check = "assert abs(pickle.load(file).solve([[3, 4]]).allocation - [6, 4]).max() < 1e-6"
    for mode, code in (("wb", floored + "; pickle.dump(p, file); file.close()"), ("rb", check)):
        subprocess.run([sys.executable, "-c", start + code, tmp_path / "problem", mode], check=True)


def test_a_problem_that_was_pickled_as_bytes_loads():
    problem = object.__new__(td.AllocationProblem)
    problem.__setstate__(pickle.dumps({"under_cost": 5, "over_cost": 1, "budget": 3, "constraints": None}))
    assert problem.solve([[10.0]]).worst_case_cost == 35
