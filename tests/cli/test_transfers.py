"""--transfers and --cvar."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.io.options import ReadOptions
from trustdro.io.transfers import read_transfers

INF = np.inf
FILES = ("--forecasts", "forecasts.csv", "--observed", "observed.csv", "--regions", "regions.csv")
TRAIN = ("train", *FILES, "--samples", 8, "--since", "2025-07-01")
NEXT = ("allocate", "--state", "run/state.json", "--forecasts", "next-forecasts.csv", "--json")
UPDATE = ("update", "--state", "run/state.json", "--observed", "next-observed.csv", "--json")


def roads(text, **options):
    Path("roads.csv").write_text(text)
    return read_transfers("roads.csv", ["01", "02", "03"], ReadOptions(**options))


def test_the_week_with_transfers_and_cvar(cli, example):
    Path("roads.csv").write_text("from,to,cost\nMetro,Coast,0.5\nCoast,Metro,1\nMetro,Valley,0.2\n")
    summary = cli(*TRAIN, "--transfers", "roads.csv", "--cvar", 0.5, "--out", "run", "--json")
    table = pd.read_csv("run/allocations.csv")
    cost = np.full((4, 4), INF)
    cost[2, 0], cost[0, 2], cost[2, 3] = 0.5, 1, 0.2
    problem = td.AllocationProblem([5, 8, 4, 5], [1, 1.5, 1, 1], transfer_cost=cost)
    losses = problem.loss(*(table[name].to_numpy().reshape(-1, 4) for name in ("allocation", "demand")))
    assert summary["mean_loss"]["learned"] == pytest.approx(losses.mean())
    assert summary["tail_loss"]["learned"] == pytest.approx(np.sort(losses)[3:].mean())
    report = Path("run/report.html").read_text()
    assert "along 3 one-way roads" in report and "Loss, worst 50%" in report

    sent = list(cli(*NEXT)["allocation"].values())
    (recorded,) = cli(*UPDATE)["recorded"].values()
    assert recorded["loss"] == pytest.approx(problem.loss(sent, pd.read_csv("next-observed.csv")["demand"]))


def test_roads_and_the_share_can_be_given_later(cli, example):
    cli(*TRAIN, "--out", "run")
    before, plain = pd.read_csv("run/allocations.csv")["loss"], cli(*NEXT)["allocation"]
    Path("roads.csv").write_text("from,to,cost\nMetro,Coast,0\nCoast,Metro,0\n")
    assert cli(*NEXT, "--transfers", "roads.csv")["allocation"] != pytest.approx(plain)
    Path("more.csv").write_text(Path("regions.csv").read_text() + "Island,5,1,1\n")
    cli(*NEXT, "--cvar", 0.5, "--regions", "more.csv")
    problem = td.TrustLearner.load("run/state.json").problem
    assert problem.cvar == 0.5 and np.argwhere(problem.transfer_cost == 0).tolist() == [[0, 2], [2, 0]]
    assert pd.read_csv("run/allocations.csv")["loss"][: len(before)].tolist() == pytest.approx(list(before))


@pytest.mark.parametrize("again", [True, False])
def test_a_region_joins_with_or_without_roads(cli, example, again):
    costs = ("--under-cost", 5, "--over-cost", 1, "--transfers", "transfers.csv")
    cli("train", *FILES[:4], *TRAIN[-4:], *costs, "--out", "run")
    week = pd.read_csv("next-forecasts.csv")
    pd.concat([week, week.query("region == 'Coast'").assign(region="Isle")]).to_csv("next-forecasts.csv")
    Path("roads.csv").write_text("from,to,cost\nIsle,Coast,1\n")
    result = cli(*NEXT[:-1], *["--transfers", "roads.csv"] * again)
    assert "Isle" in result.stdout and f"along {1 if again else 4} one-way" in result.stdout
    assert "e-1" not in result.stdout  # no dust as an expected shortage


def test_a_region_joins_once_all_roads_are_closed_if_it_has_costs(cli, example):
    Path("closed.csv").write_text("from,to,cost\nMetro,Coast,inf\n")
    cli("train", *FILES[:4], *TRAIN[-4:], "--under-cost", 5, "--over-cost", 1, "--out", "run")
    cli(*NEXT, "--transfers", "closed.csv")
    week = pd.read_csv("next-forecasts.csv")
    pd.concat([week, week.query("region == 'Coast'").assign(region="Isle")]).to_csv("next-forecasts.csv")
    assert "Isle" in cli(*NEXT)["allocation"]
    cli(*TRAIN, "--out", "run", "--force")
    Path("roads.csv").write_text("from,to,cost\nIsle,Coast,1\n")
    assert "no costs for 'Isle'" in cli(*NEXT, "--transfers", "roads.csv", status=2).output


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("from,to,cost\n01,02,1.5\n03,01,0\n", {}),
        ("Cost;To;From\n1,5;02;01\n0;01;03\n1,5;02;01\n", {}),
        ("origin,destination,transfer_cost\n1,2,1.5\n3,1,0\n2,3,inf\n", {}),
        ("a,b,c\n01,02,1.5\n03,01,0\n", {"column": ["from=a", "to=b", "cost=c"]}),
        ("from,to,cost\n01,02,1.5\n03,01,0\nUS,01,1\nUS,02,2\n", {"exclude_regions": ["US"]}),
    ],
)
def test_roads_are_read(example, text, options):
    assert roads(text, **options).tolist() == [[INF, 1.5, INF], [INF, INF, INF], [0, INF, INF]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,cost\n01,04,1\n", "row 2.*no such region"),
        ("from,to,cost\n01,02,-1\n", "row 2.*not negative"),
        ("from,to,cost\n01,02,\n", "for no road, write inf"),
        ("from,to,cost\n01,02,1\n01,02,2\n", "another row for the same road"),
        ("from,to,km\n01,02,1\n", "'to' and 'cost'"),
        ("from,to,cost\n", "no roads"),
    ],
)
def test_bad_roads_are_named(example, text, message):
    with pytest.raises(td.InputError, match=message):
        roads(text)


@pytest.mark.parametrize("flags", [("--carry-over", 0.5), ("--supply", 5000), ("--engine", "exact")])
def test_what_does_not_go_with_cvar_is_refused(cli, example, flags):
    assert "cvar" in cli(*TRAIN, "--cvar", 0.2, *flags, status=2).output
