"""The tables that are written read back exactly, and keep what a reader has added."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.io import result_tables
from trustdro.io.csv_text import csv_text

NAMES = ["plain", "a,b", 'say "x"', "two\nlines", "=1+1", "-3", "007", "NA", "Zürich"]


def rows(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def test_numbers_and_names_read_back_exactly(monkeypatch):
    monkeypatch.setattr("trustdro.io.csv_text.ROWS_AT_ONCE", 4)
    numbers = [0.1 + 0.2, 100, 0, 1e-17, 1e10, 123456789012.5, -2, 1e300, np.nan]
    table = pd.DataFrame({"name": NAMES, "x, y": numbers, "count": range(9), "sold_out": np.arange(9) > 7})
    header, *cells = rows(csv_text(table))
    names, amounts, counts, marks = zip(*cells, strict=True)
    assert header == list(table) and names == (*NAMES[:4], "'=1+1", *NAMES[5:])
    assert list(map(float, amounts[:-1])) == numbers[:-1] and (amounts[1], amounts[-1]) == ("100.0", "")
    assert counts[-1] == "8" and marks[-2:] == ("False", "True")
    assert csv_text(table[:0]) == 'name,"x, y",count,sold_out\n'


@pytest.fixture(params=[["ash", "elm"], NAMES])
def backtest(request):
    forecast = td.Forecast.from_points(
        np.outer([90, 120], np.ones(len(request.param))), regions=request.param
    )
    history = td.History([forecast] * 3, np.full((3, len(request.param)), 100), events=["1", "2", "3"])
    return td.backtest(td.AllocationProblem(5, 1), history)


@pytest.mark.parametrize("by", [None, "source"])
def test_trust_gains_the_new_rounds_and_replaces_one_that_is_decided_again(backtest, by):
    learner, trained, forecast = backtest.learner, backtest.trust_table(), backtest.history.forecasts[0]
    text = csv_text(trained.sort_values(by, kind="stable") if by else trained)
    for event, shown in ((4, forecast), (5, forecast), (5, forecast.select(sources=["1"]))):
        learner.decide(shown, event)
        text = result_tables.trust(text, learner)
    cells, regions = rows(text), len(forecast.regions)
    assert sorted(cells[: 1 + len(trained)]) == sorted(rows(csv_text(trained)))
    assert [row[0] for row in cells[1 + len(trained) :]] == ["4"] * 2 * regions + ["5"] * regions
    assert cells[-1][1] == "1" and float(cells[-1][3]) == pytest.approx(1)


def test_a_column_that_was_typed_into_some_rows_stays(backtest):
    header, first, rest = csv_text(backtest.allocation_table()).split("\n", 2)
    cells = rows(
        result_tables.allocations(f"\n{header},note\n{first},late\n{rest}", backtest.learner, inherited=0)
    )
    assert [row[:-1] for row in cells] == rows(csv_text(backtest.allocation_table()))
    assert [row[-1] for row in cells[:3]] == ["note", "late", ""]


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "event,source,region,trust\n1/1/25,0,ash,0.5\n"])
def test_another_table_is_not_taken_for_ours(backtest, text):
    backtest.learner.decide(backtest.history.forecasts[0], 4)
    with pytest.raises(ValueError, match="not the table"):
        result_tables.trust(text, backtest.learner)


def test_notes_stay_when_a_spreadsheet_has_dropped_leading_zeros():
    history = td.History([td.Forecast.from_points([[5, 7]], regions=["007", "010"])], [[5, 7]])
    result = td.backtest(td.AllocationProblem(5, 1), history)
    saved = result.allocation_table().assign(region=["7", "10"], note=["late", "wet"])
    cells = rows(result_tables.allocations(csv_text(saved), result.learner, inherited=0))
    assert [(row[1], row[-1]) for row in cells[1:]] == [("007", "late"), ("010", "wet")]
