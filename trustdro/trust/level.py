"""How large an event is expected to be, by a measure that neither trust nor one wild source moves."""

import math

import numpy as np

from trustdro.data.forecasts import Forecast


def consensus(forecast: Forecast) -> dict[str, float]:
    """The median of the sources' medians, by region. Every region must be covered."""
    ranked = np.sort(forecast.quantiles([0.5])[..., 0], 0)  # absent sources sort last
    count, region = forecast.present.sum(0), np.arange(len(forecast.regions))
    median = (ranked[(count - 1) // 2, region] + ranked[count // 2, region]) / 2
    return dict(zip(forecast.regions, median.tolist(), strict=True))


def growth(before: dict[str, float], now: dict[str, float]) -> float:
    """The logarithm of the ratio of two events' totals, over the regions that both have."""
    shared = before.keys() & now.keys()
    old, new = (math.fsum(level[region] for region in shared) for level in (before, now))
    change = math.log(new / old) if old > 0 and new > 0 else 0.0
    return change if abs(change) > 1e-9 else 0.0
