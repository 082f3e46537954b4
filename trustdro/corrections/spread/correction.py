"""Three distributions around the fused median, averaged quantile by quantile in the mix that does best."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import softmax

from trustdro.corrections.base import Feedback, Setting, Situation
from trustdro.corrections.spread import limits, mix, scale, shape
from trustdro.data.forecasts import even_levels
from trustdro.online import Memory, Shapes, bounded, divide, ramp
from trustdro.validation import Array

POINT = 0.01  # of the scale: a narrower stated distribution is more and more taken as a point
MEANINGLESS = 1000.0  # an error of over this many scales says less and less about other errors


@dataclass(frozen=True)
class Notes:
    """What a decision keeps for `Spread.apply` and `Spread.learn`. The last axis is the regions'."""

    scale: Array
    estimates: Array  # (3, K): the scale is their mean
    predictors: Array  # (2, K): of the error's size
    regressors: Array  # (2, K): of the drift
    drift: Array
    shift: Array  # the drift plus Z's median
    reach: Array
    has_spread: Array  # 0 for a point, and 1 for a distribution
    pooled: Array  # (N, 1): Z, less its median
    errors: Array  # (N, K): E
    own: Array  # E's share of the learned distribution
    events: Array  # how many had taught by then

    def parts(self) -> Array:
        """The own and the pooled errors within the reach, shape (2, N, K)."""
        return bounded(np.array([self.errors, self.scale * (self.pooled + self.shift)]), self.reach)


@dataclass(frozen=True)
class Spread:
    """``stated * samples + (1 - stated) * learned``, narrowed ``below`` and ``above`` its median, where

    ``learned = median + own * E + (1 - own) * scale * (Z + shift)``, with both errors within the reach.

    E has the quantiles of a region's errors, and Z those of all regions' errors in units of their scales.
    """

    name: ClassVar[str] = "spread"
    shared: ClassVar[Shapes] = scale.SHARED | shape.SHARED | mix.SHARED | {"events": (), "damping": ()}
    regional: ClassVar[Shapes] = scale.REGIONAL | shape.REGIONAL | limits.REGIONAL

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        said, levels = scale.Said.of(situation), even_levels(situation.count)[:, None]
        reach, estimates = limits.reach(memory, said.largest), scale.estimates(memory, said)
        unit = np.minimum(softmax(-memory["scale_regret"]) @ estimates, reach)
        point = POINT * unit + said.rounding
        has_spread = ramp(said.spread, point)
        stated, own = mix.shares(memory, has_spread, overall=ramp(said.spread.sum(), point.sum()))
        # Stated distributions reckon with recent errors already, and stale ones would overshoot at each turn.
        damping = 1 - has_spread * (1 - memory["damping"] ** 2)
        drift, (pooled, bias) = damping * shape.drift(memory), shape.pooled(memory, levels)
        notes = Notes(
            scale=unit,
            estimates=estimates,
            predictors=said.predictors,
            regressors=memory["regressors"],
            drift=drift,
            shift=drift + damping * bias,
            reach=reach,
            has_spread=has_spread,
            pooled=pooled,
            errors=shape.own(memory, levels, start=unit * (pooled + drift + damping * bias)),
            own=own,
            events=memory["events"],
        )
        ones = np.ones(len(unit))
        below, above = np.outer(mix.widths(memory), ones)
        # Trust answers for the sources' own distribution, or for points for the learned one without its bias.
        neutral = {"stated": has_spread, "bias": has_spread, "below": ones, "above": ones}
        parameters = {"stated": stated, "bias": ones, "below": below, "above": above}
        return Setting(parameters, vars(notes), neutral)

    def apply(self, samples: torch.Tensor, parameters: dict[str, Any], notes: Memory) -> torch.Tensor:
        own, pooled = torch.from_numpy(Notes(**notes).parts())
        errors = torch.lerp(pooled, own, torch.from_numpy(notes["own"]))
        learned = _median(samples) + errors + (parameters["bias"] - 1) * _median(errors)
        mixed = torch.lerp(learned, samples, parameters["stated"])
        is_below = torch.arange(len(mixed))[:, None] < len(mixed) // 2
        width = torch.where(is_below, parameters["below"], parameters["above"])
        return torch.lerp(_median(mixed), mixed, width)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        setting, resolution = feedback.setting, feedback.score.resolution
        notes, levels = Notes(**setting.notes), mix.scored_levels(feedback.critical)
        miss = limits.Miss.of(memory, feedback.demand, _median(feedback.samples))
        parameters = {name: torch.tensor(value) for name, value in setting.parameters.items()}
        played = self.apply(torch.tensor(feedback.samples), parameters, setting.notes).numpy()
        weight = (
            miss.seen * (notes.events > 0) * ramp(notes.scale, resolution + np.abs(miss.error) / MEANINGLESS)
        )
        return {
            "events": memory["events"] + 1,
            "damping": np.array(feedback.score.caution),
            **limits.learn(memory, miss),
            **scale.learn(memory, miss, predictors=notes.predictors, tried=notes.estimates + resolution),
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
    own, pooled = notes.parts()[:, rank, columns]
    stated = pooled + notes.has_spread * (samples[rank, columns] - median - pooled)
    return np.maximum([stated, own, pooled], feedback.lower - median)
