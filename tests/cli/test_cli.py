import base64
import csv
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import trustdro as td
from trustdro import report
from trustdro.cli import main

FILES = ("--forecasts", "forecasts.csv", "--observed", "observed.csv")
COSTS = ("--under-cost", 5, "--over-cost", 1)


def test_the_default_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli("train", "--json")
    assert (result["engine"], result["events"]) == ("cvxpylayers", 50)
    assert result["test_loss"]["learned"] < 10_000 < result["test_loss"]["equal"]
    assert result["test_loss"]["sources"] == pytest.approx(result["test_loss"]["sources_sp"])
    assert result["trust"]["drone"]["north"] + result["trust"]["satellite"]["north"] == pytest.approx(1)
    assert not list(tmp_path.iterdir())


def test_the_script_is_the_command_and_a_seed_fixes_the_output(cli):
    arguments = ["--events", "6", "--seed", "3"]
    script = subprocess.run(
        [sys.executable, Path(__file__).parents[2] / "scripts" / "train_trust.py", *arguments],
        capture_output=True,
        encoding="utf-8",
    )
    assert script.stdout == cli("train", *arguments).stdout != cli("train", "--events", 6).stdout
    assert "learned trust" in script.stdout and "100%" in script.stderr


def test_help_imports_neither_torch_nor_cvxpy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "trustdro", "--help"], capture_output=True, text=True
    )
    assert "allocate" in result.stdout and "click" in result.stderr
    assert not re.search(r"\b(torch|cvxpy)\b", result.stderr)


def test_order_2_moves_the_allocation(cli):
    flags = ("train", "--events", 2, "--samples", 12, "--radius", 5, "--json")
    assert cli(*flags, "--order", 2)["mean_loss"]["equal"] < 0.95 * cli(*flags)["mean_loss"]["equal"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (FILES, "give --under-cost and --over-cost"),
        (FILES[:2], "go together"),
        ((*FILES, *COSTS, "--events", 5), "--events is for the simulation"),
        ((*FILES, *COSTS, "--benchmark", "x"), "not among the sources: 'field-reports'"),
        ((*FILES, *COSTS, "--fusion", "x"), "choose from normal"),
        ((*FILES, *COSTS, "--budget", "nan"), "budget contains NaN"),
        ((*FILES, *COSTS, "--samples", 10**9), "above the limit"),
        ((*FILES, *COSTS, "--out", "regions.csv"), "is a file"),
        (("--forecasts", "nowhere.csv", *FILES[2:], *COSTS), "nowhere.csv: no such file"),
        (
            ("--forecasts", "observed.csv", *FILES[2:], *COSTS),
            "observed.csv: a table of forecasts needs the column 'value'",
        ),
        (("--horizon", 1), "needs --forecasts"),
        ((*FILES, *COSTS, "--column", "colour=red"), "unknown role"),
    ],
)
def test_bad_input_is_one_message(cli, example, flags, message):
    result = cli("train", *flags, status=2)
    assert result.stdout == "" and result.stderr.count("\n") == 1 and message in result.stderr


def test_the_written_tables_add_up(cli, example):
    Path("regions.csv").write_text("Region;Under cost;Upper\nMetro;;900\nCoast;8,5\nValley\nHighlands\n")
    summary = cli("train", *FILES, *COSTS, "--regions", "regions.csv", "--out", "run", "--json")
    table = pd.read_csv("run/allocations.csv")
    assert list(table) == ["event", "region", "allocation", "demand", "loss"]
    short, under = table["demand"] - table["allocation"], np.where(table["region"] == "Coast", 8.5, 5)
    np.testing.assert_allclose(table["loss"], np.maximum(under * short, -short))
    assert table["loss"].sum() / 30 == pytest.approx(summary["mean_loss"]["learned"])
    assert table["allocation"].max() == 900
    np.testing.assert_allclose(pd.read_csv("run/trust.csv").groupby(["event", "region"])["trust"].sum(), 1)


def test_nothing_is_overwritten_without_force(cli, example):
    flags = ("train", "--events", 2, "--engine", "exact", "--out", "run")
    Path("run").mkdir()
    Path("run/state.json").write_text("precious")
    assert "--force" in cli(*flags, status=2).stderr and "--force" in cli("example", ".", status=2).stderr
    assert Path("run/state.json").read_text() == "precious"
    cli(*flags, "--force")
    assert td.TrustLearner.load("run/state.json").events == ("1", "2")


def test_names_stay_text(cli, example):
    names = {
        "Coast": "=SUM(A1)",
        "Metro": "<script>x</script>",
        "Valley": "$\\oops$",
        "survey": "_[/bold]\x1b[2J",
    }
    for file in ("forecasts.csv", "observed.csv", "next-forecasts.csv"):
        pd.read_csv(file).replace(names).to_csv(file, index=False)
    shown = cli("train", *FILES, *COSTS, "--out", "run").stdout
    assert "_[/bold]\\x1b[2J" in shown and "\x1b" not in shown
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "http" not in page and '<p class="verdict">Learning' in page
    images = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)', page)]
    assert len(images) == 5 and {"$\\oops$", "<script>x</script>", "_[/bold]\\x1b[2J"} <= set(
        images[2].itertext()
    )
    weekly = cli("allocate", "--state", "run/state.json", "--forecasts", "next-forecasts.csv", "--csv").stdout
    for written in (weekly, Path("run/allocations.csv").read_text(), Path("run/trust.csv").read_text()):
        cells = {cell for row in csv.reader(written.splitlines()) for cell in row}
        assert "'=SUM(A1)" in cells and "=SUM(A1)" not in cells
    assert "=SUM(A1)" in td.read_history("forecasts.csv", "run/allocations.csv").regions


@pytest.mark.parametrize(("events", "sources", "regions"), [(1, 1, 1), (16, 30, 9)])
def test_the_figures_show_the_result(events, sources, regions):
    result = td.backtest(
        td.AllocationProblem(5, 1), td.simulate_wildfire(events, sources=sources, regions=regions), samples=10
    )
    loss, trust = report.plot_cumulative_loss(result), report.plot_trust_map(result)
    assert result.losses["learned"].sum() == pytest.approx(loss.axes[0].lines[sources].get_ydata()[-1])
    np.testing.assert_allclose(trust.axes[0].collections[0].get_array().sum(0), 1)
    np.testing.assert_array_equal(
        report.plot_allocations(result).axes[-1].lines[0].get_ydata(), result.allocations[:, -1]
    )
    assert isinstance(report.plot_trust_over_time(result), Figure)


def test_help_goes_by_task_and_explains_every_flag(cli):
    for name, command in main.commands.items():
        flags = [flag for flag in command.params if flag.opts[0].startswith("--")]
        assert all(flag.help and not flag.help.startswith("[") for flag in flags)
        assert cli(name, "--help").stdout.partition("\nHelp:\n")[2].count("--") == 1
    simulation = cli("train", "--help").stdout.partition("The simulation, without files:")[2]
    assert "--events" in simulation and "--budget" not in simulation


def test_the_inputs_of_algorithm_1(cli):
    flags = "train --events 1 --engine exact --samples 1 --rule paper --step-size 1e-6 --json"
    found = cli(*flags.split(), "--initial-trust", "satellite=0.75")["trust"]
    demand = td.simulate_wildfire(1).demand[0, 0]  # the blend is 0.8 of it in the north, and so short
    moved = np.array([0.25, 0.75]) + 1e-6 * 5000 * demand * np.array([1.1, 0.7])
    assert found["drone"]["north"] == pytest.approx(moved[0] / moved.sum())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--step-size 0.1", "adaptive rule has no --step-size; choose a --rule from paper"),
        ("--rule hedge --step-size -1", "positive number"),
        ("--rule paper --step-size nan", "positive number"),
        ("--initial-trust 0.8", "as in drone=0.8"),
        ("--initial-trust drone=80%", "as in drone=0.8"),
        ("--initial-trust drone=80", "a share from 0 to 1"),
        ("--initial-trust drone=0.2 --initial-trust drone=0.3", "'drone' repeats"),
        ("--initial-trust dron=0.8", "names 'dron', but the first forecast has the sources 'drone'"),
    ],
)
def test_a_slip_in_the_inputs_of_algorithm_1(cli, flags, message):
    assert message in " ".join(cli("train", "--events", 1, *flags.split(), status=2).output.split())
