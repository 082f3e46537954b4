"""Reads what a depot has, as a number, or receives, as a table: ``event,amount``."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trustdro.book.calendar import is_spelled_like
from trustdro.errors import InputError
from trustdro.io import hub
from trustdro.io.cells.events import read_events, spell_event
from trustdro.io.cells.matching import match
from trustdro.io.cells.numbers import read_numbers
from trustdro.io.cells.rows import Rows
from trustdro.io.files import Request, read_sheet
from trustdro.io.layouts import DELIVERIES
from trustdro.io.options import ReadOptions
from trustdro.io.shipments import one_row_each


def amount_or_path(text: str) -> float | Path:
    try:
        amount = float(text)
    except ValueError:
        if not Path(text).exists():
            raise InputError(
                f"--supply takes a plain number or a table, but there is no file {text}"
            ) from None
        return Path(text)
    if not 0 <= amount < math.inf:
        raise InputError(f"--supply must be a finite amount that is not negative, got {text}")
    return amount


def read_supply(
    supply: str | None, season_end: str | None, options: ReadOptions, events: Sequence[str]
) -> dict[str, Any]:
    """The two flags as the library's keywords, with events spelled as the known ones are."""
    timed, given = any("T" in event for event in events[-50:]), supply and amount_or_path(supply)
    end = season_end and spell_event(season_end, options.date_order, timed=timed)
    return {
        "supply": _deliveries(given, options, events, timed=timed) if isinstance(given, Path) else given,
        "season_end": end and match([end], events).get(end, end),
    }


def _deliveries(path: Path, options: ReadOptions, events: Sequence[str], *, timed: bool) -> dict[str, float]:
    table = read_sheet(hub.locate(path), Request(DELIVERIES, options)).table
    if not len(table):
        raise InputError(f"{table.name}: there are no deliveries below the header")
    numbers = read_numbers(table, ["amount"], options.decimal)
    table.refuse(~(numbers["amount"] >= 0), "amount", "must be a number that is not negative")
    labels = {"event": read_events(table, "event", options.date_order, timed=timed)}
    rows = one_row_each(Rows.of(table, labels, numbers), ["event"], "amount")
    named, event_of = rows.labels["event"], match(rows.labels["event"].names, events)
    if (strange := named.where(lambda event: not is_spelled_like(event, events[-1]))).any():
        raise InputError(f"{rows.place(int(strange.argmax()))} is not spelled like the event {events[-1]!r}")
    return {event_of.get(named[row], named[row]): v for row, v in enumerate(rows.numbers["amount"].tolist())}
