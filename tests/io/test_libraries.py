"""What the forecasting libraries and pandas write: periods, columns of several levels, and parameters."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tables import long

import trustdro as td
from trustdro.book.gaps import completed, fits
from trustdro.io import read_forecasts

DEMAND = np.arange(10.0, 22).reshape(2, 6)  # by region and event
FIRST = {"D": "2031-11-03", "W": "2031-11-03/2031-11-09", "M": "2031-11", "Q": "2031Q4", "Y": "2031"}
FIRST["h"] = "2031-11-03T05:00:00"


def periods(frequency, count=6):
    return pd.period_range("2031-11-03 05:00", periods=count, freq=frequency)


def stored(frame, form, path, index=True):
    if form == "frame":
        return frame
    getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(path := path.with_suffix(f".{form}"), index=index)
    return path


def medians(history):
    return np.array([forecast.quantiles([0.5])[0, :, 0] for forecast in history.forecasts]).T


@pytest.mark.parametrize("frequency", FIRST)
@pytest.mark.parametrize("form", ["frame", "parquet", "csv"])
def test_periods_are_events_wherever_they_stand(frequency, form, tmp_path):
    for names, as_columns in ((["unique_id", "ds"], True), (["unique_id", "ds"], False), (None, False)):
        index = pd.MultiIndex.from_product([["x", "y"], periods(frequency)], names=names)
        tables = [
            pd.DataFrame({name: DEMAND.ravel() + more}, index) for name, more in (("value", 1), ("y", 0))
        ]
        tables = [table.reset_index() if as_columns else table for table in tables]
        history = td.read_history(
            *(stored(t, form, tmp_path / n, not as_columns) for t, n in zip(tables, "ab", strict=True))
        )
        assert (history.events[0], history.regions) == (FIRST[frequency], ("x", "y"))
        np.testing.assert_array_equal([history.demand.T, medians(history)], [DEMAND, DEMAND + 1])
    alone = pd.DataFrame({"p10": 1.0, "p90": 3.0}, periods(frequency))
    assert tuple(read_forecasts(stored(alone, form, tmp_path / "c"))) == history.events


@pytest.mark.parametrize("frequency", "WMQY")
@pytest.mark.parametrize("end", ["start", "end"])
def test_periods_meet_their_first_or_last_days(frequency, end):
    spans = periods(frequency)
    days = spans.to_timestamp(how=end).normalize()
    for ours, theirs in ((spans, days), (days, spans)):
        forecasts, seen = (
            pd.DataFrame({"event": ours[:5], "value": 9}),
            pd.DataFrame({"event": theirs, "y": DEMAND[0]}),
        )
        history = td.read_history(forecasts, seen)
        assert [*history.demand[:, 0], *history.skipped[ours.astype(str)[5]]] == list(DEMAND[0])


def test_days_are_not_taken_for_their_months():
    daily = pd.DataFrame({"event": periods("D", 200), "demand": 3})
    with pytest.raises(td.InputError, match="none of its events"):
        td.read_history(pd.DataFrame({"event": periods("M"), "value": 90}), daily)


@pytest.mark.parametrize("frequency", "WMQ")
def test_cutoffs_that_are_periods_say_what_was_known(frequency):
    spans = periods(frequency, 8)
    rows = [
        {"cutoff": spans[n], "ds": spans[n + h], "m": 10 * h, "y": n + h} for n in range(6) for h in (1, 2)
    ]
    table = pd.DataFrame(rows).assign(unique_id="x")
    history = td.read_history(table, table, horizon=2)
    assert history.events == tuple(spans[2:].start_time.strftime("%Y-%m-%d"))
    assert (history.delay, list(history.demand[:, 0]), set(medians(history)[0])) == (
        1,
        [2, 3, 4, 5, 6, 7],
        {20},
    )


@pytest.mark.parametrize("frequency", FIRST)
def test_the_library_takes_periods_for_events_and_deliveries(frequency):
    spans, forecast = periods(frequency, 8), td.Forecast.from_points([[10]])
    history = td.History([forecast] * 4, np.full((4, 1), 10), spans[:4])
    problem = td.AllocationProblem(9, 1, carry_over=1)
    learner = td.backtest(problem, history, supply={spans[0]: 100}, season_end=spans[7], samples=5).learner
    assert learner.decide(forecast, spans[4]).depot.rounds == 4
    assert learner.observe([10], spans[4]).recorded == ("0",)


@pytest.mark.parametrize("frequency", "hWM")
def test_a_learner_whose_events_are_dates_takes_periods_too(frequency):
    spans, forecast = periods(frequency), td.Forecast.from_points([[10]])
    dates = [moment.isoformat().removesuffix("T00:00:00") for moment in spans.start_time]
    learner = td.TrustLearner(td.AllocationProblem(9, 1), samples=2)
    for event in (*dates[:2], spans[2]):
        learner.decide(forecast, event)
    assert learner.events == tuple(dates[:3]) and learner.observe([10], spans[1]).event == dates[1]


@pytest.mark.parametrize(
    ("rounds", "events"),
    [
        (["01-31", "02-28", "03-31", "04-30"], ["02-28", "03-31", "04-30", "05-31"]),
        (["01-30", "02-28", "03-30", "04-30"], ["02-28", "03-30", "04-30", "05-30"]),
        (["01-28", "02-28", "03-28", "04-28"], ["02-28", "03-28", "04-28", "05-28"]),
    ],
)
def test_a_month_after_a_months_last_day(rounds, events):
    rounds, events = ([f"2031-{day}" for day in days] for days in (rounds, events))
    table = pd.DataFrame({"reference_date": rounds, "horizon": 1, "value": 5})
    assert list(read_forecasts(table, horizon_unit="month")) == events
    assert completed([*rounds[:3], events[-1]], 1) == [*rounds, events[-1]]


@pytest.mark.filterwarnings("ignore:The DataFrame has column names of mixed type")
@pytest.mark.parametrize("form", ["frame", "parquet", "csv"])
@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("levels", [[[0.1, 0.9]], [[0.8], ["lower", "upper"]]], ids=["quantiles", "interval"])
def test_sktime(form, panel, levels, tmp_path):
    index = (
        pd.MultiIndex.from_product([["x"], periods("M")], names=["store", "time"]) if panel else periods("M")
    )
    frame = pd.DataFrame(DEMAND.T, index, pd.MultiIndex.from_product([["sales"], *levels]))
    found = read_forecasts(stored(frame, form, tmp_path / "theta"))
    assert list(found) == list(periods("M").astype(str))
    assert found["2031-11"].regions == (("x",) if panel else ("all",))
    np.testing.assert_allclose([f.quantiles([0.1, 0.9]) for f in found.values()], DEMAND.T[:, None, None])


def test_no_row_is_taken_for_the_header(tmp_path):
    index = pd.MultiIndex.from_product([["x", "y"], periods("D")])
    frame = pd.DataFrame(DEMAND.ravel(), index, pd.MultiIndex.from_product([["sales"], [0.5]]))
    found = read_forecasts(stored(frame, "csv", tmp_path / "theta"))
    np.testing.assert_array_equal([f.consensus()[:, 0] for f in found.values()], DEMAND.T)
    frame.loc["x"].to_csv(tmp_path / "bare.csv", header=False)
    with pytest.raises(td.InputError, match="needs the column 'event'"):
        read_forecasts(tmp_path / "bare.csv")


def test_sktimes_variables_are_regions_unless_it_has_those():
    columns = pd.MultiIndex.from_product([["tea", "rice"], [0.1, 0.9]])
    frame = pd.DataFrame([[1, 3, 10, 30]] * 6, periods("D"), columns)
    assert read_forecasts(frame)["2031-11-03"].consensus().tolist() == [[20], [2]]
    panel = pd.concat({"x": frame}, names=["region", "date"])
    with pytest.raises(td.InputError, match="'tea', 'rice'; choose with --target"):
        read_forecasts(panel)
    assert read_forecasts(panel, target="rice")["2031-11-03"].consensus().tolist() == [[20]]


@pytest.mark.parametrize(
    "parameters",
    ["df loc scale", "total_count logits", "log_mu", "mu-1 std-1 weight-1 mu-2", "lambda-1 probs-2"],
)
def test_a_distributions_parameters_are_no_sources(parameters):
    table = pd.DataFrame(
        {"unique_id": "x", "ds": range(3), "Net": 5, "Net-lo-80": 4, "Net-hi-80": 6, "min-scale": 7}
    )
    forecast = read_forecasts(table.assign(**{f"Net-{name}": -1 for name in parameters.split()}))["0"]
    assert forecast.sources == ("min-scale", "Net") and forecast.quantiles([0.5]).ravel().tolist() == [7, 5]


@pytest.mark.parametrize("events", [1, 5])
def test_a_like_name_with_levels_of_its_own_is_a_source_and_a_slip_is_not(events):
    def source(name, levels):
        values = np.tile(levels, (events, 1))
        return long("value", values, event=range(events), source=[name], quantile=levels)

    full = source("arima", [0.1, 0.25, 0.5, 0.75, 0.9])
    assert read_forecasts(pd.concat([full, source("arima2", [0.2, 0.8])]))["0"].sources == ("arima", "arima2")
    with pytest.raises(td.InputError, match=r"row 3 .* misspelling of 'arima'"):
        read_forecasts(full.assign(source=full["source"].mask(full.index == 2, "arima2")))


def test_sales_alone_point_to_the_recipe(cli, tmp_path):
    costs, path = ("--under-cost", 2, "--over-cost", 1), tmp_path / "sales.csv"
    for column in ("demand", "y", "sales", "value"):
        long(column, DEMAND, region=["x", "y"], date=periods("D")).to_csv(path, index=False)
        for flags in (["--observed", path], ["--forecasts", path], ["--observed", path, "--forecasts", path]):
            assert (
                "'Sales and no forecasts' in docs/files.md" in cli("train", *flags, *costs, status=2).stderr
            )


@pytest.mark.skipif(not importlib.util.find_spec("statsforecast"), reason="statsforecast is not installed")
def test_the_recipe_for_sales_without_forecasts(example, cli):
    page = Path(__file__).parents[2] / "docs" / "files.md"
    # Its fence is of tildes, so that the test of all other code blocks needs no statsforecast.
    (recipe,) = re.findall(
        r"^~~~python\n(.*?)^~~~$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )
    exec(recipe, {})
    files = ("--forecasts", "past.csv", "--observed", "past.csv")
    trained = cli("train", *files, "--under-cost", 4, "--over-cost", 1, "--out", "run", "--json")
    assert (trained["events"], list(trained["trust"])) == (20, ["AutoETS", "Naive"])
    advice = cli("allocate", "--state", "run/state.json", "--forecasts", "next.csv", "--json")
    sales = pd.read_csv("observed.csv")
    assert advice["event"] == pd.read_csv("next-observed.csv")["event"][0]
    ratios = pd.Series(advice["allocation"]) / sales.groupby("region")["demand"].mean()
    assert ratios.between(0.5, 2).all()


@pytest.mark.parametrize("frequency", ["Q-MAR", "Y-JUN"])
def test_fiscal_periods_are_not_taken_for_calendar_ones(frequency, tmp_path):
    spans = periods(frequency)
    table = pd.DataFrame({"event": spans, "value": 90.0})
    table.to_parquet(tmp_path / "fiscal.parquet")
    for source in (table, table.astype({"event": object}), tmp_path / "fiscal.parquet"):
        with pytest.raises(td.InputError, match="start_time"):
            read_forecasts(source)
    learner = td.TrustLearner(td.AllocationProblem(5, 1))
    learner.decide(td.Forecast.from_points([[10]]), spans[0].start_time.date())
    with pytest.raises(td.InputError, match="fiscal"):
        learner.observe([10], spans[0])


@pytest.mark.parametrize(
    ("columns", "sources"),
    [("Net Net-weights Net-scale", 3), ("Net Net-loc Net-scale", 1), ("Net Net-mu", 2)],
)
def test_beside_a_point_it_takes_two_parameters_to_make_a_distribution(columns, sources):
    table = pd.DataFrame({"unique_id": "x", "ds": range(3)} | dict.fromkeys(columns.split(), 5))
    assert len(read_forecasts(table)["0"].sources) == sources


def test_the_keys_of_joined_frames_and_a_column_of_months_are_passed_over():
    days = pd.date_range("2031-01-30", periods=4)
    forecasts = pd.DataFrame({"date": days, "value": 90})
    sales = pd.DataFrame({"ds": days, "demand": [1, 2, 3, 4]}, days)
    by_month = pd.DataFrame(
        {"Tag": days.astype(str), "Periode": days.strftime("%Y-%m"), "demand": [1, 2, 3, 4]}
    )
    for observed in (pd.concat({"jan": sales[:2], "feb": sales[2:]}), by_month):
        assert td.read_history(forecasts, observed).demand.tolist() == [[1], [2], [3], [4]]


@pytest.mark.parametrize("frequency", "MQ")
def test_outcomes_on_last_days_meet_rounds_that_go_by_periods(frequency):
    spans = periods(frequency, 7)
    forecasts = pd.DataFrame({"unique_id": "x", "ds": spans[1:], "cutoff": spans[:-1], "Net": 9})
    history = td.read_history(forecasts, pd.DataFrame({"ds": spans.end_time.normalize(), "y": range(7)}))
    assert history.demand.ravel().tolist() == [1, 2, 3, 4, 5, 6] and history.skipped == {}


@pytest.mark.parametrize(
    ("day", "event", "is_in_step"),
    [
        ("01", "2031-05-01", True),
        ("01", "2031-04-30", False),
        ("01", "2031-05-03", True),
        ("01", "2031-05-31", False),
        ("28", "2031-05-28", True),
    ],
)
def test_a_day_beside_a_months_own_is_no_further_month(day, event, is_in_step):
    assert fits([f"2031-0{month}-{day}" for month in range(1, 5)], event) == is_in_step


def test_a_quarters_total_is_not_its_last_months_and_one_date_is_named():
    months = pd.DataFrame({"event": pd.date_range("2031-01-01", periods=6, freq="MS"), "value": 100})
    with pytest.raises(td.InputError, match="none of its events"):
        td.read_history(months, pd.DataFrame({"event": ["2031-03-31", "2031-06-30"], "demand": 300}))
    with pytest.warns(td.DataWarning, match="2031-03-31 is taken for all of 2031-03"):
        assert td.read_history(months, pd.DataFrame({"event": ["2031-03-31"], "demand": 99})).demand[2] == 99
