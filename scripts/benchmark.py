"""Prints the tables of docs/performance.md. Every ratio is measured within this one run."""

import argparse
import itertools
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import _book
import numpy as np
import torch
from _shared import duration, seconds, table, times

import trustdro as td
from trustdro.fusion.base import off_simplex
from trustdro.studies import wildfire_problem
from trustdro.studies.paper import TABLE_5, TRUST

SETTINGS: dict[str, dict[str, Any]] = {
    "order 1": {},
    "no budget": {"budget": None},
    "finite support": {"support": (0, 400), "radius": 100},
    "order 2": {"order": 2, "radius": 50},
}


def instance(
    regions: int, samples: int = 200, batch: tuple[int, ...] = (), setting: str = "order 1"
) -> tuple[td.AllocationProblem, torch.Tensor]:
    """Unequal costs and a budget that binds."""
    generator = np.random.default_rng(0)
    costs = generator.uniform(3, 6, regions), generator.uniform(0.5, 2, regions)
    problem = td.AllocationProblem(*costs, **{"budget": 140 * regions, "radius": 0.01, **SETTINGS[setting]})
    return problem, torch.from_numpy(generator.gamma(4, 40, (*batch, samples, regions))).requires_grad_()


def both_ways(
    problem: td.AllocationProblem, samples: torch.Tensor, engine: str = "exact"
) -> Callable[[], object]:
    layer = td.AllocationLayer(problem, engine)
    return lambda: torch.autograd.grad(layer(samples).square().sum(), samples)


def peers(_: argparse.Namespace) -> None:
    import _peers

    problem, history = wildfire_problem(), td.simulate_wildfire(1)
    (mean, std), demand = history.forecasts[0].moments(), history.demand[0]
    noise = np.random.default_rng(0).standard_normal((200, 3))

    def run(solve: Callable[[torch.Tensor], torch.Tensor]) -> tuple[torch.Tensor, Any]:
        trust = torch.tensor(TRUST, requires_grad=True)
        allocation = solve(td.fuse_normal(trust, mean, std, noise))
        if allocation.requires_grad:
            problem.loss(allocation, demand).backward()
        return allocation.detach(), trust.grad

    def error(found: Any, exact: torch.Tensor) -> str:
        return "none given" if found is None else f"{((found - exact).norm() / exact.norm()).item():.0e}"

    methods = {
        "exact engine": td.AllocationLayer(problem, "exact"),
        "cvxpylayers engine": td.AllocationLayer(problem, "cvxpylayers"),
        "stock cvxpylayers on (7) as printed, Clarabel": _peers.stock_layer(
            problem, noise.shape, solve_method="Clarabel"
        ),
        "stock cvxpylayers on (7) as printed, SCS (its default)": _peers.stock_layer(problem, noise.shape),
        "CVXPY with HiGHS": _peers.highs(problem, noise.shape),
    }
    if find_spec("rsome"):
        methods["RSOME"] = partial(_peers.rsome, problem)
    else:
        print("RSOME is left out: it needs the 'benchmark' extra.\n")
    rows, exact = [], run(methods["exact engine"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers' remarks on their accuracy, which the table measures
        for name, solve in methods.items():
            found = run(solve)
            rows.append((name, seconds(partial(run, solve), warm_up=False), *map(error, found, exact)))
    header = ["method", "time", "over exact", "allocation differs by", "dL/dt differs by"]
    body = [(name, duration(took), times(took / rows[0][1]), *errors) for name, took, *errors in rows]
    table("One baseline event, from trust to dL/dt", header, body)


def engines(_: argparse.Namespace) -> None:
    rows = []
    for setting, regions in [
        ("order 1", 3),
        ("order 1", 10),
        ("order 1", 52),
        ("finite support", 52),
        ("order 2", 52),
    ]:
        case = instance(regions, setting=setting)
        exact, general = (seconds(both_ways(*case, engine)) for engine in ("exact", "cvxpylayers"))
        rows.append((setting, regions, duration(exact), duration(general), times(general / exact)))
    table("Forward and backward, N = 200", ["", "K", "exact", "cvxpylayers", "ratio"], rows)


def learning_step(sources: int, regions: int, allowance: float = 1.0, **options: Any) -> float:
    history = td.simulate_wildfire(50, sources=sources, regions=regions)
    learner = td.TrustLearner(wildfire_problem(regions), **options)
    events = itertools.cycle(zip(history.forecasts, history.demand, strict=True))

    def step() -> None:
        forecast, demand = next(events)
        learner.decide(forecast)
        learner.observe(demand)

    return seconds(step, allowance)


def trial_and_error(regions: int) -> float:
    """The 2HK + 1 solves of one step of Algorithm 1, on HiGHS."""
    import _peers

    mean, std = td.simulate_wildfire(1, regions=regions).forecasts[0].moments()
    noise = np.random.default_rng(0).standard_normal((200, regions))
    solve, equal = _peers.highs(wildfire_problem(regions), noise.shape), np.full(mean.shape, 0.5)
    nudges = 1e-3 * np.eye(mean.size).reshape(-1, *mean.shape)
    with off_simplex():
        samples = [td.fuse_normal(t, mean, std, noise) for t in (equal, *(equal + nudges), *(equal - nudges))]
    return seconds(lambda: list(map(solve, samples)))


def steps(_: argparse.Namespace) -> None:
    rows = []
    for regions, published in TABLE_5.items():
        trial = trial_and_error(regions)
        ours = [learning_step(2, regions, engine=engine) for engine in ("cvxpylayers", "exact")]
        cells = [f"{duration(step)} ({times(trial / step)})" for step in ours]
        rows.append((regions, duration(published / 200), duration(trial), *cells))
    header = ["K", "paper's Table V, on its machine", "finite differences on HiGHS", "cvxpylayers", "exact"]
    table("One learning step, H = 2 (the median over a few seconds of events)", header, rows)


def memory(field: str) -> float:
    """Resident memory in bytes, where the system reports it."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 if found else float("nan")


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a new process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def growth_row(regions: int, samples: int, batch: int, setting: str = "order 1") -> tuple[Any, ...]:
    both_ways(*instance(3))()
    problem, values = instance(regions, samples, (batch,), setting)
    array, before = values.detach().numpy(), memory("VmRSS")
    took = seconds(both_ways(problem, values))
    peak = memory("VmHWM") - before + array.nbytes
    sort = seconds(lambda: np.sort(array, axis=-2))
    sizes = (f"{size:,}" for size in (regions, samples, batch))
    return (
        setting,
        *sizes,
        duration(took),
        times(took / sort),
        f"{peak / 1e6:,.0f} MB ({times(peak / array.nbytes)})",
    )


def sources_row(sources: int) -> tuple[Any, ...]:
    learning_step(2, 3, 0.01)
    before = memory("VmRSS")
    return sources, duration(learning_step(sources, 52)), f"{(memory('VmHWM') - before) / 1e6:,.0f} MB"


def growth(_: argparse.Namespace) -> None:
    shapes: list[tuple[Any, ...]] = [(k, 200, 1) for k in (1000, 10_000, 100_000)] + [
        (1000, n, 1) for n in (2000, 20_000)
    ]
    shapes += [(52, 200, batch) for batch in (10, 100, 1000)]
    shapes += [
        (k, n, 1, name) for name in list(SETTINGS)[1:] for k, n in ((1000, 200), (10_000, 200), (1000, 2000))
    ]
    header = ["", "K", "N", "batch", "time", "over numpy.sort", "peak memory (over the samples')"]
    table("The exact engine, forward and backward", header, [apart(growth_row, *shape) for shape in shapes])
    rows = [apart(sources_row, sources) for sources in (2, 20, 200)]
    table("One learning step at K = 52", ["H", "time", "peak memory"], rows)


def inputs(_: argparse.Namespace) -> None:
    problem, samples = instance(10_000)
    layer, generator = td.AllocationLayer(problem), np.random.default_rng(1)
    equal, array = samples[:1].detach().repeat(200, 1).requires_grad_(), samples.detach().numpy()

    def run(
        values: torch.Tensor = samples, on: td.AllocationLayer = layer, **given: Any
    ) -> Callable[[], object]:
        return lambda: torch.autograd.grad(on(values, **given).square().sum(), values)

    runs = {
        "numpy.sort": lambda: np.sort(array, axis=-2),
        "none": run(),
        "equal samples": run(equal),
        "metric": run(metric=torch.from_numpy(generator.uniform(0.5, 2, 10_000))),
        "bounds": run(bounds=(torch.full((10_000,), 60.0), torch.full((10_000,), 200.0))),
        **{f"smoothing {width:g}": run(smoothing=width) for width in (0.5, 5, 50)},
        "weights": run(weights=generator.uniform(0.5, 2, 200)),
        "weights, smoothing 5": run(weights=generator.uniform(0.5, 2, 200), smoothing=5),
        "order 2, smoothing 5": run(
            on=td.AllocationLayer(instance(10_000, setting="order 2")[0]), smoothing=5
        ),
    }
    rounds = [
        [seconds(function, 0.1) for function in runs.values()] for _ in range(5)
    ]  # in turn, as speed drifts
    sort, *took = np.median(rounds, 0)
    rows = [
        (name, duration(t), times(t / sort), f"{t / took[0]:.2f}")
        for name, t in zip(list(runs)[1:], took, strict=True)
    ]
    table(
        "Forward and backward at K = 10,000 and N = 200",
        ["input", "time", "over numpy.sort", "over none"],
        rows,
    )


def two_stage(_: argparse.Namespace) -> None:
    import _peers

    rows = []
    for regions, neighbours, count in ((10, 9, 50), (10, 9, 200), (52, 4, 50), (52, 4, 200)):
        plain, samples = instance(regions, count)
        sites = np.random.default_rng(0).random((regions, 2))
        distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
        roads = np.where(distance.argsort(1).argsort(1) <= neighbours, 2 * distance, np.inf)
        for share in (1.0, 0.1):
            problem = replace(plain, radius=0, transfer_cost=roads, cvar=share)
            work = both_ways(problem, samples, "auto")
            first, ours = seconds(work, 1e-9, warm_up=False), seconds(work, 3, warm_up=False)
            theirs = _peers.scenario_seconds(problem, samples.detach().numpy())
            cells = *map(duration, (first, ours, theirs)), times(ours / theirs)
            rows.append((regions, neighbours, count, f"{share:g}", *cells))
    header = ["regions", "roads from each", "N", "cvar", "first call", "later calls", "HiGHS", "over HiGHS"]
    table("Transfers, forward and backward", header, rows)


def ahead(_: argparse.Namespace) -> None:
    def decision(regions: int, horizons: int, **supply: Any) -> float:
        history = td.simulate_wildfire(30, regions=regions)
        mean = history.demand.mean(0).sum()
        learner = td.TrustLearner(td.AllocationProblem(np.linspace(5, 20, regions), 1, mean, carry_over=1))
        for forecast, demand in zip(history.forecasts[:10], history.demand, strict=False):
            learner.decide(forecast)
            learner.observe(demand)
        later = dict(enumerate(history.forecasts[11 : 11 + horizons], 12))
        supply = {name: mean * value if name == "supply" else value for name, value in supply.items()}
        return seconds(lambda: learner.decide(history.forecasts[10], 11, later=later, **supply))

    rows = []
    for regions in (3, 10, 52, 500):
        plain, *others = (
            decision(regions, 0),
            decision(regions, 12),
            decision(regions, 12, supply=30, season_end=50),
        )
        rows.append(
            (regions, duration(plain), *(f"{duration(other)} ({times(other / plain)})" for other in others))
        )
    table("One decision", ["K", "no later horizons", "twelve", "twelve, and a depot for 40 events"], rows)


def book(_: argparse.Namespace) -> None:
    _book.measure(_book.SCENARIOS[0], 10)  # the first step has things to import
    rows = []
    for scenario in _book.SCENARIOS:
        (short, small), (long, large) = (_book.measure(scenario, events) for events in (150, 1500))
        time_taken = f"{duration(short)} to {duration(long)} ({times(long / short)})"
        size = f"{small / 1e6:.2f} to {large / 1e6:.2f} MB ({times(large / small)})"
        rows.append((scenario, time_taken, size))
    table("The book, from 150 to 1,500 events", ["", "time", "state"], rows)


def many(_: argparse.Namespace) -> None:
    import _many

    found, states = [], []
    for series in (600, 6000):
        with tempfile.TemporaryDirectory() as name:
            apart(_many.write_tables, folder := Path(name), series)
            found.append(_many.runs(folder))
            states.append([(folder / run / "state.json").stat().st_size / 1e6 for run in ("plain", "stock")])
    rows = []
    for name, (seconds_of_few, bytes_of_few) in found[0].items():
        took, peak = found[1][name]
        cells = (
            f"{duration(took)} ({times(took / seconds_of_few)})",
            f"{peak / 1e9:.1f} GB ({times(peak / bytes_of_few)})",
        )
        rows.append((name, duration(seconds_of_few), f"{bytes_of_few / 1e9:.1f} GB", *cells))
    table("Many series", ["", "600 series", "peak memory", "6,000 series", "peak memory"], rows)
    print("The state in MB, without and with stock:", np.round(states, 1).tolist(), "\n")


def history_row(forecasts: Path, observed: Path) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", td.DataWarning)
    read, backtest, before = partial(td.read_history, later=False), td.backtest, memory("VmRSS")
    start = time.perf_counter()
    history = read(forecasts, observed, horizon=1, exclude_regions=["US"])
    middle = time.perf_counter()
    backtest(td.AllocationProblem(5, 1), history, benchmark="FluSight-ensemble")
    return middle - start, time.perf_counter() - middle, memory("VmHWM") - before


def files(flags: argparse.Namespace) -> None:
    if not flags.forecasts or not flags.observed:
        print("The table on reading files is left out: it needs --forecasts and --observed.\n")
        return
    import pandas as pd

    start_up = seconds(
        lambda: subprocess.run([sys.executable, "-c", "import trustdro.cli.train"], check=True), 5
    )
    forecasts, observed = (
        pd.read_parquet(flags.forecasts),
        pd.read_csv(flags.observed, dtype={"location": str}),
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            paths = Path(folder, "forecasts.parquet"), Path(folder, "observed.parquet")
            for frame, path in zip((forecasts, observed), paths, strict=True):
                dates = {name: pd.to_datetime(frame[name]) for name in frame if name.endswith("date")}
                later = (
                    frame.assign(
                        **{name: days + pd.Timedelta(weeks=300 * copy) for name, days in dates.items()}
                    )
                    for copy in range(copies)
                )
                pd.concat(later).to_parquet(path, index=False)
            reading, solving, peak = apart(history_row, *paths)
            rows.append(
                (
                    f"{copies * len(forecasts):,}",
                    *map(duration, (start_up, reading, solving)),
                    f"{peak / 1e6:,.0f} MB",
                )
            )
    header = ["rows", "starting up", "reading", "learning and all baselines", "peak memory"]
    table("The FluSight run, and the same with ten times the weeks", header, rows)


if __name__ == "__main__":
    tables = peers, engines, steps, growth, inputs, two_stage, ahead, book, many, files
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--forecasts", type=Path, help="FluSight's model output as one Parquet file")
    parser.add_argument("--observed", type=Path, help="its target-hospital-admissions.csv")
    flags = parser.parse_args()
    if unknown := set(flags.tables) - set(parts):
        parser.error(f"unknown table {unknown.pop()!r}")
    print(f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}\n")
    for name in flags.tables or parts:
        parts[name](flags)
