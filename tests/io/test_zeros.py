"""An export that leaves out the periods without sales."""

import numpy as np
import pandas as pd
import pytest
from planner import demand, rounds, week

import trustdro as td

NAN = np.nan


def sales(*rows, columns=("event", "region", "demand")):
    return pd.DataFrame([(week(n), *rest) for n, *rest in rows], columns=list(columns))


def read(observed, numbers=range(6), **options):
    return td.read_history(rounds(numbers, 1), observed, missing_demand="zero", **options)


def test_zeros_lie_only_within_the_export_and_not_where_it_says_unknown():
    export = sales((1, "ash", 90), (3, "elm", 40), (3, "ash", None), (4, "ash", 80), (5, "ash", None))
    expected = [[NAN, NAN], [90, 0], [0, 0], [NAN, 40], [80, 0], [NAN, NAN]]
    np.testing.assert_array_equal(read(export).demand, expected)
    assert np.isnan(td.read_history(rounds(range(6), 1), export).demand).sum() == 9


def test_a_mistyped_year_does_not_move_the_exports_end():
    export = pd.concat([demand(range(2)), sales((522, "ash", 90))])
    assert np.isnan(read(export).demand[2:]).all()


def test_an_event_without_a_round_or_a_sale_is_on_the_calendar():
    history = read(demand([0, 1, 2, 4]), numbers=[0, 2, 4])
    assert {event: list(row) for event, row in history.skipped.items()} == {
        week(1): [100, 50],
        week(3): [0, 0],
    }


def test_a_zero_is_known_with_the_first_version_that_reaches_its_event():
    columns = ("event", "region", "demand", "as_of")
    export = sales(
        (0, "ash", 90, week(0.6)), (0, "elm", 45, week(0.6)), (2, "ash", 80, week(3.6)), columns=columns
    )
    zeros = [(v.event, *v.demand, v.as_of) for v in read(export).versions if not any(v.demand.values())]
    assert zeros == [(week(1), "ash", "elm", week(3.6)), (week(2), "elm", week(3.6))]


def test_a_region_without_any_row_is_named_and_a_misspelled_one_refused():
    with pytest.warns(td.DataWarning, match="no row at all for 'elm'"):
        assert read(demand(range(6)).query("region == 'ash'")).demand[:, 1].tolist() == [0] * 6
    with pytest.raises(td.InputError, match="did you mean 'elm'"):
        read(demand(range(6)).replace("elm", "elms"))
    with pytest.raises(td.InputError, match="missing demand"):
        td.read_history(rounds([0], 1), demand([0]), missing_demand="nil")


@pytest.mark.parametrize("carry_over", [0, 1])
def test_the_state_remembers_and_no_zero_replaces_a_value(planner, carry_over):
    tables = {"forecasts": rounds(range(5), 1), "observed": demand(range(3))[1:]}
    trained = planner.train(0, "--missing-demand", "zero", "--carry-over", carry_over, **tables)
    assert "Took 1 missing outcome as zero" in trained.stderr
    export = sales((2, "ash", 70), (3, "elm", 30))
    said = planner.run("update", "--missing-demand", "unknown", observed=export).stdout
    assert "Still waiting" in said and np.isnan(planner.table()["demand"][week(3), "ash"])
    assert planner.update("--revise", observed=export)["waiting"] == {week(4): ["ash", "elm"]}
    assert planner.table()["demand"].dropna().tolist() == [0, 50, 100, 50, 70, 50, 0, 30]


def test_the_warning_suggests_the_flag_for_gaps_within_the_export():
    for observed, suggested in ((demand(range(3))[1:], True), (demand(range(2)), False)):
        with pytest.warns(td.DataWarning, match="no observation") as caught:
            td.backtest(td.AllocationProblem(4, 1), td.read_history(rounds(range(3), 1), observed), samples=2)
        assert ("--missing-demand zero" in str(caught[0].message)) == suggested


def test_a_week_that_is_dated_a_day_off_is_not_taken_for_one_without_sales():
    with pytest.warns(td.DataWarning, match=f"rows for {week(2 + 1 / 7)}, which may mean {week(2)}"):
        history = read(demand([0, 1, 2 + 1 / 7, 3, 5]))
    np.testing.assert_array_equal(history.demand[:, 0], [100, 100, NAN, 100, 0, 100])


def test_a_row_that_comes_late_was_a_zero_until_then():
    rows = (0, "ash", 90, week(0.6)), (0, "elm", 45, week(1.6)), (1, "ash", 80, week(1.6))
    history = read(sales(*rows, columns=("event", "region", "demand", "as_of")))
    said = {v.as_of: v.demand["elm"] for v in history.versions if v.event == week(0) and "elm" in v.demand}
    assert said == {week(0.6): 0, week(1.6): 45} and history.demand[0].tolist() == [90, 45]


def test_in_a_wide_table_only_a_wholly_empty_row_stays_unknown():
    export = sales((0, 90, None), (1, None, None), (2, 80, 40), columns=("event", "ash", "elm"))
    np.testing.assert_array_equal(read(export).demand[:3], [[90, 0], [NAN, NAN], [80, 40]])


def test_a_new_numbered_item_is_no_misspelling_of_one_that_sold_nothing():
    forecasts = rounds([0], 1).replace({"ash": "SKU-1020", "elm": "SKU-1021"})
    with pytest.warns(td.DataWarning, match="no source covers 'SKU-1121'"):
        history = td.read_history(
            forecasts, sales((0, "SKU-1020", 7), (0, "SKU-1121", 3)), missing_demand="zero"
        )
    assert history.demand.tolist() == [[7, 0]]


def test_nor_is_one_row():
    export = pd.concat([demand([0, 1, 3, 4]), sales((2, "elm", 50), (2 + 1 / 7, "ash", 93))])
    with pytest.warns(td.DataWarning, match="which may mean"):
        history = read(export)
    np.testing.assert_array_equal([history.demand[2], *history.skipped.values()], [[NAN, 50], [93, NAN]])
