"""Three distributions around the fused median, averaged quantile by quantile in the mix that does best."""

import operator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import torch

from trustdro.corrections.base import Feedback, Setting, Situation
from trustdro.corrections.spread import limits, mix, scale, shape
from trustdro.corrections.spread.samples import corrected, median_of, pulled_back
from trustdro.data.forecasts import even_levels
from trustdro.online import Memory, PullBack, Shapes, bounded, divide, ramp, softmax
from trustdro.validation import Array

POINT = 0.01  # of the scale: a narrower stated distribution is more and more taken as a point
MEANINGLESS = 1000.0  # an error of over this many scales says less and less about other errors
ALL = slice(None)


@dataclass(frozen=True, eq=False)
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
    ranked: Array  # (n, K): the region's last errors in ascending order
    count: Array  # how many of those rows each region fills
    credence: Array  # their share of E; the pooled errors count as two more
    own: Array  # E's share of the learned distribution
    events: Array  # how many had taught by then

    @classmethod
    def of(cls, notes: Memory) -> "Notes":
        """The same as last time, with all that it has worked out, unless the entries have changed."""
        values, last = [notes[name] for name in cls.__dataclass_fields__], getattr(notes, "last", None)
        if last is not None and all(map(operator.is_, values, vars(last).values())):
            return last
        return cls(*values)

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The own and the pooled errors within the reach, each (N, K)."""
        pooled = self.scale * (self.pooled + self.shift)
        own = _between(pooled, shape.quantiles(self.ranked, self.count, len(pooled)), self.credence)
        if (np.abs([own[0], own[-1], pooled[0], pooled[-1]]) <= self.reach).all():
            return own, pooled
        return bounded(own, self.reach), bounded(pooled, self.reach)

    def errors(self, rows: Array | slice = ALL) -> Array:
        """The learned distribution less the fused median."""
        own, pooled = self.parts
        return _between(pooled[rows], own[rows], self.own)


class _Entries(dict[str, Array]):
    """`Notes` as the plain dict that a `Setting` has."""

    def __init__(self, notes: Notes) -> None:
        super().__init__(vars(notes))
        self.last = notes

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _between(start: Array, end: Array, share: Array) -> Array:
    found = end - start
    found *= share
    return np.add(found, start, out=found)


@dataclass(frozen=True)
class Spread:
    """A `Correction` that gives the samples the width and shape of past errors.

    ::

        learned = median + own * E + (1 - own) * scale * (Z + shift)
        mixed   = stated * samples + (1 - stated) * learned

    E has the quantiles of a region's errors, and Z those of all regions' errors in units of their scales.
    Both errors are kept within a reach. Last, ``mixed`` is narrowed by the factors ``below`` and ``above``
    on the two sides of its median. The parameters are "stated", "bias", "below" and "above", each (K,).

    Examples
    --------
    A point forecast that misses by 10 either way gets a band, and the allocation a safety margin.

    >>> from trustdro.corrections import Spread
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), corrections=[Spread()])
    >>> for demand in [90, 110] * 4:
    ...     decision = learner.decide(td.Forecast.from_points([[100]]))
    ...     outcome = learner.observe([demand])
    >>> bool(decision.band[0, 0] < 95), bool(decision.allocation[0] > 105)
    (True, True)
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
        ranked, count = shape.ranked(memory)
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
            ranked=ranked,
            count=count,
            credence=memory["count"] / (memory["count"] + 2),
            own=own,
            events=memory["events"],
        )
        ones = np.ones(len(unit))
        below, above = mix.widths(memory)[:, None] * ones
        # Trust answers for the sources' own distribution, or for points for the learned one without its bias.
        neutral = {"stated": has_spread, "bias": has_spread, "below": ones, "above": ones}
        parameters = {"stated": stated, "bias": ones, "below": below, "above": above}
        return Setting(parameters, _Entries(notes), neutral)

    def apply(self, samples: torch.Tensor, parameters: dict[str, Any], notes: Memory) -> torch.Tensor:
        return corrected(samples, parameters, torch.from_numpy(Notes.of(notes).errors()))

    def on_arrays(self, samples: Array, parameters: Memory, notes: Memory) -> tuple[Array, PullBack]:
        errors = Notes.of(notes).errors()
        return corrected(samples, parameters, errors), partial(pulled_back, samples, parameters, errors)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        setting, resolution = feedback.setting, feedback.score.resolution
        notes, scored = Notes.of(setting.notes), mix.scored(feedback)
        miss = limits.Miss.of(memory, feedback.demand, median := median_of(feedback.samples))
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
            **mix.regret(
                memory, miss, _parts(feedback, notes, scored.rows, median), scored, resolution=resolution
            ),
            **mix.count_misses(memory, _band(feedback, notes), feedback),
        }


def _band(feedback: Feedback, notes: Notes) -> Array:
    """The 5% and 95% quantiles that were stated. They follow from their own rows and the median's."""
    count = len(feedback.samples)
    rows = np.array([mix.LEVELS[0] * count, (count - 1) // 2, count // 2, mix.LEVELS[-1] * count], np.intp)
    return corrected(feedback.samples[rows], feedback.setting.parameters, notes.errors(rows))[::3]


def _parts(feedback: Feedback, notes: Notes, rows: Array, median: Array) -> Array:
    """The stated, the own and the pooled quantiles less the fused median, shape (3, levels, K)."""
    own, pooled = (shape.picked(part, rows) for part in notes.parts)
    stated = pooled + notes.has_spread * (shape.picked(feedback.samples, rows) - median - pooled)
    return np.maximum([stated, own, pooled], feedback.lower - median)
