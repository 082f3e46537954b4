"""A metric is a change of units."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import columns, random_instance

import trustdro as td

orders = pytest.mark.parametrize("order", [1, 2])
MATRIX = np.array([[2.0, 0.7], [-0.4, 0.5]])
SAMPLES = np.random.default_rng(0).uniform(-0.6, 0.6, (5, 2))


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
@orders
@pytest.mark.parametrize("seed", range(12))
def test_regions_in_other_units(seed, order, engine):
    problem, samples = random_instance(seed, awkward=False, count=6)
    problem, metric = (
        replace(problem, order=order),
        np.random.default_rng(seed).uniform(0.2, 5, samples.shape[1]),
    )
    under, over, usage, lower, upper = columns(problem, len(metric))
    converted = replace(
        problem,
        under_cost=under / metric,
        over_cost=over / metric,
        usage=usage / metric,
        support=(lower * metric, upper * metric),
    ).solve(samples * metric)
    found = problem.solve(samples, engine, metric=metric)
    size = np.abs(samples).max()
    np.testing.assert_allclose(found.allocation, converted.allocation / metric, rtol=1e-6, atol=1e-7 * size)
    assert found.worst_case_cost == pytest.approx(converted.worst_case_cost, rel=1e-6)


def two_assets(order, norm, metric=None, inverse=None):
    """With ``inverse``, the problem in the coordinates that the metric leads to."""
    back = np.eye(2) if inverse is None else inverse

    def blocks(x):
        box = np.vstack([-np.eye(2), np.eye(2)]) @ back, np.ones(4)
        return [td.Block([(-back.T @ x, 0.1), (-4 * back.T @ x, -0.4)], box, norm, metric)]

    return td.DROProblem(2, blocks, lambda x: [x >= 0, x.sum() == 1], 0.3, order)


@orders
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_a_block_in_other_coordinates(norm, order):
    scale = np.array([0.5, 3.0])
    whole, problem = MATRIX * scale, two_assets(order, norm, MATRIX)
    converted = two_assets(order, norm, inverse=np.linalg.inv(whole)).solve(SAMPLES @ whole.T)
    found = problem.solve(SAMPLES, metric=scale)
    np.testing.assert_allclose(found.allocation, converted.allocation, atol=1e-6)
    assert found.worst_case_cost == pytest.approx(converted.worst_case_cost, rel=1e-6)
    assert problem.worst_case(SAMPLES, metric=scale).expected_cost == pytest.approx(
        found.worst_case_cost, rel=1e-4
    )


@orders
def test_a_matrix_can_be_learned(order):
    matrix = cp.Parameter((2, 2))
    layer = td.DROLayer(two_assets(order, 2, matrix))

    def solved(value, scale):
        found = layer.solve(SAMPLES, metric=scale, parameters={matrix: value})
        return torch.cat([found.allocation, found.worst_case_cost[None]])

    expected = two_assets(order, 2, MATRIX).solve(SAMPLES).worst_case_cost
    assert solved(MATRIX, 1.0)[-1].item() == pytest.approx(expected)
    assert td.check_gradient(solved, MATRIX, [0.9, 1.2], directions=2)
    with pytest.raises(td.InputError, match="invertible"):
        solved(np.ones((2, 2)), 1.0)


def test_refusals():
    with pytest.raises(td.InputError, match="metric must be positive"):
        td.AllocationProblem(5, 1).solve(SAMPLES, metric=[1, 0])
    with pytest.raises(td.InputError, match=r"Block\(..., metric="):
        td.DROLayer(two_assets(1, 1))(SAMPLES, metric=np.eye(2))
    for matrix, message in ((np.ones((2, 2)), "invertible"), (np.eye(3), r"shape \(2, 2\)")):
        with pytest.raises(td.InputError, match=message):
            two_assets(1, 1, matrix)
