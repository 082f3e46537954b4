"""``trustdro allocate``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from trustdro.cli.terminal import say, show_json, show_table
from trustdro.errors import DataWarning, InputError
from trustdro.data.forecasts import Forecast
from trustdro.io import state as storage
from trustdro.io.assembly import assemble
from trustdro.io.events import spell_event, unordered
from trustdro.io.forecast_rows import read_forecast_rows
from trustdro.io.matching import match, suggestion
from trustdro.io.options import ReadOptions
from trustdro.io.reading import warn_of_totals
from trustdro.io.regions import read_regions
from trustdro.io.writing import csv_text
from trustdro.labels import amount, event_key, listing
from trustdro.problem import AllocationProblem
from trustdro.trust import Decision, TrustLearner


def run(
    state: Path,
    forecasts: Path,
    event: str | None,
    budget: float | None,
    whole_units: bool,
    regions: Path | None,
    form: str,
    dry_run: bool,
    **reading: Any,
) -> None:
    with storage.editing(state, write=not dry_run) as saved:
        learner, options = saved.learner, saved.options.updated(**reading)
        known = learner.trust
        rows, _ = read_forecast_rows(forecasts, options, [*known.index, *known.columns], strict=False)
        offered = assemble(rows)
        decided = match(list(offered), learner.events)
        offered = {decided.get(name, name): forecast for name, forecast in offered.items()}
        event = _pick(forecasts, list(offered), learner, event and spell_event(event, options.date_order))
        forecast = _as_known(forecasts, offered[event], saved)
        if regions is not None:
            _set_regions(learner, regions, forecast, options)
        again = event in learner.events
        decision = learner.decide(forecast, event, budget=budget, whole_units=whole_units)
        warn_of_totals(
            np.median(decision.samples, 0)[None],
            decision.regions,
            tolerance=0.1 if len(decision.regions) > 5 else 0.01,
        )
        table, price = decision.table(), decision.solution.budget_price
    if again and not dry_run:
        say(f"This replaces the earlier decision for {event}.", error=True)
    if form == "csv":
        click.echo(
            csv_text(table.assign(budget_price=price).assign(event=event)[["event", *table, "budget_price"]]),
            nl=False,
        )
    elif form == "json":
        _show_json(decision)
    else:
        _show(decision)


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


def _as_known(path: Path, forecast: Forecast, saved: storage.State) -> Forecast:
    """Leave the benchmark out, spell names as the state does, and point out those that are new."""
    sources, regions = forecast.covering
    forecast = forecast.select(
        [name for name in sources if name not in match(sources, [saved.benchmark or ""])], regions
    )
    trust, spelled = saved.learner.trust, {}
    for kind, names, known in (
        ("source", forecast.sources, list(trust.index)),
        ("region", forecast.regions, _known_regions(saved.learner)),
    ):
        found = match(names, known)
        spelled[f"{kind}s"] = tuple(found.get(name, name) for name in names)
        absent = [name for name in known if name not in found.values()]
        for name in names:
            if known and name not in found:
                warnings.warn(
                    f"{path}: the {kind} {name!r} is new{suggestion(name, absent)}", DataWarning, stacklevel=2
                )
    return replace(forecast, **spelled)  # type: ignore[arg-type]


def _set_regions(learner: TrustLearner, path: Path, forecast: Forecast, options: ReadOptions) -> None:
    """Take costs from a table from now on. What it leaves out stays as it was."""
    problem = learner.problem
    assert isinstance(problem, AllocationProblem)
    known = list(dict.fromkeys([*_known_regions(learner), *forecast.regions]))
    names, arguments = read_regions(path, known, problem.columns, options)
    learner.set_problem(replace(problem, **arguments), names)


def _known_regions(learner: TrustLearner) -> list[str]:
    """Those of the problem, in its order, and then any others that have been decided."""
    return list(dict.fromkeys([*(learner._pipeline.regions or ()), *learner.trust.columns]))


def _show_json(decision: Decision) -> None:
    table = decision.table().set_index("region")
    show_json(
        {
            "event": decision.event,
            "budget": decision.budget,
            "budget_used": decision.budget_used,
            "budget_price": decision.solution.budget_price,
            **table.to_dict(),
            "uncovered": decision.uncovered,
            "scale": dict(zip(decision.regions, decision.scale.tolist(), strict=True)),
            "trust": {
                source: dict(zip(decision.regions, row, strict=True))
                for source, row in zip(decision.sources, decision.trust.tolist(), strict=True)
            },
        }
    )


def _show(decision: Decision) -> None:
    say(f"Allocation for {decision.event}")
    say()
    header = ["region", "allocation", "forecast 5%", "median", "95%", "expected shortage"]
    rows = decision.table().itertuples(index=False)
    show_table(
        header,
        [
            *([name, *map(amount, numbers)] for name, *numbers in rows),
            *([name, "no forecast"] for name in decision.uncovered),
        ],
    )
    if decision.budget is None:
        say(f"This takes {amount(decision.budget_used)}. There is no budget.")
    else:
        worth = amount(decision.solution.budget_price)
        say(
            f"This takes {amount(decision.budget_used)} of the budget of {amount(decision.budget)}. "
            f"One more unit of budget would save {worth} in expected cost."
        )
