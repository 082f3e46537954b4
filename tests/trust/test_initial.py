"""The first trust."""

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.trust.rules import RULES

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")

PROBLEM = td.AllocationProblem(5, 1)
FORECAST = td.Forecast.from_points([[80, 10], [120, 20], [100, 40]], ["a", "b", "c"], ["north", "south"])
BY_REGION = [[0.5, 0.0], [0.3, 0.1], [0.2, 0.9]]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (BY_REGION, BY_REGION),
        ([0, 1, 0], [[0, 0], [1, 1], [0, 0]]),
        ({"b": 0.6}, [[0.2, 0.2], [0.6, 0.6], [0.2, 0.2]]),
        (pd.Series({"c": 0.5, "a": 0.5}), [[0.5, 0.5], [0, 0], [0.5, 0.5]]),
        ({"c": [0.2, 0.4], "a": 0.5}, [[0.5, 0.5], [0.3, 0.1], [0.2, 0.4]]),
        ({"c": pd.Series({"south": 0.4, "north": 0.2}), "a": 0.5}, [[0.5, 0.5], [0.3, 0.1], [0.2, 0.4]]),
        ({"c": {"south": 0.4, "north": 0.2}}, [[0.4, 0.3], [0.4, 0.3], [0.2, 0.4]]),
        (pd.DataFrame(BY_REGION, ["a", "b", "c"], ["north", "south"]).iloc[::-1, ::-1], BY_REGION),
    ],
)
def test_it_makes_the_first_decision_also_after_a_save(rule, given, expected, tmp_path):
    td.TrustLearner(PROBLEM, rule=rule, initial_trust=given).save(tmp_path / "state.json")
    learner = td.TrustLearner.load(tmp_path / "state.json")
    np.testing.assert_allclose(learner.decide(FORECAST).trust, expected, atol=1e-11)
    learner.save(tmp_path / "state.json")
    np.testing.assert_allclose(td.TrustLearner.load(tmp_path / "state.json").trust, expected, atol=1e-11)


@pytest.mark.parametrize("rule", ["fixed", "paper"])
def test_a_source_that_is_absent_at_first_gets_its_share_and_a_stranger_an_average_one(rule):
    learner = td.TrustLearner(PROBLEM, rule=rule, gradient="analytic", initial_trust=[0.1, 0.3, 0.6])
    assert learner.decide(td.Forecast.from_points([[90], [90], [np.nan]])).trust[:, 0] == pytest.approx(
        [0.25, 0.75]
    )
    learner.observe([90])
    trust = learner.decide(td.Forecast.from_points(np.ones((4, 2)))).trust
    np.testing.assert_allclose(trust.T, [[0.075, 0.225, 0.45, 0.25]] * 2)


def test_the_default_rule_leaves_a_bad_start_behind():
    history = td.simulate_wildfire(40)
    ours, usual = (td.backtest(PROBLEM, history, rule="trust-only", initial_trust=t) for t in ([0, 1], None))
    assert ours.trust[1, 0].max() < 0.2
    np.testing.assert_allclose(ours.final_trust, usual.final_trust, atol=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([2, 1, 1], "must sum to 1.*is 4"),
        ([1.5, -0.5, 0], "negative entry -0.5"),
        ([0.5, np.nan, 0.5], "NaN"),
        (0.5, r"shape \(H, K\) or \(H,\)"),
        ({}, "shape"),
        ([0.5, 0.5], "has 3 sources and 2 regions"),
        (np.full((3, 3), 1 / 3), r"has shape \(3, 3\)"),
        ({"a": 0.8, "b": 0.3}, "one sum is 1.1"),
        ({"a": 0.3, "b": 0.3, "c": 0.3}, "one sum is 0.9"),
        ({"A": 0.8}, "names 'A', but the first forecast has the sources 'a', 'b', 'c'"),
        ({"a": [0.1, 0.2, 0.3], "b": [0.1, 0.2]}, "do not fit"),
        ({"c": {"south": 0.4, "north": 0.2}, "a": [0.1, 0.5]}, "so it must for all"),
        (pd.DataFrame({"east": {"a": 1.0}}), "names 'east'"),
    ],
)
def test_a_slip_is_named(given, message):
    with pytest.raises(td.InputError, match=message):
        td.TrustLearner(PROBLEM, initial_trust=given).decide(FORECAST)
