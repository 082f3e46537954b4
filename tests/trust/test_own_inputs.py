"""A decision is scored and learned with the inputs that it was made with."""

import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import trustdro as td
from trustdro.trust.replay import PATIENCE

FORECAST = td.Forecast.from_normal([[80], [120]], std=0)
AFTER_ONE_STEP = [0.45, 0.55]  # of (18), 10 short at a price of 5: 0.5 + 0.4 and 0.5 + 0.6, over their sum


def in_the_loss():
    price = cp.Parameter(nonneg=True, value=5.0)
    return price, td.DROProblem(1, lambda x: [td.Block([(price, -price * x[0]), (-1, x[0])])])


def in_the_support():
    cap = cp.Parameter(value=500.0)
    return cap, td.DROProblem(1, lambda x: [td.Block([(5, -5 * x[0]), (-1, x[0])], support=([[1]], [cap]))])


def in_a_constraint():
    cap = cp.Parameter(value=500.0)
    return cap, td.AllocationProblem(5, 1, constraints=lambda x: [x <= cap])


def in_a_second_stage():
    price = cp.Parameter(nonneg=True, value=5.0)

    def stage(x, demand):
        short, spare = cp.Variable(1, nonneg=True), cp.Variable(1, nonneg=True)
        return cp.Problem(cp.Minimize(price * short[0] + spare[0]), [x + short - spare == demand])

    return price, td.DROProblem(1, td.Recourse(stage, 1))


@pytest.mark.parametrize("stated", [in_the_loss, in_the_support, in_a_constraint, in_a_second_stage])
@pytest.mark.parametrize("gradient", ["analytic", "finite-difference"])
@pytest.mark.parametrize("saved", [False, True])
def test_a_parameter_that_changes_afterwards_changes_nothing(stated, gradient, saved, tmp_path):
    parameter, problem = stated()
    learner = td.TrustLearner(problem, rule="paper", gradient=gradient, samples=3)
    decision = learner.decide(FORECAST)
    if saved:
        learner.save(tmp_path / "state.json")
        parameter, problem = stated()  # as another process would state it
        learner = td.TrustLearner.load(tmp_path / "state.json", problem)
    parameter.value = 0.1
    assert learner.observe([110]).loss == pytest.approx(50)
    np.testing.assert_allclose(copy.deepcopy(learner).trust["0"], AFTER_ONE_STEP, atol=1e-6)
    np.testing.assert_allclose(learner.decide(FORECAST).trust[:, 0], AFTER_ONE_STEP, atol=1e-6)
    assert decision.solution.allocation == pytest.approx([100]) and parameter.value == 0.1


def test_a_very_late_outcome_has_the_price_of_its_own_event():
    price, problem = in_the_loss()
    learner = td.TrustLearner(problem, rule="paper", gradient="analytic", samples=1)
    learner.decide(FORECAST, 0)
    price.value = 2.0
    for event in range(1, PATIENCE + 8):
        learner.decide(FORECAST, event), learner.observe([90], event)
    learner.decide(FORECAST, "last")
    assert learner.observe([90]).event == "last"  # the first has been given up, and no longer teaches
    assert learner.observe([110], 0).loss == pytest.approx(50)


def test_the_value_of_an_earlier_problems_parameter_never_lands_on_another():
    surplus = cp.Parameter(nonneg=True, value=1.0)
    learner = td.TrustLearner(in_the_loss()[1], rule="fixed", samples=1)
    learner.decide(FORECAST, 0)
    learner.set_problem(td.DROProblem(1, lambda x: [td.Block([(5, -5 * x[0]), (-surplus, surplus * x[0])])]))
    for event in range(1, PATIENCE + 8):
        learner.decide(FORECAST, event), learner.observe([90], event)
    assert learner.observe([90], 0).loss == pytest.approx(10)


def test_named_parameters_keep_their_values_in_whatever_order_they_are_stated_again(tmp_path):
    def stated(order):
        cap, floor = cp.Parameter(name="cap", value=500.0), cp.Parameter(name="floor", value=1.0)
        return td.AllocationProblem(5, 1, constraints=lambda x: [x <= cap, x >= floor][::order])

    learner = td.TrustLearner(stated(1), rule="paper", samples=3)
    learner.decide(FORECAST), learner.observe([110]), learner.save(tmp_path / "state.json")
    np.testing.assert_allclose(
        td.TrustLearner.load(tmp_path / "state.json", stated(-1)).trust["0"], AFTER_ONE_STEP, atol=1e-6
    )


def test_another_problem_on_loading_leaves_earlier_decisions_their_own(tmp_path):
    learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="paper")
    learner.decide(FORECAST), learner.observe([110]), learner.save(tmp_path / "state.json")
    learner = td.TrustLearner.load(tmp_path / "state.json", td.AllocationProblem(50, 1))
    np.testing.assert_allclose(learner.trust["0"], AFTER_ONE_STEP)


@pytest.mark.parametrize(
    "changes", [{"under_cost": 0.1}, {"max_shipment": 50}, {"under_cost": 2, "cvar": 0.5}], ids=str
)
@pytest.mark.parametrize("observed_first", [False, True])
@pytest.mark.parametrize("saved", [False, True])
def test_a_new_problem_leaves_an_earlier_decision_its_own(changes, observed_first, saved, tmp_path):
    learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="paper", delay=1, samples=3)
    learner.decide(FORECAST, 1)
    if observed_first:
        learner.observe([110], 1)
    learner.set_problem(td.AllocationProblem(3, 3))
    learner.set_problem(replace(learner.problem, **changes))
    if saved:
        learner.save(tmp_path / "state.json")
        learner = td.TrustLearner.load(tmp_path / "state.json")
    learner.decide(FORECAST, 2), learner.observe([110], 1)
    np.testing.assert_allclose(learner.trust["0"], AFTER_ONE_STEP)


def test_an_earlier_general_problem_serves_until_a_save_says_that_it_cannot(tmp_path):
    learner, (price, other) = td.TrustLearner(in_the_loss()[1], rule="paper", samples=3), in_the_loss()
    learner.decide(FORECAST)
    price.value = 1.0
    learner.set_problem(other)
    with pytest.warns(td.DataWarning, match="earlier problem that holds functions"):
        learner.save(tmp_path / "state.json")
    loaded = td.TrustLearner.load(tmp_path / "state.json", other)
    assert loaded.observe([110]).loss == pytest.approx(10)  # at the new problem's own price
    np.testing.assert_allclose(loaded.trust["0"], np.array([0.58, 0.62]) / 1.2, atol=1e-6)
    assert learner.observe([110]).loss == pytest.approx(50)
    np.testing.assert_allclose(learner.trust["0"], AFTER_ONE_STEP, atol=1e-6)
