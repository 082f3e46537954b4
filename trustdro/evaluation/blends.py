"""Baselines that allocate on fixed blends of the sources, one event at a time and so in batches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch

from trustdro.data.forecasts import Forecast, even_levels
from trustdro.engines import DROLayer
from trustdro.evaluation.trial import Trial
from trustdro.fusion import Blend
from trustdro.fusion.pairing import paired
from trustdro.labels import positions
from trustdro.trust import simplex
from trustdro.trust.pipeline import Pipeline
from trustdro.validation import Array

BATCH_VALUES = 2_000_000


@dataclass
class EventGroup:
    """Events that cover the same regions, and so are solved together."""

    problem: Any
    rows: list[int]  # the events' places in the backtest
    columns: Array  # the regions' places in the history
    forecasts: list[Forecast]  # on these regions, with every source's name
    pipeline: Pipeline
    count: int  # of the samples
    demand: Array
    sold_out: Array

    @cached_property
    def blends(self) -> list[Blend]:
        return [self.pipeline.blend(forecast, self.count) for forecast in self.forecasts]

    def for_once(self) -> "EventGroup":
        """A copy, whose `blends` are freed with it."""
        return replace(self)

    @cached_property
    def present(self) -> Array:
        return np.stack([forecast.present for forecast in self.forecasts])

    def fused(self, trust: torch.Tensor) -> torch.Tensor:
        """The samples for trust of shape (H, K) or (events, H, K), shared among the sources present."""
        weights = simplex.among(trust, self.present)
        return torch.stack([blend(row).mT for blend, row in zip(self.blends, weights, strict=True)]).mT

    def foresight(self, need: Array) -> Array:
        """The allocation when demand is known: only the budget and constraints leave a loss."""
        known, demand = ~np.isnan(need), np.nan_to_num(need)
        certain = replace(self.problem, radius=0.0, order=1, support=(-np.inf, np.inf), cvar=1.0)
        allocation = np.zeros(demand.shape)
        for seen in np.unique(known, axis=0):
            # Unobserved regions are not scored, so they take whatever the constraints leave them.
            under, over = (np.where(seen, cost, 0.0) for cost in (certain.under_cost, certain.over_cost))
            unscored = replace(
                certain, under_cost=under, over_cost=np.where(seen, over, 1e-12 * np.max(over + under) or 1.0)
            )
            if certain.has_transfers:
                cost = np.where(seen & seen[:, None], certain.transfer_cost, np.inf)
                unscored = replace(unscored, transfer_cost=cost)
            rows = (known == seen).all(1)
            allocation[rows] = _solved(unscored, torch.from_numpy(demand[rows])[:, None])
        return allocation


def batches(trial: Trial) -> Iterator[EventGroup]:
    history, pipeline = trial.history, trial.pipeline
    covering: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, forecast in enumerate(history.forecasts):
        covering[pipeline.covered(forecast).regions].append(row)
    for regions, all_rows in covering.items():
        problem, columns = pipeline.layer(regions).problem, positions(regions, history.regions)
        count = _samples_needed(trial, all_rows)
        length = max(1, BATCH_VALUES // (len(regions) * len(history.sources) * count))
        for start in range(0, len(all_rows), length):
            rows = all_rows[start : start + length]
            forecasts = [history.forecasts[row].select(regions=regions) for row in rows]
            yield EventGroup(
                problem,
                rows,
                columns,
                forecasts,
                pipeline,
                count,
                history.demand[rows][:, columns],
                trial.sold_out_by_round[rows][:, columns],
            )


def _samples_needed(trial: Trial, rows: list[int]) -> int:
    if trial.problem.joint:  # the learner's pairings are for all of them
        return trial.pipeline.samples
    histories = filter(None, (trial.history, trial.reference))
    return trial.pipeline.distinct_samples(history.forecasts[row] for history in histories for row in rows)


def alone(forecast: Forecast, fallback: torch.Tensor) -> torch.Tensor:
    """Each source's own samples, shape (H, N, K). ``fallback``, shape (N, K), fills its gaps."""
    own = torch.from_numpy(forecast.quantiles(even_levels(len(fallback)))).mT
    return torch.where(own.isnan(), fallback, own)


def allocate(trial: Trial, batch: EventGroup, trusts: list[Array], pairings: list[Array]) -> Array:
    """Shape (methods, events, K): for each trust (equal comes first), each source, and any benchmark.

    With transfers or cvar, all have the learner's ``pairings``.
    """
    regions, batch = batch.forecasts[0].regions, batch.for_once()
    fused = [batch.fused(torch.from_numpy(trust[batch.rows][..., batch.columns])) for trust in trusts]
    references = (
        [trial.reference.forecasts[row].select(regions=regions) for row in batch.rows]
        if trial.reference
        else []
    )
    singles = (
        torch.stack(list(map(alone, own, fused[0])), 1) for own in (batch.forecasts, references) if own
    )
    each: Iterator[torch.Tensor] = chain(fused, *singles)
    if pairings:
        ranks = np.stack([pairings[row] for row in batch.rows])
        each = (paired(samples, ranks) for samples in each)
    return np.stack([_solved(batch.problem, samples) for samples in each])


def _solved(problem: Any, samples: torch.Tensor) -> Array:
    """Sure demand takes one sample. It has no tail, and no use for transfers but to get round a limit."""
    if problem.joint and (samples == samples[:, :1]).all():
        limited = problem.bounded or problem.constraints or np.ptp(problem.usage) or problem.radius
        problem, samples = problem if limited else problem.region_by_region, samples[:, :1]
    return DROLayer(problem)(samples).numpy()
