"""Reads the round that a trained learner is to decide next."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

from trustdro.book.calendar import are_alike
from trustdro.book.gaps import REMEMBERED, completed
from trustdro.data import Issue, Round
from trustdro.data.horizons import Reach
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.cells.events import unordered
from trustdro.io.cells.matching import match, suggestion
from trustdro.io.cells.respelling import event_of_flag
from trustdro.io.forecasts import Forecasts, read_rounds
from trustdro.io.forecasts.others import EARLIER, LATER
from trustdro.io.forecasts.parsing import ONE_REGION
from trustdro.io.forecasts.reader import changed, renaming
from trustdro.io.options import ReadOptions
from trustdro.io.reading import oriented
from trustdro.io.regions import preview
from trustdro.io.state import State
from trustdro.labels import event_key, listing
from trustdro.trust import TrustLearner
from trustdro.trust.terms import looks_ahead

MOST_NAMED = 5  # new regions or sources that get a warning each


def reach_of(
    saved: State, options: ReadOptions, *, regions: Path | None, supplied: bool, review: int | None
) -> Reach:
    """The horizons that the next round needs, with these flags of its own."""
    problem, calendar = saved.learner.problem, saved.learner.book.calendar
    places = [calendar.place[event] for event in calendar.rounds[-REMEMBERED:]]
    sparse = any(late - early > 1 for early, late in pairwise(places))
    far = supplied or saved.learner.book.supply is not None or looks_ahead(problem)
    reach = Reach.of(problem, far=far, review=review or saved.review or (math.inf if sparse else 1))
    table = preview(regions, replace(options, horizon=saved.options.horizon))
    if (table.keeps_stock and not problem.keeps_stock) or (table.capped and problem.keeps_stock):
        return Reach(earlier=True, later=math.inf)
    longest = max(table.lead_times, default=-math.inf) - (saved.options.horizon or 0)
    # A longer lead time than the state has needs so many more horizons.
    further = longest - Reach.of(problem, far=False, review=1).later
    return Reach(earlier=True, later=reach.later + further) if further > 0 else reach


def read_next_round(
    path: Path, asked: str | None, options: ReadOptions, saved: State, *, reach: Reach
) -> tuple[Round, Forecasts]:
    """``saved`` notes which events the file has, to tell next time whether it has only grown."""
    learner = saved.learner
    sources, regions, decided = learner.roster.sources, known_regions(learner), learner.events
    asked = asked and event_of_flag("--event", asked, options.date_order, decided)
    found = read_rounds(
        path,
        options,
        known=[*sources, *regions],
        strict=False,
        earlier=reach.earlier,
        later=reach.later > 0,
        first_horizon=saved.first_horizon,
        decided=decided,
        asked=asked,
    )
    rounds = oriented(found, regions, sources[0] if sources else "forecast")
    offered = {item.event: item for item in rounds}
    steps, trained = _steps(path, list(offered), found, saved, asked=asked)
    event = _pick(path, list(offered), learner, asked or trained)
    saved.last_steps = [next(iter(offered)), next(reversed(offered))]
    earlier = found.others.read(EARLIER, math.inf if reach.earlier else 0)[event]
    current = replace(offered[event], earlier=earlier, later=found.others.read(LATER, reach.later)[event])
    if event in steps:
        before, after = steps[: steps.index(event)], steps[steps.index(event) + 1 :]
        earlier, later = ({name: offered[name].forecast for name in names} for names in (before, after))
        current = replace(current, earlier=earlier, later=later)
    if current.issue is None and (current.earlier or event in steps):
        current = replace(
            current, issue=_implied_issue(current, learner, on_trained_horizon=event == (trained or event))
        )
    return _as_known(path, current, found, saved), found


def _steps(
    path: Path, offered: list[str], found: Forecasts, saved: State, *, asked: str | None
) -> tuple[list[str], str | None]:
    """If a file with neither dates nor horizons is one round: its events, and that at the trained horizon.

    Rows for the past, as Prophet gives them, are passed over.
    """
    horizon, learner = found.options.horizon, saved.learner
    untimed = found.rounds[0].issue is None and "horizon" not in found.account.roles
    if not untimed or horizon is None or saved.first_horizon is None or not learner.events:
        return [], None
    if len(offered) == 1:
        return [], None
    if (
        list(saved.last_steps) == [offered[0], offered[-2]] == [offered[0], learner.events[-1]]
    ):  # it only grew
        return [], None
    index = max(horizon - saved.first_horizon, 0)
    candidate = offered[min(index, len(offered) - 1)]
    if event_key(candidate) <= event_key(learner.events[-1]) and not learner.book.missing(candidate):
        observed = max(map(event_key, learner.book.of("demand")), default=())
        steps = [event for event in offered if event_key(event) > observed]
        return (
            (steps, steps[index]) if index < len(steps) and steps[index] not in learner.events else ([], None)
        )
    if index >= len(offered) and asked is None:
        raise InputError(
            f"{path} forecasts {len(offered)} events, but the state was trained on step {index + 1} of "
            f"each round (horizon {horizon}); forecast that far, or choose with --event"
        )
    return offered, offered[index] if index < len(offered) else ""


def _implied_issue(current: Round, learner: TrustLearner, *, on_trained_horizon: bool) -> Issue | None:
    """After rounds with dates, one without is dated by its first event, as they were."""
    first, book = min([*current.earlier, current.event], key=event_key), learner.book
    if (
        not learner.events
        or (last := book.advice[learner.events[-1]]).issue is None
        or not are_alike(first, last.issue.date)
    ):
        return None
    past = [event for event in book.calendar.events if event_key(event) < event_key(first)]
    longer = on_trained_horizon and last.lead_time > len(current.earlier) and not last.issue.cutoff
    previous = completed([*past, first], len(past))[-2] if past else None
    if previous is None or not (last.issue.cutoff or longer):
        return Issue(first, first=first)
    return Issue(previous, last.issue.cutoff, first)


def _pick(path: Path, offered: list[str], learner: TrustLearner, asked: str | None) -> str:
    """The event asked for, or the only new one, or else the newest."""
    decided = learner.events
    new = [
        name
        for name in offered
        if name not in decided and (not decided or event_key(name) > event_key(decided[-1]))
    ]
    if asked is not None:
        if (event := match([asked], offered).get(asked)) is None:
            raise InputError(f"{path} has no event {asked!r}; its latest are {listing(offered[::-1])}")
    elif len(new) > 1:
        raise InputError(f"{path} has several new events: {listing(new)}; choose with --event, oldest first")
    else:
        event = new[0] if new else offered[-1]
    if event not in decided and event not in new and not unordered([decided[-1], event]):
        raise InputError(
            f"{path}: event {event!r} lies before {decided[-1]!r}, "
            "the last one decided; decisions go forward in time, so if that one was a mistake, train again"
        )
    return event


def _as_known(path: Path, current: Round, found: Forecasts, saved: State) -> Round:
    """Leave the benchmark out, spell names as the state does, and point out those that are new."""
    used = [current.forecast, *(current.later.values() if saved.learner.problem.staggered else ())]
    sources, regions = (
        list(dict.fromkeys(chain(*names))) for names in zip(*(f.covering for f in used), strict=True)
    )
    sources = [name for name in sources if name not in match(sources, [saved.benchmark or ""])]
    current = changed(current, lambda forecast: forecast.select(sources, regions))
    from_file_name = (
        path.is_file()
        and not hub.in_hub(path)
        and sources == [hub.model_of(path)]
        and "source" not in found.account.roles
    )
    spelled = []
    for kind, names, known, unnamed in (
        ("source", sources, saved.learner.roster.sources, from_file_name),
        ("region", regions, known_regions(saved.learner), regions == [ONE_REGION]),
    ):
        spelled.append({names[0]: known[0]} if unnamed and len(known) == 1 else match(names, known))
        if known:
            _warn_of_new(path, kind, [name for name in names if name not in spelled[-1]], known, spelled[-1])
    return changed(current, renaming(*spelled))


def _warn_of_new(
    path: Path, kind: str, new: list[str], known: Sequence[str], spelled: dict[str, str]
) -> None:
    present = set(spelled.values())
    absent = [name for name in known if name not in present]
    for name in new[:MOST_NAMED]:
        warnings.warn(
            f"{path}: the {kind} {name!r} is new{suggestion(name, absent)}", DataWarning, stacklevel=3
        )
    if more := new[MOST_NAMED:]:
        warnings.warn(f"{path}: also new: {listing(more)}", DataWarning, stacklevel=3)


def known_regions(learner: TrustLearner) -> list[str]:
    """Those of the problem, in its order, and then any others that have been decided."""
    return list(dict.fromkeys([*(learner.model.pipeline.regions or ()), *learner.roster.regions]))
