"""Three distributions around the fused median, averaged quantile by quantile in the mix that does best."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import softmax

from trustdro.contest import Memory, Shapes, bounded, divide, ramp
from trustdro.corrections.base import Feedback, Setting, Situation
from trustdro.corrections.spread import limits, mix, scale, shape
from trustdro.data.forecasts import even_levels
from trustdro.validation import Array

POINT = 0.01  # of the scale: a narrower stated distribution is more and more taken as a point


@dataclass(frozen=True)
class Notes:
    """What a decision keeps for `Spread.apply` and `Spread.learn`. The last axis is the regions'."""

    scale: Array
    estimates: Array  # (3, K): the scale is their mean
    predictors: Array  # (2, K): of the error's size
    regressors: Array  # (2, K): of the drift
    drift: Array
    reach: Array
    has_spread: Array  # 0 for a point, and 1 for a distribution
    pooled: Array  # (N, 1): Z, less its median
    errors: Array  # (N, K): E
    own: Array  # E's share of the learned distribution
    events: Array  # how many had taught by then


@dataclass(frozen=True)
class Spread:
    """``stated * samples + (1 - stated) * learned``, narrowed ``below`` and ``above`` its median, where

    ``learned = median + clip(own * E + (1 - own) * scale * (Z + shift), -reach, reach)``.

    E has the quantiles of a region's errors, and Z those of all regions' errors in units of their scales.
    """

    name: ClassVar[str] = "spread"
    shared: ClassVar[Shapes] = scale.SHARED | shape.SHARED | mix.SHARED | {"events": (), "caution": ()}
    regional: ClassVar[Shapes] = scale.REGIONAL | shape.REGIONAL | limits.REGIONAL

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        said, levels = scale.Said.of(situation), even_levels(situation.count)[:, None]
        reach, estimates = limits.reach(memory, said.largest), scale.estimates(memory, said)
        unit = np.minimum(softmax(-memory["scale_regret"]) @ estimates, reach)
        point = POINT * unit + said.rounding
        has_spread = ramp(said.spread, point)
        stated, own = mix.shares(memory, has_spread, overall=ramp(said.spread.sum(), point.sum()))
        # Stated distributions reckon with recent errors already, and stale ones would overshoot at each turn.
        damping = 1 - has_spread * (1 - memory["caution"] ** 2)
        drift, (pooled, bias) = damping * shape.drift(memory), shape.pooled(memory, levels)
        shift = drift + damping * bias
        notes = Notes(
            scale=unit,
            estimates=estimates,
            predictors=said.predictors,
            regressors=memory["regressors"],
            drift=drift,
            reach=reach,
            has_spread=has_spread,
            pooled=pooled,
            errors=shape.own(memory, levels, start=unit * (pooled + shift)),
            own=own,
            events=memory["events"],
        )
        ones = np.ones(len(unit))
        below, above = np.outer(mix.widths(memory), ones)
        # Trust answers for the sources' own distribution, or for points for the centre of the learned one.
        neutral = {"stated": has_spread, "shift": has_spread * shift, "below": ones, "above": ones}
        parameters = {"stated": stated, "shift": shift, "below": below, "above": above}
        return Setting(parameters, vars(notes), neutral)

    def apply(self, samples: torch.Tensor, parameters: dict[str, Any], notes: Memory) -> torch.Tensor:
        noted = Notes(**{name: torch.from_numpy(note) for name, note in notes.items()})  # type: ignore[arg-type]
        pooled = noted.scale * (noted.pooled + parameters["shift"])
        errors = (pooled + noted.own * (noted.errors - pooled)).clip(-noted.reach, noted.reach)
        mixed = torch.lerp(_median(samples) + errors, samples, parameters["stated"])
        is_below = torch.arange(len(mixed))[:, None] < len(mixed) // 2
        width = torch.where(is_below, parameters["below"], parameters["above"])
        return torch.lerp(_median(mixed), mixed, width)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        setting, resolution = feedback.setting, feedback.score.resolution
        notes, levels = Notes(**setting.notes), mix.scored_levels(feedback.critical)
        miss = limits.Miss.of(memory, feedback.demand, _median(feedback.samples))
        parameters = {name: torch.tensor(value) for name, value in setting.parameters.items()}
        played = self.apply(torch.tensor(feedback.samples), parameters, setting.notes).numpy()
        # An error over a scale that was a guess, or next to nothing, says nothing about other errors.
        weight = miss.seen * (notes.events > 0) * ramp(notes.scale, resolution + np.abs(miss.error) / 1000)
        least = 0.1 * notes.scale + resolution
        return {
            "events": memory["events"] + 1,
            "caution": np.array(feedback.score.caution),
            **limits.learn(memory, miss),
            **scale.learn(memory, miss, predictors=notes.predictors, tried=notes.estimates + least),
            **shape.learn_own(memory, miss),
            **shape.learn_pooled(memory, miss.error - notes.scale * notes.drift, notes.scale, weight),
            **shape.learn_drift(memory, notes.regressors, divide(miss.error, notes.scale), weight),
            **mix.regret(memory, miss, _parts(feedback, notes, levels), levels, resolution=resolution),
            **mix.count_misses(memory, played, feedback),
        }


def _median(samples: Any) -> Any:
    return (samples[(len(samples) - 1) // 2] + samples[len(samples) // 2]) / 2


def _parts(feedback: Feedback, notes: Notes, levels: Array) -> Array:
    """The stated, the own and the pooled quantiles less the fused median, shape (3, levels, K)."""
    samples, median = feedback.samples, _median(feedback.samples)
    rank, columns = (levels * len(samples) - 1e-9).astype(np.intp), np.arange(len(median))
    pooled = notes.scale * (notes.pooled[rank, 0] + feedback.setting.parameters["shift"])
    own, pooled = bounded(np.array([notes.errors[rank, columns], pooled]), notes.reach)
    stated = pooled + notes.has_spread * (samples[rank, columns] - median - pooled)
    return np.maximum([stated, own, pooled], feedback.lower - median)
