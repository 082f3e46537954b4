"""allocate and update, and the state between them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.cli import train as train_command
from trustdro.io import state

STATE = ("--state", "run/state.json")
NEXT = ("allocate", *STATE, "--forecasts", "next-forecasts.csv")
UPDATE = ("update", *STATE, "--observed", "next-observed.csv")


@pytest.fixture
def train(cli, example, monkeypatch):
    monkeypatch.setattr(
        train_command, "_report", lambda *_: "<title>trustdro report</title><body>"
    )  # drawing takes most of the time

    def run(*flags, forecasts="forecasts.csv", observed="observed.csv", out="run"):
        return cli(
            "train",
            "--forecasts",
            forecasts,
            "--observed",
            observed,
            "--regions",
            "regions.csv",
            "--out",
            out,
            "--json",
            *flags,
        )

    return run


def saved():
    return Path("run/state.json").read_bytes()


@pytest.mark.parametrize(("delay", "lag"), [(0, 0), (2, 0), (2, 2)])
def test_week_by_week_equals_one_training(cli, train, delay, lag):
    forecasts, observed = pd.read_csv("forecasts.csv"), pd.read_csv("observed.csv")
    events = sorted(set(observed["event"]))
    # A source and a region join during the weekly phase, a source skips a week, and one outcome never comes.
    gaps = ((forecasts["source"] == "field-reports") & (forecasts["event"] < events[25])) | (
        (forecasts["source"] == "survey") & (forecasts["event"] == events[26])
    )
    gaps |= (forecasts["region"] == "Highlands") & (forecasts["event"] < events[24])
    forecasts, observed = forecasts[~gaps], observed.drop(observed.index[-14])

    def up_to(index):
        forecasts[forecasts["event"] <= events[min(index, 29)]].to_csv("f.csv", index=False)
        observed[observed["event"] <= events[min(index - lag, 29)]].to_csv("o.csv", index=False)

    flags = ("--delay", delay, "--budget", 2000)
    up_to(40)
    whole = train(*flags, forecasts="f.csv", observed="o.csv", out="whole")
    expected = pd.read_csv("whole/allocations.csv").set_index(["event", "region"])["allocation"]
    up_to(22)
    train(*flags, forecasts="f.csv", observed="o.csv")
    for index in range(23, 30 + lag):
        up_to(index)
        if index < 30:
            decision = cli("allocate", *STATE, "--forecasts", "f.csv", "--json")
            assert decision["allocation"] == pytest.approx(expected[events[index]].to_dict(), rel=1e-9)
        trust = cli("update", *STATE, "--observed", "o.csv", "--json")["trust"]
    pd.testing.assert_frame_equal(
        pd.DataFrame(trust), pd.DataFrame(whole["trust"]), check_like=True, rtol=1e-9
    )


def test_allocate_reports_the_week(cli, train):
    train()
    before = saved()
    week, more = (cli(*NEXT, "--budget", budget, "--dry-run", "--json") for budget in (1500, 1501))
    assert saved() == before and week["budget_used"] == pytest.approx(1500)
    # Demand is all but sure to be short, so a unit of budget saves its under cost.
    extra = {region: more["allocation"][region] - amount for region, amount in week["allocation"].items()}
    assert week["budget_price"] == pytest.approx(4) and extra["Metro"] == pytest.approx(1)
    assert all(week["low"][region] < week["median"][region] < week["high"][region] for region in extra)
    assert week["expected_shortage"]["Metro"] == pytest.approx(
        week["median"]["Metro"] - week["allocation"]["Metro"], rel=0.05
    )
    whole = cli(*NEXT, "--budget", 1999.7, "--whole-units", "--json")
    assert (
        all(amount.is_integer() for amount in whole["allocation"].values())
        and 1998 < whole["budget_used"] <= 1999.7
    )
    assert "replaces the earlier decision" in cli(*NEXT).stderr


def test_uncovered_and_new_regions(cli, train):
    train()
    pd.read_csv("next-forecasts.csv").replace("Valley", "Islands").to_csv("next-forecasts.csv", index=False)
    assert "no costs for 'Islands'" in cli(*NEXT, status=2).stderr
    Path("more.csv").write_text("region,under_cost,over_cost,usage\nIslands,3,1,1\n")
    result = cli(*NEXT, "--regions", "more.csv")
    assert "no source covers 'Valley'" in result.stderr and "Islands" in result.stdout
    assert td.TrustLearner.load("run/state.json").problem.under_cost.tolist() == [5, 8, 4, 5, 3]


def test_events_go_forward(cli, train):
    train()
    assert (
        "has its outcome already" in cli("allocate", *STATE, "--forecasts", "forecasts.csv", status=2).stderr
    )
    assert "none of its events" in cli(*UPDATE, status=2).stderr
    week = pd.read_csv("next-forecasts.csv")
    pd.concat([week.assign(event=day) for day in ("2025-08-16", "2025-08-23")]).to_csv(
        "next-forecasts.csv", index=False
    )
    assert "choose with --event" in cli(*NEXT, status=2).stderr
    assert cli(*NEXT, "--event", "23 Aug 2025", "--json")["event"] == "2025-08-23"
    assert "go forward in time" in cli(*NEXT, "--event", "2025-08-16", status=2).stderr


def test_an_outcome_counts_once(cli, train):
    train()
    cli(*NEXT)
    waiting = saved()
    cli(*UPDATE)
    once = saved()
    assert "nothing has changed" in cli(*UPDATE).stdout and saved() == once != waiting
    pd.read_csv("next-observed.csv").assign(demand=7).to_csv("next-observed.csv", index=False)
    assert "4 revised outcomes" in cli(*UPDATE).stderr and saved() == once


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"samples": 200', '"samples": 201'), "damaged"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "upgrade trustdro"),
        (lambda text: "[1, 2]", "not a trustdro state"),
    ],
)
def test_a_damaged_or_newer_state_is_refused_and_kept(cli, train, damage, message):
    train()
    Path("run/state.json").write_text(damage(saved().decode()))
    before = saved()
    assert (
        message in cli(*NEXT, status=2).stderr
        and message in cli(*UPDATE, status=2).stderr
        and saved() == before
    )


def test_the_library_keeps_the_commands_reading_flags(train):
    train("--exclude-regions", "Coast", "--benchmark", "survey")
    before = saved()
    Path("run/state.json").write_text(json.dumps(json.loads(before)))  # another layout is no damage
    td.TrustLearner.load("run/state.json").save("run/state.json")
    assert saved() == before


def test_version_1_opens_whole():
    path = Path(__file__).parents[1] / "fixtures" / "state-v1.json"
    stored, opened = json.loads(path.read_text(encoding="utf-8"))["learner"], state.load(path)
    learner = opened.learner
    pd.testing.assert_frame_equal(learner.trust, pd.DataFrame(stored["trust"]).T, check_names=False)
    assert (learner.delay, learner.problem.budget, opened.options.exclude_regions, len(learner.events)) == (
        1,
        1500,
        ("Valley",),
        31,
    )
    assert learner.waiting == {"2025-08-16": ("Coast", "Highlands", "Metro")}
    allocation, before = np.array(stored["events"][-1]["waiting"]["allocation"]), learner.trust
    assert learner.observe(allocation + 10, "2025-08-16").loss == pytest.approx(10 * (5 + 8 + 4))
    learner.decide(td.Forecast.from_points(np.ones((3, 3)), before.index, before.columns))
    assert not learner.trust.equals(before)


# Runs `update` once for each line that the state and file code executes, killed at that line.
KILLER = """
import itertools, os, signal, sys
from pathlib import Path
import trustdro.cli.update
from trustdro.cli import main

path, seen = Path("run/state.json"), []
old = path.read_bytes()
for moment in itertools.count():
    path.write_bytes(old)
    if (child := os.fork()) == 0:
        lines = itertools.count()
        def trace(frame, event, _):
            if frame.f_code.co_name not in ("editing", "locked", "write_atomically"):
                return None
            if event == "line" and next(lines) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            return trace
        sys.settrace(trace)
        main(sys.argv[1:], standalone_mode=False)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    Path(f"after/{moment:03}").write_bytes(path.read_bytes())
    if not os.WIFSIGNALED(status):
        sys.exit(os.WEXITSTATUS(status))
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(os, "fork") or not hasattr(signal, "SIGKILL"), reason="needs fork and SIGKILL"
)
def test_a_killed_update_leaves_the_old_state_or_the_new(cli, train):
    train()
    cli(*NEXT)
    old = saved()
    Path("after").mkdir()
    subprocess.run([sys.executable, "-c", KILLER, *UPDATE], check=True, capture_output=True, timeout=120)
    states = [file.read_bytes() for file in sorted(Path("after").iterdir())]
    assert set(states) == {old, states[-1]} and states.count(old) > 10 and states.count(states[-1]) > 2
    assert not td.TrustLearner.load("run/state.json").waiting


# Dawdles between reading the state and writing it, so that the two runs would overlap without the lock.
SLOW = """
import sys, time
from trustdro.io.state import file as state
from trustdro.cli import main
write = state.write_atomically
state.write_atomically = lambda *arguments: time.sleep(1.5) or write(*arguments)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_two_updates_at_once_lose_no_outcome(cli, train):
    train()
    cli(*NEXT)
    observed, runs = pd.read_csv("next-observed.csv"), []
    for name, rows in (("a.csv", observed[:2]), ("b.csv", observed[2:])):
        rows.to_csv(name, index=False)
        runs.append(
            subprocess.Popen([sys.executable, "-c", SLOW, *UPDATE[:-1], name], stdout=subprocess.DEVNULL)
        )
    assert [run.wait(60) for run in runs] == [0, 0]
    table = td.TrustLearner.load("run/state.json").allocation_table()
    assert table["demand"][-4:].tolist() == observed["demand"].tolist()
    assert pd.read_csv("run/allocations.csv")["demand"].notna().all()
