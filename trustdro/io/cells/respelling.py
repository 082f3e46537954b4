"""Spells events as a calendar does, where a spreadsheet or pandas has written them in another way."""

import math
import warnings
from collections.abc import Sequence
from datetime import datetime, timedelta

from trustdro.book.calendar import DAY, instant, is_date, is_spelled_like, iso, last_step, usual_step
from trustdro.book.periods import Period
from trustdro.book.upcoming import LONGEST_SEASON
from trustdro.errors import DataWarning, InputError
from trustdro.io.cells.events import spell_event
from trustdro.io.cells.matching import SPREADSHEET_EPOCH, match
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels

EPOCH = datetime.combine(SPREADSHEET_EPOCH, datetime.min.time())
NEAR = 3660  # days: a number further than this from the calendar is no spreadsheet's day
DAY_NUMBERS = range(36526, 55154)  # a spreadsheet's, for the years 2000 to 2050
LOOKED_AT = 60  # of the calendar's last events
MONTH, KINDS = 30.4 * DAY, [Period.of(label) for label in ("2000-01", "2000Q1", "2000")]


def respelled(events: Labels, calendar: Sequence[str]) -> Labels:
    """Each event as the calendar spells it, if there is one way to. The others stay as they are."""
    names = [*events.names]
    if calendar:
        known = match(names, calendar)
        names = _converted([known.get(name, name) for name in names], calendar)
    return events if names == events.names else Labels.of(names, events.codes)


def as_first_days(events: Labels, calendar: Sequence[str], *, place: str) -> Labels:
    """Outcomes that go by the last days of months, quarters or years, for a calendar of their first days."""
    recent, step = calendar[-LOOKED_AT:], usual_step(calendar[-LOOKED_AT:])
    kind = next((kind for kind in KINDS if kind and abs(step / (kind.months * MONTH) - 1) < 0.1), None)
    if (
        kind is None
        or not all(map(is_date, [*recent, *events.names]))
        or abs(usual_step(events.names) / step - 1) > 0.15
    ):
        return events
    periods = {name: kind.around(datetime.fromisoformat(name).date()) for name in (*recent, *events.names)}
    firsts = {name: str(periods[name].first) for name in events.names if name == str(periods[name].last)}
    if len(firsts) < len(events.names) or any(name != str(periods[name].first) for name in recent):
        return events
    if len(firsts) == 1:  # it might be one day's
        message = f"{place}: {events.names[0]} is taken for all of {periods[events.names[0]].label}"
        warnings.warn(message, DataWarning, stacklevel=1)
    return events.renamed(firsts)


def fitted(rows: Rows, calendar: Sequence[str]) -> Rows:
    """With the events respelled. One that is still of another kind than the calendar's is refused."""
    events = respelled(rows.labels["event"], calendar)
    if (strange := events.where(lambda event: bool(_misfit(event, calendar)))).any():
        row = int(strange.argmax())
        raise InputError(f"{rows.place(row)}: this event {_misfit(events[row], calendar)}")
    return Rows(rows.labels | {"event": events}, rows.numbers)


def respelled_days(days: Labels, calendar: Sequence[str]) -> Labels:
    """Like `respelled` for moments, such as a count's. A period's last day does not stand for its start."""

    def kept(name: str, new: str) -> str:
        period = Period.of(new) if is_date(name) else None
        return name if period and str(period.first) != name else new

    new = [respelled(Labels.constant(name, 1), calendar)[0] for name in days.names]
    return Labels.of(list(map(kept, days.names, new)), days.codes)


def event_of_flag(flag: str, text: object, date_order: str | None, calendar: Sequence[str]) -> str:
    """Like `fitted`, for one event."""
    event = bound_of(text, date_order, calendar)
    if fault := _misfit(event, calendar):
        raise InputError(f"{flag} {text} {fault}")
    return event


def bound_of(text: object, date_order: str | None, calendar: Sequence[str]) -> str:
    """Like `respelled`, for one event."""
    given = spell_event(text, date_order, timed=has_times(calendar))
    return respelled(Labels.constant(given, 1), calendar)[0]


def has_times(calendar: Sequence[str]) -> bool:
    return any("T" in event for event in calendar[-LOOKED_AT:])


def is_foreign(event: str, calendar: Sequence[str]) -> bool:
    """Free labels may follow each other. A date, a number or a period only goes with its own kind."""
    if not calendar or is_spelled_like(event, last := calendar[-1]) or event in calendar:
        return False
    if is_date(event) and is_date(iso(last)) and not Period.of(last):  # the library was given datetimes
        return False
    return any(Period.of(label) or not math.isnan(instant(label)) for label in (event, last))


def is_far(event: str, calendar: Sequence[str]) -> bool:
    """Among numbers: one that counts something else, such as a day number among weeks."""
    if not calendar or is_date(event) or event in calendar:
        return False
    number, first, last = instant(event), instant(calendar[0]), instant(calendar[-1])
    counts_time = Period.of(calendar[0]) is not None or first in DAY_NUMBERS
    step = max(1.0, last_step(calendar))
    return number > last + LONGEST_SEASON * step or (counts_time and number < first / 2)


def _misfit(event: str, calendar: Sequence[str]) -> str:
    if is_foreign(event, calendar):
        return (
            f"is not spelled like the event {calendar[-1]!r}, and cannot be converted; write it in that way"
        )
    if is_far(event, calendar):
        return f"lies too far from the event {calendar[-1]!r} to count the same thing; number it in that way"
    return ""


def _converted(names: list[str], calendar: Sequence[str]) -> list[str]:
    recent = calendar[-LOOKED_AT:]
    if all(map(is_date, recent)):
        dates = list(map(datetime.fromisoformat, recent))
        return [name if is_date(name) else _as_date(name, dates) for name in names]
    periods = list(filter(None, map(Period.of, recent)))
    if len(periods) == len(recent):
        return _as_periods(names, periods[-1])
    return [_as_day_number(name, instant(recent[-1])) for name in names]


def _as_date(name: str, dates: list[datetime]) -> str:
    if (period := Period.of(name)) and (day := period.day_among(dates)):
        return day.isoformat()
    days = instant(name)
    if abs(days - (dates[-1] - EPOCH).days) < NEAR:
        return iso((EPOCH + timedelta(minutes=round(days * 24 * 60))).isoformat())
    return name


def _as_periods(names: list[str], kind: Period) -> list[str]:
    """Dates stand for their periods if all are first days, or all last days. Else they are parts of them."""
    dates = [_as_date(name, [datetime.combine(kind.last, datetime.min.time())]) for name in names]
    days = {
        name: datetime.fromisoformat(text)
        for name, text in zip(names, dates, strict=True)
        if is_date(text) and not Period.of(name)
    }
    periods = {name: kind.around(moment.date()) for name, moment in days.items()}
    for end in ("first", "last"):
        if all(iso(days[name].isoformat()) == str(getattr(period, end)) for name, period in periods.items()):
            return [periods[name].label if name in periods else name for name in names]
    return names


def _as_day_number(name: str, last: float) -> str:
    if not is_date(name) or "T" in name:
        return name
    days = (datetime.fromisoformat(name) - EPOCH).days
    return str(days) if abs(days - last) < NEAR else name
