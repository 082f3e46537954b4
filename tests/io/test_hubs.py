"""Hubs as they are cloned, with faults that the user cannot mend."""

import json

import numpy as np
import pandas as pd
import pytest
from tables import dated, days, newest

import trustdro as td
from trustdro.io import read_forecasts
from trustdro.io.forecasts import gathering

ROUNDS, VERSIONS = dated(range(0, 56, 7), (0, 1))
OBSERVED = newest(VERSIONS)
NAMES = {"region": "location", "quantile": "output_type_id", "event": "target_end_date"}


def write(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)


def hub(root, edit=lambda table: table, targets=None):
    for (source, date), rows in ROUNDS.groupby(["source", "reference_date"]):
        table = (
            rows.drop(columns="source").rename(columns=NAMES).assign(output_type="quantile", target="beds")
        )
        write(root / "model-output" / source / f"{date}-{source}.csv", edit(table))
    for name, table in (targets or {"time-series.csv": OBSERVED}).items():
        write(root / "target-data" / name, table)
    return root


def medians(forecasts):
    return np.array([forecast.quantiles([0.5]) for forecast in forecasts])


def assert_whole(root, **options):
    history, expected = (
        td.read_history(root, root, horizon=1, **options),
        td.read_history(ROUNDS, OBSERVED, horizon=1),
    )
    assert (history.events, history.issues) == (expected.events, expected.issues)
    np.testing.assert_array_equal(history.demand, expected.demand)
    np.testing.assert_array_equal(medians(history.forecasts), medians(expected.forecasts))
    return history


def test_the_origin_date_and_the_hubs_unit(tmp_path):
    root = hub(
        tmp_path,
        lambda table: table.drop(columns="target_end_date").rename(columns={"reference_date": "origin_date"}),
    )
    assert_whole(root)
    daily = pd.concat([OBSERVED, OBSERVED.assign(event=np.repeat(days(range(1, 63, 7)), 2))])
    with pytest.raises(td.InputError, match="--horizon-unit"):
        td.read_history(root, daily, horizon=1)
    (root / "hub-config").mkdir()
    tasks = {"rounds": [{"model_tasks": [{"target_metadata": [{"target_id": "beds", "time_unit": "day"}]}]}]}
    (root / "hub-config" / "tasks.json").write_text(json.dumps(tasks))
    assert list(read_forecasts(root, horizon=1)) == days(range(1, 56, 7))
    assert_whole(root, horizon_unit="week")


WRONG = OBSERVED.assign(demand=OBSERVED["demand"] * 4)


@pytest.mark.parametrize(
    "targets",
    [
        {
            "latest-counts.csv": OBSERVED.rename(columns={"event": "truth_date", "demand": "value"}),
            "places.csv": OBSERVED[["region"]],
        },
        {"beds.csv": OBSERVED.rename(columns={"event": "time_idx"}), "deaths.csv": WRONG},
        {"anything.csv": OBSERVED.rename(columns={"event": "week ending on"})},
        {"time-series.csv": WRONG, "oracle-output.csv": OBSERVED.assign(target="beds")},
        {
            f"time-series/target={t}/location={r}/0.csv": rows.drop(columns="region")
            for t, table in (("beds", OBSERVED), ("deaths", WRONG))
            for r, rows in table.groupby("region")
        },
    ],
)
def test_target_files_are_found_by_what_they_hold(tmp_path, targets):
    assert_whole(hub(tmp_path, targets=targets))


def test_a_time_series_of_the_target_itself_gives_the_versions(tmp_path):
    root = hub(
        tmp_path,
        targets={
            "time-series.csv": VERSIONS.rename(columns={"event": "d1"}).assign(d2="2031-01-01"),
            "oracle-output.csv": OBSERVED,
        },
    )
    (root / "hub-config").mkdir()
    (root / "hub-config" / "target-data.json").write_text('{"date_col": "d1"}')
    assert assert_whole(root).versions


def test_partitioned_forecasts(tmp_path):
    ROUNDS.rename(columns={"source": "model_id"}).to_parquet(
        tmp_path / "model-output", partition_cols=["model_id", "horizon"]
    )
    write(tmp_path / "target-data" / "time-series.csv", OBSERVED)
    assert_whole(tmp_path)


FAULTS = {
    "not the round in its name": lambda table: table.assign(
        reference_date="2031-01-11", target_end_date=table["horizon"].map(dict(enumerate(days([7, 14]))))
    ),
    "do not lead to this event": lambda table: table.assign(target_end_date="2032-01-24"),
    "quantiles cross": lambda table: table.assign(value=-table["value"]),
    "duplicate rows conflict": lambda table: pd.concat([table, table.assign(value=1)]),
    "is not a number": lambda table: table.assign(value="many"),
    "needs the column": lambda table: table[["location", "horizon"]],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_submission_is_skipped_and_named(tmp_path, fault):
    path = hub(tmp_path) / "model-output" / "b" / "2031-01-18-b.csv"
    write(path, FAULTS[fault](pd.read_csv(path)))
    with pytest.warns(td.DataWarning, match=rf"skipped: .*2031-01-18-b\.csv.*{fault}"):
        found = medians(read_forecasts(tmp_path, horizon=1).values())
    expected = medians(read_forecasts(ROUNDS, horizon=1).values())
    expected[2, 1] = np.nan
    np.testing.assert_array_equal(found, expected)


def test_in_the_users_own_table_a_stale_row_is_an_error_and_a_stray_one_is_named():
    table = ROUNDS[ROUNDS["horizon"] == 1].reset_index(drop=True)
    own = (table["source"] == "b") & (table["reference_date"] == "2031-01-18")
    with pytest.raises(td.InputError, match="has forecast already"):
        read_forecasts(table.assign(event=table["event"].mask(own, "2031-01-18")))
    with pytest.warns(td.DataWarning, match=r"row 43 \(event '2032-01-25', source 'b'"):
        assert "2032-01-25" not in read_forecasts(table.assign(event=table["event"].mask(own, "2032-01-25")))


def test_sources_and_events_can_be_left_out(tmp_path):
    found = read_forecasts(
        hub(tmp_path), horizon=1, exclude_sources=["b"], since="18 Jan 2031", until="2031-02-01"
    )
    assert list(found) == days([14, 21, 28]) and found["2031-01-18"].sources == ("a", "c")


def test_a_week_reads_only_its_own_rounds(cli, tmp_path, monkeypatch):
    root, read = hub(tmp_path), []
    flags = ("--forecasts", root, "--observed", root, "--horizon", 1, "--under-cost", 5, "--over-cost", 1)
    cli("train", *flags, "--until", days([49])[0], "--out", tmp_path / "run")
    many = gathering.read_many
    monkeypatch.setattr(
        gathering, "read_many", lambda paths, request: read.extend(paths) or many(paths, request)
    )
    assert (
        cli("allocate", "--state", tmp_path / "run" / "state.json", "--forecasts", root, "--json")["event"]
        == days([56])[0]
    )
    assert {path.name[:10] for path in read} == set(days([42, 49]))
