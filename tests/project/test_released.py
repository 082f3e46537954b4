"""Programs and states of both releases keep working. The fixtures were written by those releases."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
from planner import USE, demand, quarter, rounds

import trustdro as td
from trustdro.trust import Analytic, FiniteDifference

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "released.json").read_text())
SECOND = json.loads((FIXTURES / "second-release.json").read_text())
PROBLEM = td.AllocationProblem([5, 4, 3], 1, budget=380)


@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=["first", "second"])
def test_names_and_arguments(release):
    for name, now in released.signatures(release["signatures"]).items():
        before = release["signatures"][name]
        required = {parameter[0] for parameter in before if parameter[2] is None}  # these may gain a default
        now = [[*p[:2], None if p[0] in required else p[2]] for p in now]
        positional = [parameter for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional and all(parameter in now for parameter in before), name
        assert all(p in before or p[2] is not None or p[1].startswith("VAR") for p in now), name


def test_the_results_attributes():
    result = td.backtest(PROBLEM, td.simulate_wildfire(3), samples=10)
    decision = result.learner.decide(result.history.forecasts[0], "next")
    for item, names in (
        (
            result,
            "learner history allocations region_losses trust losses source_losses coverage gain benchmark",
        ),
        (result.gain, "value interval verdict"),
        (decision, "event sources regions uncovered allocation trust scale samples budget"),
        (result.learner.observe([1, 2, 3]), "event recorded loss revised"),
    ):
        assert [name for name in names.split() if not hasattr(item, name)] == []
    assert list(decision.table()) == ["region", "allocation", "low", "median", "high", "expected_shortage"]


@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=["first", "second"])
def test_flags(release):
    assert all(set(flags) <= set(released.flags()[command]) for command, flags in release["flags"].items())


def test_json_keys_with_stock(cli, example):
    for name, command in released.WEEK.items():
        assert set(SECOND["json"][name]) <= set(released.keys(cli(*command.split(), "--json")))


def test_json_keys(cli, example):
    commands = {
        "simulation": "train --events 3 --engine exact",
        "train": (
            "train --forecasts forecasts.csv --observed observed.csv --regions regions.csv --benchmark "
            "survey --out run"
        ),
        "allocate": "allocate --state run/state.json --forecasts next-forecasts.csv",
        "update": "update --state run/state.json --observed next-observed.csv",
    }
    for name, command in commands.items():
        assert set(RELEASED["json"][name]) <= set(released.keys(cli(*command.split(), "--json")))


def test_the_papers_rule_gives_the_same_numbers(cli):
    now = cli("train", "--rule", "paper", "--events", 8, "--engine", "exact", "--json")
    before, now = (pd.json_normalize(data).iloc[0] for data in (RELEASED["paper"], now))
    np.testing.assert_allclose(now[before.index].astype(float), before, rtol=1e-6, atol=1e-6)
    learner = td.TrustLearner(PROBLEM, rule="paper", delay=2, samples=20)
    np.testing.assert_allclose(
        released.steps(learner, range(12)), RELEASED["allocations"]["paper"], rtol=1e-7
    )


@pytest.mark.parametrize("rule", ["paper", "trust-only", "adaptive"])
def test_a_state_of_version_1_opens_whole_and_goes_on(rule, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"state-v1-{rule}.json", tmp_path))
    stored, learner = json.loads(path.read_text())["learner"], td.TrustLearner.load(path)
    learner.save(path)
    assert json.loads(path.read_text())["version"] == 4
    learner = td.TrustLearner.load(path)
    pd.testing.assert_frame_equal(learner.trust, pd.DataFrame(stored["trust"]).T, check_names=False)
    assert learner.waiting == {"1": ("2",)}
    assert all(learner.book.values("demand", item["event"]) == item["demand"] for item in stored["events"])
    # The others learn faster now, and the default has gained the spread.
    tolerance = 1e-7 if rule == "paper" else 0.1
    later, expected = released.steps(learner, range(7, 12)), RELEASED["allocations"][rule][7:]
    np.testing.assert_allclose(later, expected, rtol=tolerance)
    np.testing.assert_allclose(later[0], expected[0], rtol=0.02 if rule == "adaptive" else 1e-7)
    assert not learner.waiting


def test_the_weekly_cycle_goes_on_beside_the_old_outputs(cli, example):
    Path("run").mkdir()
    shutil.copy(FIXTURES / "state-v1.json", "run/state.json")
    Path("run/allocations.csv").write_text(
        "event,region,allocation,demand,loss\n2025-08-09,Coast,400.5,380.0,20.5\n"
    )
    Path("run/report.html").write_text("<title>trustdro report</title><body><h1>Old verdict</h1></body>")
    cli("update", "--state", "run/state.json", "--observed", "next-observed.csv")
    pd.read_csv("observed.csv").assign(demand=300).to_csv("revised.csv", index=False)
    cli("update", "--state", "run/state.json", "--observed", "revised.csv", "--revise")
    table = pd.read_csv("run/allocations.csv").set_index(["event", "region"])
    assert table.loc[("2025-08-09", "Coast"), "allocation"] == 400.5 and table.loc["2025-08-16"].notna().all(
        axis=None
    )
    assert "Since the backtest" in (page := Path("run/report.html").read_text()) and "Old verdict" in page


@pytest.mark.parametrize("estimator", [Analytic(), FiniteDifference()])
def test_an_estimator_takes_and_gives_a_plain_array_of_trust(estimator):
    allocation, gradient = estimator(
        lambda t: 3 * t.sum(0), trust=np.full((2, 1), 0.5), present=np.array([[True], [False]])
    )
    assert allocation.tolist() == [3]
    np.testing.assert_allclose(gradient(lambda x: (x**2).sum()), [[18], [0]])


@pytest.mark.parametrize("name", ["state-v2.json", "state-v2-points.json"])
def test_a_state_of_version_2_opens_whole(name, tmp_path):
    stored, path = json.loads((FIXTURES / name).read_text())["learner"], tmp_path / name
    td.TrustLearner.load(FIXTURES / name).save(path)
    now, learner = json.loads(path.read_text())["learner"], td.TrustLearner.load(path)
    assert all(now[key].items() >= stored[key].items() for key in ("problem", "settings"))
    np.testing.assert_allclose(learner.trust, pd.DataFrame(stored["trust"]).T, atol=1e-9)
    for item in stored["events"]:
        assert learner.book.values("demand", item["event"]) == item["demand"]
        assert learner.book.advice[item["event"]].allocation.tolist() == item["allocation"]
    assert list(learner.replay.open) == list(stored["open"])
    for event, decision in learner.replay.open.items():  # so each teaches by the decision that was made
        again = learner.model.run(decision.plan, learner.roster).allocation
        np.testing.assert_allclose(again, learner.book.advice[event].allocation, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:some rounds have no forecast")
def test_a_state_of_version_2_goes_on_near_its_release_and_learns():
    learner = td.TrustLearner.load(FIXTURES / "state-v2.json")
    before = learner.trust
    np.testing.assert_allclose(
        released.steps(learner, range(7, 12)), RELEASED["allocations"]["after state-v2"], rtol=0.1
    )
    assert not learner.waiting and (learner.trust - before).abs().max(axis=None) > 0.01


@pytest.mark.filterwarnings("ignore:some rounds have no forecast")
@pytest.mark.parametrize(
    ("version", "options"), [(3, {}), (4, {"rule": "adam", "initial_trust": [0.5, 0.3, 0.2]})]
)
def test_a_later_state_goes_on_as_if_it_had_never_been_stored(version, options):
    fresh, stored = (
        td.TrustLearner(PROBLEM, delay=1, samples=20, carry_over=0.5, **options),
        td.TrustLearner.load(FIXTURES / f"state-v{version}.json"),
    )
    expected = released.steps(fresh, range(12))[7:]
    np.testing.assert_allclose(released.steps(stored, range(7, 12)), expected, rtol=1e-5, atol=1e-5)


def test_a_quarter_with_stock_under_version_2_goes_on_as_one_under_this(planner):
    def next_week():
        planner.update(observed=demand([0, 1]).replace(100, 80))
        table, decision = (
            planner.table(),
            planner.allocate(forecasts=rounds([8], 2).drop(columns=["issued", "horizon"])),
        )
        figures = [decision[key][region] for key in ("on_hand", "on_the_way", "allocation") for region in USE]
        return table, figures, (decision["lead_time"], planner.update(observed=demand([7]))["waiting"])

    quarter(planner)
    table, figures, rest = next_week()
    shutil.rmtree("run")
    shutil.copytree(FIXTURES / "run-v2", "run")
    migrated = next_week()
    pd.testing.assert_frame_equal(migrated[0], table, atol=1e-9)
    assert migrated[1] == pytest.approx(figures) and migrated[2] == rest and planner.state()["version"] == 4
    assert figures == pytest.approx([40, 0, 100, 50, 60, 50])  # as version 2 itself went on


@pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
def test_a_state_of_version_1_can_begin_to_keep_stock():
    learner = td.TrustLearner.load(FIXTURES / "state-v1.json")
    learner.set_problem(learner.problem.with_carry_over(1))
    sent, names = learner.book.advice["2025-08-16"].allocation, learner.trust
    learner.observe(sent - 10, "2025-08-16")
    forecast = td.Forecast.from_points(np.full((3, 3), 100), names.index, names.columns)
    decision = learner.decide(forecast, "2025-08-23")
    assert decision.on_hand.tolist() == [0, 0, 0] and decision.on_the_way.tolist() == sent.tolist()
