"""Stamps and horizons: one reading of time in train, allocate and update."""

import json

import numpy as np
import pandas as pd
import pytest
from planner import KEEP, demand, rounds, week

import trustdro as td
from trustdro.data import Issue, Report, Round, timeline

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
TWO = pd.concat([rounds(range(10), 2), rounds(range(10), 2).assign(source="high", value=130)])


def releases(stamp, wild=None):
    """Each holds all weeks so far. From the sixth on, they triple the values of the week ``wild``."""
    parts = [demand(range(n + 1)).assign(as_of=stamp(n)) for n in range(11)]
    for part in parts[5:] if wild is not None else ():
        part.loc[part["event"] == week(wild), "demand"] *= 3
    return pd.concat(parts)


@pytest.mark.parametrize("wild", [5, 4])
@pytest.mark.parametrize("stamp", [week, lambda n: week(n - 5 / 7)], ids=["its last day", "its first"])
@pytest.mark.parametrize(
    "round_date", [week, lambda n: week(n + 2 / 7)], ids=["on the day", "within the week"]
)
def test_a_release_stamped_with_its_week_is_known_once_that_has_ended(wild, stamp, round_date):
    forecasts = TWO.assign(issued=TWO["issued"].map({week(n): round_date(n) for n in range(10)}))
    calm, surprised = (
        td.backtest(td.AllocationProblem(5, 1), td.read_history(forecasts, observed, horizon=1), samples=10)
        for observed in (releases(stamp), releases(stamp, wild))
    )
    np.testing.assert_array_equal(calm.allocations[:6], surprised.allocations[:6])
    assert not np.allclose(calm.allocations[6], surprised.allocations[6])


def test_update_reads_such_stamps_as_train_does(planner):
    flags, observed = ("--rule", "adaptive", "--force"), releases(week, 4)
    planner.train(1, *flags, forecasts=TWO, observed=observed)
    whole = planner.table()
    planner.train(
        1, *flags, forecasts=TWO[TWO["issued"] < week(3)], observed=observed[observed["as_of"] < week(3)]
    )
    for number in range(3, 10):
        planner.update(observed=observed)
        planner.send(forecasts=TWO[TWO["issued"] == week(number)])
    pd.testing.assert_frame_equal(planner.table(), whole)


@pytest.mark.parametrize("named", [True, False])
def test_a_hubs_round_is_the_column_that_it_names_or_else_its_files_date(tmp_path, named):
    for folder in ("hub-config", "model-output/t-m"):
        (tmp_path / folder).mkdir(parents=True)
    tasks = {"rounds": [{"round_id_from_variable": named, "round_id": "nowcast_date", "model_tasks": []}]}
    (tmp_path / "hub-config/tasks.json").write_text(json.dumps(tasks))
    for n in range(10):  # a named column goes before the file's name, and before a column that we know
        row = {
            "target_date": [week(n + 3)],
            "location": "ash",
            "output_type": "mean",
            "output_type_id": "",
            "value": 9,
        }
        row |= {"nowcast_date": week(n), "forecast_date": week(n + 3)} if named else {}
        pd.DataFrame(row).to_csv(tmp_path / f"model-output/t-m/{week(n)}-t-m.csv", index=False)
    history = td.read_history(tmp_path, demand(range(14)))
    assert [issue.date for issue in history.issues] == list(map(week, range(10))) and history.delay == 3


def test_the_state_remembers_the_replay(planner):
    first, second = (demand(range(10)).eval(f"demand = demand * {k}") for k in (0.5, 1))
    observed = pd.concat([first.assign(as_of=week(9.5)), second.assign(as_of=week(30))])
    planner.train(1, "--replay", "newest", forecasts=TWO, observed=observed[observed["event"] < week(9)])
    planner.update(observed=observed)
    before = planner.state()
    assert (
        "nothing has changed" in planner.run("update", observed=observed).stdout and planner.state() == before
    )
    stepwise = planner.allocate("--dry-run", forecasts=rounds([10], 2))
    planner.train(1, "--force", forecasts=TWO, observed=second)
    assert planner.allocate("--dry-run", forecasts=rounds([10], 2)) == stepwise


def test_versions_that_training_could_not_use_count_once_update_has_them(planner):
    first, final = demand(range(4)).replace(100, 60), demand(range(4))
    observed = pd.concat([first.assign(as_of=week(3.5)), final.assign(as_of=week(9))])
    planner.train(0, forecasts=rounds(range(4), 1), observed=observed)
    assert "nothing has changed" not in planner.run("update", observed=observed).stdout
    assert planner.send(forecasts=rounds([4], 1))[0] == 0  # 4 x 40 seem to be left


def test_a_first_week_from_monday_is_not_known_before_its_end():
    assert not seen_before("2031-01-06", "2031-01-09", Issue("2031-01-10"), ["2031-01-06", "2031-01-13"])


def test_each_region_has_its_own_newest_version():
    learner = td.TrustLearner(td.AllocationProblem(5, 1))
    learner.decide(td.Forecast.from_points([[1.0, 1.0]], regions=["a", "b"]), week(0))
    learner.observe({"a": 5}, week(0), as_of=week(3))
    assert learner.observe({"a": 4, "b": 7}, week(0), as_of=week(1)).recorded == ("b",)
    learner.observe({"b": 7}, week(0), as_of=week(4))
    assert not learner.observe({"b": 9}, week(0), as_of=week(2)).revised
    assert learner.allocation_table()["demand"].tolist() == [5, 7]


def nixtla(cutoffs, steps=3):
    rows = (
        {"ds": week(n + h), "cutoff": week(n), "M": 100 + h} for n in cutoffs for h in range(1, steps + 1)
    )
    return pd.DataFrame(rows).assign(unique_id="ash")


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize(("horizon", "steps", "cutoff"), [(3, 3, 12), (3, 6, 12), (2, 4, 14), (1, 3, 12)])
def test_the_trained_horizon_picks_the_event_with_or_without_a_cutoff(planner, share, horizon, steps, cutoff):
    flags = (*KEEP, "--carry-over", share, "--horizon", horizon, "--json")
    printed = planner.run("train", *flags, forecasts=nixtla(range(10)), observed=demand(range(13))[::2])
    count = {"stock": {"region": ["ash"], "stock": [150]}} if share else {}
    new = nixtla([cutoff], steps)
    dated, undated = (
        planner.allocate("--dry-run", forecasts=f, **count) for f in (new, new.drop(columns="cutoff"))
    )
    assert dated == undated and dated["event"] == week(cutoff + horizon)
    assert printed["lead_time"] == dated.get("lead_time") == (horizon - 1 if share else None)


@pytest.mark.parametrize("dropped", [["horizon"], ["issued"], ["horizon", "issued"]])
def test_a_hubs_horizons_start_at_zero_in_a_file_that_lacks_them(planner, dropped):
    planner.train(2)
    count, new = {"region": ["ash", "elm"], "stock": [250, 0], "on_order": 0}, rounds([12], 4)
    whole, bare = (
        planner.allocate("--dry-run", forecasts=f, stock=count) for f in (new, new.drop(columns=dropped))
    )
    assert bare == whole and (whole["event"], whole["allocation"]["ash"]) == (week(14), 50)


def test_too_few_steps_are_refused_and_one_keeps_the_lead_time(planner):
    planner.train(2)
    bare = rounds([12], 3).drop(columns=["horizon", "issued"])
    assert "trained on step 3" in planner.run("allocate", forecasts=bare[2:], status=2).stderr
    count = {"region": ["ash", "elm"], "stock": [250, 0], "on_order": 0}
    assert planner.send(forecasts=bare[4:], stock=count) == [50, 50]


def test_a_file_that_grows_by_a_row_is_no_round(planner):
    planner.run("train", *KEEP, "--horizon", 2, forecasts=nixtla(range(10)), observed=demand(range(12))[::2])
    grown = nixtla([11], 5).drop(columns="cutoff")
    assert [planner.allocate(forecasts=grown[:n])["event"] for n in range(1, 5)] == list(
        map(week, range(12, 16))
    )


def seen_before(event, as_of, issue, events):
    """Whether a report reaches the last round."""
    rounds = [*(Round(label, None) for label in events[:-1]), Round(events[-1], None, issue)]
    return isinstance(list(timeline(rounds, [Report(event, {}, as_of)]))[-1], Round)


@pytest.mark.parametrize(
    ("events", "as_of", "date", "seen"),
    [
        (["2031-02-01", "2031-03-01", "2031-04-01"], "2031-03-10", "2031-03-15", False),
        (["2031-02-01", "2031-03-01", "2031-04-01"], None, "2031-03-29", False),
        (["2031-02-01", "2031-03-01", "2031-04-01"], "2031-03-10", "2031-04-01", True),
        (["2031-01-31", "2031-02-28", "2031-03-31"], "2031-03-10", "2031-03-15", True),
        (["2031-01-06", "2031-01-13", "2031-01-20"], "2031-01-14", "2031-01-15", False),  # from Mondays
        (["2031-01-04", "2031-01-11", "2031-01-18"], "2031-01-15", "2031-01-15", True),  # to Saturdays
        (["2031-01-04", "2031-01-05", "2031-01-06"], "2031-01-05T08:00:00", "2031-01-05T12:00:00", False),
        (["203101", "203102", "203103"], "2031-06-01", "2031-01-20", False),
        (["2031-W01", "2031-W02", "2031-W03"], "2031-01-14", "2031-01-15", True),
        (["2031-W01", "2031-W02", "2031-W03"], "2031-01-16", "2031-01-15", False),
    ],
)
def test_a_stamp_counts_once_it_is_due_and_its_event_has_ended(events, as_of, date, seen):
    assert seen_before(events[1], as_of, Issue(date), events) == seen


def test_the_rivals_know_what_the_learner_knows():
    saturdays, wednesdays = (lambda n: week(n - 1 / 7)), (lambda n: week(n + 3 / 7))
    forecasts = rounds(range(1, 12), 1, saturdays).assign(
        issued=np.repeat([wednesdays(n) for n in range(11)], 2)
    )
    observed = demand(range(12), saturdays).assign(as_of=np.repeat([wednesdays(n) for n in range(12)], 2))
    observed["demand"] *= np.random.default_rng(0).uniform(0.3, 1, 24)
    history = td.read_history(forecasts, observed)
    result = td.backtest(td.AllocationProblem(5, 1), history, carry_over=1, rule="trust-only", samples=5)
    assert result.delay == 0
    np.testing.assert_allclose(result.losses["learned"], result.source_losses["model"])
