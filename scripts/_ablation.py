"""The default learner with one part left out at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import numpy as np

import trustdro as td
from trustdro.corrections import level
from trustdro.corrections.spread import mix, scale, shape
from trustdro.data import timeline
from trustdro.labels import positions
from trustdro.trust import Decision
from trustdro.trust.rules import adaptive


def losses(history: td.History, problem: Any, delay: int, **options: Any) -> np.ndarray:
    """The learner's loss at each event, without the time that a backtest's baselines take."""
    learner, allocations = (
        td.TrustLearner(problem, delay=delay, **options),
        np.full(history.demand.shape, np.nan),
    )
    steps = learner.follow(timeline(history.rounds(), history.reports(), delay=delay))
    for row, decision in enumerate(step for step in steps if isinstance(step, Decision)):
        allocations[row, positions(decision.regions, history.regions)] = decision.allocation
    short = history.demand - allocations
    return np.nansum(np.maximum(problem.under_cost * short, -problem.over_cost * short), 1)


def _without_learner(learner: int) -> AbstractContextManager[Any]:
    """It keeps only its part of the reserve, a third of a percent."""
    return patch.object(adaptive, "HEAD_START", adaptive.HEAD_START - 99 * np.eye(3)[learner])


def _without_estimate(row: int) -> AbstractContextManager[Any]:
    whole = scale.estimates

    def others(*arguments: Any) -> np.ndarray:
        estimates = whole(*arguments)
        estimates[row] = np.delete(estimates, row, 0).mean(0)
        return estimates

    return patch.object(scale, "estimates", others)


def _mixing(change: Callable[[np.ndarray], np.ndarray]) -> AbstractContextManager[Any]:
    return patch.object(mix, "MIXES", change(mix.MIXES))


PARTS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "trust: all of it": lambda: patch.object(adaptive.AdaptiveRule, "learn", lambda _, memory, __: memory),
    "trust: pooled": lambda: _without_learner(adaptive.POOLED),
    "trust: record": lambda: _without_learner(adaptive.RECORD),
    "trust: fast": lambda: _without_learner(adaptive.FAST),
    "level: all of it": lambda: patch.object(adaptive.AdaptiveRule, "corrections", ("spread",)),
    "level: its weight": lambda: patch.object(level, "weights", lambda _: np.array([0.0, 1.0])),
    "spread: all of it": lambda: patch.object(adaptive.AdaptiveRule, "corrections", ("level",)),
    "spread: own errors": lambda: _mixing(lambda mixes: mixes @ np.eye(3)[[0, 2, 2]]),
    "spread: pooled errors": lambda: _mixing(lambda mixes: mixes @ np.eye(3)[[0, 1, 1]]),
    "spread: half-and-half mixes": lambda: _mixing(lambda _: np.eye(3)[[2, 2, 1, 2, 1, 0]]),
    "spread: drift": lambda: patch.object(shape, "RIDGE", 1e12),
    "spread: narrowing": lambda: patch.object(mix, "NARROWING", 0.0),
    "scale: recent error": lambda: _without_estimate(0),
    "scale: disagreement": lambda: _without_estimate(1),
    "scale: amount": lambda: _without_estimate(2),
}
