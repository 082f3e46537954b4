"""What a backtest compares the learner with, scored on exactly the learner's events and regions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from trustdro.engines import DROLayer
from trustdro.data.forecasts import Forecast, even_levels
from trustdro.fusion import Blend
from trustdro.problem import AllocationProblem
from trustdro.trust import simplex
from trustdro.validation import Array

HINDSIGHT_STEPS = 20


@dataclass
class Batch:
    """Events that cover the same regions, and so are solved together. Only observed regions are scored."""

    problem: AllocationProblem
    rows: list[int]  # the events' places in the backtest
    columns: Array  # the regions' places in the history
    forecasts: list[Forecast]  # on these regions, with every source's name
    blends: list[Blend]
    demand: Array
    samples: int

    @cached_property
    def present(self) -> Array:
        return np.stack([forecast.present for forecast in self.forecasts])

    def losses(self, samples: torch.Tensor, problem: AllocationProblem | None = None) -> torch.Tensor:
        """Allocate on ``samples``, shape (events, N, K), and return the losses by region."""
        allocation = DROLayer(problem or self.problem)(samples)
        return self.problem.block_loss(allocation, torch.from_numpy(self.demand), ~np.isnan(self.demand))

    def fused(self, trust: torch.Tensor) -> torch.Tensor:
        """The samples for one trust matrix, shared at each event among the sources present."""
        kept = (trust + simplex.TRACE) * torch.from_numpy(self.present)
        weights = kept / kept.sum(1, keepdim=True)
        return torch.stack([blend(row).mT for blend, row in zip(self.blends, weights, strict=True)]).mT

    def equal_samples(self) -> torch.Tensor:
        return self.fused(torch.ones(self.present.shape[1:], dtype=torch.float64))

    def alone(self, forecasts: list[Forecast], fallback: torch.Tensor) -> Array:
        """Each source on its own distribution, shape (sources, events). ``fallback`` fills its gaps."""
        levels = even_levels(self.samples)
        own = torch.from_numpy(np.stack([forecast.quantiles(levels) for forecast in forecasts], 1)).mT
        return np.stack([self.losses(torch.where(s.isnan(), fallback, s)).sum(1).numpy() for s in own])

    def floor(self) -> Array:
        """The loss that remains when demand is known: only the budget and constraints cause it."""
        known, demand = ~np.isnan(self.demand), np.nan_to_num(self.demand)
        certain = replace(self.problem, radius=0.0, order=1, support=(-np.inf, np.inf))
        losses = np.zeros(len(demand))
        for seen in np.unique(known, axis=0):
            # Unobserved regions are not scored, so they take whatever the constraints leave them.
            under, over = (np.where(seen, cost, 0.0) for cost in (certain.under_cost, certain.over_cost))
            unscored = replace(
                certain, under_cost=under, over_cost=np.where(seen, over, 1e-12 * np.max(over + under) or 1.0)
            )
            rows = (known == seen).all(1)
            outcome = torch.from_numpy(demand[rows])
            allocation = DROLayer(unscored)(outcome[:, None])
            losses[rows] = self.problem.block_loss(allocation, outcome, seen).sum(1).numpy()
        return losses


def best_fixed_trust(batches: list[Batch], shape: tuple[int, int]) -> Array:
    """Search for the trust, shape (H, K), that would have done best if it had been held throughout.

    This is projected gradient descent with momentum from equal trust, and steps that shrink. Problems
    that need the general engine are searched in their order-1 form without the extra constraints.
    """
    quick = [replace(batch.problem, order=1, constraints=None) for batch in batches]
    separable = all(batch.problem.budget is None for batch in batches)
    seen = np.zeros(shape, bool)
    for batch in batches:
        seen[:, batch.columns] |= batch.present.any(0)
    trust = best = simplex.renormalise(np.ones(shape), seen)
    least, momentum = np.full(shape[1], np.inf), np.zeros(shape)
    for length in np.geomspace(0.4, 0.002, HINDSIGHT_STEPS):
        leaf, loss = torch.tensor(trust, requires_grad=True), np.zeros(shape[1])
        for batch, problem in zip(batches, quick, strict=True):
            with torch.enable_grad():
                losses = batch.losses(batch.fused(leaf[:, batch.columns]), problem).sum(0)
                losses.sum().backward()
            loss[batch.columns] += losses.detach().numpy()
        better = (
            (loss < least * (1 - 1e-9))
            if separable
            else np.full(shape[1], loss.sum() < least.sum() * (1 - 1e-9))
        )
        best, least = np.where(better, trust, best), np.where(better, loss, least)

        slope = simplex.along(np.zeros(shape) if leaf.grad is None else leaf.grad.numpy(), seen)
        slope *= np.abs(slope) > 1e-9 * loss.sum()
        # A source at zero that is pushed further out must not use up the step.
        slope = simplex.along(slope, seen & ((trust > 0) | (slope < 0)))
        norm = np.linalg.norm(slope, axis=0)
        momentum = 0.5 * momentum + 0.5 * slope / np.where(norm > 0, norm, 1.0)
        trust = simplex.project(trust - length * momentum, seen)
    return best
