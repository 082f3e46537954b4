"""How far an entry of an input can move before the solution changes its pattern, roughly."""

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.problem.inputs import BOUNDS, COSTS
from trustdro.validation import Array

GAPS = 100  # samples that lie close together count by so many of their gaps, and not by their size


def typical_size(name: str, given: Inputs) -> Array:
    """In the input's own shape. What all regions share goes by the smallest."""
    values = given[name]
    if name in ("samples", "smoothing", *BOUNDS):
        size = region_sizes(given["samples"])
    elif name in ("radius", "budget"):
        size = region_sizes(given["samples"]) * given.get("metric" if name == "radius" else "usage", 1.0)
    elif name in COSTS:
        size = _positive(np.sum(np.broadcast_arrays(*(given[cost] for cost in COSTS if cost in given)), 0))
    else:
        flat = np.abs(values).reshape(len(values), -1)
        return _positive(flat * (name != "weights"), flat.mean(-1, keepdims=True)).reshape(values.shape)
    if name == "samples":
        return np.broadcast_to(size[:, None], values.shape)
    if size.size > values.size:
        size = size.min(-1, keepdims=True)
    return np.broadcast_to(size if values.ndim > 1 else size[:, 0], values.shape)


def region_sizes(samples: Array) -> Array:
    """Shape (B, K)."""
    size = _positive(np.abs(samples).mean(1))
    gaps = np.sort(np.diff(np.sort(samples, 1), axis=1, append=np.inf), 1)
    none = (gaps <= 1e-12 * size[:, None]).sum(1, keepdims=True)
    median = np.take_along_axis(gaps, np.maximum((none + samples.shape[1] - 2) // 2, none), 1)[:, 0]
    return np.minimum(size, GAPS * median)


def _positive(sizes: Array, otherwise: Array | None = None) -> Array:
    """With the largest of an instance, or else 1, in place of 0."""
    otherwise = sizes.max(-1, keepdims=True) if otherwise is None else otherwise
    return np.where(sizes > 0, sizes, np.where(otherwise > 0, otherwise, 1.0))
