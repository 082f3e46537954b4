"""``trustdro allocate``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from trustdro.cli.outputs import refresh
from trustdro.cli.terminal import say, show_json, show_table
from trustdro.data import Forecast
from trustdro.errors import DataWarning
from trustdro.io import hub
from trustdro.io import state as storage
from trustdro.io.next_round import known_regions, read_next_round
from trustdro.io.options import ReadOptions
from trustdro.io.reading import warn_of_totals
from trustdro.io.regions import read_regions, read_stock
from trustdro.io.shipments import record_shipments
from trustdro.io.writing import csv_text
from trustdro.labels import amount
from trustdro.stock.counts import Count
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
    shipments: Path | None,
    review: int | None,
    regions: Path | None,
    form: str,
    dry_run: bool,
    **reading: Any,
) -> None:
    for path in filter(None, (forecasts, stock, shipments, regions)):
        hub.locate(path)

    def redraw(saved: storage.State) -> None:
        refresh(state, saved, notes=notes, read=read)

    with storage.editing(state, write=not dry_run, then=redraw) as saved:
        learner, options = saved.learner, saved.options.updated(**reading)
        may_keep_stock = learner.problem.keeps_stock or regions is not None
        current, found = read_next_round(forecasts, event, options, saved, with_stock=may_keep_stock)
        event, again, read = current.event, current.event in learner.events, f"Read {found.describe()}."
        if regions is not None:
            _set_regions(learner, regions, current.forecast, options)
        if shipments is not None:
            record_shipments(learner, shipments, options)
        known = list(dict.fromkeys([*learner.roster.regions, *current.forecast.regions]))
        count = read_stock(stock, known, options) if stock else Count()
        counted: dict[str, Any] = {
            "stock": count.stock,
            "on_order": count.on_order,
            "counted_on": count.dates,
        }
        (decision,) = learner.follow(
            [current], budget=budget, whole_units=whole_units, review=review or saved.review, **counted
        )
        assert isinstance(decision, Decision)
        _warn(decision, learner)
        table, price = decision.table(), decision.solution.budget_price
    say(read, error=True)
    if not decision.spread_known:
        say(Decision.UNKNOWN_SPREAD, error=True)
    if again and not dry_run:
        say(f"This replaces the earlier decision for {event}.", error=True)
    if decision.journey and form != "table":
        say(decision.journey, error=True)
    if form == "csv":
        table.insert(0, "event", event)
        table.insert(len(table.columns) - ("flag" in table), "budget_price", price)
        click.echo(csv_text(table), nl=False)
    elif form == "json":
        _show_json(decision)
    else:
        _show(decision, saved.places)


def _warn(decision: Decision, learner: TrustLearner) -> None:
    warn_of_totals(decision.band[1:2], decision.regions, tolerance=0.1 if len(decision.regions) > 5 else 0.01)
    if sent := learner.book.sent(decision.event):
        message = (
            f"{amount(sum(sent.values()))} are on record as shipped for {decision.event} already; this "
            "advice is the whole amount for it, and the record stands until --shipments corrects it"
        )
        warnings.warn(message, DataWarning, stacklevel=1)


def _set_regions(learner: TrustLearner, path: Path, forecast: Forecast, options: ReadOptions) -> None:
    """Take costs from a table from now on. What it leaves out stays as it was."""
    problem: Any = learner.problem
    known = list(dict.fromkeys([*known_regions(learner), *forecast.regions]))
    names, arguments = read_regions(path, known, problem.columns, options)
    learner.set_problem(replace(problem, **arguments), names)


def _show_json(decision: Decision) -> None:
    table = decision.table().set_index("region").drop(columns="flag", errors="ignore")
    show_json(
        {
            "event": decision.event,
            "budget": decision.budget,
            "budget_used": decision.budget_used,
            "budget_price": decision.solution.budget_price,
            **table.to_dict(),
            **_journey(decision),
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


def _journey(decision: Decision) -> dict[str, Any]:
    if decision.assumed is None:
        return {}
    assumed = (dict(zip(decision.regions, part.tolist(), strict=True)) for part in decision.assumed)
    return {
        "leaves": decision.leaves,
        "lead_time": decision.lead_time,
        "review": decision.review,
        "assumed": dict(zip(("on_hand", "on_the_way"), assumed, strict=True)),
    }


def _show(decision: Decision, places: dict[str, str]) -> None:
    say(f"Allocation for {decision.event}")
    say()
    show_table(*decision.cells(places))
    for note in filter(None, (*decision.footnotes(places), decision.journey)):
        say(note)
    if decision.budget is None:
        say(f"This takes {amount(decision.budget_used)}. There is no budget.")
    else:
        worth = amount(decision.solution.budget_price)
        say(
            f"This takes {amount(decision.budget_used)} of the budget of {amount(decision.budget)}. "
            f"One more unit of budget would save {worth} in expected cost."
        )
