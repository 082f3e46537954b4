"""The weekly cycle with dates, versions and stock, and the files that it keeps current."""

from pathlib import Path

import pandas as pd
import pytest
from tables import dated, newest

from trustdro.cli import train as train_command

FILES = ("--forecasts", "f.csv", "--observed", "o.csv", "--under-cost", 5, "--over-cost", 1, "--samples", 20)
STATE = ("--state", "run/state.json")
OTHER_FEEDS = [("everything", 0.8), ("snapshots", 0.8), ("unversioned", 1)]


@pytest.mark.parametrize(
    ("feed", "carry_over"),
    [
        ("published", 0),
        ("published", 0.8),
        *(pytest.param(*feed, marks=pytest.mark.slow) for feed in OTHER_FEEDS),
    ],
)
def test_week_by_week_equals_one_training(cli, tmp_path, monkeypatch, feed, carry_over):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train_command, "_report", lambda *_: "<title>trustdro report</title><body>")
    forecasts, observed = dated([0, 7, 14, 21, 28, 35, 49, 56, 63, 70, 77], (0, 1))
    observed = newest(observed) if feed == "unversioned" else observed
    dates, flags = (
        forecasts["reference_date"].unique(),
        ("--horizon", 1, "--carry-over", carry_over, "--budget", 500),
    )

    def write(date, known_by, snapshot=False):
        forecasts[forecasts["reference_date"] <= date].to_csv("f.csv", index=False)
        known = observed if feed in ("everything", "unversioned") else observed[observed["as_of"] <= known_by]
        (newest(known) if snapshot else known).to_csv("o.csv", index=False)

    write("2040", "2040")
    cli("train", *FILES, *flags, "--out", "whole")
    write(dates[2], dates[2])
    cli("train", *FILES, *flags, "--out", "run")
    for date in [*dates[3:], "2040"]:
        write(date, date, feed == "snapshots")
        cli("update", *STATE, "--observed", "o.csv", *["--revise"] * (feed == "snapshots"))
        for _ in range(2 if date == dates[5] and feed == "published" else date != "2040"):
            cli("allocate", *STATE, "--forecasts", "f.csv")
    for name in ("allocations.csv", "trust.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(f"run/{name}"), pd.read_csv(f"whole/{name}"), rtol=1e-9)


def test_a_count_replaces_the_stock_and_the_report_follows(cli, example):
    cli(
        *[
            "train",
            "--forecasts",
            "rounds.csv",
            "--horizon",
            "1",
            "--observed",
            "observed.csv",
            "--regions",
            "regions.csv",
            "--carry-over",
            "0.9",
            "--out",
            "run",
        ]
    )
    week = ("allocate", *STATE, "--forecasts", "next-round.csv")
    computed, counted = cli(*week, "--json"), cli(*week, "--stock", "stock.csv", "--json")
    assert (
        counted["on_hand"] == {"Coast": 60, "Highlands": 25, "Metro": 140, "Valley": 0} != computed["on_hand"]
    )
    assert counted["on_the_way"]["Coast"] == 400 and counted["allocation"] != computed["allocation"]
    assert "on hand   on the way   to send" in cli(*week).stdout
    assert (
        "Latest allocation: 2025-08-16" in (page := Path("run/report.html").read_text()) and "waiting" in page
    )
    cli("update", *STATE, "--observed", "next-observed.csv")
    assert (
        "Latest allocation: 2025-08-16" in (page := Path("run/report.html").read_text())
        and "waiting" not in page
    )
    Path("stock.csv").write_text("region,stock\nCaost,5\n")
    assert "did you mean 'Coast'" in cli(*week[:-1], "rounds.csv", "--stock", "stock.csv", status=2).stderr
