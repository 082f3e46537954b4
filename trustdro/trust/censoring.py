"""What is learned from an event that sold out, whose demand is only known to have reached its sales.

It is drawn from the decision's own forecast beyond the sales, as in the stochastic EM algorithm. So the
forecast settles where it is as often exceeded as the sell-outs show, and a shelf that was short teaches
nothing that the forecast did not say.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from trustdro.data.forecasts import Forecast, sample_at
from trustdro.validation import Array

GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples fill [0, 1) evenly, so the draws need no random numbers
TAIL = 1 / 3  # deviations: the mean excess of a Normal beyond the last of some 200 samples
NARROWEST = 0.01  # of the sales
FURTHEST = 0.5  # of the sales, beyond them
DOUBT = 3.0  # deviations: how far off all regions' forecasts may be at the first round
SHIFTS = np.linspace(-4, 4, 81)


def drawn_beyond(demand: Array, sold_out: Array, samples: Array, *, turn: int) -> Array:
    """Demand by region, with a draw where it ``sold_out``. The ``samples``, shape (N, K), are ascending.

    With the share F of the samples up to the sales and u in [0, 1), that is their quantile at
    ``F + u (1 - F)``. Beyond the last sample the tail is exponential. Below the first, the sales say nothing,
    and the result is NaN. A draw far up the forecast also gets, ``F**2`` times, what `_shift` adds to it.
    """
    draw, sales = (0.5 + GOLDEN * (turn + np.arange(len(demand)))) % 1, np.nan_to_num(demand)
    reached = (samples <= sales + 1e-9 * np.abs(sales)).mean(0)
    deviation = np.maximum(samples.std(0), NARROWEST * np.abs(sales))
    within = sample_at(samples, reached + draw * (1 - reached))
    beyond = sales - TAIL * deviation * np.log1p(-draw)
    drawn = np.select([reached == 0, reached < 1], [np.nan, within], beyond)

    scores, known = ndtri(reached.clip(0.5 / len(samples), 1 - 0.5 / len(samples))), ~np.isnan(demand)
    shift = _shift(scores[known], sold_out[known], doubt=DOUBT / np.sqrt(1 + turn))
    further = _normal_beyond(scores, draw, mean=shift) - _normal_beyond(scores, draw, mean=0.0)
    return np.where(sold_out, drawn + reached**2 * deviation * further, demand)


def most_believed(sales: Array, forecast: Forecast) -> Array:
    """A limit on the draws where sales pass the sources' median, as nothing else stops their rise."""
    median, top = forecast.consensus([0.5, 0.995]).T
    return np.where(sales > median, np.maximum(sales + FURTHEST * np.abs(sales), top), np.inf)


def _shift(scores: Array, sold_out: Array, *, doubt: float) -> float:
    """By how many deviations an event shows all forecasts to be too low.

    It is the posterior mean in a Tobit model of the outcomes' Normal scores, whose prior has the deviation
    ``doubt``. It lets a forecast that starts far too low catch up sooner.
    """
    gaps = SHIFTS[:, None] - scores
    log_odds = np.where(sold_out, log_ndtr(gaps), -(gaps**2) / 2).sum(1) - (SHIFTS / doubt) ** 2 / 2
    return max(float(softmax(log_odds) @ SHIFTS), 0.0)


def _normal_beyond(least: Array, level: Array, *, mean: float) -> Array:
    """The quantile of a Normal of deviation 1, given that it exceeds ``least``."""
    return mean - ndtri((1 - level) * ndtr(mean - least))
