"""No decision sees what was published after its round, and each sees what was published before."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import dated, days, newest

import trustdro as td
from trustdro.data import Issue, Report, Round, timeline
from trustdro.evaluation.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
PROBLEM = td.AllocationProblem(5, 1)
SCHEDULES = {
    "weekly": {"rounds": range(0, 84, 7), "horizons": (0, 1)},
    "daily rounds, weekly horizons": {"rounds": range(20), "horizons": (0, 1)},
    "weekly rounds, daily horizons": {"rounds": range(0, 84, 7), "horizons": (7, 14), "unit": 1},
    "gaps": {"rounds": [0, 7, 14, 21, 35, 42, 49, 140, 147, 154, 161], "horizons": (0, 1, 2)},
    "the first horizon has ended": {"rounds": range(0, 84, 7), "horizons": (1, 2), "shift": -10},
}


def decisions(forecasts, observed, **options):
    history = td.read_history(forecasts, observed, horizon=forecasts["horizon"].max())
    result = td.backtest(PROBLEM, history, samples=20, **options)
    runs = result.shipments[[0, result.methods.index("textbook")]]
    if options["carry_over"]:  # both policies of each rival, since the better is only chosen at the end
        runs = np.concatenate([runs[:1], *Simulator(result.trial, [result.trust]).allocate()])
    return np.array([issue.date for issue in history.issues]), runs


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("versioned", "carry_over"), [(True, 0), (False, 0), pytest.param(True, 0.9, marks=pytest.mark.slow)]
)
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_what_is_published_later_changes_no_decision(schedule, versioned, carry_over, seed):
    forecasts, observed = dated(**SCHEDULES[schedule], seed=seed)
    date = np.random.default_rng(seed).choice(forecasts["reference_date"].unique()[1:-5])
    # Without versions, the file does not tell that an outcome takes four days to be published.
    observed = observed if versioned else newest(observed)
    published = (
        observed["as_of"]
        if versioned
        else (
            pd.to_datetime(observed["event"])
            + pd.Timedelta(days=4 if "rounds, weekly" not in schedule else 1)
        ).astype(str)
    )
    changed = observed.assign(
        demand=np.where(published > date, 3 * observed["demand"] + 1, observed["demand"])
    )
    (dates, before), (_, after) = (
        decisions(forecasts, table, carry_over=carry_over) for table in (observed, changed)
    )
    np.testing.assert_array_equal(before[:, dates <= date], after[:, dates <= date])
    assert not np.allclose(before[0], after[0])


@pytest.mark.parametrize(("schedule", "delay"), list(zip(SCHEDULES, [1, 7, 2, 2, 1], strict=True)))
def test_the_delay_follows_from_the_dates(schedule, delay):
    forecasts, observed = dated(**SCHEDULES[schedule])
    history = td.read_history(forecasts, newest(observed), horizon=forecasts["horizon"].max())
    result = td.backtest(PROBLEM, history, samples=5)
    assert (history.delay, result.delay, result.timing) == (delay, delay, "dates")
    assert td.backtest(PROBLEM, history, samples=5, delay=0).delay == delay  # no flag can outrun the dates
    assert td.backtest(PROBLEM, replace(history, delay=delay + 1), samples=5).delay == delay + 1


def order(events, issues, reports, **options):
    rounds = [Round(event, None, issue) for event, issue in zip(events, issues, strict=True)]
    return " ".join(
        f"{'R' if isinstance(item, Round) else 'o'}{events.index(item.event)}"
        for item in timeline(rounds, reports, **options)
    )


def test_the_order_by_hand():
    events = days([0, 7, 14, 70])
    reports = [Report(event, {}) for event in events]
    assert order(events, [None] * 4, reports, delay=1) == "R0 R1 o0 R2 o1 R3 o2 o3"
    week_before = days([-7, 0, 7, 63])
    assert order(events, map(Issue, week_before), reports) == "R0 R1 o0 R2 o1 o2 R3 o3"
    assert (
        order(events, [Issue(date, cutoff=True) for date in week_before], reports)
        == "R0 o0 R1 o1 R2 o2 R3 o3"
    )
    still_open = [Issue(event, first=before) for event, before in zip(events, week_before, strict=True)]
    assert order(events, still_open, reports) == "R0 R1 o0 R2 o1 o2 R3 o3"
    versions = [Report(events[0], {}, as_of) for as_of in days([15, 7])]
    assert order(events, map(Issue, events), versions) == "R0 o0 R1 R2 o0 R3"


def test_a_lead_time_in_the_targets_name_does_not_leak(cli, tmp_path):
    forecasts, observed = dated(range(0, 84, 7), shift=26)
    older = forecasts.drop(columns="horizon").rename(columns={"reference_date": "forecast_date"})
    older.assign(target="4 wk ahead inc beds", type="quantile").to_csv(tmp_path / "f.csv", index=False)
    newest(observed).to_csv(tmp_path / "o.csv", index=False)
    printed = cli(
        "train",
        "--forecasts",
        tmp_path / "f.csv",
        "--observed",
        tmp_path / "o.csv",
        "--under-cost",
        5,
        "--over-cost",
        1,
        "--json",
    )
    assert (printed["delay"], printed["timing"], printed["replay"]) == (4, "dates", "newest")


def test_replaying_the_newest_is_a_file_without_versions():
    forecasts, observed = dated(range(0, 84, 7))
    known, latest, plain = (
        td.backtest(PROBLEM, td.read_history(forecasts, table), replay=replay, samples=20)
        for table, replay in ((observed, "as-known"), (observed, "newest"), (newest(observed), "as-known"))
    )
    np.testing.assert_array_equal(latest.allocations, plain.allocations)
    assert known.losses["equal"].equals(plain.losses["equal"]) and not np.allclose(
        known.allocations, plain.allocations
    )
    one_late_version = td.read_history(forecasts, newest(observed).assign(as_of="2040-01-01"))
    np.testing.assert_array_equal(
        td.backtest(PROBLEM, one_late_version, samples=20).allocations, plain.allocations
    )


def test_dates_that_cannot_be_the_rounds_leave_the_horizon_in_force():
    forecasts, observed = dated(range(0, 84, 7), horizons=(2,))
    with pytest.warns(td.DataWarning, match="lie long after their events"):
        history = td.read_history(forecasts.assign(reference_date="2035-01-01"), newest(observed))
    assert (history.delay, history.issues) == (2, [])
