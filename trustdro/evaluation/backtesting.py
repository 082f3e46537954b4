"""Runs a learner through a history, each decision on what was known at its time, beside the baselines."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from trustdro.book.accounts import warn_if_capped
from trustdro.book.calendar import DAY, is_date, last_step
from trustdro.book.facts import Book
from trustdro.book.fold import Stock
from trustdro.book.rounds import Fact
from trustdro.book.supply import Supply
from trustdro.book.upcoming import events_until
from trustdro.data import History
from trustdro.data.history import REPLAYS, within_reach
from trustdro.data.horizons import Reach
from trustdro.errors import DataWarning, InputError
from trustdro.evaluation import blends, simulator, textbook
from trustdro.evaluation.foresight import foresight
from trustdro.evaluation.hindsight import best_fixed_trust, searched_samples
from trustdro.evaluation.result import Backtest
from trustdro.evaluation.trial import Progress, Trial, separate
from trustdro.evaluation.walk import Walk, walk_through
from trustdro.problem import Problem
from trustdro.trust import TrustLearner
from trustdro.trust.terms import looks_ahead
from trustdro.validation import Array, choose, whole_number

# Events x sources x regions x samples. The search in hindsight holds as many values, at 8 bytes each.
MAX_VALUES = 1_000_000_000


def backtest(
    problem: Problem,
    history: History,
    *,
    benchmark: str | None = None,
    replay: str = "as-known",
    review: int | None = None,
    supply: Any = None,
    season_end: object = None,
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Learn through a history, and score the learner and the baselines on the same events and regions.

    Each is scored as if its advice had been shipped. The learner that is returned has the history's real
    ``shipments`` in its book, and with stock it has made its decisions on those.

    Parameters
    ----------
    problem : AllocationProblem
        Per-region values are in the order of ``history.regions``.
    benchmark : str, optional
        A source that is scored alone and kept out of the fusion. Only what it covers is decided.
    replay : {"as-known", "newest"}
        Which version of demand a decision sees, if the history has versions. Losses use the newest.
    review : int, optional
        With stock: how many events each shipment has to last for. By default the gaps between rounds tell.
    supply : number, or a mapping or Series by event, optional
        What a depot has before the first round, or what it receives at these events.
    season_end : optional
        The last event that the supply has to cover. By default the season ends with the last round.
    progress : callable, optional
        Wraps the long loops: ``progress(items, description)`` must yield the items.
    **options
        For `TrustLearner`, such as ``carry_over``. ``delay`` defaults to the history's, unless that has
        dates.

    Returns
    -------
    A `Backtest`.

    Examples
    --------
    >>> history = td.simulate_wildfire(events=8)
    >>> result = td.backtest(td.AllocationProblem(5, 1), history, samples=20)
    >>> result.gain.value > 0.5  # over half of equal trust's loss is saved
    True
    """
    if not getattr(problem, "by_region", False) or not isinstance(history, History):
        raise InputError("backtest takes an AllocationProblem and a History")
    choose("replay", replay, dict.fromkeys(REPLAYS))
    learner = _learner(problem, history, options)
    offered, reach = history, _reach(learner.problem, history, review=review, supplied=supply is not None)
    history, reference = separate(within_reach(offered, reach), benchmark, learner.model.pipeline.stagger)
    replay = replay if history.versions else "newest"
    trial = Trial(
        history,
        reference,
        learner.model.pipeline,
        replay,
        learner.delay,
        progress or _untracked,
        None if review is None else whole_number("review", review, 1),
    )
    trial.warn_of_gaps()
    if supply is not None or season_end is not None:
        trial = replace(trial, supply=_supplied(learner, trial, supply, season_end))
    on_facts = (
        deepcopy(learner) if history.shipments and (trial.problem.keeps_stock or trial.supply) else learner
    )
    walk = walk_through(learner, trial, really_shipped=on_facts is learner)
    trial = replace(trial, pipeline=learner.model.pipeline)  # with the fusion that the first forecast settled
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the learner has met the same gaps
        advised = walk if on_facts is learner else walk_through(on_facts, trial, really_shipped=True)
        methods, runs, is_bound = _compared(trial, walk, learner)
    for advice in list(on_facts.book.advice.values()):
        on_facts.book.advise(replace(advice, sources=(), trust=None, backtest=True))
    advised.latest = on_facts.latest_decision()  # which now says what is only the backtest's
    as_left = Stock(_on_newest(on_facts, trial), trial.pipeline.costs(on_facts.roster.regions))
    unsaid = (event for event in trial.events if event in history.shipments and event not in history.sold_out)
    sent = {event: as_left.book.sent(event) for event in unsaid}
    warn_if_capped(
        as_left, {e: regions for e, regions in sent.items() if regions}, keeps_stock=trial.problem.keeps_stock
    )
    return Backtest(on_facts, trial, walk, methods, runs, benchmark, advised, as_left, is_bound, offered)


def _reach(problem: Problem, history: History, *, review: int | None, supplied: bool) -> Reach:
    lasts = max(history.reviews) if review is None else whole_number("review", review, 1)
    return Reach.of(problem, far=supplied or looks_ahead(problem), review=lasts)


def _supplied(learner: TrustLearner, trial: Trial, supply: Any, season_end: object) -> Supply | None:
    """The first rounds are told the calendar's step, and all are told the calendar if no step explains it."""
    events = trial.shipped_for
    learner.set_supply(supply, events[-1] if season_end is None else season_end)
    if (given := learner.book.supply) is not None:
        step = last_step(events[:3])
        regular = step > 0 and not (is_date(events[0]) and step < 7 * DAY)
        known = (
            events[:3] if regular and set(events[3:]) <= set(events_until(events[:3], events[-1])) else events
        )
        learner.book.supply = replace(given, calendar=known, whole_rounds=season_end is None)
    return learner.book.supply


def _untracked(items: Sequence[Any], _: str) -> Sequence[Any]:
    return items


def _learner(problem: Problem, history: History, options: dict[str, Any]) -> TrustLearner:
    if (carry_over := options.pop("carry_over", None)) is not None:
        problem = problem.with_carry_over(carry_over)
    named = {"regions": history.regions} if problem.dimensions or problem.constraints else {}
    learner = TrustLearner(problem, **{"delay": history.delay, **named, **options})
    # Dates replace the delay that was read from them. Algorithm 1 counts events, so it keeps both.
    if history.issues and "delay" not in options and learner.rule.name != "paper":
        learner.delay = history.delay if history.delay > history.usual_delay("newest") else 0
    samples = searched_samples(learner.model.pipeline.samples, regions=len(history.regions))
    if (values := history.demand.size * len(history.sources) * samples) > MAX_VALUES:
        raise InputError(
            f"events x sources x regions x samples is {values:,}, above the limit of {MAX_VALUES:,}; "
            "use fewer sources or samples"
        )
    return learner


def _on_newest(learner: TrustLearner, trial: Trial) -> Book:
    """A copy of the learner's book, with the values that the history is scored on."""
    book = learner.book.copy()
    for report in trial.reports("newest"):
        book.add(Fact("demand", report.event, report.demand, sold_out=report.sold_out or ()))
    return book


def _compared(
    trial: Trial, walk: Walk, learner: TrustLearner
) -> tuple[tuple[str, ...], simulator.Runs, bool]:
    """The methods' names, their runs and then the single sources', and whether the floor is a bound."""
    history, batches, shape = trial.history, list(blends.batches(trial)), walk.trust.shape
    corrected = bool(learner.model.corrections)
    trusts = {
        "equal": np.ones(shape),
        "hindsight": best_fixed_trust(batches, shape[1:]) + np.zeros(shape),
    }
    trusts |= {"trust_alone": walk.trust} if corrected else {}
    benchmark, sources = ["benchmark"] * (trial.reference is not None), range(len(history.sources))
    rivals = ["textbook", "median", *trusts, *sources, *benchmark]
    if trial.is_sequential:
        tried = simulator.Simulator(trial, list(trusts.values())).allocate()
    else:
        tried = _without_stock(trial, batches, list(trusts.values()), walk.pairings)[None]
    found = dict(zip(rivals, tried.swapaxes(0, 1), strict=True))
    found["learned"] = found["floor"] = np.broadcast_to(walk.allocations, tried[:, 0].shape)
    names = (
        "learned",
        "equal",
        "textbook",
        "median",
        *benchmark,
        *["trust_alone"] * corrected,
        "hindsight",
        "floor",
    )
    book = _on_newest(learner, trial) if trial.problem.keeps_stock else None
    runs = simulator.best_runs(trial, book, np.stack([found[name] for name in (*names, *sources)], 1))
    floor = len(names) - 1
    runs.shipments[floor], runs.stock[floor], is_bound = foresight(
        trial, batches, walk.received if trial.supply else None
    )
    return names, runs, is_bound


def _without_stock(
    trial: Trial, batches: list[blends.EventGroup], trusts: list[Array], pairings: list[Array]
) -> Array:
    count = len(trusts) + len(trial.history.sources) + (trial.reference is not None)
    allocations = np.full((count, *trial.history.demand.shape), np.nan)
    for batch in trial.track(batches, "Comparing"):
        allocations[:, np.c_[batch.rows], batch.columns] = blends.allocate(trial, batch, trusts, pairings)
    return np.stack([textbook.allocate(trial), textbook.median_as_stated(trial), *allocations])
