"""What a learner shows, and that looking changes nothing."""

import json
import pickle
from dataclasses import asdict

import cvxpy as cp
import numpy as np
import pytest
from test_estimators import spsa
from test_rules import Momentum, update_18

import trustdro as td
from trustdro.trust import Decision
from trustdro.trust.rules import RULES

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")

PROBLEM = td.AllocationProblem(5, 1)
POINTS = td.Forecast.from_points([[80, 40], [120, 60]])


@pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
def test_the_gradient_is_that_of_the_outcomes_loss(engine):
    problem, history = td.AllocationProblem([5, 4, 3], 1, budget=400), td.simulate_wildfire(1, seed=1)
    start, direction = np.array([[0.7, 0.4, 0.9], [0.3, 0.6, 0.1]]), np.array([[1, -2, 3], [-1, 2, -3]])

    def outcome(step):
        learner = td.TrustLearner(problem, engine=engine, samples=9, initial_trust=start + step * direction)
        assert learner.decide(history.forecasts[0]).budget_price > 0
        return learner.observe(history.demand[0])

    slope = (outcome(1e-5).loss - outcome(-1e-5).loss) / 2e-5
    assert (outcome(0).gradient * direction).sum() == pytest.approx(slope, rel=1e-5) and abs(slope) > 1


def test_the_gradient_keeps_however_late_it_is_read_and_parts_add_up():
    learner = td.TrustLearner(PROBLEM, rule=lambda *given: update_18(*given))
    learner.decide(POINTS, 0)
    first, second, revised = (learner.observe(part, 0) for part in ([110, np.nan], [110, 45], [70, 45]))
    learner.set_problem(td.AllocationProblem(1, 9))
    for event in range(1, 9):
        learner.decide(POINTS, event), learner.observe([90, 55], event)
    assert first.gradient.round(6).tolist() == [[-400, 0], [-600, 0]] and revised.gradient is None
    assert json.loads(json.dumps(asdict(first)))["recorded"] == ["0"]
    assert pickle.loads(pickle.dumps(second)).gradient.round(6).tolist() == [[0, 40], [0, 60]]


def test_the_gradient_counts_stock_and_a_sell_out():
    learner = td.TrustLearner(PROBLEM, rule="fixed", carry_over=1)
    assert learner.decide(POINTS, stock=[30, 0]).allocation == pytest.approx([70, 50])
    assert learner.observe([90, 45], sold_out=[False, True]).gradient.round(6).tolist() == [[80, 0], [120, 0]]


def drawn_run(seed):
    """A problem, the learner's settings, and what sets the inputs of an event."""
    generator, price = np.random.default_rng(seed), cp.Parameter(nonneg=True, value=1.0)
    rules = [*RULES, update_18, Momentum()]
    options = {"rule": rules[seed % len(rules)], "delay": int(generator.integers(3)), "samples": 5}
    options["gradient"] = [spsa, "analytic", "analytic"][seed % 3]
    options["initial_trust"] = generator.dirichlet([1, 1, 1]) if seed % 2 else None
    if seed % 4 == 0:
        problem = td.AllocationProblem(5, 1, constraints=lambda x: [x.sum() <= 100 * price])
        return problem, options | {"corrections": []}, lambda _, value: setattr(price, "value", value)
    problem = td.AllocationProblem(5, 1, budget=210, carry_over=0.5 * (seed % 4 == 1))
    changed = lambda value: td.AllocationProblem(2 * value, 1, budget=210, carry_over=problem.carry_over)  # noqa: E731
    return problem, options, lambda learner, value: value > 2.2 and learner.set_problem(changed(value))


@pytest.mark.parametrize("seed", range(44))
def test_reading_saving_and_loading_at_any_point_change_no_decision(seed, tmp_path):
    def decisions(chance):
        problem, options, restate = drawn_run(seed)
        learner, found, results = td.TrustLearner(problem, **options), [], []
        facts, whims = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])

        def meddled(learner):
            if whims.random() < chance:
                assert learner.trust.ge(0).all(axis=None) and learner._repr_html_()
                for result in results[-3:]:
                    getattr(result, "solution" if isinstance(result, Decision) else "gradient")
            if whims.random() < chance:
                learner.save(tmp_path / "state.json")
                own = {name: options[name] for name in ("rule", "gradient") if callable(options[name])}
                return td.TrustLearner.load(
                    tmp_path / "state.json", None if problem.divisible else problem, **own
                )
            return learner

        for event in range(9):
            means = facts.uniform(60, 140, (3, 2))
            means[2] *= np.where(facts.random(2) < 0.3, np.nan, 1)
            restate(learner := meddled(learner), facts.uniform(1.5, 2.5))
            results.append((learner := meddled(learner)).decide(td.Forecast.from_normal(means, 8), event))
            found.append(results[-1].allocation)
            for which in (
                event,
                facts.integers(max(event - 2, 0), event + 1),
            ):  # then a straggler or a revision
                demand = facts.uniform(70, 130, 2) * np.where(facts.random(2) < 0.25, np.nan, 1)
                results.append((learner := meddled(learner)).observe(demand, which, revise=True))
        return np.array(found)

    np.testing.assert_allclose(decisions(0.4), decisions(0), rtol=1e-9, atol=1e-9)


def test_a_problem_prints_what_is_not_the_default():
    def floors(x):
        return [x >= 1]

    def pooled(x):
        return [td.Block([(1, -x[0]), (-1, x[0])])]

    stated = td.AllocationProblem([5, 4.5], 1, budget=300, support=(0, 200), constraints=floors)
    arguments = "under_cost=[5, 4.5], over_cost=1, budget=300, support=(0, 200), constraints=floors"
    assert repr(stated) == f"AllocationProblem({arguments})"
    assert repr(td.DROProblem(1, pooled, radius=0.5)) == "DROProblem(size=1, blocks=pooled, radius=0.5)"
    assert len(repr(td.AllocationProblem(np.arange(1, 6001), 1))) < 100


def test_a_learner_and_a_decision_show_their_tables_in_jupyter():
    learner = td.TrustLearner(PROBLEM, rule=update_18)
    assert "step_size=0.001" in repr(td.TrustLearner(PROBLEM, rule="paper"))
    assert "update_18" in repr(learner) and "0 events" in learner._repr_html_()
    decision = learner.decide(td.Forecast.from_points([[80], [120]], ["<b>", "survey"], ["north"]), "<i>")
    learner.observe([110])
    assert "AllocationProblem(under_cost=5, over_cost=1)" in repr(learner) and "2 sources" in repr(learner)
    assert "<td>0.45</td>" in learner._repr_html_() and "<td>100.0</td>" in decision._repr_html_()
    assert not any(tag in item._repr_html_() for item in (learner, decision) for tag in ("<b>", "<i>"))
    general = td.DROProblem(2, lambda x: [td.Block([(1, -x[0]), (-1, x[0])])], lambda x: [x[1] == 7])
    assert (
        "<td>7.0</td>"
        in td.TrustLearner(general, samples=3).decide(td.Forecast.from_points([[80]]))._repr_html_()
    )
