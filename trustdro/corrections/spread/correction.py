"""Three distributions around the fused median, averaged quantile by quantile in the mix that does best."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import ndtri, softmax

from trustdro.contest import WORST_REGRET, Memory, bounded, divide, usual_loss
from trustdro.corrections.base import Feedback, Setting, Situation
from trustdro.corrections.spread import drift, shape, width
from trustdro.data.forecasts import even_levels
from trustdro.validation import Array

STATED, OWN, POOLED = range(3)
MIXES = np.array([(a, b, 4 - a - b) for a in range(5) for b in range(5 - a)]) / 4
HEAD_START = 3.0 * (MIXES[:, STATED] == 1)  # the sources' distribution stands until errors speak against it
EAGERNESS, RECENCY = 2.0, 0.97  # the log odds that a usual loss moves, and what regret keeps
LEVELS = np.array([0.05, 0.2, 0.5, 0.8, 0.95])[
    :, None
]  # scored beside the critical one, which counts as all five
KNOWN_AFTER = 5  # events
ROUNDING = 1e-10  # a smaller share of the amount is no error


def _median(samples: Any) -> Any:
    return (samples[(len(samples) - 1) // 2] + samples[len(samples) // 2]) / 2


@dataclass(frozen=True)
class Spread:
    """``stated * samples + (1 - stated) * learned``, where for each region

    ``learned = median + width * (own * E + (1 - own) * scale * Z) + (1 - own) * scale * shift``.

    E holds quantiles of the region's last errors, and Z those of all regions' errors in units of their
    scales.
    """

    name: ClassVar[str] = "spread"
    shared: ClassVar[dict[str, tuple[int, ...]]] = (
        width.SHARED
        | shape.SHARED
        | drift.SHARED
        | {"regret": (len(MIXES),), "typical": (2,), "events": (), "caution": ()}
    )
    regional: ClassVar[dict[str, tuple[int, ...]]] = width.REGIONAL | shape.REGIONAL | drift.REGIONAL

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        signs, count, levels = width.signs(situation), memory["count"], even_levels(situation.count)
        has_spread, experience = signs[width.STATED] > 0, count / (count + 2)
        mix = softmax(HEAD_START * has_spread.any() - EAGERNESS * memory["regret"]) @ MIXES
        own = np.where(has_spread, mix[OWN] / (mix[OWN] + mix[POOLED]), mix[OWN]) * experience
        # Stated distributions already reckon with recent errors, and moving them by stale ones overshoots at
        # every turn.
        heed = np.where(has_spread, memory["caution"] ** 2, 1.0)
        pooled, drifted = shape.pooled(memory, levels), heed * drift.predict(memory)
        shift = drifted + heed * _median(pooled)
        stated = has_spread * (mix[STATED] if memory["events"] else 1.0)
        return Setting(
            parameters={"stated": stated, "shift": shift, "width": np.ones(len(count))},
            # Trust answers for the sources' own distribution. For points it answers for the centre of the
            # learned one.
            neutral={
                "stated": has_spread * 1.0,
                "shift": has_spread * shift,
                "width": 1.0 * (has_spread | (memory["events"] > 0)),
            },
            notes={
                "scale": width.scale(memory, signs),
                "pooled": pooled - _median(pooled),
                "errors": shape.own(memory["last_errors"], count, levels[:, None]),
                "own": own,
                "experience": experience,
                "signs": signs,
                "drift": drifted,
                "means": memory["means"],
                "known": np.array(memory["events"] >= KNOWN_AFTER),
            },
        )

    def apply(
        self, samples: torch.Tensor, parameters: dict[str, torch.Tensor], notes: Memory
    ) -> torch.Tensor:
        scale = (1 - notes["own"]) * notes["scale"]
        errors = torch.from_numpy(notes["own"] * notes["errors"] + scale * notes["pooled"][:, None])
        centre = torch.addcmul(_median(samples), torch.from_numpy(scale), parameters["shift"])
        return torch.lerp(torch.addcmul(centre, errors, parameters["width"]), samples, parameters["stated"])

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        notes, demand, centre = feedback.setting.notes, feedback.demand, _median(feedback.samples)
        scale, seen = notes["scale"], ~np.isnan(demand)
        if not seen.any():
            return {}

        def miss(guess: Array) -> Array:
            return np.where(np.abs(demand - guess) > ROUNDING * np.abs(demand), demand - guess, 0.0)

        expected, most, usable = (
            centre + scale * notes["drift"],
            width.limit(memory, demand, centre),
            seen & (scale > 0),
        )
        scaled = _scaled(miss(expected), scale, memory["count"])[usable & (memory["events"] > 0)]
        return {
            "events": memory["events"] + 1,
            "caution": np.array(feedback.score.caution),
            **width.learn(
                memory, notes["signs"], np.abs(miss(np.maximum(expected, feedback.lower))), seen, most
            ),
            **shape.learn(memory, scaled, bounded(miss(centre), most), seen),
            **drift.learn(
                memory, notes["means"], divide(miss(np.maximum(centre, feedback.lower)), scale), usable
            ),
            **_contest(memory, feedback, usable),
        }


def _scaled(error: Array, scale: Array, count: Array) -> Array:
    """An error over its scale. A scale that rests on few events first takes a large error in as one more."""
    return divide(error, scale + np.maximum(np.abs(error) - scale, 0) / (np.minimum(count, 50) + 3))


def _contest(memory: Memory, feedback: Feedback, usable: Array) -> Memory:
    """Score each mix by its pinball loss, divided at each level by the Normal density so that tails count."""
    notes, samples = feedback.setting.notes, feedback.samples
    levels = np.vstack([LEVELS + 0 * feedback.critical, np.clip(feedback.critical, 0.005, 0.995)])
    rank, columns = (levels * len(samples) - 1e-9).astype(np.intp), np.arange(samples.shape[1])
    pooled = _median(samples) + notes["scale"] * (
        notes["pooled"][rank] + feedback.setting.parameters["shift"]
    )
    own = pooled + notes["experience"] * (_median(samples) + notes["errors"][rank, columns] - pooled)
    stated = np.where(notes["signs"][width.STATED] > 0, samples[rank, columns], pooled)
    mixed = (MIXES @ np.reshape([stated, own, pooled], (3, -1))).reshape(-1, *levels.shape)
    short = np.where(usable, feedback.demand - np.maximum(mixed, feedback.lower), 0.0)
    weight = np.exp(ndtri(levels) ** 2 / 2) * np.append(np.ones(len(LEVELS)), len(LEVELS))[:, None]
    losses = (weight * short * (levels - (short < 0))).sum((1, 2))
    # One wild forecast spoils every mix alike, and must not become the yardstick of later events.
    size = feedback.score.size[usable].sum()
    usual, typical = usual_loss(
        memory["typical"], np.minimum(losses.mean(), width.WILD * len(levels) * size), size
    )
    regret = RECENCY * memory["regret"] + divide(losses, usual)
    return {"regret": np.minimum(regret - regret.min(), WORST_REGRET), "typical": typical}
