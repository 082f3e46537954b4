"""``trustdro allocate``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from trustdro.cli.outputs import refresh
from trustdro.cli.terminal import say, show_json, show_table
from trustdro.data import Forecast, Round, timeline
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io import state as storage
from trustdro.io.cells.events import spell_event, unordered
from trustdro.io.cells.matching import match, suggestion
from trustdro.io.forecasts import Forecasts, read_rounds
from trustdro.io.forecasts.parsing import ONE_REGION
from trustdro.io.forecasts.reader import renamed
from trustdro.io.options import ReadOptions
from trustdro.io.reading import oriented, warn_of_totals
from trustdro.io.regions import read_regions, read_stock
from trustdro.io.writing import csv_text
from trustdro.labels import amount, event_key, listing
from trustdro.trust import Decision, TrustLearner


def run(
    notes: list[str],
    *,
    state: Path,
    forecasts: Path,
    event: str | None,
    budget: float | None,
    whole_units: bool,
    stock: Path | None,
    regions: Path | None,
    form: str,
    dry_run: bool,
    **reading: Any,
) -> None:
    for path in filter(None, (forecasts, stock, regions)):
        hub.locate(path)
    with storage.editing(state, write=not dry_run) as saved:
        learner, options = saved.learner, saved.options.updated(**reading)
        current, found = _read(forecasts, event, options, saved)
        if regions is not None:
            _set_regions(learner, regions, current.forecast, options)
        counted = stock and read_stock(
            stock, list(dict.fromkeys([*learner.roster.regions, *current.forecast.regions])), options
        )
        event, again = current.event, current.event in learner.events
        items = timeline([current], [], decided=learner.events)
        (decision,) = learner.follow(items, budget=budget, whole_units=whole_units, stock=counted)
        assert isinstance(decision, Decision)
        warn_of_totals(
            decision.band[1:2], decision.regions, tolerance=0.1 if len(decision.regions) > 5 else 0.01
        )
        table, price = decision.table(), decision.solution.budget_price
    say(read := f"Read {found.describe()}.", error=True)
    if not dry_run:
        refresh(state, saved, [event], notes=notes, read=read, decision=decision)
    if not decision.spread_known:
        say(Decision.UNKNOWN_SPREAD, error=True)
    if again and not dry_run:
        say(f"This replaces the earlier decision for {event}.", error=True)
    if form == "csv":
        table.insert(0, "event", event)
        table.insert(len(table.columns) - ("flag" in table), "budget_price", price)
        click.echo(csv_text(table), nl=False)
    elif form == "json":
        _show_json(decision)
    else:
        _show(decision, saved.places)


def _read(
    path: Path, asked: str | None, options: ReadOptions, saved: storage.State
) -> tuple[Round, Forecasts]:
    learner = saved.learner
    sources, regions, decided = learner.roster.sources, _known_regions(learner), learner.events
    asked = asked and spell_event(
        asked, options.date_order, timed=any("T" in event for event in decided[-50:])
    )
    found = read_rounds(
        path,
        options,
        known=[*sources, *regions],
        strict=False,
        earlier=learner.problem.keeps_stock,
        decided=decided,
        asked=asked,
    )
    rounds = oriented(found, regions, sources[0] if sources else "forecast")
    same = match([item.event for item in rounds], decided)
    offered = {same.get(item.event, item.event): item for item in rounds}
    event = _pick(path, list(offered), learner, asked)
    return _as_known(path, replace(offered[event], event=event), found, saved), found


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
            "the last one decided; decisions go forward in time"
        )
    return event


def _as_known(path: Path, current: Round, found: Forecasts, saved: storage.State) -> Round:
    """Leave the benchmark out, spell names as the state does, and point out those that are new."""
    sources, regions = current.forecast.covering
    sources = [name for name in sources if name not in match(sources, [saved.benchmark or ""])]
    earlier = {event: forecast.select(sources, regions) for event, forecast in current.earlier.items()}
    current = replace(current, forecast=current.forecast.select(sources, regions), earlier=earlier)
    from_file_name = (
        path.is_file()
        and not hub.in_hub(path)
        and sources == [hub.model_of(path)]
        and "source" not in found.account.roles
    )
    spelled = []
    for kind, names, known, unnamed in (
        ("source", sources, saved.learner.roster.sources, from_file_name),
        ("region", regions, _known_regions(saved.learner), regions == [ONE_REGION]),
    ):
        spelled.append({names[0]: known[0]} if unnamed and len(known) == 1 else match(names, known))
        absent = [name for name in known if name not in spelled[-1].values()]
        for name in names:
            if known and name not in spelled[-1]:
                warnings.warn(
                    f"{path}: the {kind} {name!r} is new{suggestion(name, absent)}", DataWarning, stacklevel=2
                )
    return renamed(current, *spelled)


def _set_regions(learner: TrustLearner, path: Path, forecast: Forecast, options: ReadOptions) -> None:
    """Take costs from a table from now on. What it leaves out stays as it was."""
    problem: Any = learner.problem
    known = list(dict.fromkeys([*_known_regions(learner), *forecast.regions]))
    names, arguments = read_regions(path, known, problem.columns, options)
    learner.set_problem(replace(problem, **arguments), names)


def _known_regions(learner: TrustLearner) -> list[str]:
    """Those of the problem, in its order, and then any others that have been decided."""
    return list(dict.fromkeys([*(learner.model.pipeline.regions or ()), *learner.roster.regions]))


def _show_json(decision: Decision) -> None:
    table = decision.table().set_index("region").drop(columns="flag", errors="ignore")
    show_json(
        {
            "event": decision.event,
            "budget": decision.budget,
            "budget_used": decision.budget_used,
            "budget_price": decision.solution.budget_price,
            **table.to_dict(),
            "spread_known": decision.spread_known,
            "flags": decision.flags,
            "uncovered": decision.uncovered,
            "scale": dict(zip(decision.regions, decision.scale.tolist(), strict=True)),
            "trust": {
                source: dict(zip(decision.regions, row, strict=True))
                for source, row in zip(decision.sources, decision.trust.tolist(), strict=True)
            },
        }
    )


def _show(decision: Decision, places: dict[str, str]) -> None:
    say(f"Allocation for {decision.event}")
    say()
    show_table(*decision.cells(places))
    for note in decision.footnotes(places):
        say(note)
    if decision.budget is None:
        say(f"This takes {amount(decision.budget_used)}. There is no budget.")
    else:
        worth = amount(decision.solution.budget_price)
        say(
            f"This takes {amount(decision.budget_used)} of the budget of {amount(decision.budget)}. "
            f"One more unit of budget would save {worth} in expected cost."
        )
