"""What is learned from an event that sold out, whose demand is only known to have reached its sales.

It is drawn from the decision's own forecast beyond the sales, as in the stochastic EM algorithm. So the
forecast settles where it is as often exceeded as the sell-outs show, and a shelf that was short teaches
nothing that the forecast did not say.
"""

import numpy as np

from trustdro.data.forecasts import sample_at
from trustdro.validation import Array

GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples fill [0, 1) evenly, so the draws need no random numbers
TAIL = 1 / 3  # deviations: the mean excess of a Normal beyond the last of some 200 samples
NARROWEST = 0.01  # of the sales


def drawn_beyond(sales: Array, samples: Array, *, turn: int) -> Array:
    """Demand by region, given that it reached ``sales``. The ``samples``, shape (N, K), are ascending.

    With the share F of the samples up to the sales and u in [0, 1), that is their quantile at
    ``F + u (1 - F)``. Beyond the last sample the tail is exponential. Below the first, the sales say nothing,
    and the result is NaN.
    """
    draw = (0.5 + GOLDEN * (turn + np.arange(len(sales)))) % 1
    reached = (samples <= sales + 1e-9 * np.abs(sales)).mean(0)
    within = sample_at(samples, reached + draw * (1 - reached))
    beyond = sales - TAIL * np.maximum(samples.std(0), NARROWEST * np.abs(sales)) * np.log1p(-draw)
    return np.select([reached == 0, reached < 1], [np.nan, within], beyond)
