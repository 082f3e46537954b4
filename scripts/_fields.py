"""Simulated fields, and cuts of real ones, that are hard on a learned spread."""

import numpy as np
from scipy.special import ndtri

import trustdro as td

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
KINDS = (
    "points",
    "a single source",
    "waves",
    "growth",
    "biased by 30%",
    "half missing",
    "one wild forecast",
    "small counts",
    "intermittent",
    "forecasts of zero",
    "quantiles too narrow",
    "quantiles too wide",
    "points and quantiles",
)


def simulated(kind: str, seed: int, *, events: int, sources: int, regions: int) -> td.History:
    """Demand is 20% lognormal noise around a moving mean, which each source sees with bias and noise."""
    generator, time = np.random.default_rng([seed, KINDS.index(kind)]), np.arange(events)[:, None]
    sources, swing = 1 if kind == "a single source" else sources, 1.5 if kind == "waves" else 0.3
    size = (
        generator.uniform(0.3, 4, regions)
        if kind == "small counts"
        else 10 ** generator.uniform(1, 3, regions)
    )
    mean = size * np.exp(
        swing * np.sin(time / 5 + generator.uniform(0, 2, regions)) + 0.03 * time * (kind == "growth")
    )
    demand = (
        generator.poisson(mean) if kind == "small counts" else mean * generator.lognormal(0, 0.2, mean.shape)
    )
    points = mean[:, None] * generator.lognormal(
        generator.normal(0, 0.1, (sources, regions)), 0.1, (events, sources, regions)
    )
    if kind in ("intermittent", "forecasts of zero"):
        demand = demand * (generator.random(mean.shape) < 0.35)
    points *= {"biased by 30%": 0.7, "intermittent": 0.35, "forecasts of zero": 0.0}.get(kind, 1.0)
    if kind == "half missing":
        points[generator.random(points.shape) < 0.5], points[:, 0, 0] = np.nan, mean[:, 0]
    if kind == "one wild forecast":
        points[events // 3, 0, 0] = 1e8
    if "quantiles" not in kind:
        return td.History([td.Forecast.from_points(event) for event in points], demand)
    width = {"quantiles too narrow": 0.04, "quantiles too wide": 0.7}.get(
        kind, 0.2 * (np.arange(sources) % 2)
    )
    values = points[..., None] * np.exp(np.reshape(width, (-1, 1, 1)) * ndtri(LEVELS))
    return td.History([td.Forecast.from_quantiles(LEVELS, event) for event in values], demand)


def cut(history: td.History, seed: int) -> td.History:
    """15 to 50 events in 2 to 10 regions, from one source, three or all."""
    generator = np.random.default_rng(seed)
    events = int(generator.choice([15, 25, 50]))
    start = int(generator.integers(len(history) - events))
    columns = np.sort(generator.permutation(len(history.regions))[: generator.choice([2, 3, 10])])
    sources = generator.permutation(history.sources)[: generator.choice([1, 3, 99])].tolist()
    forecasts = [
        f.select(sources, [history.regions[k] for k in columns])
        for f in history.forecasts[start : start + events]
    ]
    return td.History(forecasts, history.demand[start : start + events, columns], delay=history.delay)


def truthful(seed: int, *, events: int, regions: int) -> td.History:
    """One source, which states the true distribution."""
    generator = np.random.default_rng(seed)
    mean = generator.uniform(20, 200, regions) * generator.lognormal(0, 0.3, (events, regions))
    return td.History(
        [td.Forecast.from_normal(row[None], 0.2 * row[None]) for row in mean],
        generator.normal(mean, 0.2 * mean).clip(0),
    )


def one_good_source(seed: int, *, regions: int) -> td.History:
    """Five sources of points over 30 events. The first has a ninth of the others' error."""
    generator = np.random.default_rng(seed)
    demand = generator.uniform(100, 200, (30, regions))
    points = generator.normal(demand[:, None], np.c_[[2, 18, 18, 18, 18]])
    return td.History(list(map(td.Forecast.from_points, points)), demand)
