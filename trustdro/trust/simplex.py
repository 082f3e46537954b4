"""Arithmetic on trust. Sources run along axis -2 and regions along axis -1."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from trustdro.errors import InputError
from trustdro.online import divide
from trustdro.validation import Array, as_array

# Every source present keeps this much, so that trust is defined when all of the trusted ones are absent.
TRACE = 1e-12
TOLERANCE = 1e-6  # in an entry or a sum, which single precision meets


def renormalise(weights: Array, present: Array) -> Array:
    """Share each region's trust among the sources present. A region with none gets zeros."""
    kept = (weights + TRACE) * present
    return kept / np.maximum(kept.sum(-2, keepdims=True), TRACE)


def shared(weights: Array, present: Array) -> Array:
    """`renormalise` without the trace, so that zero stays zero. If none of them has any, all get the same."""
    kept = np.where((weights * present).any(0), weights, 1.0) * present
    return divide(kept, kept.sum(0))


def checked(what: str, trust: object, present: Array) -> Array:
    """Refuse trust that is off the simplex in a region with a source. Elsewhere it may be NaN."""
    trust = as_array(what, trust, allow_nan=True, allow_inf=True) if trust is not None else None
    if trust is None or trust.shape != present.shape:
        raise InputError(
            f"{what} must have shape (H, K) = {present.shape}, got {getattr(trust, 'shape', None)}"
        )
    used = present.any(0)
    trust = as_array(what, np.where(present | (used & ~np.isnan(trust)), trust, 0.0))
    if (least := trust.min()) < -TOLERANCE:
        raise InputError(f"{what} must lie on the simplex, but it has the negative entry {least:g}")
    if (off := np.abs(trust.sum(0) - used) > TOLERANCE).any():
        raise InputError(
            f"{what} must sum to 1 over the sources (axis 0), but one sum is {trust.sum(0)[off][0]:.9g}"
        )
    return np.maximum(trust, 0)


def among(trust: torch.Tensor, present: Array) -> torch.Tensor:
    """`renormalise` with a gradient, where every region has a source."""
    kept = (trust + TRACE) * torch.tensor(present)
    return kept / kept.sum(-2, keepdim=True)


def along(gradient: Array, present: Array) -> Array:
    """The part of a gradient that lies along the simplex of the sources present."""
    mean = (gradient * present).sum(-2, keepdims=True) / np.maximum(present.sum(-2, keepdims=True), 1)
    return (gradient - mean) * present


def project(point: Array, present: Array) -> Array:
    """The nearest point on the simplex of the sources present, shape (H, K)."""
    point = np.where(present, point, point.min() - 2)
    shifts = (np.sort(point, 0)[::-1].cumsum(0) - 1) / np.arange(1, len(point) + 1)[:, None]
    return np.maximum(point - shifts.max(0), 0) * present


def project_on_simplex(points: ArrayLike) -> Array:
    """Return the Euclidean projection on the simplex of each column of ``points``, shape (H, K).

    Examples
    --------
    >>> from trustdro.trust import project_on_simplex
    >>> project_on_simplex([[0.9, 2.0], [1.1, 0.5]]).round(2).tolist()
    [[0.4, 1.0], [0.6, 0.0]]
    """
    if (values := as_array("points", points, allow_nan=True)).ndim != 2:
        raise InputError(f"points must have shape (H, K), got {values.shape}")
    return project(values - values.max(0), np.ones(values.shape, bool))


def widen(trust: Array | None, sources: int, regions: int, initial: Array | None = None) -> Array:
    """Make room for more sources and regions. Newcomers start with their ``initial`` or an equal share."""
    wider = np.full((sources, regions), 1 / sources) if initial is None else initial.copy()
    if trust is not None:
        before = wider[: len(trust), : trust.shape[1]]
        before[:] = trust * before.sum(0)
    return wider
