"""Prints the tables of docs/results.md: the default learner in simulation and on FluSight."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _shared import table

import trustdro as td
from trustdro.data.forecasts import even_levels
from trustdro.studies import fixed_trust_losses, wildfire_problem
from trustdro.studies.wildfire import PAPER_BIAS

BENCHMARK = "FluSight-ensemble"
SOURCES = [
    "CMU-TimeSeries",
    "CU-ensemble",
    "FluSight-baseline",
    "MIGHTE-Nsemble",
    "PSI-PROF",
    "UGA_flucast-INFLAenza",
    "UM-DeepOutbreak",
    "UMass-flusion",
]


def simulated(seed: int) -> tuple[float, float, float]:
    problem = wildfire_problem()
    trust = td.backtest(problem, td.simulate_wildfire(seed=seed)).final_trust
    test = fixed_trust_losses(problem, td.simulate_wildfire(100, seed=seed, test=True), trust).mean()
    bias = np.where(np.arange(150)[:, None, None] < 100, PAPER_BIAS, PAPER_BIAS[::-1])
    swap = td.backtest(problem, td.simulate_wildfire(150, seed=seed, bias=bias)).losses["learned"]
    noise = np.random.default_rng(seed).lognormal(0, 0.15, (150, 3, 3))
    history = td.simulate_wildfire(150, seed=seed, bias=noise)
    alike = [td.Forecast.from_normal(mean := f.moments()[0], 0.15 * mean) for f in history.forecasts]
    futile = 1 - td.backtest(problem, replace(history, forecasts=alike)).gain.value
    return test, swap.iloc[130:].mean() / swap.iloc[80:100].mean(), futile


def simulation() -> None:
    names = {
        "wildfire: test loss after 50 events": ",.0f",
        "biases swap at event 100: loss at 131 to 150 over that at 81 to 100": ".2f",
        "three equally good sources, so nothing to learn: learned over equal": ".3f",
    }
    columns = np.array([simulated(seed) for seed in range(10)]).T
    rows = [
        (name, f"{np.median(v):{form}}", f"{v.max():{form}}")
        for (name, form), v in zip(names.items(), columns, strict=True)
    ]
    table("Simulation, seeds 0 to 9", ["", "median", "worst"], rows)


def losses(
    history: td.History, under_cost: float = 5, budget: float | None = None, **options: Any
) -> pd.Series:
    return td.backtest(
        td.AllocationProblem(under_cost, 1, budget), history, benchmark=BENCHMARK, **options
    ).losses.mean()


def with_wild_source(history: td.History) -> td.History:
    levels, names = even_levels(200), ([*history.sources, "wild"], history.regions)
    grids = (forecast.quantiles(levels) for forecast in history.forecasts)
    wild = [np.concatenate([grid, 100 * grid[[history.sources.index(BENCHMARK)]]]) for grid in grids]
    return replace(history, forecasts=[td.Forecast.from_quantiles(levels, grid, *names) for grid in wild])


def flusight(history: td.History) -> tuple[dict[str, float], dict[str, float]]:
    """Ratios to the benchmark, and ratios that show whether learning does harm."""
    standard = losses(history)
    methods = {"default": standard["learned"], "equal trust": standard["equal"]}
    methods["`--rule trust-only`"] = losses(history, rule="trust-only")["learned"]
    methods |= {
        f"`--fusion {name}`": losses(history, fusion=name)["learned"]
        for name in ("quantile", "mixture", "normal")
    }
    methods["best fixed trust in hindsight"] = standard["hindsight"]

    cases = {
        "budget 15,000": losses(history, budget=15_000),
        "costs 1:1": losses(history, 1),
        "costs 19:1": losses(history, 19),
    }
    season = (pd.to_datetime(list(history.events)) - pd.DateOffset(months=7)).year
    for year in season.unique():
        rows = np.flatnonzero(season == year)
        cases[f"season {year}/{year % 100 + 1} alone"] = losses(history[rows[0] : rows[-1] + 1])
    harm = {name: mean["learned"] / mean["equal"] for name, mean in cases.items()}
    harm["a source 100 times too high, over the run without it"] = (
        losses(with_wild_source(history))["learned"] / standard["learned"]
    )
    return {name: loss / standard["benchmark"] for name, loss in methods.items()}, harm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--forecasts", type=Path, help="a clone of the FluSight hub, or its model output as one file"
    )
    parser.add_argument("--observed", type=Path, help="its target-data/target-hospital-admissions.csv")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    simulation()
    if flags.forecasts and flags.observed:
        reading = {"target": "wk inc flu hosp", "sources": [*SOURCES, BENCHMARK], "exclude_regions": ["US"]}
        results = [
            flusight(td.read_history(flags.forecasts, flags.observed, horizon=h, **reading)) for h in range(3)
        ]
        titles = "FluSight: loss over that of the hub's ensemble", "FluSight: loss over that of equal trust"
        for title, ratios in zip(titles, zip(*results, strict=True), strict=True):
            frame = pd.DataFrame(ratios).T.assign(mean=lambda frame: frame.mean(axis=1))
            table(
                title,
                ["", "horizon 0", "horizon 1", "horizon 2", "mean"],
                frame.map("{:.3f}".format).itertuples(),
            )
