"""Gives each event one spelling, whose order is that of time or number."""

import contextlib
import re
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
from dateutil import parser

from trustdro.errors import InputError
from trustdro.io.rows import Rows
from trustdro.io.table import Labels, Table

YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,2})[日.]?(?:[ T]+(.+))?")
YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:,?[ T]+(.+))?")
MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]\d\d?)?")


def read_events(table: Table, column: str, date_order: str | None) -> Labels:
    """Return the column with dates in ISO form and numbers without padding."""
    labels = table.names(column)

    def refuse(name: str, fault: str) -> None:
        table.refuse(labels.where(name.__eq__), column, fault)

    short = [match for name in labels.names if (match := YEAR_LAST.fullmatch(name))]
    shown = {"dmy" for m in short if int(m[1]) > 12} | {"mdy" for m in short if int(m[3]) > 12}
    if len(shown) > 1:
        refuse(
            next(m[0] for m in short if int(m[3]) > 12),
            "has the month first, but other dates have the day first; use YYYY-MM-DD",
        )
    order = next(iter(shown), date_order)
    for match in short:
        if (
            order is None and match[2] != "." and int(match[1]) != int(match[3])
        ):  # with points, the day is first
            refuse(
                match[0], "could be day/month or month/day; pass --date-order dmy or mdy, or use YYYY-MM-DD"
            )

    compact = all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", name) for name in labels.names
    )
    spelled = []
    for name in labels.names:
        try:
            moment = datetime.strptime(name, "%Y%m%d") if compact else _date(name, order)
        except (ValueError, OverflowError):
            refuse(name, "is not a valid date; write it as YYYY-MM-DD")
        spelled.append(_iso(moment) if moment else _number(name))
    return Labels.of(spelled, labels.codes)


def spell_event(text: str, date_order: str | None) -> str:
    """One event, spelled as `read_events` would."""
    return read_events(Table("--event", pa.table({"event": [text]}), np.ones(1, int)), "event", date_order)[0]


def unordered(events: list[str]) -> tuple[str, str] | None:
    """Two events whose order cannot be told, if there are any."""
    shapes: dict[str, str] = {}
    for event in events:
        is_date = re.fullmatch(r"\d{4}-\d\d-\d\d(T.*)?", event)
        shape = (
            "date"
            if is_date
            else "number"
            if NUMBER.fullmatch(event)
            else re.sub(r"\d+", "0", event.casefold())
        )
        shapes.setdefault(shape, event)
    first, *others = shapes.values()
    return (first, others[0]) if others else None


def require_order(rows: Rows) -> None:
    """Refuse events that are not all dates, all numbers, or one label with changing numbers."""
    events = rows.labels["event"]
    if pair := unordered(sorted(events.names, key=lambda name: not name[:1].isdigit())):
        raise InputError(
            f"{rows.place(int(events.where(pair[1].__eq__).argmax()))}: cannot tell whether this event comes "
            f"before or after {pair[0]!r}; use dates or numbers for all events"
        )


def _number(name: str) -> str:
    if not NUMBER.fullmatch(name):
        return name
    number = Decimal(name)
    return str(int(number)) if number == int(number) else f"{number:f}" if "e" in name.lower() else name


def _iso(moment: datetime) -> str:
    if moment.time() == datetime.min.time():
        return moment.date().isoformat()
    return (moment.astimezone(UTC) if moment.tzinfo else moment).replace(tzinfo=None).isoformat()


def _date(name: str, order: str | None) -> datetime | None:
    if NUMBER.fullmatch(name):
        return None
    if match := YEAR_FIRST.fullmatch(name):
        return _at(datetime(int(match[1]), int(match[2]), int(match[3])), match[4])
    if match := YEAR_LAST.fullmatch(name):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        year += 0 if len(match[4]) == 4 else 2000 if year < 70 else 1900
        return _at(
            datetime(year, first, second) if order == "mdy" else datetime(year, second, first), match[5]
        )
    if MONTH_NAME.search(name):
        # Under two defaults, a date that states its year and month comes out the same.
        with contextlib.suppress(ValueError):
            first_try, second_try = (
                parser.parse(name, default=datetime(y, m, 1), dayfirst=True)
                for y, m in ((2000, 1), (2004, 3))
            )
            if first_try == second_try:
                return first_try
    return None


def _at(day: datetime, time: str | None) -> datetime:
    return parser.parse(time, default=day) if time else day
