"""A lead time for each region."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planner import KEEP, demand, rounds, week

import trustdro as td

LEADS = {"region": ["ash", "elm"], "lead_time": [0, 2]}


def varying(numbers, horizons=4):
    table = rounds(numbers, horizons)
    number = (pd.to_datetime(table["event"]) - pd.Timestamp(week(0))).dt.days // 7
    return table.assign(mean=table.pop("value") + 3 * number, std=5 + 2 * table["horizon"])


def noisy(numbers):
    table = demand(numbers)
    return table.assign(demand=table["demand"] + np.random.default_rng(0).integers(-20, 40, len(table)))


@pytest.mark.parametrize("share", [0, 0.8, 1])
def test_each_region_gets_what_it_would_at_its_own_horizon(planner, share):
    tables, flags = (
        {"forecasts": varying(range(10)), "observed": noisy(range(10))},
        (*KEEP, "--carry-over", share),
    )
    summary = planner.run("train", *flags, "--json", regions=LEADS, **tables)
    together, sent = planner.table(), planner.allocate(forecasts=varying([10]))
    assert sent["arrives"] == {"ash": week(10), "elm": week(12)}
    for region, lead in zip(*LEADS.values(), strict=True):
        planner.run("train", *flags, "--force", "--horizon", lead, **tables)
        ours, alone = (table.xs(region, level=1)[4:] for table in (together, planner.table()))
        pd.testing.assert_frame_equal(ours, alone, atol=1.5)  # the first rounds pair their samples otherwise
        alone = planner.allocate(forecasts=varying([10]))["allocation"][region]
        assert alone == pytest.approx(sent["allocation"][region], abs=1.5)
    assert summary["mean_loss"]["learned"] == pytest.approx(together["loss"].sum() / 10)
    assert summary["mean_loss"]["equal"] == pytest.approx(summary["mean_loss"]["learned"], rel=0.15)


def test_the_budget_is_on_what_leaves_in_one_round(planner):
    tables = {"forecasts": varying(range(6)), "observed": noisy(range(6))}
    planner.run("train", *KEEP, "--carry-over", 0, "--budget", 120, regions=LEADS, **tables)
    sent = planner.table()["allocation"]
    assert [sent[week(n), "ash"] + sent[week(n + 2), "elm"] for n in range(6)] == pytest.approx([120] * 6)


def test_a_file_may_have_each_regions_own_horizon_alone(planner):
    def own(numbers):
        table = rounds(numbers, 3)
        return table[table["horizon"] == table["region"].map({"ash": 0, "elm": 2})]

    planner.run("train", *KEEP, regions=LEADS, forecasts=own(range(6)), observed=demand(range(6)))
    text = planner.run("allocate", "--csv", forecasts=own([6])).stdout
    assert [line.split(",")[:3] for line in text.splitlines()[1:]] == [
        [week(6), "ash", "100.0"],
        [week(8), "elm", "50.0"],
    ]


def test_on_order_covers_each_regions_own_lead_time(planner):
    planner.run("train", *KEEP, regions=LEADS, forecasts=rounds(range(6), 3), observed=demand(range(6)))
    count = {"region": ["ash", "elm"], "stock": [30, 60], "on_order": [0, 70]}
    assert planner.send(forecasts=rounds([6], 3), stock=count) == [100 - 30, 150 - 60 - 70]
    planner.update(observed=demand([6]))
    assert planner.send(forecasts=rounds([7], 3)) == [100, 50]
    assert planner.update(observed=demand([7]))["waiting"] == {week(8): ["elm"], week(9): ["elm"]}


def test_equal_lead_times_are_the_horizon(planner):
    tables = {"forecasts": varying(range(6)), "observed": noisy(range(6))}
    planner.run("train", *KEEP, "--horizon", 2, **tables)
    expected = planner.table()
    planner.run("train", *KEEP, "--force", "--horizon", 0, regions=LEADS | {"lead_time": 2}, **tables)
    pd.testing.assert_frame_equal(planner.table(), expected)


def test_the_horizon_is_the_lead_time_of_a_region_without_a_row(planner):
    planner.train(0, forecasts=rounds(range(6), 3), regions={"region": ["elm"], "lead_time": [2]})
    assert planner.allocate(forecasts=rounds([6], 3))["arrives"] == {"ash": week(6), "elm": week(8)}


def test_what_cannot_be_a_lead_time_is_refused(planner):
    tables = {"forecasts": rounds(range(6), 4), "observed": demand(range(6))}
    for leads, message in (
        ([0, None], "no lead_time for 'elm'; add it, or train with --horizon"),
        ([0, 1.5], "whole"),
    ):
        assert (
            message
            in planner.run("train", *KEEP, status=2, regions=LEADS | {"lead_time": leads}, **tables).stderr
        )
    too_long = planner.run("train", *KEEP, status=2, regions=LEADS | {"lead_time": 7}, **tables)
    assert "the shortest lead_time of --regions is 7" in too_long.stderr
    planner.run("train", *KEEP, regions=LEADS, **tables)
    shorter = planner.run(
        "allocate", status=2, forecasts=rounds([6], 4), regions=LEADS | {"lead_time": [0, 1]}
    )
    assert "would overtake" in shorter.stderr
    longer = planner.allocate(forecasts=rounds([6], 4), regions=LEADS | {"lead_time": [0, 3]})
    assert longer["arrives"]["elm"] == week(9)


def test_trust_is_judged_at_each_regions_own_arrival():
    """Each source is right about one of the two horizons."""
    now, then = (
        td.Forecast.from_points(np.repeat(values, 2, 1)) for values in ([[100], [150]], [[60], [100]])
    )
    history = td.History([now] * 30, np.full((30, 2), 100.0))
    history = replace(history, later=[{str(event + 1): then} for event in range(1, 31)])
    trust = td.backtest(td.AllocationProblem(3, 1, extra_lead=[0, 1]), history, rule="trust-only").final_trust
    assert trust.iloc[0, 0] > 0.8 and trust.iloc[1, 1] > 0.8
