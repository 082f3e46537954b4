"""Quantiles that cross a little are sorted, and those that cross far are refused."""

import numpy as np
import pandas as pd
import pytest

import trustdro as td
from trustdro.io import read_forecasts

LEVELS, CLEAN = [0.05, 0.25, 0.5, 0.75, 0.95], [80, 95, 100, 110, 125]
MILD = [
    [80, 95, 93, 110, 125],
    [80, 110, 100, 95, 125],
    [100, 104, 101, 100, 101],  # out of order over all of its range, which is narrow
    [0.02, 0, 0, 0, 0],  # a quiet day
    [0, 0, -1e-12, 0, 0],
]
FAR = [
    CLEAN[::-1],
    [102, 101, 100, 99, 98],
    [80, 950, 100, 110, 125],
    [80, 9.5, 100, 110, 125],
    [125, 95, 100, 110, 80],
]


def table(*forecasts):
    rows = [
        (1, f"s{source}", "ash", level, value)
        for source, values in enumerate(forecasts)
        for level, value in zip(LEVELS, values, strict=False)
    ]
    return pd.DataFrame(rows, columns=["event", "source", "region", "quantile", "value"])


READERS = {
    "table": lambda *forecasts: read_forecasts(table(*forecasts).sample(frac=1, random_state=0))["1"],
    "arrays": lambda *forecasts: td.Forecast.from_quantiles(LEVELS, np.array(forecasts)[:, None]),
}


@pytest.mark.parametrize("reader", READERS)
def test_mild_crossings_are_sorted_and_counted(reader):
    with pytest.warns(td.DataWarning, match=r"cross in 5 forecast\S*, and are sorted") as caught:
        forecast = READERS[reader](CLEAN, *MILD)
    assert len(caught) == 1
    np.testing.assert_allclose(forecast.quantiles(LEVELS)[:, 0], np.sort([CLEAN, *MILD]), atol=1e-13)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("values", FAR)
def test_far_crossings_are_refused(reader, values):
    with pytest.raises(td.InputError, match=r"source '(s2|2)'.*cross"):
        READERS[reader](CLEAN, MILD[0], values)


def test_dust_and_a_slight_reversal_are_no_mistake():
    with pytest.warns(td.DataWarning, match="cross in 2"):
        forecast = td.Forecast.from_quantiles([0.1, 0.9], [[[1e-12, 0], [100.01, 100]]])
    np.testing.assert_allclose(forecast.quantiles([0.1, 0.9])[0], [[0, 1e-12], [100, 100.01]], atol=1e-20)


def test_forecasts_with_different_numbers_of_levels():
    with pytest.warns(td.DataWarning, match=r"cross in 2 forecast.*row \d.*source 's1'"):
        forecast = read_forecasts(table(CLEAN, MILD[0], [90, 89, 120]))["1"]
    np.testing.assert_allclose(forecast.quantiles(LEVELS[:3])[1:, 0], [[80, 93, 95], [89, 90, 120]])


def test_a_real_submission_in_random_order_is_refused(shared):
    with pytest.raises(td.InputError, match=r"GPT_4o.*cross too far"):
        read_forecasts(shared / "forecasts" / "beds-ontario" / "forecasts.parquet", horizon=0)
