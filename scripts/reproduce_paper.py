"""Tables I to V and Figures 3 to 5 of the paper, ours beside the published values.

Finished runs are kept under --out, so an interrupted run goes on. Delete that folder after changing the code.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _shared import table
from benchmark import learning_step
from matplotlib.figure import Figure
from scipy import stats

from trustdro.studies import paper, sweep

RULES: dict[str, str | float] = {
    "Algorithm 1": "paper",
    "Algorithm 1, w = 3e-8": 3e-8,
    "default rule": "adaptive",
}
COLOURS = dict(zip(RULES, ("#d55e00", "#e69f00", "#0072b2"), strict=True))
REGIONS = ("north", "central", "south")


def estimate(values: Any) -> str:
    """The mean over seeds with its 95% interval."""
    return f"{np.mean(values):.1f} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.1f}"


def ranges(intervals: Any) -> str:
    return ", ".join(f"[{low:.2f}, {high:.2f}]" for low, high in intervals)


def fluctuation(trust: np.ndarray, events: int) -> str:
    """The range of the drone's trust over the second half of the events, averaged over seeds."""
    late = trust[:, events // 2 : events + 1, 0]
    return ranges(zip(late.min(1).mean(0), late.max(1).mean(0), strict=True))


def training_tables(trust: dict[str, np.ndarray], loss: dict[str, np.ndarray]) -> None:
    rows = [(name, fluctuation(trust[name], 50), estimate(loss[name][:, 25:50].mean(1))) for name in RULES]
    published = ("published", ranges(paper.TABLE_4[50]), paper.TABLE_1_LOSS)
    table("Table I: events 26 to 50", ["", "the drone's trust by region", "loss"], [published, *rows])
    shown = ("Algorithm 1", "default rule")
    body = [
        (
            events,
            ranges(paper.TABLE_4.get(events, ())) or "none",
            *(fluctuation(trust[name], events) for name in shown),
        )
        for events in (10, *paper.TABLE_4)
    ]
    table("Table IV: the drone's trust over the second half of M events", ["M", "published", *shown], body)


def figure_3(trust: dict[str, np.ndarray]) -> Figure:
    figure = Figure((10, 3.4), layout="constrained")
    for k, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        axes.axhspan(*paper.TABLE_4[50][k], color="#dddddd", label="published interval")
        for name, colour in COLOURS.items():
            low, middle, high = np.quantile(trust[name][:, :51, 0, k], [0.025, 0.5, 0.975], axis=0)
            axes.fill_between(range(51), low, high, color=colour, alpha=0.25, linewidth=0)
            axes.plot(middle, color=colour, label=name)
        axes.set(title=REGIONS[k], xlabel="events seen", ylabel="" if k else "trust in the drone")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def figure_4_or_5(losses: pd.DataFrame, budget: int) -> Figure:
    figure = Figure((7, 3.8), layout="constrained")
    axes, published = figure.subplots(), paper.TABLES_2_AND_3[budget]
    low, high = losses.quantile([0.025, 0.975]).to_numpy()
    axes.barh(losses.columns, losses.mean(), color="#9ecae1", label="ours, mean")
    axes.hlines(losses.columns, low, high, color="black", label="95% of seeds")
    axes.plot(
        list(published.values()), list(published), "D", color="#d55e00", markersize=5, label="published"
    )
    axes.set_yticks(range(losses.shape[1]), [f"{name} ({mean:.1f})" for name, mean in losses.mean().items()])
    axes.invert_yaxis()
    axes.set(title=f"B = {budget}", xlabel="mean loss on 100 fresh events (thousands)")
    axes.legend(frameon=False, loc="lower right")
    return figure


def table_5() -> None:
    methods = [{"engine": "cvxpylayers", "rule": "paper"}, {"engine": "cvxpylayers"}, {"engine": "exact"}]
    rows = [
        (k, took, *(f"{200 * learning_step(2, k, **m):.3g}" for m in methods))
        for k, took in paper.TABLE_5.items()
    ]
    header = ["K", "published", "Algorithm 1 on the LP", "default rule, cvxpylayers", "default rule, exact"]
    table("Table V: seconds for 200 events (ours are 200 times the median of a few)", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--workers", type=int, default=-1, help="processes; by default one per core")
    parser.add_argument("--cluster", help="the address of a Dask scheduler to run on")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/paper"), help="for the figures and finished runs"
    )
    flags = parser.parse_args()
    if flags.seeds < 2:
        parser.error("an interval needs at least two seeds")
    run = partial(sweep, workers=flags.workers, cluster=flags.cluster, store=flags.out / "finished")

    runs = run(paper.training_run, {"rule": RULES.values(), "seed": range(flags.seeds)})
    trust, loss = (
        {name: np.stack(runs[key][runs["rule"] == rule]) for name, rule in RULES.items()}
        for key in ("trust", "loss")
    )
    training_tables(trust, loss)
    figures = {3: figure_3(trust)}

    tests = run(paper.held_out_run, {"budget": paper.TABLES_2_AND_3, "seed": range(flags.seeds)})
    for (budget, published), name, number in zip(
        paper.TABLES_2_AND_3.items(), ("II", "III"), (4, 5), strict=True
    ):
        losses = tests[tests["budget"] == budget].drop(columns=["budget", "seed"])
        losses = losses.rename(columns={"paper rule": "Algorithm 1", "adaptive rule": "default rule"})
        rows = [
            (method, published.get(method, ""), estimate(v), f"{v.std():.1f}") for method, v in losses.items()
        ]
        table(f"Table {name}: B = {budget}", ["trust", "published", "ours", "deviation of one seed"], rows)
        figures[number] = figure_4_or_5(losses, budget)
    table_5()
    for number, figure in figures.items():
        figure.savefig(flags.out / f"figure-{number}.png", dpi=110)
    print(f"Figures 3 to 5 are in {flags.out}.")
