"""The solver as a layer for any DPP problem, against closed forms."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from _closed_forms import KNOWN, jacobian
from torch.testing import assert_close

import trustdro as td
from trustdro.solver.point import Point


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def layer_of(objective, constraints, variables):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return td.ConvexLayer(problem, parameters=problem.parameters(), variables=variables)


def projection(size=3):
    x, point = cp.Variable(size), cp.Parameter(size)
    return layer_of(cp.sum_squares(x - point), [x >= 0], [x])


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("scale", [0.01, 1, 30])
@pytest.mark.parametrize("seed", range(2))
def test_values_and_gradients_are_those_of_the_closed_form(name, scale, seed):
    known = KNOWN[name]()
    layer, values = td.ConvexLayer(known.problem, known.parameters, [known.x]), known.draw(seed, scale)
    assert_close(layer(*values)[0], known.solution(*values), rtol=1e-7, atol=1e-7)
    found, expected = jacobian(lambda *given: layer(*given)[0], values), jacobian(known.solution, values)
    assert_close(found, expected, rtol=1e-7, atol=1e-7)


def test_a_logistic_loss_with_vast_margins():
    """The weight solves ``sum(z * sigmoid(-z * w)) = w``, in which the large z have no say."""
    weight, margins = cp.Variable(), cp.Parameter(3)
    layer = layer_of(cp.sum(cp.logistic(-margins * weight)) + cp.square(weight) / 2, [], [weight])
    given = leaf([1.0, 150, 400])
    (found,) = layer(given)
    assert found.item() == pytest.approx((given @ torch.sigmoid(-given * found)).item(), abs=1e-9)


def test_batches_broadcast_and_keep_the_dtype():
    x, cost, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    layer = td.ConvexLayer(cp.Problem(cp.Minimize(cost @ x), [cp.norm(x) <= radius]), [cost, radius], [x])
    radii = torch.tensor([[5.0], [10.0]], requires_grad=True)
    (found,) = layer(torch.tensor([[3.0, 4], [0, -1], [1, 0]]), radii)
    assert_close(found, radii[..., None] * torch.tensor([[-0.6, -0.8], [0, 1], [-1, 0]]))
    assert_close(torch.autograd.grad(found.sum(), radii)[0], torch.full((2, 1), -1.4))
    assert layer(torch.zeros(0, 2), 1)[0].shape == (0, 2)
    assert layer([3, 4], 5)[0].dtype == torch.float64


def test_among_ties_the_variables_asked_for_are_shortest():
    x, y, total = cp.Variable(2), cp.Variable(), cp.Parameter()
    constraints = [x[0] + 2 * x[1] + y >= total, y >= 0]
    given = leaf(10.0)
    (found,) = layer_of(y, constraints, [x])(given)
    assert found.tolist() == pytest.approx([2, 4])
    assert torch.autograd.grad(found[1], given)[0].item() == pytest.approx(0.4)
    both = layer_of(x[0] + 2 * x[1] + y, constraints, [x, y])(12)
    assert (*both[0].tolist(), both[1].item()) == pytest.approx((2, 4, 2))


def test_a_dual_has_its_value_and_gradient():
    """The nearest point of the unit ball has the multiplier ``2 * (norm - 1)``."""
    x, point = cp.Variable(2), cp.Parameter(2)
    inside, given = cp.norm(x) <= 1, leaf([3.0, 4])
    (dual,) = layer_of(cp.sum_squares(x - point), [inside], inside.dual_variables)(given)
    assert dual.item() == pytest.approx(8)
    assert torch.autograd.grad(dual, given)[0].tolist() == pytest.approx([1.2, 1.6])


def test_matrices_keep_their_layout():
    x, target = cp.Variable((2, 3), nonneg=True), cp.Parameter((2, 3))
    given = leaf([[1.0, -2, 3], [4, 5, -6]])
    assert_close(layer_of(cp.sum_squares(x - target), [], [x])(given)[0], given.relu())
    x, target = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2), symmetric=True)
    given = leaf([[1.0, 2], [2, 3]])
    (found,) = layer_of(cp.sum_squares(x - 2 * target), [], [x])(given)
    assert_close(found, 2 * given)
    assert_close(torch.autograd.grad(found[0, 1], given)[0], leaf([[0.0, 1], [1, 0]]))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_copy_works(duplicate):
    layer = projection()
    layer([1.0, 2, 3])
    assert duplicate(layer)([1.0, -2, 3])[0].tolist() == pytest.approx([1, 0, 3], abs=1e-9)


def test_a_second_derivative_is_refused_and_never_zero():
    layer, given = projection(), leaf([1.0, 2, 3])
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda point: layer(point)[0].square().sum(), given)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.jvp(lambda point: layer(point)[0], given, given)


@pytest.mark.parametrize("mask", [1e3, 1e4, 1e5, 1e7])
def test_a_vast_entry_under_a_square_gives_no_wrong_answer(mask):
    x, scores, given = cp.Variable(3), cp.Parameter(3), leaf([0.9, 0.5, -mask])
    try:
        (found,) = layer_of(cp.sum_squares(x - scores), [x >= 0, x.sum() == 1], [x])(given)
    except td.SolveError:
        assert mask > 1e5
    else:
        assert found.tolist() == pytest.approx([0.7, 0.3, 0], abs=1e-5)
        assert torch.autograd.grad(found[0], given)[0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-3)


@pytest.mark.parametrize("gap", [1e-6, 4e-7, 2.2e-7, 1.5e-7])
def test_a_near_tie_is_no_tie(gap):
    x, cost = cp.Variable(3), cp.Parameter(3)
    (found,) = layer_of(cost @ x, [x >= 0, x.sum() == 1], [x])([1, 1 + gap, 2])
    assert found.tolist() == pytest.approx([1, 0, 0], abs=1e-6)


def test_an_entry_that_hardly_moves_the_cost_is_no_tie():
    x, point = cp.Variable(50), cp.Parameter(50)
    given = leaf([2e-4, *np.random.default_rng(0).normal(size=49)])
    (found,) = layer_of(cp.sum(cp.square(x - point)), [x >= 0], [x])(given)
    assert (found[0].item(), torch.autograd.grad(found[0], given)[0][0].item()) == pytest.approx(
        (2e-4, 1), rel=1e-4
    )


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_a_vast_variable_does_not_drown_a_tie(size):
    x, y, total = cp.Variable(2), cp.Variable(), cp.Parameter()
    layer = layer_of(x.sum() + y / size, [x.sum() >= total, x >= 0, x <= [0.9, 5], y >= size], [x, y])
    assert layer(1.0)[0].tolist() == pytest.approx([0.5, 0.5], abs=1e-6)


def test_a_vast_variable_takes_part_in_a_tie():
    x, y, total = cp.Variable(), cp.Variable(2), cp.Parameter()
    constraints = [x + y[0] >= total, x <= 2 * total, x >= total / 2, y >= 0, y.sum() == 1]
    assert layer_of(x + y[0], constraints, [x, y])(1e7)[1].tolist() == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_entries_far_outside_a_box_have_no_gradient(seed):
    x, point = cp.Variable(10), cp.Parameter(10)
    given = leaf([*1e3 * np.random.default_rng(seed).normal(size=7), 0.1, 0.2, 0.3])
    layer_of(cp.sum_squares(x - point), [x >= -1, x <= 1], [x])(given)[0].sum().backward()
    assert_close(given.grad, (given.abs() < 1).double(), atol=5e-7, rtol=0)


def test_a_solution_that_cannot_be_polished_has_a_value_but_no_gradient(monkeypatch):
    monkeypatch.setattr(Point, "distance", lambda _: 1e-3)
    (found,) = projection()(leaf([1.0, -2, 3]))
    assert found.tolist() == pytest.approx([1, 0, 3], abs=1e-6)
    with pytest.raises(td.SolveError, match="accurate derivative"):
        found.sum().backward()


def test_a_quadratic_form_about_a_parameter():
    x, target = cp.Variable(2), cp.Parameter(2)
    layer = layer_of(cp.quad_form(x - target, np.diag([1.0, 3])), [x.sum() == 0], [x])
    assert layer([4.0, 0])[0].tolist() == pytest.approx([1, -1])


def test_equalities_at_odds_in_single_precision_point_to_the_dtype():
    x, first, second = cp.Variable(), cp.Parameter(), cp.Parameter()
    with pytest.raises(td.InputError, match="float64"):
        layer_of(x, [x == first, x == second], [x])(torch.tensor(1.0), torch.tensor(1.00001))


def test_a_failure_names_its_element():
    x, floor = cp.Variable(), cp.Parameter()
    with pytest.raises(td.InputError, match=r"batch element 1: .*infeasible"):
        layer_of(x, [x >= floor, x <= 1], [x])([0, 2])
    with pytest.raises(td.InputError, match=r"batch element 0: .*unbounded"):
        layer_of(floor * x, [x >= 0], [x])([-1, 2])


@pytest.mark.parametrize(
    ("values", "words"),
    [((), "1 parameters, but got 0"), (([1, 2],), r"does not end in \(3,\)"), (([1, np.nan, 2],), "NaN")],
)
def test_a_bad_call_is_refused(values, words):
    with pytest.raises(td.InputError, match=words):
        projection()(*values)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (lambda x: cp.FiniteSet(x[0], [1, 2]), "FiniteSet"),
        (lambda x: x == cp.Variable(2, integer=True), "integer variable"),
        (lambda x: cp.diag(x) >> 0, "uses PSD"),
        (lambda x: cp.lambda_max(cp.diag(x)) <= 1, "uses lambda_max"),
        (lambda x: cp.sum_squares(x) >= 1, "not convex"),
        (lambda x: cp.Parameter() * cp.Parameter() * x >= 1, "DPP"),
        (lambda x: cp.Parameter((2, 2), diag=True) @ x >= 1, "diag parameter"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(constraint, words):
    x = cp.Variable(2)
    with pytest.raises(td.InputError, match=f"constraint 0 .*{words}"):
        layer_of(cp.Parameter(2) @ x, [constraint(x)], [x])


def test_the_lists_must_be_the_problems_own():
    x, cost = cp.Variable(2), cp.Parameter(2, name="cost")
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0])
    with pytest.raises(td.InputError, match=r"parameters must list.*cost"):
        td.ConvexLayer(problem, [], [x])
    with pytest.raises(td.InputError, match="variables must list"):
        td.ConvexLayer(problem, [cost], [cp.Variable()])
    with pytest.raises(td.InputError, match="gives no dual"):
        layer_of(cost @ x, [cone := cp.SOC(np.ones(2), cp.vstack([x, x]))], cone.dual_variables[:1])
    with pytest.raises(td.InputError, match="unbounded"):
        layer_of(cost @ x, [], [x])


@pytest.mark.parametrize(
    ("attribute", "good", "bad"),
    [
        ({"nonneg": True}, np.eye(2), -np.eye(2)),
        ({"bounds": [0, 2]}, np.eye(2), 3 * np.eye(2)),
        ({"symmetric": True}, np.eye(2), np.tri(2)),
        ({"PSD": True}, np.eye(2), 1 - np.eye(2)),
        ({"integer": True}, 2 * np.eye(2), np.eye(2) / 2),
        ({"boolean": True}, np.eye(2), 2 * np.eye(2)),
    ],
)
def test_a_value_must_have_its_parameters_attribute(attribute, good, bad):
    x = cp.Variable((2, 2))
    layer = layer_of(x.sum(), [x >= cp.Parameter((2, 2), **attribute)], [x])
    np.testing.assert_allclose(layer(good)[0], good, atol=1e-9)
    with pytest.raises(td.InputError, match="does not have its declared"):
        layer(bad)
