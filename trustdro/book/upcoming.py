"""The events that are still to come, if the calendar goes on as it has."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import count, pairwise, takewhile

from trustdro.book.calendar import DAY, instant, is_date, last_step
from trustdro.errors import InputError
from trustdro.labels import event_key

LONGEST_SEASON = 20_000  # events
YEAR_AND_PERIOD = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
MONTH = 365.25 / 12 * DAY


def events_until(known: Sequence[str], end: str) -> list[str]:
    """Those after the ``known`` ones, up to and including ``end``."""
    if event_key(end) <= event_key(known[-1]):
        return []
    if math.isnan(instant(known[-1])):
        return _numbered(known[-1], end)
    if all(map(YEAR_AND_PERIOD.fullmatch, (*known, end))) and known[0][:4] != end[:4]:
        return _by_year([*known, end])
    step = last_step(known)
    if not step > 0 and is_date(end):
        raise InputError(
            f"one event, {known[-1]!r}, does not show how many there are until the season's end; give the "
            "forecasts for a later one too"
        )
    step = step if step > 0 else 1.0
    if (instant(end) - instant(known[-1])) / step > LONGEST_SEASON:
        raise InputError(
            f"the season's end, {end!r}, lies over {LONGEST_SEASON:,} events after {known[-1]!r}"
        )
    weekdays = _weekdays(known) if is_date(end) else set()
    labels = (_after(known, DAY if weekdays else step, steps) for steps in count(1))
    events = takewhile(lambda label: instant(label) <= instant(end), labels)
    return [event for event in events if not weekdays or instant(event) // DAY % 7 in weekdays]


def events_between(first: str, last: str, steps: int) -> list[str]:
    """The events between two that lie so many steps apart, if they are dates or numbers."""
    step = (instant(last) - instant(first)) / steps
    return [_after([last, first], step, k) for k in range(1, steps)] if step > 0 else []


def _after(known: Sequence[str], step: float, steps: int) -> str:
    """Months and years keep their day, which may be the last."""
    if not is_date(known[-1]):
        return f"{instant(known[-1]) + steps * step:.15g}"
    dates = [datetime.fromisoformat(event) for event in known[-3:]]
    date = dates[-1] + timedelta(seconds=steps * step)
    at_end = all((day + timedelta(1)).day == 1 for day in dates)
    if step >= 28 * DAY and (at_end or len({day.day for day in dates}) == 1):
        import pandas as pd

        date = dates[-1] + pd.DateOffset(
            months=steps * round(step / MONTH), day=31 if at_end else dates[-1].day
        )
    return date.isoformat().removesuffix("T00:00:00")


def _weekdays(known: Sequence[str]) -> set[float]:
    """The days of the week that a calendar keeps to, if it has several a week at uneven steps."""
    days = [instant(event) / DAY for event in known[-28:]]
    gaps = {late - early for early, late in pairwise(days)}
    if len(gaps) < 2 or min(gaps) > 3 or any(day % 1 for day in days) or days[-1] - days[0] < 6:
        return set()
    return {day % 7 for day in days}


def _by_year(labels: Sequence[str]) -> list[str]:
    """Up to the last of labels such as 202445. They are months unless one is past 12, and else ISO weeks."""
    months, (last, end) = all(int(label[4:]) <= 12 for label in labels), map(int, labels[-2:])
    years = range(last // 100, end // 100 + 1)
    lengths = {year: 12 if months else datetime(year, 12, 28).isocalendar().week for year in years}
    numbers = (100 * year + period for year in years for period in range(1, lengths[year] + 1))
    step = min(
        (late - early for early, late in pairwise(map(int, labels[-5:-1])) if late - early < 48), default=1
    )
    return [str(number) for number in numbers if last < number <= end][step - 1 :: step]


def _numbered(last: str, end: str) -> list[str]:
    """Labels such as "week 3", which differ in one number."""
    ours, theirs = (re.split(r"([0-9]+)", label) for label in (last, end))
    differing = [index for index, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]]
    if len(ours) != len(theirs) or len(differing) != 1 or not differing[0] % 2:
        raise InputError(
            f"the events from {last!r} to the season's end, {end!r}, cannot be counted; use dates"
        )
    place = differing[0]
    numbers = range(int(ours[place]) + 1, min(int(theirs[place]), int(ours[place]) + LONGEST_SEASON) + 1)
    return ["".join([*ours[:place], str(n).zfill(len(ours[place])), *ours[place + 1 :]]) for n in numbers]
