"""Gives each event one spelling, whose order is that of time or number."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pyarrow as pa
from dateutil import parser

from trustdro.errors import InputError
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels, Table, clean_text
from trustdro.labels import MONTH_DOT_YEAR

YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,2})[日.]?(?:[ T]+(.+))?")
YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:,?[ T]+(.+))?")
MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]\d\d?)?")


# Abbreviations that name one offset everywhere, in hours. CST, IST and BST do not.
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
ZONES |= {"AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


class _UnknownZone(Exception):
    pass


def read_events(table: Table, column: str, date_order: str | None, *, timed: bool = False) -> Labels:
    """Return the column with dates in ISO form and numbers without padding.

    Times with a zone become UTC. Only if all are local midnights, and ``timed`` is false, they are plain
    dates.
    """
    labels = _periods(table, column)

    def refuse(name: str, fault: str) -> None:
        table.refuse(labels.where(name.__eq__), column, fault)

    short = [match for name in labels.names if (match := YEAR_LAST.fullmatch(name))]
    shown = _orders(labels.names)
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
    moments = []
    for name in labels.names:
        try:
            moments.append(datetime.strptime(name, "%Y%m%d") if compact else _date(name, order))
        except (ValueError, OverflowError):
            refuse(name, "is not a valid date; write it as YYYY-MM-DD")
        except _UnknownZone:
            refuse(name, "has a time zone that could be several; write its offset, such as -06:00")
    timed = timed or any(moment and moment.time() != datetime.min.time() for moment in moments)
    spelled = [
        _iso(moment, timed) if moment else _number(name)
        for name, moment in zip(labels.names, moments, strict=True)
    ]
    return Labels.of(spelled, labels.codes)


def shown_order(table: Table, columns: Sequence[str]) -> str | None:
    """Whether the day or the month comes first, if the dates in these columns show one of the two."""
    shown = _orders([name for column in columns for name in table.labels(column).names])
    return shown.pop() if len(shown) == 1 else None


def _orders(names: Sequence[str]) -> set[str]:
    short = list(filter(None, map(YEAR_LAST.fullmatch, names)))
    return {"dmy" for m in short if int(m[1]) > 12} | {"mdy" for m in short if int(m[3]) > 12}


def _periods(table: Table, column: str) -> Labels:
    """Spell weeks and months with their year so that they cannot be taken for numbers."""
    labels = table.names(column)
    names, periods = labels.names, [re.fullmatch(r"(\D*)(\d\d?)", name) for name in labels.names]
    if column == "event" and "year" in table and all(periods) and table.titles["event"].casefold() != "event":
        years = table.names("year")
        pairs, codes = np.unique(np.stack([years.codes, labels.codes]), axis=1, return_inverse=True)
        numbers = [f"{match[1]}{match[2]:0>2}" for match in periods if match]
        return Labels.of(
            [f"{years.names[year]}-{numbers[period]}" for year, period in pairs.T], codes.ravel()
        )
    last = [
        re.fullmatch(r"([0-5]?\d)\.((?:19|20)\d{0,2})", name) for name in names
    ]  # as a number, 10.2030 loses its zero
    if all(last) and any(MONTH_DOT_YEAR.fullmatch(name) for name in names):
        return Labels.of([f"{match[1]:0>2}.{match[2]:0<4}" for match in last if match], labels.codes)
    first = [
        match for name in names if (match := re.fullmatch(r"((?:19|20)\d\d)\.([1-9]|[1-4]\d|5[0-3])", name))
    ]
    if (
        len(first) == len(names)
        and any(len(match[2]) == 2 and match[2] != "25" for match in first)
        and any(len(match[2]) == 1 for match in first)
    ):
        return Labels.of([f"{match[1]}-{match[2]:0>2}" for match in first], labels.codes)
    return labels


def spell_event(text: object, date_order: str | None, *, timed: bool = False) -> str:
    """One event, spelled as `read_events` would."""
    table = Table("an event on the command line", pa.table({"event": [clean_text(text)]}), np.ones(1, int))
    return read_events(table, "event", date_order, timed=timed)[0]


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
    if (wrap := _new_year(events)) is not None:
        raise InputError(
            f"{rows.place(int(events.where(wrap.__eq__).argmax()))}: these look like weeks or months that "
            "start "
            "again at New Year, and have no year to sort by; use dates, or add a column 'year'"
        )


def _new_year(events: Labels) -> str | None:
    """The first event of the new year, if the events are numbered like the two ends of one."""
    matches = [re.fullmatch(r"\D*(\d\d?)", name) for name in events.names]
    if len(matches) < 2 or not all(matches):
        return None
    numbers = np.array([int(match[1]) for match in matches if match])
    as_written = numbers[np.argsort(np.unique(events.codes, return_index=True)[1])]
    falls = np.flatnonzero(np.diff(as_written) < 0)
    turned = len(falls) == 1 and as_written[-1] < as_written[0] and len(numbers) > 2
    weeks, months = (
        50 <= numbers.max() <= 53 and 1 <= numbers.min() <= 3,
        (numbers.min(), numbers.max()) == (1, 12),
    )
    apart = np.diff(np.sort(numbers)).max() >= 10 and np.median(np.diff(np.sort(numbers))) == 1
    return events.names[numbers.argmin()] if (weeks and (turned or apart)) or (months and turned) else None


def _number(name: str) -> str:
    if not NUMBER.fullmatch(name) or MONTH_DOT_YEAR.fullmatch(name):
        return name
    number = Decimal(name)
    return str(int(number)) if number == int(number) else f"{number:f}" if "e" in name.lower() else name


def _iso(moment: datetime, timed: bool) -> str:
    moment = (moment.astimezone(UTC) if timed and moment.tzinfo else moment).replace(tzinfo=None)
    return moment.date().isoformat() if moment.time() == datetime.min.time() else moment.isoformat()


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """Left to itself, dateutil reads an abbreviation by the machine's own zone."""
    if offset is None and name is not None and name not in ZONES:
        raise _UnknownZone
    if offset is None and name is None:
        return None
    return timezone(timedelta(hours=ZONES[name or ""]) if offset is None else timedelta(seconds=offset))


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
                parser.parse(name, default=datetime(y, m, 1), dayfirst=True, tzinfos=_zone)
                for y, m in ((2000, 1), (2004, 3))
            )
            if first_try == second_try:
                return first_try
    return None


def _at(day: datetime, time: str | None) -> datetime:
    return parser.parse(time, default=day, tzinfos=_zone) if time else day
