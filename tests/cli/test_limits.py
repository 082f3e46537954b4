"""A depot, packs, bounds and sold-out events, as a planner gives them."""

from pathlib import Path

import pandas as pd
import pytest
from planner import KEEP, demand, rounds, week


def test_packs_and_a_cap_hold_for_us_and_the_baselines(planner):
    limits = {"region": ["ash", "elm"], "pack_size": [24, None], "max_shipment": [None, 40]}
    summary = planner.train(0, "--carry-over", 0, "--json", regions=limits)
    assert planner.send(forecasts=rounds([12], 1)) == [120, 40] and summary["engine"] == "exact"
    assert [summary["mean_loss"][method] for method in ("learned", "equal", "median")] == [20 + 90] * 3
    assert planner.send("--budget", 140, forecasts=rounds([12], 1)) == [96, 40]
    assert planner.send(forecasts=rounds([12], 1), regions={"region": ["elm"], "min_shipment": [10]}) == [
        120,
        40,
    ]


def test_limits_that_clash_name_their_row(planner):
    limits = {"region": ["ash", "elm"], "pack_size": [1, 24], "min_shipment": 30, "max_shipment": 40}
    tables = {"forecasts": rounds(range(3), 1), "observed": demand(range(3)), "regions": limits}
    message = planner.run("train", *KEEP, status=2, **tables).stderr
    assert "regions.csv, row 3" in message and "no multiple" in message


def test_a_season_week_by_week(planner):
    summary = planner.train(0, "--supply", 2400, "--season-end", week(19), "--json")
    assert summary["depot"]["left"] == pytest.approx(960) and summary["floor_is_bound"]
    text = planner.run("allocate", forecasts=rounds([12], 2)).stdout
    assert "has 840 left of 960" in text and "worth 9" in text and f"forecasts end at {week(13)}" in text
    assert "The depot" in (page := Path("run/report.html").read_text()) and "has 840 left" in page
    planner.update(observed=demand([12]), supply={"date": [week(15)], "amount": [5000]})
    assert planner.allocate(forecasts=rounds([13], 2))["depot"]["runs_out"] is None
    assert planner.send("--supply", 150, forecasts=rounds([13], 2)) == [50, 25]


def test_update_says_when_more_went_than_the_depot_had(planner):
    planner.train(0, "--supply", 1440)
    said = planner.run("update", shipments={"event": [week(11)], "region": ["ash"], "shipped": [380]})
    assert "300 more were shipped" in said.stderr and "The depot has 0 " in said.stdout


def test_a_first_delivery_after_the_first_departure_is_pointed_out(planner):
    said = planner.train(1, supply={"event": [week(1)], "amount": [5000]}).stderr
    assert "empty when the first shipment leaves" in said and planner.table()["allocation"].iloc[0] == 0


def test_the_season_ends_with_the_history_by_default(planner):
    assert planner.train(0, "--supply", 1440, "--json")["depot"]["season_end"] == week(11)
    assert planner.table()["allocation"].tolist() == pytest.approx([80, 40] * 12)
    assert "--season-end moves it" in planner.run("allocate", forecasts=rounds([12], 1)).stderr


@pytest.mark.parametrize(
    ("flags", "table", "message"),
    [
        (("--supply", "1,000"), None, "plain number or a table"),
        (("--supply", "nan"), None, "finite amount"),
        (("--season-end", week(3)), None, "goes with a supply"),
        ((), {"event": [week(0)] * 2, "amount": [5, 6]}, "one row with their sum"),
        ((), {"event": [week(0)], "amount": [-5]}, "not negative"),
        ((), {"event": [3], "amount": [5]}, "not spelled like"),
    ],
)
def test_a_faulty_supply_is_refused(planner, flags, table, message):
    tables = {"forecasts": rounds(range(3), 1), "observed": demand(range(3))} | (
        {"supply": table} if table else {}
    )
    assert (
        message in planner.run("train", *KEEP, *flags, status=2, **tables).stderr and not Path("run").exists()
    )


@pytest.mark.parametrize("marks", [(True, False), ("yes", ""), (1.0, 0.0), ("WAHR", "FALSCH"), ("x", None)])
def test_sold_out_in_any_spelling_is_a_lower_bound_for_all(planner, marks):
    sales = demand(range(12)).replace(100, 60).assign(sold_out=list(marks) * 12)
    summary = planner.train(0, "--rule", "adaptive", "--carry-over", 0, "--json", observed=sales)
    assert summary["sold_out"] == 12 and summary["service"]["textbook"] == {"met": 1, "short": 0, "spare": 0}
    assert planner.send(forecasts=rounds([12], 1))[0] >= 100
    assert "Demand met, at most" in Path("run/report.html").read_text()


def test_sales_that_equal_the_stock_are_pointed_out_and_can_be_marked_later(planner):
    planner.train(0)
    planner.send(forecasts=rounds([12], 1))
    sales, sent = (
        demand([12]).replace({100: 60, 50: 20}),
        {"event": [week(12)], "region": ["ash"], "shipped": [60]},
    )
    said = planner.run("update", observed=sales, shipments=sent).stderr
    assert "1 outcome, such as 'ash'" in said and "capped" in said
    assert "capped" not in planner.run("update", observed=sales.assign(sold_out=[1, 0])).stderr
    assert planner.table().loc[week(12), "sold_out"].tolist() == [True, False]
    assert "unless you pass --revise" in planner.run("update", observed=sales.assign(sold_out=0)).stderr
    assert "at most 100.0%" in Path("run/report.html").read_text()
    assert (
        "capped"
        in planner.train(
            0,
            "--force",
            observed=pd.concat([demand(range(11)), sales.assign(event=week(11))]),
            shipments=sent | {"event": [week(11)]},
        ).stderr
    )
    assert (
        "neither yes nor no"
        in planner.run("update", status=2, observed=sales.assign(sold_out="maybe")).stderr
    )
