"""The report's figures. They do not use pyplot, so they open no window and keep no global state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from trustdro.evaluation import Backtest
from trustdro.labels import printable
from trustdro.validation import Array

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#b5b5b5"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f5aa2")
WIDTH = 10.0
MOST_PANELS = 60
MOST_COLUMNS = 80
FEW_PANELS, FEW_COLUMNS = 8, 24  # where there are too many regions to show them all


def _label(name: str, width: int = 28) -> str:
    """A user's name as plain text: shortened in the middle, and never read as mathematics."""
    name = printable(name)
    if len(name) > width:
        name = f"{name[: width // 2]}…{name[-(width // 2 - 1) :]}"
    return name.replace("$", r"\$")


def _place(region: str, places: Mapping[str, str] | None) -> str:
    return (places or {}).get(region, region)


def _events(axes: Axes, events: Sequence[str], ticks: int = 7) -> None:
    """Events are evenly spaced, whatever the time between them."""
    places = range(0, len(events), max(math.ceil((len(events) - 1) / (ticks - 1)), 1))
    axes.set_xticks(places, [_label(events[place], 16) for place in places])
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)


def _amounts(axes: Axes) -> None:
    top = axes.get_ylim()[1]
    axes.set_ylim(bottom=0)
    if top >= 1e4:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))


def _legend(figure: Figure, lines: list[tuple[Any, str]], **options: Any) -> None:
    # Matplotlib hides a label that starts with an underscore, so the text is set afterwards.
    options.setdefault("loc", "outside right upper")
    legend = figure.legend([line for line, _ in lines], ["x"] * len(lines), frameon=False, **options)
    for text, (_, label) in zip(legend.get_texts(), lines, strict=True):
        text.set_text(label)


def _dots(count: int) -> dict[str, Any]:
    return {"marker": "o", "markersize": 3} if count < 15 else {}


def plot_cumulative_loss(result: Backtest) -> Figure:
    """The running total of each method's loss, and below it the saving over equal trust.

    Examples
    --------
    >>> from trustdro.report import plot_cumulative_loss
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3))
    >>> plot_cumulative_loss(result)
    <Figure size ...>
    """
    figure = Figure((WIDTH, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    totals, events = result.losses.cumsum(), list(result.losses.index)
    styles: dict[str, tuple[str, dict[str, Any]]] = {
        "learned": (result.titles["learned"], {"color": BLUE, "linewidth": 2.5, "zorder": 5}),
        "equal": ("equal trust", {"color": ORANGE}),
        "textbook": ("textbook rule", {"color": PALETTE[3]}),
        "median": (result.titles["median"], {"color": PALETTE[7], "linestyle": "-."}),
        "trust_alone": ("learned trust, uncorrected", {"color": PALETTE[5]}),
        "benchmark": (_label(result.benchmark or ""), {"color": GREEN}),
        "hindsight": ("best fixed trust (hindsight)", {"color": "black", "linestyle": "--", "linewidth": 1}),
        "floor": (result.titles["floor"], {"color": "black", "linestyle": ":", "linewidth": 1}),
    }
    whole = result.source_losses.loc[:, result.coverage == 1]  # a gap would be scored on its stand-in
    singles = (
        upper.plot(whole.cumsum().to_numpy(), color=GREY, linewidth=0.7, **_dots(len(events)))
        if whole.size
        else []
    )
    lines = []
    for method in totals:
        label, style = styles[method]
        lines.append((upper.plot(totals[method].to_numpy(), **style, **_dots(len(events)))[0], label))
        if method != "floor":
            lower.plot((totals["equal"] - totals[method]).to_numpy(), **style, **_dots(len(events)))
    # One very poor source must not flatten the lines that matter.
    if 0 < (top := 3 * totals.iloc[-1].max()) < upper.get_ylim()[1]:
        upper.set_ylim(top=top)
    _amounts(upper)
    upper.set_ylim(bottom=-0.03 * upper.get_ylim()[1])  # keeps a line at zero off the axis
    if len(singles) <= 4:
        for name, total in whole.sum().items():
            upper.annotate(
                _label(name),
                (len(events) - 1, total),
                (3, 0),
                textcoords="offset points",
                va="center",
                color="#777777",
                fontsize=9,
            )
    if max(map(abs, lower.get_ylim())) >= 1e4:
        lower.yaxis.set_major_formatter(EngFormatter(sep=""))
    upper.set_ylabel("cumulative loss")
    lower.set(ylabel="saved over equal trust", xlabel="event")
    for axes in (upper, lower):
        _events(axes, events, 6)
    _legend(figure, lines + [(line, "each source without gaps") for line in singles[:1]])
    return figure


def plot_trust_over_time(result: Backtest, places: Mapping[str, str] | None = None) -> Figure:
    """Each source's trust at each event: by region for up to four regions, and else averaged over them.

    Examples
    --------
    >>> from trustdro.report import plot_trust_over_time
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3))
    >>> plot_trust_over_time(result)
    <Figure size ...>
    """
    history = result.history
    present = np.stack([forecast.present for forecast in history.forecasts])
    if len(history.regions) <= 4:
        panels = {
            _label(_place(name, places)): np.where(present[..., k], result.trust[..., k], np.nan)
            for k, name in enumerate(history.regions)
        }
    else:
        mean = result.trust.sum(2) / present.any(1).sum(1, keepdims=True)
        panels = {f"mean over {len(history.regions)} regions": np.where(present.any(2), mean, np.nan)}
    ranked = np.argsort(
        -result.learner.trust.mean(axis=1).reindex(history.sources).fillna(0).to_numpy(), kind="stable"
    )
    named, others = ranked[: len(PALETTE)], ranked[len(PALETTE) :]

    figure = Figure((WIDTH, 4.2 if len(panels) == 1 else 0.6 + 1.6 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (title, trust) in zip(grid, panels.items(), strict=True):
        rest = axes.plot(trust[:, others], color=GREY, linewidth=0.6) if len(others) else []
        lines = [
            (axes.plot(trust[:, h], color=colour, **_dots(len(history)))[0], _label(history.sources[h]))
            for h, colour in zip(named, PALETTE, strict=False)
        ]
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("trust")
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        _events(axes, history.events, 6)
    grid[-1].set(xlabel="event", ylim=(0, None))
    _legend(figure, lines + [(line, f"{len(others)} other sources") for line in rest[:1]])
    return figure


def _largest(result: Backtest, *, all_up_to: int, otherwise: int) -> Array:
    """The regions with the most allocated, in the history's order."""
    most = all_up_to if len(result.history.regions) <= all_up_to else otherwise
    return np.sort(np.argsort(-np.nansum(result.allocations, 0), kind="stable")[:most])


def plot_trust_map(result: Backtest, places: Mapping[str, str] | None = None) -> Figure:
    """The final trust of each source in each region, or of over 80 regions in the 24 largest.

    Examples
    --------
    >>> from trustdro.report import plot_trust_map
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3))
    >>> plot_trust_map(result)
    <Figure size ...>
    """
    shown = [
        result.history.regions[k] for k in _largest(result, all_up_to=MOST_COLUMNS, otherwise=FEW_COLUMNS)
    ]
    trust = result.learner.trust.reindex(columns=shown).dropna(axis=1)
    trust = trust.loc[trust.mean(axis=1).sort_values(ascending=False, kind="stable").index]
    rows, columns = trust.shape
    roomy = columns <= 12 and rows <= 15
    regions = [_label(_place(name, places), 18) for name in trust.columns]
    upright = not roomy or max(map(len, regions)) * columns > 70
    height = 0.9 + rows * (0.45 if roomy else 0.22) + (0.07 * max(map(len, regions)) if upright else 0)
    figure = Figure((min(WIDTH, 4 + 1.1 * columns), max(height, 2.2)), layout="constrained")
    axes = figure.subplots()
    values = trust.to_numpy()
    mesh = axes.pcolormesh(values, cmap="Blues", vmin=0, edgecolors="white", linewidth=0.4)
    axes.set_xticks(
        np.arange(columns) + 0.5,
        regions,
        rotation=90 if upright else 0,
        fontsize=10 if roomy else min(8.5, 450 / columns),
    )
    axes.set_yticks(
        np.arange(rows) + 0.5, [_label(name) for name in trust.index], fontsize=10 if roomy else 8.5
    )
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(
        "region" if len(shown) == len(result.history.regions) else f"the {columns} largest regions"
    )
    if roomy:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0.6 * values.max() else "black"
            axes.text(column + 0.5, row + 0.5, f"{value:.0%}", ha="center", va="center", color=colour)
    else:
        figure.colorbar(mesh, label="trust", format=PercentFormatter(1, decimals=0), fraction=0.03, pad=0.01)
    return figure


def plot_allocations(result: Backtest, places: Mapping[str, str] | None = None) -> Figure:
    """Allocation against demand, one panel for each of up to the 60 largest regions, under their total.

    Examples
    --------
    >>> from trustdro.report import plot_allocations
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3))
    >>> plot_allocations(result)
    <Figure size ...>
    """
    history, shown = result.history, _largest(result, all_up_to=MOST_PANELS, otherwise=FEW_PANELS)
    columns = 1 if len(shown) <= 3 else 2 if len(shown) <= 8 else 4
    rows, small, total_rows = math.ceil(len(shown) / columns), columns > 2, int(columns > 1)
    ratios = [2 if small else 1] * total_rows + [1] * rows
    height = 0.9 + sum(ratios) * (1.1 if small else 1.7)
    figure = Figure((WIDTH, height))
    # Fixed margins: automatic layout takes seconds for this many panels.
    margins: dict[str, Any] = {"left": 0.06, "right": 0.96, "bottom": 0.4 / height, "top": 1 - 0.65 / height}
    grid = figure.add_gridspec(
        len(ratios), columns, wspace=0.25, hspace=0.55, height_ratios=ratios, **margins
    )

    def panel(place: Any, title: str, demand: Array, allocation: Array, ticks: int) -> tuple[Axes, list[Any]]:
        axes = figure.add_subplot(place)
        if len(history) < 15:
            area: Any = axes.bar(range(len(history)), demand, color="#d0d0d0")
        else:
            area = axes.fill_between(
                range(len(history)), demand, color="#d0d0d0", edgecolor="#888888", linewidth=0.5
            )
        line = axes.plot(allocation, color=BLUE, linewidth=1.1, **_dots(len(history)))[0]
        axes.set_title(title, loc="left", fontsize=10, pad=3, y=1)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.tick_params(labelsize=8.5)
        _amounts(axes)
        _events(axes, history.events, ticks)
        return axes, [line, area]

    if total_rows:
        scored = ~np.isnan(result.region_losses)
        sums = (
            np.where(scored.any(1), np.sum(v, 1, where=scored), np.nan)
            for v in (history.demand, result.allocations)
        )
        panel(grid[0, :], "all regions together", next(sums), next(sums), 6)
    for place, k in enumerate(shown):
        title, cell = (
            _label(_place(history.regions[k], places), 96 // columns),
            grid[total_rows + place // columns, place % columns],
        )
        axes, handles = panel(
            cell, title, history.demand[:, k], result.allocations[:, k], {1: 6, 2: 3, 4: 2}[columns]
        )
        axes.tick_params(labelbottom=place + columns >= len(shown))
        for text, side in zip(axes.get_xticklabels() if small else (), ("left", "right"), strict=False):
            text.set(horizontalalignment=side)
    note = "" if len(shown) == len(history.regions) else f" (the {len(shown)} largest regions are shown)"
    _legend(
        figure, list(zip(handles, ["allocation", f"demand{note}"], strict=True)), loc="upper center", ncols=2
    )
    return figure


def plot_calibration(result: Backtest) -> Figure:
    """How often demand lay within each stated central band, against what that band claims.

    Examples
    --------
    >>> from trustdro.report import plot_calibration
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3))
    >>> plot_calibration(result)
    <Figure size ...>
    """
    figure = Figure((4.6, 4.2), layout="constrained")
    axes, widths = figure.subplots(), np.array([*np.arange(1, 10) / 10, 0.95])
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    axes.plot(widths, result.calibration(widths), color=BLUE, marker="o", markersize=4, clip_on=False)
    axes.text(0.04, 0.96, "bands too wide", va="top", color="#777777")
    axes.text(0.96, 0.04, "bands too narrow", ha="right", color="#777777")
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="the band claims", ylabel="demand was inside", aspect="equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def plot_stock(result: Backtest) -> Figure:
    """Over all regions: the stock carried into each event, the shortage, and what spoiled after it.

    Examples
    --------
    >>> from trustdro.report import plot_stock
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3), carry_over=0.9)
    >>> plot_stock(result)
    <Figure size ...>
    """
    share, events = (
        result.trial.problem.per_region(len(result.history.regions)).carry_over,
        result.trial.events,
    )
    figure = Figure((WIDTH, 6), layout="constrained")
    panels = {
        "stock carried in": result.runs.stock,
        "shortage": np.maximum(result.shortage, 0),
        "waste": (1 - share) * np.maximum(-result.shortage, 0),
    }
    for axes, (title, units) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        totals = np.where(np.isnan(units).all(-1), np.nan, np.nansum(units, -1))  # no outcome is no zero
        lines = [
            (
                axes.plot(totals[result.methods.index(method)], color=colour, **_dots(len(events)))[0],
                result.titles[method],
            )
            for method, colour in (("textbook", PALETTE[3]), ("learned", BLUE))
        ]
        axes.set_title(title if np.nansum(units) else f"{title}: none", loc="left", fontsize=10)
        axes.set_ylabel("units")
        _amounts(axes)
        _events(axes, events, 6)
    _legend(figure, lines[::-1], loc="outside upper center", ncols=2)
    return figure


def plot_depot(result: Backtest) -> Figure:
    """What each round's shipment left in the depot, and below it what a unit there was worth.

    Examples
    --------
    >>> from trustdro.report import plot_depot
    >>> result = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(3), supply=1000)
    >>> plot_depot(result)
    <Figure size ...>
    """
    figure, events = Figure((WIDTH, 5), layout="constrained"), result.history.events
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    styles: dict[str, dict[str, Any]] = {
        "learned": {"color": BLUE, "linewidth": 2.5, "zorder": 5},
        "textbook": {"color": PALETTE[3]},
        "floor": {"color": "black", "linestyle": ":", "linewidth": 1},
    }
    titles = result.titles | {"textbook": f"textbook rule, {result.policies['textbook'].rpartition(', ')[2]}"}
    lines = [
        (upper.plot(result.depot[method].to_numpy(), **style, **_dots(len(events)))[0], titles[method])
        for method, style in styles.items()
    ]
    lower.plot([depot.price for depot in result.walk.depots], color=BLUE, **_dots(len(events)))
    for axes, title, unit in (
        (upper, "left in the depot", "units"),
        (lower, "worth of a unit there", "cost"),
    ):
        axes.set_title(title, loc="left", fontsize=10)
        axes.set(ylabel=unit, ylim=(0, 1.05 * axes.dataLim.y1 or 1))
        _amounts(axes)
        _events(axes, events, 6)
    _legend(figure, lines, loc="outside upper center", ncols=3)
    return figure
