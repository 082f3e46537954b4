"""Events are spelled as the state's calendar is or refused, and a side table's unused columns are named."""

import pandas as pd
import pytest
from planner import demand, rounds, week

import trustdro as td
from trustdro.io.options import ReadOptions
from trustdro.io.regions import read_regions, read_stock
from trustdro.io.shipments import read_shipments
from trustdro.io.supply import read_supply
from trustdro.io.transfers import read_transfers

CALENDAR, OPTIONS = [week(n) for n in range(4)], ReadOptions()


def day_number(number):
    return (pd.Timestamp(week(number)) - pd.Timestamp("1899-12-30")).days


def period(number):
    return pd.Period(week(number), "W")


def ordinal(number):
    return pd.Period(week(number), "D").ordinal


def train(planner, label=week):
    planner.train(1, forecasts=rounds(range(3), 2, label), observed=demand(range(3), label))


@pytest.mark.parametrize(("trained", "given"), [(week, day_number), (week, period), (day_number, week)])
def test_the_week_in_another_spelling_is_converted(planner, trained, given):
    train(planner, trained)
    flags = ("--event", given(4), "--season-end", given(6))
    supply = {"event": [given(3)], "amount": 900}
    advice = planner.allocate(*flags, forecasts=rounds([3], 2, given), supply=supply)
    assert (advice["event"], advice["leaves"]) == (str(trained(4)), str(trained(3)))
    assert (advice["depot"]["season_end"], advice["depot"]["held"]) == (str(trained(6)), 900)
    sent = {"event": given(5), "region": ["ash"], "shipped": 7}
    said = planner.update(observed=demand([3, 4, 5], given), shipments=sent)
    assert said["shipped"] == {str(trained(5)): {"ash": 7}}
    assert planner.table()["demand"].dropna().index[-1] == (trained(5), "elm")


@pytest.mark.parametrize(
    ("trained", "given"),
    [(week, ordinal), (week, int), (int, week), (int, day_number), (day_number, ordinal)],
)
def test_an_event_of_another_kind_is_refused(planner, trained, given):
    train(planner, trained)
    before, sound = planner.files(), {"forecasts": rounds([3], 2, trained)}
    for command, flags, tables in (
        ("allocate", [], {"forecasts": rounds([3], 2, given)}),
        ("allocate", ["--event", given(4)], sound),
        ("update", [], {"observed": demand([3], given)}),
        ("update", [], {"shipments": {"event": given(3), "region": ["ash"], "shipped": 7}}),
        ("update", ["--season-end", trained(9)], {"supply": {"event": [given(4)], "amount": 9}}),
        ("update", ["--supply", 9, "--season-end", given(9)], {}),
    ):
        assert "error: " in planner.run(command, *flags, status=2, **tables).stderr
    assert planner.files() == before


def test_a_counts_date_is_converted_but_a_periods_last_day_is_not_its_start():
    def dates(given, calendar):
        return read_stock(
            pd.DataFrame({"region": ["a"], "stock": 1, "date": given}), ["a"], OPTIONS, calendar
        ).dates

    assert dates(day_number(2.5), CALENDAR) == {"a": week(2.5)}
    assert dates("2031-02-01", ["2031-01", "2031-02"]) == {"a": "2031-02"}
    for calendar in (["2031-01", "2031-02"], ["1", "2"]):  # the released command ignored this column
        with pytest.warns(td.DataWarning, match="counts as today's"):
            assert dates("2031-02-28", calendar) == {}
    with pytest.raises(td.InputError, match="row 1, column 'date': '7' is not spelled like"):
        dates("7", CALENDAR)


@pytest.mark.parametrize(
    ("columns", "read", "said"),
    [
        (
            {"region": "a", "under_cost": 2, "over_cost": 1, "Pack sise": 6, "manager": "Li"},
            lambda path: read_regions(path, ["a"], {}, OPTIONS),
            r"columns 'Pack sise' \(did you mean 'pack_size'\?\), 'manager' are",
        ),
        (
            {"region": "a", "stock": 2, "on_ordr": 1},
            lambda path: read_stock(path, ["a"], OPTIONS),
            r"column 'on_ordr' \(did you mean 'on_order'\?\) is",
        ),
        (
            {"event": week(1), "regoin": "a", "shipped": 2},
            lambda path: read_shipments(path, OPTIONS, events=CALENDAR, regions=["a"]),
            r"column 'regoin' \(did you mean 'region'\?\) is",
        ),
        (
            {"event": week(1), "amount": 2, "depot": "north"},
            lambda path: read_supply(str(path), None, OPTIONS, CALENDAR),
            "column 'depot' is",
        ),
        (
            {"from": "a", "to": "b", "cost": 2, "capacity": 5},
            lambda path: read_transfers(path, ["a", "b"], OPTIONS),
            "column 'capacity' is",
        ),
    ],
)
def test_unused_columns_are_named(tmp_path, columns, read, said):
    pd.DataFrame([columns]).to_csv(tmp_path / "side.csv")
    with pytest.warns(td.DataWarning, match=rf"side\.csv: the {said} not used"):
        read(tmp_path / "side.csv")


def test_a_road_without_a_number_is_not_told_to_be_empty():
    with pytest.raises(
        td.InputError, match=r"'dear' is not a number; correct it, or for no road, write inf$"
    ):
        read_transfers(pd.DataFrame({"from": ["a"], "to": "b", "cost": "dear"}), ["a", "b"], OPTIONS)
