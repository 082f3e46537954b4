"""Reads what a depot has, as a number, or receives, as a table: ``event,amount``."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trustdro.errors import InputError
from trustdro.io.cells.events import read_events
from trustdro.io.cells.numbers import read_numbers
from trustdro.io.cells.respelling import event_of_flag, fitted, has_times
from trustdro.io.cells.rows import Rows
from trustdro.io.layouts import DELIVERIES
from trustdro.io.options import ReadOptions
from trustdro.io.shipments import one_row_each
from trustdro.io.side_tables import read_side_table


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
    given = supply and amount_or_path(supply)
    return {
        "supply": _deliveries(given, options, events) if isinstance(given, Path) else given,
        "season_end": season_end and event_of_flag("--season-end", season_end, options.date_order, events),
    }


def _deliveries(path: Path, options: ReadOptions, events: Sequence[str]) -> dict[str, float]:
    table = read_side_table(path, DELIVERIES, options)
    if not len(table):
        raise InputError(f"{table.name}: there are no deliveries below the header")
    numbers = read_numbers(table, ["amount"], options.decimal, mend="correct it, or delete the row")
    table.refuse(~(numbers["amount"] >= 0), "amount", "must be a number that is not negative")
    labels = {"event": read_events(table, "event", options.date_order, timed=has_times(events))}
    rows = one_row_each(fitted(Rows.of(table, labels, numbers), events), ["event"], "amount")
    return {rows.labels["event"][row]: amount for row, amount in enumerate(rows.numbers["amount"].tolist())}
