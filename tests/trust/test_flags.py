"""A decision far from what it rests on says so, wherever it is shown."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from _fields import simulated

import trustdro as td

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
PROBLEM = td.AllocationProblem(5, 1)


def flags(points, past=(90, 110, 100), problem=PROBLEM, **options):
    """Of an uncorrected decision on these points, after right forecasts of the ``past`` demand."""
    learner = td.TrustLearner(problem, rule="trust-only", **options)
    for demand in past:
        learner.decide(td.Forecast.from_points([[demand]] * len(points), regions=["ash"]))
        learner.observe([demand])
    return learner.decide(td.Forecast.from_points(np.c_[points], regions=["ash"])).flags


@pytest.mark.parametrize(
    ("points", "past", "reason"),
    [
        (
            [1e8],
            (90, 110),
            "'0' alone: it calls for over 3 times what any other source or outcome says (at most 110)",
        ),
        ([100, 1e4], (), "rests on '1' alone"),
        ([1e4, 1e4], (90, 110), "rests on '0', '1' alone"),
        ([100, 1e4, 1e4], (90, 110), "rests on '1', '2' alone"),
        ([2000, 2000, 2000.001], (2, 3), "rests on '0', '1', '2' alone"),  # copies of one model
        ([1e4], (0.1, 0.1, 0.1), "rests on '0' alone"),
        ([0], (90, 110), "under 1/3 of what any other source or outcome says (at least 90)"),
    ],
)
def test_wild_sources_are_named(points, past, reason):
    assert reason in flags(points, past)["ash"]


@pytest.mark.parametrize(
    ("points", "past"),
    [
        ([329], (90, 110)),
        ([1e4], ()),  # nothing speaks against it
        ([1e4, 1.1e4, 0.9e4], (90, 110)),  # a launch that three sources foresee
        ([100, 100, 1e8], (90, 110)),  # the fence holds it
        ([1000], (900, 0, 0, 0)),
        ([0, 0], (0, 1e-12)),
    ],
)
def test_ordinary_decisions_are_not_flagged(points, past):
    assert flags(points, past) == {}


def test_a_tight_budget_is_no_reason_but_a_support_far_off_is():
    assert flags([100], problem=td.AllocationProblem(5, 1, budget=1)) == {}
    assert flags([100], problem=td.AllocationProblem(5, 1, support=(400, np.inf))) == {
        "ash": "it calls for over 3 times what any source or recent outcome says (at most 110)"
    }


def test_a_budget_hides_no_wild_forecast_and_nor_does_a_wilder_region():
    assert "ash" in flags([100, 1e5], problem=td.AllocationProblem(5, 1, budget=120))
    learner = td.TrustLearner(PROBLEM)
    learner.decide(td.Forecast.from_points([[100, 100], [90, 110]]))
    learner.observe([100, 100])
    assert list(learner.decide(td.Forecast.from_points([[100, 100], [1e9, 1e5]])).flags) == ["0", "1"]


def test_two_mistyped_outcomes_do_not_outvote_the_sources():
    learner, forecast = td.TrustLearner(PROBLEM), td.Forecast.from_points([[90], [100], [110]])
    for demand in [95, 105] * 5 + [1e4, 100, 1e4]:
        learner.decide(forecast)
        learner.observe([demand])
    assert "rests on the outcome of 13 and 11 alone" in learner.decide(forecast).flags["0"]


def test_slow_sellers_raise_no_alarm():
    demand = np.random.default_rng(0).poisson(0.15, (40, 10))
    history = td.History([td.Forecast.from_points([[0.14] * 10, [0.16] * 10])] * 40, demand)
    assert len(td.backtest(PROBLEM, history).flags) <= 8


def test_an_outcome_that_is_not_known_yet_bears_nothing_out():
    assert flags([1000], (100, 100, 1000)) == {} and "ash" in flags([1000], (100, 100, 1000), delay=1)


def test_a_backtest_lists_its_flags_and_warns_once():
    assert td.backtest(PROBLEM, simulated("points", 0, events=30, sources=2, regions=4)).flags.empty
    with pytest.warns(td.DataWarning, match="1 of 120 decisions are flagged") as caught:
        result = td.backtest(PROBLEM, simulated("one wild forecast", 0, events=30, sources=2, regions=4))
    assert len(caught) == 1
    assert result.flags.iloc[0, :3].tolist() == ["11", "0", result.allocations[10, 0]]


def test_the_table_the_json_and_the_report_have_the_reason(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        (event, region, 1e6 if (event, region) == (3, "ash") else 100)
        for event in range(1, 6)
        for region in ("ash", "elm")
    ]
    table = pd.DataFrame(rows, columns=["event", "region", "value"]).assign(source="model")
    table.to_csv("f.csv", index=False)
    table[["event", "region"]].assign(demand=100).to_csv("o.csv", index=False)
    table.tail(2).assign(event=6, value=[100, 5000]).to_csv("next.csv", index=False)
    files, costs = ("--forecasts", "f.csv", "--observed", "o.csv"), ("--under-cost", 5, "--over-cost", 1)
    trained = cli("train", *files, *costs, "--out", "run", "--json")
    assert [(flag["event"], flag["region"]) for flag in trained["flags"]] == [("3", "ash")]
    assert "Flagged decisions" in Path("run/report.html").read_text()

    allocate = ["allocate", "--state", "run/state.json", "--forecasts", "next.csv"]
    reasons, shown = cli(*allocate, "--json")["flags"], cli(*allocate)
    assert list(reasons) == ["elm"] and "check the decision for 'elm'" in shown.stderr
    assert "elm (!)" in shown.stdout and f"(!) elm: {reasons['elm']}." in shown.stdout
    written = pd.read_csv(io.StringIO(cli(*allocate, "--csv").stdout), keep_default_na=False)
    assert written.iloc[:, -1].tolist() == ["", reasons["elm"]]
    assert "(!) elm: it rests on" in Path("run/report.html").read_text()
