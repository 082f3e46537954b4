"""Quantiles that fall as their level rises: which can be sorted, and which are a mistake.

Quantile regression fits each level apart, so its quantiles often cross a little. Sorting them never raises
their total pinball loss. A row of ``values`` is one forecast, by ascending level.
"""

import numpy as np

from trustdro.validation import Array

FAR_IN_RANGE, FAR_IN_SIZE, SLIGHT = 0.5, 0.25, 0.01


def crossing(values: Array) -> Array:
    """Where a row falls from one column to the next by more than rounding can explain."""
    return np.diff(values) < -1e-9 * np.abs(values[:, 1:])


def beyond_sorting(values: Array, usual: Array) -> Array:
    """Which rows are reversed, or far out of order.

    A reversed row never rises, and falls at most of its steps, by over 1% of its size in all. A row is far
    out of order if it falls by over half of its range and a quarter of its size. The size is at least
    ``usual``, that of the region's forecasts, so that a quiet day's wobble around zero is no mistake.
    """
    fall = (np.maximum.accumulate(values, 1) - values).max(1)
    size = np.maximum(np.abs(values).max(1), usual)
    far = (fall > FAR_IN_RANGE * np.ptp(values, axis=1)) & (fall > FAR_IN_SIZE * size)
    falls_mostly = crossing(values).mean(1) > 0.5
    never_rises = (np.diff(values) <= 0).all(1)
    return far | (falls_mostly & never_rises & (fall > SLIGHT * size))


def usual_sizes(values: Array, region: Array) -> Array:
    """For each value, the mean size in its region, or a ten-thousandth of that in all if that is more."""
    sizes = np.nan_to_num(np.abs(values))
    return np.maximum(np.bincount(region, sizes)[region] / np.bincount(region)[region], 1e-4 * sizes.mean())
