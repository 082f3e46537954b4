"""When each forecast was made, for which event, and which forecasts belong to one round."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from trustdro.book.calendar import DAY, instant, is_date, usual_step
from trustdro.book.periods import Period, months_after
from trustdro.data import Issue
from trustdro.errors import DataWarning, InputError
from trustdro.io.cells.events import spell_event
from trustdro.io.cells.respelling import respelled
from trustdro.io.cells.rows import Rows, first_of_each
from trustdro.io.cells.table import Labels
from trustdro.io.options import ReadOptions
from trustdro.labels import event_key
from trustdro.validation import Array

UNIT_LENGTHS = {"hour": DAY / 24, "day": DAY, "week": 7 * DAY, "month": 30 * DAY}
UNIT_WORDS = {
    "wk": "week",
    "week": "week",
    "weekly": "week",
    "day": "day",
    "daily": "day",
    "month": "month",
    "monthly": "month",
}


def times(labels: Labels) -> Array:
    return np.array(list(map(instant, labels.names)))[labels.codes]


def combinations(rows: Rows, *columns: str) -> list[tuple[str, ...]]:
    """The distinct values of these columns together."""
    firsts = rows.firsts(*columns)
    return list(zip(*(rows.labels[column].take(firsts).spelled({}) for column in columns), strict=True))


def unit_in_name(target: str | None) -> str | None:
    return next(filter(None, map(UNIT_WORDS.get, re.findall(r"[a-z]+", (target or "").casefold()))), None)


def unit_of_rounds(rows: Rows) -> str:
    """The time between the rounds, as a last guess at the horizon's unit."""
    step = usual_step(rows.labels["issued"].names)
    if not (
        unit := next((name for name, length in UNIT_LENGTHS.items() if abs(step / length - 1) < 0.1), None)
    ):
        raise InputError(
            f"{rows.labels['file'][0]}: there is no target_end_date, and nothing says what unit the horizon "
            "is in; add that column, or pass --horizon-unit"
        )
    return unit


def with_events(rows: Rows, unit: str, calendar: Sequence[str]) -> Rows:
    """Fill in the missing events: the round's date plus the horizon."""
    events, dates = rows.labels["event"], rows.labels["issued"]
    missing = events.where(lambda event: not event)
    if not all(map(is_date, dates.take(missing).names)):
        raise InputError(
            f"{rows.place(int(missing.argmax()))}: the rounds have no dates to count the horizon from; add a "
            "column 'event'"
        )
    horizons = rows.numbers["horizon"][missing].astype(np.int64)
    least, span = horizons.min(), np.ptp(horizons) + 1
    pairs, which = np.unique(dates.codes[missing] * span + horizons - least, return_inverse=True)
    series = [datetime.fromisoformat(day) for day in (*dates.names, *calendar[-12:]) if is_date(day)]
    later = [_after(dates.names[pair // span], int(pair % span + least), unit, series) for pair in pairs]
    codes = events.codes.copy()
    codes[missing] = len(events.names) + which.ravel()
    names = [*events.names, *(spell_event(moment.isoformat(), None) for moment in later)]
    return Rows(rows.labels | {"event": Labels.of(names, codes).take(slice(None))}, rows.numbers)


def _after(date: str, count: int, unit: str, series: Sequence[datetime]) -> datetime:
    start = datetime.fromisoformat(date)
    if unit == "month":
        return months_after(start, count, series)
    return start + timedelta(seconds=count * UNIT_LENGTHS[unit])


def with_days(rows: Rows, calendar: Sequence[str]) -> Rows:
    """Where the rounds go by periods, those and the events become days, which can be set against each other.

    They are the days of a ``calendar`` of dates, and else the first days.
    """
    labels = {key: rows.labels[key] for key in ("event", "issued")}
    if calendar and is_date(calendar[-1]):
        labels = {key: respelled(column, calendar) for key, column in labels.items()}
    elif not calendar or labels["event"].names == [""]:
        periods = {name: Period.of(name) for column in labels.values() for name in column.names if name}
        if "" not in labels["issued"].names and all(p and p.months < 12 for p in periods.values()):
            days = {name: str(period.first) for name, period in periods.items() if period}
            labels = {key: column.renamed(days) for key, column in labels.items()}
    return Rows(rows.labels | labels, rows.numbers)


def with_usable_dates(rows: Rows, place: str) -> Rows:
    """Drop the dates of issue unless every row has one that can be set against its event."""
    events, dates = rows.labels["event"], rows.labels["issued"]
    if dates.names == [""]:
        return rows
    leads = times(events) - times(dates)
    alike = len(set(map(is_date, [*events.names, *dates.names]))) == 1 and not np.isnan(leads).any()
    if alike and not np.median(leads) < -3 * usual_step(events.names):
        return rows
    fault = "lie long after their events" if alike else "cannot all be set against the events"
    warnings.warn(
        f"{place}: the dates of the forecasts {fault}, so --delay says what was known",
        DataWarning,
        stacklevel=2,
    )
    return without_dates(rows)


def without_dates(rows: Rows) -> Rows:
    return Rows(rows.labels | {"issued": Labels.constant("", len(rows))}, rows.numbers)


def with_horizons(rows: Rows, options: ReadOptions, place: str, *, first: int) -> Rows:
    """Where several rounds forecast one event and there is no horizon, count each one's from ``first``."""
    if not np.isnan(rows.numbers["horizon"]).all() or rows.labels["issued"].names == [""]:
        return rows
    forecasts = combinations(rows, "source", "issued", "event")
    rounds: dict[tuple[str, str], list[str]] = defaultdict(list)
    for source, date, event in sorted(forecasts, key=lambda names: event_key(names[2])):
        rounds[source, date].append(event)
    longest = max(map(len, rounds.values()))
    if longest == 1 or (options.horizon is None and not _is_repeated(rows)):
        return rows
    if options.horizon not in range(first, first + longest):
        raise InputError(
            f"{place}: each round forecasts up to {longest} events; choose with --horizon, from {first} (the "
            f"nearest) to {first + longest - 1}"
        )
    counts = np.array(
        [rounds[source, date].index(event) + first for source, date, event in forecasts], np.float32
    )
    key = rows.key("source", "issued", "event")
    horizon = counts[np.searchsorted(key[first_of_each(key)], key)]
    return Rows(rows.labels, rows.numbers | {"horizon": horizon})


def _is_repeated(rows: Rows) -> bool:
    """Whether some source has forecast an event for a region on several dates."""
    cell = ("source", "region", "event")
    return len(rows.firsts(*cell, "issued")) > len(rows.firsts(*cell))


def strays(rows: Rows) -> Array:
    """At one horizon: the rows whose event does not lie as long after their date as the others' do."""
    if not is_date(rows.labels["issued"].names[0]) or np.isnan(rows.numbers["horizon"]).any():
        return np.zeros(len(rows), bool)
    forecasts = combinations(rows, "source", "issued", "event")
    leads = Counter(instant(event) - instant(date) for _, date, event in forecasts)
    usual, step = (
        max(leads, key=lambda lead: (leads[lead], -abs(lead))),
        usual_step(rows.labels["issued"].names),
    )
    slack = max(step, 5 * DAY) if step == step else 7 * DAY
    if all(abs(lead - usual) < slack for lead in leads):
        return np.zeros(len(rows), bool)
    off = np.abs(times(rows.labels["event"]) - times(rows.labels["issued"]) - usual)
    # A holiday delays every source alike, and then no forecast of that date has the usual lead.
    contradicted = np.bincount(rows.labels["issued"].codes, off < slack)[rows.labels["issued"].codes] > 0
    known_event = np.bincount(rows.labels["event"].codes, off < slack)[rows.labels["event"].codes] > 0
    return (off >= slack) & (contradicted | known_event | (off > max(60 * DAY, 3 * slack)))


def latest_only(rows: Rows) -> Rows:
    """Where a source has forecast an event again on a later date, keep that one."""
    if len(rows.firsts("source", "issued", "event")) == len(rows.firsts("source", "event")):
        return rows
    dates, cell = (
        times(rows.labels["issued"]),
        np.unique(rows.key("event", "source", "region"), return_inverse=True)[1],
    )
    latest = np.full(cell.max() + 1, -np.inf)
    np.maximum.at(latest, cell, dates)
    return rows.take(dates == latest[cell])


def issues(rows: Rows, shorter: list[Rows], *, cutoff: bool) -> dict[str, Issue]:
    """By event.

    A round is made when its last forecast is, and an event that most of its sources forecast is open.
    """
    if rows.labels["issued"].names == [""]:
        return {}
    nearest: dict[tuple[str, str], str] = {}
    for source, date, event in (
        names for part in (rows, *shorter) for names in combinations(part, "source", "issued", "event")
    ):
        nearest[source, date] = min(nearest.get((source, date), event), event, key=instant)
    made: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for event, source, date in combinations(rows, "event", "source", "issued"):
        made[event].append((source, date))
    return {
        event: Issue(
            max((date for _, date in own), key=instant),
            cutoff,
            sorted(map(nearest.__getitem__, own), key=instant)[len(own) // 2],
        )
        for event, own in made.items()
    }


def arrivals(rows: Rows, other: Rows, every_event: list[str]) -> dict[str, str]:
    """For each event of one other horizon, the event that its round decides."""
    if rows.labels["issued"].names == [""]:
        ahead = int(rows.numbers["horizon"][0] - other.numbers["horizon"][0])
        decided = dict(zip(every_event[max(-ahead, 0) :], every_event[max(ahead, 0) :], strict=False))
        chosen = set(rows.labels["event"].names)
        return {
            event: decided[event] for event in other.labels["event"].names if decided.get(event) in chosen
        }
    event_of = {names[0]: names[1] for names in combinations(rows, "issued", "event")}
    last = {
        event: date
        for date, event in sorted(combinations(other, "issued", "event"), key=lambda pair: instant(pair[0]))
    }
    return {event: event_of[date] for event, date in last.items() if date in event_of}
