"""The report says what a planner needs, in the order in which it is needed."""

import re
from pathlib import Path

import numpy as np
import pytest
from tables import dated, newest

import trustdro as td
from trustdro import report


def test_the_page_of_a_training(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts, observed = dated(range(0, 84, 7), (1,))
    forecasts.assign(target="beds").to_csv("f.csv", index=False)
    observed = newest(observed)[1:]
    observed.assign(location_name=observed["region"].map({"east": "Eastwick", "west": "Westby"})).to_csv(
        "o.csv", index=False
    )
    printed = cli(
        "train",
        "--forecasts",
        "f.csv",
        "--observed",
        "o.csv",
        "--under-cost",
        5.25,
        "--over-cost",
        1,
        "--out",
        "run",
        "--json",
    )
    text = re.sub(r"\s+", " ", re.sub(r"<[^>]*>", "", Path("run/report.html").read_text(encoding="utf-8")))
    parts = [
        "no observation for 1 of 24 region-events",
        "Target: beds Horizon: 1 A unit short costs: 5.25",
        "Latest allocation: 2031-03-29",
        "Eastwick",
        f"textbook rule{printed['service']['textbook']['met']:.1%}",
        "The sources, best first",
        "Read f.csv",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_source_is_ranked_on_its_own_forecasts():
    points = np.array([[[11.0], [13.0], [np.nan]]] * 3 + [[[11.0], [13.0], [18.0]]])
    history = td.History([td.Forecast.from_points(event, ["a", "b", "rare"]) for event in points], [[10]] * 4)
    ranking = td.backtest(td.AllocationProblem(5, 1), history).ranking()
    assert ranking["over_equal"].to_dict() == pytest.approx({"a": 4 / 10, "b": 12 / 10, "rare": 8 / 4})
    assert list(ranking.index) == ["a", "b", "rare"]


def test_the_figures_of_calibration_and_stock():
    result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(30), carry_over=0.75)
    widths, inside = report.plot_calibration(result).axes[0].lines[1].get_data()
    assert inside[widths == 0.9] == pytest.approx(result.band_coverage, abs=0.04)
    stock, shortage, waste = (axes.lines[1].get_ydata() for axes in report.plot_stock(result).axes)
    np.testing.assert_allclose(stock[1:], 3 * waste[:-1])
    assert shortage.mean() == pytest.approx(result.service.loc["learned", "short"])
