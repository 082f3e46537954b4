"""`solve`, `loss` and `worst_case` take what the layer takes."""

import inspect
import math

import numpy as np
import pytest
import torch
from _grid import grid_instance

import trustdro as td


def test_all_have_the_same_keywords():
    layer, problem = td.DROLayer, td.AllocationProblem
    keywords = [
        [name for name, p in inspect.signature(method).parameters.items() if p.kind is p.KEYWORD_ONLY]
        for method in (layer.forward, layer.solve, problem.solve, problem.loss, problem.worst_case)
    ]
    assert all(names == keywords[0] for names in keywords) and {"smoothing", "metric"} < set(keywords[0])
    assert all(name in layer.forward.__doc__ for name in keywords[0])
    with pytest.raises(TypeError, match="smothing"):
        problem(5, 1).loss([1], [1], smothing=1)
    with pytest.raises(td.InputError, match="only a layer takes batches"):
        problem(5, 1).solve([[1.0]], radius=[1, 2])


@pytest.mark.parametrize("seed", range(80))
def test_the_worst_case_of_a_call_has_its_cost(seed):
    problem, inputs = grid_instance(seed)
    samples, inputs["bounds"] = inputs.pop("samples"), (inputs.pop("low", None), inputs.pop("high", None))
    found = problem.solve(samples, **inputs, on_failure="nan")
    np.testing.assert_array_equal(found.allocation, td.DROLayer(problem)(samples, **inputs, on_failure="nan"))
    if math.isnan(found.worst_case_cost):
        return
    worst = problem.worst_case(samples, **inputs)
    assert worst.weights.min() > 0 and worst.weights.sum() == pytest.approx(1)
    assert worst.supremum == pytest.approx(found.worst_case_cost, abs=1e-9)
    assert worst.expected_cost == pytest.approx(
        worst.weights @ problem.loss(found.allocation, worst.atoms, **inputs)
    )
    assert worst.expected_cost == pytest.approx(
        worst.supremum, rel=1e-5, abs=0.5 * ("smoothing" in inputs) + 1e-9
    )


def test_a_general_problem_with_weights_is_one_with_repeated_samples():
    problem = td.DROProblem(
        1, lambda x: [td.Block([(3.0, -3 * x[0]), (-1.0, x[0])], ([[1]], [9]))], radius=2, order=2
    )
    weighted = problem.worst_case([[1.0], [5], [7]], [4], weights=[3, 0, 1])
    assert weighted.expected_cost == pytest.approx(
        problem.worst_case([[1.0], [1], [1], [7]], [4]).supremum, rel=1e-5
    )


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(("over", "radius"), [(0.2, 0.03), (0.0, 1e-4), (1e-3, 5.0)])
def test_a_supremum_that_takes_a_long_way_round(general, over, radius):
    """Demand is 150 short of the allocation, so only a sliver that goes very far gains anything."""
    problem = td.AllocationProblem(8, over, radius=radius)
    if general:
        problem = td.DROProblem(
            1, lambda x: [td.Block([(8.0, -8 * x[0]), (-over, over * x[0])])], radius=radius
        )
    worst = problem.worst_case([[50.0]], [200.0])
    assert not worst.attained and worst.supremum == pytest.approx(150 * over + 8 * radius)
    assert worst.expected_cost == pytest.approx(worst.supremum, rel=1e-5)


def test_the_loss_has_gradients_in_a_batch_of_costs():
    under = torch.tensor([[2.0, 3], [4, 5]], requires_grad=True)
    loss = td.AllocationProblem(9, 1).loss([10, 10], [13, 4], under_cost=under, over_cost=2, radius=7)
    loss.sum().backward()
    assert loss.tolist() == [18, 24] and under.grad.tolist() == [[3, 0], [3, 0]]


def test_a_failed_element_has_the_loss_nan_and_spoils_no_other():
    problem, samples = td.AllocationProblem(4, 1), torch.full((3, 1, 2), 7.0, requires_grad=True)
    inputs = {"under_cost": torch.tensor([[2.0], [-1], [3]], requires_grad=True), "on_failure": "nan"}
    loss = problem.loss(td.AllocationLayer(problem)(samples, **inputs), [9.0, 7], **inputs)
    assert loss.nan_to_num(-1).tolist() == [4, -1, 6]
    loss.nanmean().backward()
    assert samples.grad[:, 0, 0].tolist() == [-1, 0, -1.5] and inputs["under_cost"].grad.ravel().tolist() == [
        1,
        0,
        1,
    ]
    with pytest.raises(td.InputError, match="allocation contains NaN"):
        problem.loss([1, math.nan], [1, 1])


def test_a_cost_in_single_precision_does_not_round_the_amounts():
    assert td.AllocationProblem(5, 1).loss([1e8 + 1], [1e8 + 4], under_cost=torch.tensor(2.0)).item() == 6


def test_a_worst_case_that_moves_along_a_wall():
    pieces = lambda x: [([2.0, 2], -2 * x[0]), ([-1.0, -1], x[0])]  # noqa: E731
    problem = td.DROProblem(1, lambda x: [td.Block(pieces(x), ([[1, 0]], [5]))], radius=0.5)
    samples = [[1.0, 2], [2, 4], [5, 9], [5, 8]]
    assert problem.worst_case(samples).expected_cost == pytest.approx(problem.solve(samples).worst_case_cost)
