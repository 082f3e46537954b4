"""Generated weekly sales of many series, and the time and memory that the commands take on them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

EVENTS = 150
SOURCES = {"steady": (0.0, 0.1), "high": (0.05, 0.2), "low": (-0.1, 0.2), "noisy": (0.0, 0.35)}  # bias, noise
BARE_LOOP = """
import sys, warnings, numpy as np, trustdro as td
warnings.simplefilter("ignore")
points, demand = np.load(sys.argv[1]).values()
learner = td.TrustLearner(td.AllocationProblem(5, 1))
for values, outcome in zip(points, demand):
    learner.decide(td.Forecast.from_points(values))
    learner.observe(outcome)
"""


def write_tables(folder: Path, series: int) -> None:
    """Four sources' points at horizons 0 to 2, the round after them, and the outcomes."""
    generator, weeks = np.random.default_rng(0), pd.date_range("2020-01-05", periods=EVENTS + 3, freq="7D")
    season = np.sin(np.arange(len(weeks))[:, None] / 8.3 + generator.uniform(0, 6, series))
    level = generator.lognormal(4, 1.2, series) * (1 + 0.3 * season)
    demand = generator.poisson(level * generator.lognormal(0, 0.2, level.shape))[:EVENTS]
    bias, noise = np.array([*SOURCES.values()]).T[..., None]
    ahead = np.arange(EVENTS + 1)[:, None] + np.arange(3)
    points = level[ahead][:, :, None] * generator.lognormal(bias, noise, (*ahead.shape, len(SOURCES), series))
    names = [f"item {number}" for number in range(series)]

    levels = {
        "reference_date": weeks[: EVENTS + 1],
        "horizon": range(3),
        "source": [*SOURCES],
        "region": names,
    }
    index = pd.MultiIndex.from_product(levels.values(), names=[*levels])
    table = pd.DataFrame({"value": points.ravel()}, index).reset_index()
    table["event"] = table["reference_date"] + pd.to_timedelta(7 * table["horizon"], "D")
    is_next = table["reference_date"] == weeks[EVENTS]
    table[~is_next].to_parquet(folder / "rounds.parquet", index=False)
    table[is_next].to_csv(folder / "next.csv", index=False)
    index = pd.MultiIndex.from_product([weeks[:EVENTS], names], names=["event", "region"])
    pd.DataFrame({"demand": demand.ravel()}, index).to_csv(folder / "observed.csv")
    np.savez(folder / "arrays.npz", points=points[:EVENTS, 0], demand=demand)


def measured(folder: Path, *arguments: str) -> tuple[float, float]:
    """The seconds and the peak bytes of a new Python process."""
    start = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def runs(folder: Path) -> dict[str, tuple[float, float]]:
    train = (
        "-m trustdro train --forecasts rounds.parquet --observed observed.csv --under-cost 5 --over-cost 1"
    )
    allocate = "-m trustdro allocate --state stock/state.json --forecasts next.csv"
    commands = {
        "imports and the bare loop": ["-c", BARE_LOOP, "arrays.npz"],
        "train --out": f"{train} --horizon 0 --out plain --force".split(),
        "train --out, with stock": f"{train} --horizon 2 --carry-over 1 --out stock --force".split(),
        "allocate, with stock": allocate.split(),
    }
    return {name: measured(folder, *arguments) for name, arguments in commands.items()}
