"""Runs a learner through a history, each decision on what was known at its time, beside the baselines."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from trustdro.data import History
from trustdro.data.history import REPLAYS
from trustdro.errors import DataWarning, InputError
from trustdro.evaluation import blends, stocked, textbook
from trustdro.evaluation.result import Backtest, Walk
from trustdro.evaluation.trial import Progress, Trial, separate
from trustdro.problem import Problem
from trustdro.trust import Decision, TrustLearner
from trustdro.validation import Array, choose

# Events x sources x regions x samples. The fused forecasts of all events are held at 8 bytes a value.
MAX_VALUES = 1_000_000_000


def backtest(
    problem: Problem,
    history: History,
    *,
    benchmark: str | None = None,
    replay: str = "as-known",
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Learn through a history, and score the learner and the baselines on the same events and regions.

    Parameters
    ----------
    problem : AllocationProblem
        Per-region values are in the order of ``history.regions``.
    benchmark : str, optional
        A source that is scored alone and kept out of the fusion. Only what it covers is decided.
    replay : {"as-known", "newest"}
        Which version of demand a decision sees, if the history has versions. Losses use the newest.
    progress : callable, optional
        Wraps the long loops: ``progress(items, description)`` must yield the items.
    **options
        For `TrustLearner`, such as ``carry_over``. ``delay`` defaults to the history's, unless that has
        dates.
    """
    if not getattr(problem, "by_region", False) or not isinstance(history, History):
        raise InputError("backtest takes an AllocationProblem and a History")
    choose("replay", replay, dict.fromkeys(REPLAYS))
    learner = _learner(problem, history, options)
    history, reference = separate(history, benchmark)
    replay = replay if history.versions else "newest"
    trial = Trial(
        history,
        reference,
        learner.model.pipeline,
        replay,
        learner.delay,
        progress or (lambda items, _: items),
    )
    trial.warn_of_gaps()
    walk = _walk(learner, trial)
    trial = replace(trial, pipeline=learner.model.pipeline)  # with the fusion that the first forecast settled
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the learner has met the same gaps
        methods, sources = _baselines(trial, walk.trust, corrected=bool(learner.model.corrections))
    shipments = np.stack([walk.allocations, *methods.values(), *sources])
    stock = stocked.true_stock(trial, shipments) if trial.problem.keeps_stock else np.zeros(shipments.shape)
    return Backtest(learner, trial, walk, ("learned", *methods), shipments, stock, benchmark)


def _learner(problem: Problem, history: History, options: dict[str, Any]) -> TrustLearner:
    if (carry_over := options.pop("carry_over", None)) is not None:
        problem = problem.with_carry_over(carry_over)
    named = {"regions": history.regions} if problem.dimensions or problem.constraints else {}
    learner = TrustLearner(problem, **{"delay": history.delay, **named, **options})
    # Dates replace the delay that was read from them. Algorithm 1 counts events, so it keeps both.
    if history.issues and "delay" not in options and learner.rule.name != "paper":
        learner.delay = history.delay if history.delay > history.usual_delay("newest") else 0
    if (values := history.demand.size * len(history.sources) * learner.model.pipeline.samples) > MAX_VALUES:
        raise InputError(
            f"events x sources x regions x samples is {values:,}, above the limit of {MAX_VALUES:,}; "
            "use fewer sources or samples"
        )
    return learner


def _walk(learner: TrustLearner, trial: Trial) -> Walk:
    history, walk = trial.history, Walk.empty(trial.history)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "no source covers|check the decision", DataWarning
        )  # said once for all
        for step in learner.follow(trial.track(trial.items, "Learning")):
            if isinstance(step, Decision):
                walk.add(step, history)
    if walk.flags:
        event, region, reason = walk.flags[-1]
        message = (
            f"{len(walk.flags):,} of {trial.covered.sum():,} decisions are flagged; the latest is for "
            f"{region!r} at {event}, where {reason}"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return walk


def _baselines(trial: Trial, learned_trust: Array, *, corrected: bool) -> tuple[dict[str, Array], Array]:
    """Each baseline's allocations by name, and those of the single sources."""
    history, batches = trial.history, list(blends.batches(trial))
    best = blends.best_fixed_trust(batches, learned_trust.shape[1:])
    trusts = {"equal": np.ones(learned_trust.shape), "hindsight": best + np.zeros(learned_trust.shape)}
    trusts |= {"trust_alone": learned_trust} if corrected else {}
    benchmark = ["benchmark"] if trial.reference else []
    floor = np.full(history.demand.shape, np.nan)
    for batch in batches:
        floor[np.c_[batch.rows], batch.columns] = batch.foresight()
    if trial.problem.keeps_stock:
        spreadsheet, median, *others = stocked.Baselines(trial, list(trusts.values())).allocate()
        allocations = np.array(others)
    else:
        spreadsheet, median = textbook.allocate(trial), textbook.median_as_stated(trial)
        allocations = np.full((len(trusts) + len(history.sources) + len(benchmark), *floor.shape), np.nan)
        for batch in trial.track(batches, "Comparing"):
            allocations[:, np.c_[batch.rows], batch.columns] = blends.allocate(
                trial, batch, list(trusts.values())
            )
    found = dict(zip(trusts, allocations, strict=False)) | {
        "textbook": spreadsheet,
        "median": median,
        "benchmark": allocations[-1],
        "floor": floor,
    }
    order = ["equal", "textbook", "median", *benchmark, *["trust_alone"] * corrected, "hindsight", "floor"]
    return {name: found[name] for name in order}, allocations[len(trusts) :][: len(history.sources)]
