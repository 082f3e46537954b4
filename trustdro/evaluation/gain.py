"""How much learning gained over a baseline, and how sure that is."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from trustdro.validation import Array

FEWEST_EVENTS = 10
LEVEL = 0.985  # of Student's t; 0.975 covers too little when losses are skewed and persistent
NEGLIGIBLE = 1e-6  # of what is at stake: a smaller loss is rounding, and no yardstick


@dataclass(frozen=True)
class Gain:
    """What learning saved over a baseline.

    Attributes
    ----------
    value : float
        ``1 - learned / baseline``, in mean loss.
    interval : (low, high) or None
        Its 95% interval. That takes ten events, and ``3 * (delay + 1)`` if that is more.
    verdict : str
        The backtest's result in words, which is always against the best baseline.

    Examples
    --------
    >>> gain = td.backtest(td.AllocationProblem(5, 1), td.simulate_wildfire(12), samples=20).gain
    >>> low, high = gain.interval
    >>> low < gain.value < high, "loss" in gain.verdict
    (True, True)
    """

    value: float
    interval: tuple[float, float] | None
    verdict: str = ""


def measure_gain(learned: Array, baseline: Array, *, delay: int = 0, negligible: float = 0.0) -> Gain:
    """Compare paired losses.

    Against a baseline whose mean is ``negligible``, any real loss counts as -100%.
    """
    if baseline.mean() <= negligible:
        return Gain(-1.0 if learned.mean() > negligible else 0.0, None)
    ratio = float(learned.mean() / baseline.mean())
    if len(learned) < max(FEWEST_EVENTS, 3 * (delay + 1)):
        return Gain(1 - ratio, None)
    if ratio == 0:
        return Gain(1.0, (1.0, 1.0))
    width = _log_width(learned, baseline, delay)
    return Gain(1 - ratio, (1 - ratio * math.exp(width), 1 - ratio * math.exp(-width)))


def _log_width(learned: Array, baseline: Array, delay: int) -> float:
    """Half the width of the interval for the logarithm of the ratio.

    Neighbouring events are alike, so the variance comes from the few slowest cosine waves of each event's
    influence, with as many degrees of freedom as waves. A few large events can carry a sum, so the influence
    is the jackknife's: the change in the ratio without that event.
    """
    count = len(learned)
    rests = (np.maximum(losses.sum() - losses, 1e-3 * losses.sum()) for losses in (learned, baseline))
    influence = (count - 1) * np.log(np.divide(*rests))
    waves = max(2, min(round(0.25 * count ** (2 / 3)), count // (4 * (delay + 1))))
    cosines = np.cos(np.pi * np.arange(1, waves + 1)[:, None] * (np.arange(count) + 0.5) / count)
    variance = 2 * np.mean((cosines @ influence) ** 2) / count**2
    return min(float(stdtrit(waves, LEVEL) * np.sqrt(variance)), 20.0)
