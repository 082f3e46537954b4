"""Another horizon is read only if the run needs it, and is then checked like the chosen one."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planner import demand, rounds, week
from tables import dated, newest

import trustdro as td
from trustdro.data.horizons import nearest
from trustdro.io.forecasts import others, read_rounds
from trustdro.io.options import ReadOptions

ROUNDS, VERSIONS = dated(range(0, 42, 7), (0, 1, 2))
OBSERVED = newest(VERSIONS)


def spoiled(table, horizon, column="value", cell="lots"):
    table = table.astype({column: object})
    table.loc[table.index[table["horizon"] == horizon][-1], column] = cell
    return table


def numbers(by_round):
    return [{event: f.quantiles([0.3]).tolist() for event, f in own.items()} for own in by_round]


def test_they_are_read_on_first_use_from_what_the_file_or_frame_held(tmp_path, monkeypatch):
    expected = td.read_history(ROUNDS, OBSERVED, horizon=1)
    expected = numbers(expected.earlier), numbers(expected.later)
    assert list(expected[0][0]) == ["2031-01-04"] and list(expected[1][0]) == ["2031-01-18"]
    frame, path = ROUNDS.copy(), tmp_path / "rounds.csv"
    frame.to_csv(path)
    with monkeypatch.context() as patch:
        patch.setattr(others, "parse", None)
        histories = [replace(td.read_history(s, OBSERVED, horizon=1)[:], delay=2) for s in (frame, path)]
        histories.append(pickle.loads(pickle.dumps(histories[1])))
    frame.loc[:, "value"] = 0.0
    path.unlink()
    for history in histories:
        assert (numbers(history.earlier), numbers(history.later)) == expected


@pytest.mark.parametrize(("horizon", "side"), [(0, "earlier"), (2, "later")])
@pytest.mark.parametrize(
    ("column", "cell", "fault"),
    [
        ("value", "lots", "'lots' is not a number"),
        ("value", 1, "cross too far"),
        ("value", "", "value is missing"),
        ("quantile", 0.5, "duplicate rows conflict"),
        ("event", "2031-02-30", "not a valid date"),
        ("reference_date", "soon", "not a date"),
        ("region", "wset", "misspelling of 'west'"),
    ],
)
def test_a_fault_shows_when_its_horizon_is_needed(horizon, side, column, cell, fault):
    history = td.read_history(spoiled(ROUNDS, horizon, column, cell), OBSERVED, horizon=1)
    assert history.issues == td.read_history(ROUNDS, OBSERVED, horizon=1).issues
    with pytest.raises(td.InputError, match=fault):
        numbers(getattr(history, side))


def test_horizons_that_are_counted_are_set_aside_too():
    table = spoiled(ROUNDS, 0).drop(columns="horizon").rename(columns={"reference_date": "cutoff"})
    history = td.read_history(table, OBSERVED, horizon=2)
    assert numbers(history.later) == numbers(td.read_history(ROUNDS, OBSERVED, horizon=1).later)
    with pytest.raises(td.InputError, match="'lots'"):
        numbers(history.earlier)


def test_a_horizon_that_is_no_number_is_not_dropped():
    with pytest.raises(td.InputError, match="'O' is not a whole number"):
        td.read_history(spoiled(ROUNDS, 0, "horizon", "O"), OBSERVED, horizon=1)


def test_any_horizon_may_show_the_order_of_day_and_month():
    table = rounds([0], 3, lambda n: pd.Timestamp(week(n)).strftime("%d/%m/%Y"))
    assert list(td.read_history(table, demand([1]), horizon=1).earlier[0]) == [week(0)]


def test_train_stops_only_for_a_horizon_that_it_needs(planner):
    early, late = (spoiled(rounds(range(4), 4), horizon) for horizon in (0, 3))
    assert "'lots'" in planner.train(1, forecasts=early, status=2).stderr
    assert "'lots'" in planner.train(1, "--budget", 500, forecasts=late, status=2).stderr
    assert "'lots'" in planner.train(1, "--review", 3, forecasts=late, status=2).stderr
    assert "lots" not in planner.train(1, "--review", 2, forecasts=late).stderr
    assert "lots" not in planner.train(1, "--carry-over", 0, "--force", forecasts=early).stderr


def hub(root, table, days_off=0):
    for (source, date), rows in table.groupby(["source", "reference_date"]):
        named = pd.Timestamp(date) - pd.Timedelta(days=days_off)
        (folder := root / "model-output" / source).mkdir(parents=True, exist_ok=True)
        rows.drop(columns="source").to_csv(folder / f"{named:%Y-%m-%d}-{source}.csv", index=False)
    return root


def test_in_a_hub_only_the_faulty_submission_loses_that_horizon(tmp_path):
    history = td.read_history(hub(tmp_path, spoiled(ROUNDS, 0)), OBSERVED, horizon=1)
    with pytest.warns(td.DataWarning, match=r"skipped: .*2031-02-08-c\.csv, row 7.*'lots'"):
        present = [forecast.present.sum() for own in history.earlier for forecast in own.values()]
    assert present == [6, 6, 6, 6, 6, 4]


@pytest.mark.parametrize("days_off", [7, -7])
def test_a_hub_whose_files_are_all_named_a_week_off_goes_by_the_column(tmp_path, days_off):
    with pytest.warns(td.DataWarning, match="names are dated 7 days") as caught:
        history = td.read_history(hub(tmp_path, ROUNDS, days_off), OBSERVED, horizon=1)
        earlier = numbers(history.earlier)
    expected = td.read_history(ROUNDS, OBSERVED, horizon=1)
    assert len(caught) == 1 and (history.issues, earlier) == (expected.issues, numbers(expected.earlier))
    np.testing.assert_array_equal(history.demand, expected.demand)


def test_a_backtest_reads_only_the_horizons_that_it_needs():
    problem, options = td.AllocationProblem(4, 1), {"samples": 5, "rule": "trust-only"}
    sound, early, late = (
        td.read_history(table, OBSERVED, horizon=1)
        for table in (ROUNDS, spoiled(ROUNDS, 0), spoiled(ROUNDS, 2))
    )
    for history, carry_over in ((early, 0), (late, 1)):
        ours, theirs = (td.backtest(problem, h, carry_over=carry_over, **options) for h in (history, sound))
        pd.testing.assert_frame_equal(ours.losses, theirs.losses)
    assert len(list(td.TrustLearner(problem, **options).follow(early.rounds()))) == 6
    for history, budget in ((early, None), (late, 900)):
        with pytest.raises(td.InputError, match="'lots'"):
            td.backtest(replace(problem, budget=budget), history, carry_over=1, **options)


def test_allocate_stops_only_for_a_horizon_that_it_needs(planner):
    early, late = (spoiled(rounds([4], 3), horizon) for horizon in (0, 2))
    costs = {"region": ["ash", "elm"], "under_cost": 5}
    planner.train(1, "--carry-over", 0, forecasts=rounds(range(4), 2), observed=demand(range(4)))
    assert planner.send("--dry-run", forecasts=early, regions=costs) == [100, 50]
    assert (
        "'lots'"
        in planner.run("allocate", forecasts=early, regions=costs | {"carry_over": 1}, status=2).stderr
    )
    planner.train(1, "--force", forecasts=rounds(range(4), 2), observed=demand(range(4)))
    assert "'lots'" in planner.run("allocate", forecasts=early, status=2).stderr
    assert "'lots'" in planner.run("allocate", "--review", 2, forecasts=late, status=2).stderr
    assert planner.send(forecasts=late, regions=costs) == [100, 50]


def test_a_backtests_history_still_has_the_horizons_that_it_did_not_need():
    history = td.read_history(ROUNDS, OBSERVED, horizon=1)
    kept = td.backtest(td.AllocationProblem(5, 1), history, samples=10).history
    assert (numbers(kept.earlier), numbers(kept.later)) == (numbers(history.earlier), numbers(history.later))
    assert all(kept.earlier) and all(kept.later)


def test_what_one_reading_of_a_hub_skips_is_not_lost_to_the_next(tmp_path):
    def nearest_later(history):
        return numbers([nearest(own, 1) for own in history.later])

    root = hub(tmp_path, spoiled(ROUNDS, 2))
    fresh, used = (td.read_history(root, OBSERVED, horizon=0) for _ in range(2))
    with pytest.warns(td.DataWarning, match="later horizons are skipped"):
        numbers(used.later)
    assert nearest_later(used) == nearest_later(fresh)


def test_a_hub_that_is_named_a_week_off_is_not_read_whole_each_week(tmp_path):
    table = dated(range(0, 140, 7), (1,))[0]
    with pytest.warns(td.DataWarning, match="names are dated"):
        found = read_rounds(hub(tmp_path, table, 7), ReadOptions(horizon=1), decided=[max(table["event"])])
    assert 2 <= len(found.rounds) < 15
