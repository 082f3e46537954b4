"""A failed call changes nothing, and the files catch up by themselves."""

import errno
import os
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from planner import KEEP, demand, rounds, week

import trustdro as td
from trustdro.io import state
from trustdro.io.state import file, locking
from trustdro.io.writing import write_atomically


def in_use(monkeypatch, name):
    """Only a file of this name cannot be replaced, as on Windows while another program holds it."""

    def unless_held(staged, target, really=os.replace):
        if Path(target).name != name:
            return really(staged, target)
        raise OSError(errno.EACCES, "Access is denied", os.fspath(target))

    monkeypatch.setattr(os, "replace", unless_held)


@pytest.mark.parametrize(
    "failing", ["trustdro.trust.advising.in_packs", "trustdro.trust.learner.decision_of", None]
)
def test_a_failed_decision_ships_counts_and_learns_nothing(monkeypatch, failing):
    def fail(*_):
        raise td.SolveError

    learner, forecast = (
        td.TrustLearner(td.AllocationProblem(5, 1), carry_over=1),
        td.Forecast.from_points([[80], [120]]),
    )
    learner.decide(forecast, 1)
    learner.observe([70], 1)
    before, wider = (
        state.dumps(state.State(learner)),
        td.Forecast.from_points([[80, float("nan")], [9, float("nan")]]),
    )
    with (
        monkeypatch.context() as patch,
        warnings.catch_warnings(),
        pytest.raises((td.SolveError, td.DataWarning)),
    ):
        warnings.simplefilter("ignore" if failing else "error")
        patch.setattr(failing, fail) if failing else None
        learner.decide(wider, 2, stock={"0": 7}, whole_units=True)
    assert state.dumps(state.State(learner)) == before
    assert learner.decide(forecast, 2).on_hand == learner.book.advice["1"].allocation - 70


def test_no_writer_gets_past_the_lock(planner, monkeypatch):
    planner.train(0)
    monkeypatch.setattr(locking, "LOCK_SECONDS", 0.05)
    before, learner = planner.files(), td.TrustLearner.load("run/state.json")
    with state.locked(Path("run/state.json")):
        for command, flags, tables in [
            ("allocate", (), {"forecasts": rounds([12], 1)}),
            ("update", (), {"observed": demand([12])}),
            ("train", (*KEEP, "--force"), {"forecasts": rounds(range(3), 1), "observed": demand(range(3))}),
        ]:
            assert "in use by another command" in planner.run(command, *flags, status=2, **tables).stderr
        with pytest.raises(td.InputError, match="in use by another command"):
            learner.save("run/state.json")
    assert planner.files() == before


def test_the_lock_is_held_from_reading_to_the_last_file(planner, monkeypatch):
    planner.train(0)
    monkeypatch.setattr(locking, "LOCK_SECONDS", 0.01)
    steps = []

    def checked(function):
        def call(path, *arguments):
            with pytest.raises(td.InputError, match="in use"), state.locked(Path("run/state.json")):
                pass
            steps.append(Path(path).name)
            return function(path, *arguments)

        return call

    monkeypatch.setattr(file, "load", checked(file.load))
    for module in ("trustdro.io.state.file", "trustdro.cli.outputs"):
        monkeypatch.setattr(f"{module}.write_atomically", checked(write_atomically))
    planner.send(forecasts=rounds([12], 1))
    assert steps == ["state.json", "state.json", "allocations.csv", "trust.csv", "report.html"]


@pytest.mark.parametrize("name", ["allocations.csv", "report.html", "state.json"])
def test_a_training_that_cannot_write_one_file_replaces_none(planner, monkeypatch, name):
    planner.train(0)
    before = planner.files()
    in_use(monkeypatch, name)
    assert "Access is denied" in planner.train(1, "--force", status=2).stderr and planner.files() == before


@pytest.mark.parametrize("name", ["allocations.csv", "trust.csv", "report.html"])
def test_a_file_that_was_in_use_catches_up(planner, monkeypatch, name):
    def live_a_week(failing):
        planner.train(1, "--force")
        with monkeypatch.context() as patch:
            in_use(patch, failing)
            result = planner.run("allocate", forecasts=rounds([12], 2))
            assert ("was not brought up to date" in result.stderr) == bool(failing)
            planner.update(observed=demand([12]))
        assert "nothing has changed" in planner.run("update", observed=demand([12])).stdout
        return planner.files()

    files = live_a_week(name)
    assert files == live_a_week("") and week(13).encode() in files[name]


def test_the_table_keeps_a_readers_column_and_comes_back_if_moved_away(planner):
    planner.train(0)
    table = pd.read_csv("run/allocations.csv")
    table.assign(shipped=["checked", *[""] * 23], loss=-1).to_csv("run/allocations.csv", index=False)
    planner.update(observed=demand([11]))
    assert (
        planner.table()["shipped"].dropna().tolist() == ["checked"] and (planner.table()["loss"] == 0).all()
    )
    Path("run/allocations.csv").write_text("my;own\n")
    assert "move it away" in planner.run("update", observed=demand([11])).stderr
    Path("run/allocations.csv").unlink()
    planner.update(observed=demand([11]))
    pd.testing.assert_frame_equal(pd.read_csv("run/allocations.csv"), table)


def test_the_report_keeps_no_stale_warning(planner):
    planner.train(2)
    assert "there is no observation for" in Path("run/report.html").read_text()
    planner.update(observed=demand([12, 13]))
    planner.update(observed=demand([13]).assign(demand=70))
    assert (
        "not counted again" in (page := Path("run/report.html").read_text()) and "no observation" not in page
    )
    planner.update(observed=demand([13]))
    assert "not counted again" not in Path("run/report.html").read_text()


@pytest.mark.skipif(os.name != "posix", reason="Windows has no fcntl")
@pytest.mark.parametrize("supported", [True, False])
def test_a_full_sync_is_used_where_it_exists(tmp_path, monkeypatch, supported):
    calls = []

    def fcntl(_, command):
        calls.append(command)
        if not supported:
            raise OSError("not on this file system")

    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=51))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    write_atomically(tmp_path / "file", "text")
    assert calls == ([51] if supported else [51, "fsync"]) * 2
