"""The search for the trust that would have done best if it had been held throughout."""

from dataclasses import replace

import numpy as np
import torch

from trustdro.engines import DROLayer
from trustdro.evaluation.blends import EventGroup
from trustdro.trust import simplex
from trustdro.validation import Array

STEPS = 20
MANY_REGIONS, FEW_SAMPLES = 100, 32


def searched_samples(samples: int, *, regions: int) -> int:
    return samples if regions <= MANY_REGIONS else min(samples, FEW_SAMPLES)


def best_fixed_trust(batches: list[EventGroup], shape: tuple[int, int]) -> Array:
    """Shape (H, K). Extra constraints, transfers and cvar are left out of the search.

    With many regions it is made on fewer samples. What it finds then has to beat equal trust on all of them.
    """
    seen = np.zeros(shape, bool)
    for batch in batches:
        seen[:, batch.columns] |= batch.present.any(0)
    plain = [replace(b, problem=replace(b.problem.region_by_region, constraints=None)) for b in batches]
    equal = simplex.renormalise(np.ones(shape), seen)
    if (seen.sum(0) <= 1).all():  # no region has a choice
        return equal
    coarse = [replace(batch, count=searched_samples(batch.count, regions=shape[1])) for batch in plain]
    found = _descended(coarse, equal, seen)
    if [batch.count for batch in coarse] == [batch.count for batch in plain]:
        return found
    losses = np.zeros((2, shape[1]))
    for batch in map(EventGroup.for_once, plain):
        losses[:, batch.columns] += [
            _losses(batch, torch.from_numpy(trust)).numpy() for trust in (found, equal)
        ]
    return np.where(_is_better(*losses, batches=plain), found, equal)


def _descended(batches: list[EventGroup], trust: Array, seen: Array) -> Array:
    """The best point of projected gradient descent with momentum, and steps that shrink."""
    best, least, momentum = trust, np.full(trust.shape[1], np.inf), np.zeros(trust.shape)
    for length in np.geomspace(0.4, 0.002, STEPS):
        loss, gradient = _loss_and_gradient(batches, trust)
        better = _is_better(loss, least, batches=batches)
        best, least = np.where(better, trust, best), np.where(better, loss, least)

        slope = simplex.along(gradient, seen)
        slope *= np.abs(slope) > 1e-9 * loss.sum()
        # A source at zero that is pushed further out must not use up the step.
        slope = simplex.along(slope, seen & ((trust > 0) | (slope < 0)))
        norm = np.linalg.norm(slope, axis=0)
        momentum = 0.5 * momentum + 0.5 * slope / np.where(norm > 0, norm, 1.0)
        trust = simplex.project(trust - length * momentum, seen)
    return best


def _is_better(loss: Array, other: Array, *, batches: list[EventGroup]) -> Array:
    """Region by region, unless a budget joins them."""
    if all(batch.problem.budget is None for batch in batches):
        return loss < other * (1 - 1e-9)
    return np.full(len(loss), loss.sum() < other.sum() * (1 - 1e-9))


def _loss_and_gradient(batches: list[EventGroup], trust: Array) -> tuple[Array, Array]:
    leaf, loss = torch.tensor(trust, requires_grad=True), np.zeros(trust.shape[1])
    for batch in batches:
        with torch.enable_grad():
            losses = _losses(batch, leaf)
            losses.sum().backward()
        loss[batch.columns] += losses.detach().numpy()
    return loss, np.zeros(trust.shape) if leaf.grad is None else leaf.grad.numpy()


def _losses(batch: EventGroup, trust: torch.Tensor) -> torch.Tensor:
    """In each of the batch's regions, over the events at which it was observed."""
    allocation = DROLayer(batch.problem)(batch.fused(trust[:, batch.columns]))
    known = ~np.isnan(batch.demand) & ~(batch.sold_out & (allocation.detach().numpy() > batch.demand))
    return batch.problem.block_loss(allocation, torch.from_numpy(batch.demand), known).sum(0)
