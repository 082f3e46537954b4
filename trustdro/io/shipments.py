"""Reads what was really sent: ``event,region,shipped``, by the event that it arrives for."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from trustdro.book.gaps import fits
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.cells.events import read_events
from trustdro.io.cells.numbers import read_numbers
from trustdro.io.cells.respelling import fitted, has_times
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels
from trustdro.io.layouts import SHIPMENTS
from trustdro.io.options import ReadOptions
from trustdro.io.side_tables import read_side_table
from trustdro.labels import event_key, listing

if TYPE_CHECKING:
    from trustdro.trust import TrustLearner


def read_shipments(
    source: hub.Source, options: ReadOptions, *, events: Sequence[str], regions: Sequence[str]
) -> dict[str, dict[str, float]]:
    """By event and region, from the first of the known ``events`` on, and spelled as the known names are."""
    rows = _rows(source, options, events, regions)
    region_of = rows.known_regions(regions, excluded=options.exclude_regions)
    named, known = rows.labels["event"], set(events)
    if (stray := named.where(lambda event: event not in known and not fits(events, event))).any():
        raise InputError(
            f"{rows.place(int(stray.argmax()))}: {named[int(stray.argmax())]!r} is no event of the calendar, "
            f"which ends in {listing(events[-3:])}; date each shipment by the event that it arrives for"
        )
    early = [event for event in named.names if event not in known and event_key(event) < event_key(events[0])]
    wanted = rows.labels["region"].where(region_of.__contains__) & ~named.where(set(early).__contains__)
    rows = rows.take(wanted & ~np.isnan(rows.numbers["shipped"]))
    names = rows.labels["region"].spelled(region_of)
    shipments = {
        rows.labels["event"][run.start]: dict(
            zip(names[run], rows.numbers["shipped"][run].tolist(), strict=True)
        )
        for run in rows.runs("event")
    }
    if early:
        message = f"the shipments for {listing(early, 3)} come before the first event, and are left out"
        warnings.warn(f"{hub.describe(source, 'shipments')}: {message}", DataWarning, stacklevel=2)
    return shipments


def record_shipments(
    learner: "TrustLearner", source: hub.Source, options: ReadOptions
) -> dict[str, dict[str, float]]:
    """Put a table's shipments in a learner's book, and return those that were news."""
    if not learner.events:
        raise InputError("shipments need an earlier decision; before the first, give on_order with --stock")
    found = read_shipments(
        source, options, events=learner.book.calendar.events, regions=learner.roster.regions
    )
    if undecided := [event for event in found if not learner.accepts(event)]:
        message = (
            f"no decision was made for {listing(undecided, 3)}, so without stock its shipments are left out"
        )
        warnings.warn(f"{hub.describe(source, 'shipments')}: {message}", DataWarning, stacklevel=2)
    events = sorted(found.keys() - undecided, key=event_key)
    return {event: news for event in events if (news := learner.record_shipment(found[event], event))}


def _rows(source: hub.Source, options: ReadOptions, events: Sequence[str], regions: Sequence[str]) -> Rows:
    table = read_side_table(source, SHIPMENTS, options, regions)
    if "region" not in table and len(regions) != 1:
        raise InputError(f"{table.name}: there is no column 'region'; name it with --column region=NAME")
    if not len(table):
        return Rows(
            {key: Labels([], np.zeros(0, np.int32)) for key in ("event", "region")}, {"shipped": np.zeros(0)}
        )
    numbers = read_numbers(table, ["shipped"], options.decimal)
    table.refuse(numbers["shipped"] < 0, "shipped", "is negative; record a return with a count of the stock")
    labels = {
        "event": read_events(table, "event", options.date_order, timed=has_times(events)),
        "region": table.names("region") if "region" in table else Labels.constant(regions[0], len(table)),
    }
    return one_row_each(fitted(Rows.of(table, labels, numbers), events), ["event", "region"], "shipped")


def one_row_each(rows: Rows, keys: Sequence[str], amount: str) -> Rows:
    """Two rows for one shipment or delivery may be a slip or two parts of it, so they are never added."""
    rows = rows.take(rows.key(*keys).argsort(kind="stable"))
    same = np.diff(rows.key(*keys)) == 0
    for index in rows.conflicts(same, [amount])[:1].tolist():
        raise InputError(rows.conflict(index, [amount], "give one row with their sum"))
    if same.any():
        message = (
            f"{rows.place(int(same.argmax()))} is repeated, and counts once; if both went, give their sum"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return rows.without_repeats(same)
