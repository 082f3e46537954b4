"""Every layout of the same numbers gives the same history, and what cannot be read is not misread."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tables import dated, days, long, newest

import trustdro as td
from trustdro.io import read_forecasts

ROUNDS, VERSIONS = dated(range(0, 42, 7))
PLAIN, OBSERVED = ROUNDS.drop(columns=["reference_date", "horizon"]), newest(VERSIONS)
BOTH = PLAIN.merge(OBSERVED)
WIDE = BOTH.pivot(
    index=["event", "source", "region", "demand"], columns="quantile", values="value"
).reset_index()
POINTS = BOTH[BOTH["quantile"] == 0.5].drop(columns="quantile")


def nixtla(suffixes):
    table = BOTH.assign(name=BOTH["source"] + BOTH["quantile"].map(suffixes))
    table = table.pivot(index=["region", "event", "demand"], columns="name", values="value").reset_index()
    return table.rename(columns={"region": "unique_id", "event": "ds", "demand": "y"})


def renamed(table, **names):
    return table.rename(columns=names | dict(zip([0.1, 0.5, 0.9], names.pop("levels", ()), strict=False)))


QUANTILES = {
    "Nixtla": (nixtla({0.1: "-lo-80", 0.5: "", 0.9: "-hi-80"}), {}),
    "NeuralForecast": (
        nixtla({0.1: "-lo-80.0", 0.5: "-median", 0.9: "-hi-80.0"}).assign(index=range(12)),
        {},
    ),
    "Nixtla, retyped": (nixtla({0.1: " Lo 80", 0.5: "", 0.9: " Hi 80"}), {}),
    "TimeGPT": (nixtla({0.1: "-q-10", 0.5: "-q-50", 0.9: "-q-90"}), {}),
    "Prophet": (
        renamed(WIDE, event="ds", demand="y", levels=["yhat_lower", "yhat", "yhat_upper"]),
        {"interval": 0.8},
    ),
    "AutoGluon": (
        renamed(WIDE, event="timestamp", region="item_id", levels=["0.1", "0.5", "0.9"]).assign(mean=1),
        {},
    ),
    "levels, retyped": (renamed(WIDE, levels=["1.00E-01", "\uff10.5", "90%"]), {}),
    "GluonTS": (renamed(WIDE, region="item_id", levels=["p10", "p50", "p90"]), {}),
    "Chronos": (renamed(WIDE, event="timestamp", region="id").assign(target_name="beds", predictions=1), {}),
    "labelled ends": (renamed(WIDE, levels=["lower_80", "value", "upper_80"]), {}),
    "an interval": (renamed(WIDE, levels=["lower", "value", "upper"]), {"interval": 0.8}),
    "scoringutils": (
        renamed(BOTH, source="model", value="predicted", quantile="quantile_level", demand="observed"),
        {},
    ),
    "older hub": (pd.concat([BOTH.assign(type="quantile"), POINTS.assign(type="point", value=1)]), {}),
    "own names": (
        renamed(BOTH, event="When", region="Shop", value="Guess", demand="Sold"),
        {"column": ["region=shop", "value=Guess", "demand=Sold"]},
    ),
    "two products": (
        pd.concat([BOTH.assign(sku="01"), BOTH.assign(sku="02", value=1, demand=2)]),
        {"where": {"sku": 1}},
    ),
}


def saved(table, folder, form):
    if form == "frame":
        return table
    table, path = table.rename(columns=str), folder / f"table.{form}"
    {
        "csv": lambda: table.to_csv(path, index=False, sep=";", decimal=","),
        "xlsx": lambda: table.to_excel(path),
        "parquet": lambda: table.to_parquet(path),
    }[form]()
    return path


def assert_same(history, expected):
    assert (history.events, history.sources, history.regions) == (
        expected.events,
        expected.sources,
        expected.regions,
    )
    np.testing.assert_array_equal(history.demand, expected.demand)
    np.testing.assert_allclose(
        *([f.quantiles([0.02, 0.3, 0.9]) for f in h.forecasts] for h in (history, expected))
    )


@pytest.mark.filterwarnings("error::trustdro.DataWarning")
@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "parquet"])
@pytest.mark.parametrize("layout", QUANTILES)
def test_one_table_holds_forecasts_and_outcomes(layout, form, tmp_path):
    table, options = QUANTILES[layout]
    source = saved(table.reset_index(drop=True), tmp_path, form)
    assert_same(td.read_history(source, source, **options), td.read_history(PLAIN, OBSERVED))


def test_a_spreadsheet_has_a_column_per_source_or_per_region(tmp_path):
    expected, points = td.read_history(POINTS, POINTS), POINTS.rename(columns={"demand": "actual"})
    by_source = points.pivot(
        index=["event", "region", "actual"], columns="source", values="value"
    ).reset_index()
    assert_same(td.read_history(by_source, by_source), expected)
    shops = by_source.rename(columns={"region": "store"}).assign(price=3.0)
    with pytest.raises(td.InputError, match="--column region=store"):
        td.read_history(shops, shops)
    assert_same(td.read_history(shops, shops, column={"region": "store", "source": "a,b,c"}), expected)
    by_region = points.pivot(index=["event", "source"], columns="region", values="value").reset_index()
    outcomes = OBSERVED.pivot(index="event", columns="region", values="demand")
    assert_same(td.read_history(by_region, outcomes), expected)
    by_region[by_region["source"] == "b"].drop(columns="source").to_csv(tmp_path / "b.csv", index=False)
    assert_same(td.read_history(tmp_path / "b.csv", outcomes), td.read_history(POINTS, POINTS, sources=["b"]))


def test_without_a_region_or_source_the_next_week_still_fits(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one = POINTS.query("region == 'east' and source == 'a'")[["event", "value", "demand"]]
    one[:5].to_csv("mine.csv", index=False)
    one[5:].to_csv("next.csv", index=False)
    result = cli(
        "train",
        "--forecasts",
        "mine.csv",
        "--observed",
        "mine.csv",
        "--under-cost",
        5,
        "--over-cost",
        1,
        "--out",
        "run",
    )
    assert result.stderr.endswith(
        "Read mine.csv, with forecasts by 1 source for 1 region at 5 events from 2031-01-04 to 2031-02-01. "
        "Read mine.csv, with 5 outcomes to use.\n"
    )
    assert cli("allocate", "--state", "run/state.json", "--forecasts", "next.csv", "--json")["trust"] == {
        "mine": {"all": pytest.approx(1)}
    }


def test_overlapping_windows_of_a_cross_validation_need_a_horizon():
    forecasts, observed = dated(range(0, 42, 7), (1, 2))
    table = forecasts.drop(columns="horizon").rename(columns={"reference_date": "cutoff"})
    with pytest.raises(td.InputError, match="up to 2 events; choose with --horizon"):
        td.read_history(table, observed)
    history = td.read_history(table, newest(observed), horizon=2)
    assert_same(history, td.read_history(forecasts, observed, horizon=2))
    assert history.delay == 1 and list(history.earlier[1]) == [history.events[0]]


def test_a_column_that_tells_rows_apart_is_asked_about():
    samples = long(
        "value", np.arange(8.0), event=[1], source=["a"], region=["x"], age=["old", "young"], draw=range(4)
    )
    samples = samples.assign(sample=range(8), location_name="Xanadu").drop(columns="draw")
    with pytest.raises(
        td.InputError, match="'age' tells them apart, with 'old', 'young'; choose with --where age=old"
    ):
        read_forecasts(samples)
    assert read_forecasts(samples, where="age=young")["1"].moments()[0] == 5.5
    assert read_forecasts(samples.assign(age="all", written=range(8)))["1"].moments()[0] == 3.5
    with pytest.raises(td.InputError, match=r"observations.*--where age=old"):
        td.read_history(
            PLAIN, pd.concat([OBSERVED.assign(age="old"), OBSERVED.assign(age="young", demand=1)])
        )
    for where, message in (
        ("age=mid", "no row has age=mid; the column has 'old', 'young'"),
        ("sex=f", "no input has"),
    ):
        with pytest.raises(td.InputError, match=message):
            read_forecasts(samples.assign(sample=range(8)) if where == "age=mid" else PLAIN, where=where)


def test_the_wrong_demand_is_refused():
    daily = long("demand", np.tile([14, 43], 42), event=days(range(-6, 36)), region=["east", "west"])
    with pytest.raises(td.InputError, match=r"7 observations for each forecast event.*look like totals"):
        td.read_history(PLAIN, daily)
    assert td.read_history(PLAIN.assign(value=PLAIN["value"] / 7), daily).demand.tolist() == [[14, 43]] * 6
    alone = POINTS[POINTS["source"] == "a"].drop(columns="demand")
    with pytest.raises(td.InputError, match="both the forecast and the demand"):
        td.read_history(alone, alone)


def events(labels, **columns):
    return list(
        read_forecasts(pd.DataFrame({"source": "a", "region": "x", "value": 1.0, "week": labels, **columns}))
    )


def test_the_order_of_time(monkeypatch):
    assert (
        events(["02.2031", "10.2030", "1.2031"])
        == events([2.2031, 10.2030, 1.2031])
        == ["10.2030", "01.2031", "02.2031"]
    )
    assert events(["2030.10", "2030.9", "2031.1"]) == ["2030-09", "2030-10", "2031-01"]
    for weeks in ([51, 52, 1, 2], ["W1", "W2", "W51", "W52"], [11, 12, 1, 2]):
        with pytest.raises(td.InputError, match="start again at New Year"):
            events(weeks)
    assert (
        events([1, 52], year=[2031, 2030]) == ["2030-52", "2031-01"] and len(events(range(52, 0, -1))) == 52
    )
    assert events(["2031-01-04T00:00+02:00", "2031-01-04T01:00+02:00"]) == [
        "2031-01-03T22:00:00",
        "2031-01-03T23:00:00",
    ]
    assert events(["2031-01-04T00:00+02:00", "2031-06-04T00:00+03:00"]) == ["2031-01-04", "2031-06-04"]
    assert events(["2031-01-04 06:00 EST", "Jan 4, 2031 06:00 PST"]) == [
        "2031-01-04T11:00:00",
        "2031-01-04T14:00:00",
    ]
    with pytest.raises(td.InputError, match="time zone that could be several"):
        events(["2031-01-04 06:00 IST"])


def test_no_forecast_vanishes(tmp_path):
    with pytest.warns(td.DataWarning, match="'lower' and 'upper' went unused.*--interval"):
        read_forecasts(QUANTILES["an interval"][0])
    for column, slip in (
        ("region", "east."),
        ("region", "eats"),
        ("region", "east (revised)"),
        ("source", "a_"),
    ):
        table = PLAIN.copy()
        table.loc[1, column] = slip
        with pytest.raises(td.InputError, match=r"row 2 .*looks like a misspelling"):
            read_forecasts(table)
    older = BOTH.assign(type=["quantile.", *["quantile"] * (len(BOTH) - 1)])
    with pytest.raises(td.InputError, match=r"row 1, column 'type': 'quantile\.' is not one of"):
        read_forecasts(older)
    book = openpyxl.Workbook()
    for row in (
        ["event", "source", "region", "value", "note"],
        [1, "a", "x", 5, "=1+1"],
        [2, "a", "x", "=D2*2"],
    ):
        book.active.append(row)
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(td.InputError, match="row 3, column 'value': the formula has no stored value"):
        read_forecasts(tmp_path / "f.xlsx")
