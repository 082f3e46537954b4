"""Arithmetic on trust. Sources run along axis -2 and regions along axis -1."""

import numpy as np
import torch

from trustdro.validation import Array

# Every source present keeps this much, so that trust is defined when all of the trusted ones are absent.
TRACE = 1e-12


def renormalise(weights: Array, present: Array) -> Array:
    """Share each region's trust among the sources present. A region with none gets zeros."""
    kept = (weights + TRACE) * present
    return kept / np.maximum(kept.sum(-2, keepdims=True), TRACE)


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


def widen(trust: Array, sources: int, regions: int) -> Array:
    """Make room for more sources and regions. Newcomers start with an equal share."""
    wider = np.full((sources, regions), 1 / sources)
    wider[: len(trust), : trust.shape[1]] = trust * len(trust) / sources
    return wider
