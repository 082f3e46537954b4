"""What the spread does to ascending samples s, given the learned errors e, and its derivative.

    centre = median(s) + (1 - stated) * bias * median(e)
    result = centre + width * (stated * (s - median(s)) + (1 - stated) * (e - median(e)))

The width is ``below`` in the lower half of the rows, and ``above`` in the upper.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from trustdro.online import Memory
from trustdro.validation import Array


def median_of(samples: Any) -> Any:
    return (samples[(len(samples) - 1) // 2] + samples[len(samples) // 2]) / 2


def corrected(samples: Any, parameters: dict[str, Any], errors: Any) -> Any:
    """For arrays or tensors of shape (N, K)."""
    stated, half = parameters["stated"], len(samples) // 2
    median, usual, learned = median_of(samples), median_of(errors), 1 - stated
    deviation = stated * (samples - median)
    deviation += learned * (errors - usual)
    halves = [parameters["below"] * deviation[:half], parameters["above"] * deviation[half:]]
    result = torch.cat(halves) if isinstance(samples, torch.Tensor) else np.concatenate(halves)
    result += median + learned * parameters["bias"] * usual
    return result


def pulled_back(samples: Array, parameters: Memory, errors: Array, upstream: Array) -> tuple[Array, Memory]:
    """The gradient in the samples and in the parameters, from that in `corrected`."""
    stated, count, usual = parameters["stated"], len(samples), median_of(errors)
    widths, halves = np.array([parameters["below"], parameters["above"]]), _halves(count)
    total = halves @ upstream
    along_samples = halves @ (upstream * samples) - total * median_of(samples)
    along_errors = halves @ (upstream * errors) - total * usual
    in_below, in_above = along_errors + stated * (along_samples - along_errors)
    in_centre, slopes = total[0] + total[1], stated * widths
    in_samples = upstream * (halves.T @ slopes)
    in_median = in_centre - (slopes * total).sum(0)
    for row in ((count - 1) // 2, count // 2):
        in_samples[row] += in_median / 2
    in_stated = (widths * (along_samples - along_errors)).sum(0) - in_centre * parameters["bias"] * usual
    in_bias = in_centre * (1 - stated) * usual
    return in_samples, {"stated": in_stated, "bias": in_bias, "below": in_below, "above": in_above}


@lru_cache(maxsize=16)
def _halves(count: int) -> Array:
    """Which rows are the lower half, and which the upper, shape (2, N)."""
    is_lower = np.arange(count) < count // 2
    return np.array([is_lower, ~is_lower], float)
