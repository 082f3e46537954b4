from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import trustdro as td
from trustdro.studies import sweep, wildfire_problem

GRID = {"seed": range(3), "rule": ["adaptive", "trust-only"]}


def make_run():
    def run(seed, rule):  # local, so that it travels to the workers by value
        result = td.backtest(wildfire_problem(), td.simulate_wildfire(5, seed=seed), rule=rule, samples=20)
        return {"loss": result.losses["learned"].mean()}

    return run


def logged(folder, number):
    with (Path(folder) / "calls").open("a") as calls:
        calls.write(str(number))
    if number == 2 and (Path(folder) / "interrupt").exists():
        raise KeyboardInterrupt
    return {"square": number**2}


@pytest.mark.slow
def test_the_number_of_workers_does_not_matter():
    serial = sweep(make_run(), GRID)
    assert serial["seed"].tolist() == [0, 0, 1, 1, 2, 2] and serial["loss"].nunique() == 6
    pd.testing.assert_frame_equal(sweep(make_run(), GRID, workers=2), serial, check_exact=True)


def test_an_interrupted_sweep_goes_on(tmp_path):
    run = partial(sweep, partial(logged, tmp_path), {"number": range(4)}, store=tmp_path / "store")
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        run()
    (tmp_path / "interrupt").unlink()
    assert run()["square"].tolist() == [0, 1, 4, 9]
    assert (tmp_path / "calls").read_text() == "012" + "23"


def test_another_function_does_not_get_stored_results(tmp_path):
    def adding(offset):
        return lambda number: {"result": number + offset}

    runs = [
        adding(1),
        adding(2),
        lambda number: {"result": number * 5},
        lambda number: {"result": number * 6},
    ]
    assert [sweep(run, {"number": [1]}, store=tmp_path)["result"][0] for run in runs] == [2, 3, 5, 6]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        remote = sweep(make_run(), GRID, cluster=cluster.scheduler_address, store=tmp_path)
    pd.testing.assert_frame_equal(remote, sweep(make_run(), GRID), check_exact=True)


OFFSET = 0


def offset_plus(number):
    return number + OFFSET


def test_what_a_function_reaches_counts(tmp_path, monkeypatch):
    def result(run):
        return sweep(run, {"number": [1]}, store=tmp_path)["result"][0]

    def study(function):
        return lambda number: {"result": function(number)}

    def times(factor):
        return lambda number: number * float(factor.sum())

    for kind in (np.array, torch.tensor):
        assert [result(study(times(kind([factor])))) for factor in (2, 3)] == [2, 3]
    assert result(study(offset_plus)) == 1
    monkeypatch.setitem(globals(), "OFFSET", 10)
    assert result(study(offset_plus)) == 11


def backtested(folder, history, problem):
    logged(folder, 1)
    return {"loss": td.backtest(problem, history, samples=5).losses["learned"].sum()}


def test_a_sweep_over_histories_and_problems_goes_on(tmp_path):
    def grid():
        problem = td.AllocationProblem(5, 1, constraints=lambda x: [x >= 1])
        return {"history": [td.simulate_wildfire(2, seed=seed) for seed in range(2)], "problem": [problem]}

    used = grid()
    tables = [sweep(partial(backtested, tmp_path), g, store=tmp_path / "store") for g in (used, used, grid())]
    assert (tmp_path / "calls").read_text() == "11"
    assert tables[2]["loss"].tolist() == tables[0]["loss"].tolist() and tables[0]["loss"].nunique() == 2


def test_a_key_tells_what_the_code_does_not(tmp_path):
    path = tmp_path / "data.txt"

    def run(factor):
        return {"product": factor * int(path.read_text())}

    def product(key):
        return sweep(run, {"factor": [2]}, store=tmp_path / "finished", key=key)["product"].item()

    path.write_text("3")
    assert product("first") == 6
    path.write_text("4")
    assert (product("first"), product("second")) == (6, 8)
