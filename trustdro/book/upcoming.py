"""The events that are still to come, if the calendar goes on as it has."""

import bisect
import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import count, pairwise, takewhile
from statistics import median_low

from trustdro.book.calendar import DAY, instant, is_date, usual_step
from trustdro.errors import InputError
from trustdro.labels import event_key

LONGEST_SEASON = 20_000  # events
RECENT = 9  # the step is the usual one among so many events, so that a holiday does not set it
YEAR_AND_PERIOD = re.compile(r"((?:19|20)\d\d)(\D+|(?=\d\d))(0?[1-9]|[1-4]\d|5[0-3])")
WEEK, MONTH = 7 * DAY, 365.25 / 12 * DAY


def events_until(known: Sequence[str], end: str) -> list[str]:
    """Those after the ``known`` ones, up to and including ``end``."""
    if event_key(end) <= event_key(known[-1]):
        return []
    periods = [match for label in (*known, end) if (match := YEAR_AND_PERIOD.fullmatch(label))]
    if len(periods) > len(known) and periods[0][1] != periods[-1][1]:
        return _by_year(periods)
    if math.isnan(instant(known[-1])):
        return _numbered(known[-RECENT:], end)
    step = usual_step(known[-RECENT:])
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
    return _in_steps(known, step, end)


def _in_steps(known: Sequence[str], step: float, end: str) -> list[str]:
    """They go on from the last event that lay on the usual step, and keep to any usual days or hours."""
    cycle = DAY if step < DAY else WEEK
    slots = _usual_slots(known, cycle) if is_date(end) and step < WEEK else set()
    step = min(step, DAY) if slots else step
    moved = _was_moved(known, step) and not slots
    labels = (_after(known[:-1] if moved else known, step, steps) for steps in count(1 + moved))
    events = takewhile(lambda label: instant(label) <= instant(end), labels)
    return [event for event in events if not slots or instant(event) % cycle in slots]


def _was_moved(known: Sequence[str], step: float) -> bool:
    """Whether the last event stands in for one that was due a little earlier or later."""
    if len(known) < 3 or step >= 28 * DAY:
        return False
    return 1e-6 < abs((instant(known[-1]) - instant(known[-2])) / step - 1) < 0.5


def _usual_slots(known: Sequence[str], cycle: float) -> set[float]:
    """The times of the week or day that have had an event in most cycles, if they explain most events."""
    times = list(map(instant, known))
    cycles = (times[-1] - times[0]) // cycle
    counts = Counter(time % cycle for time in times)
    slots = {slot for slot, seen in counts.items() if seen > 2 / 3 * cycles}
    uneven = len({late - early for early, late in pairwise(times)}) > 1
    return slots if cycles and uneven and sum(map(counts.__getitem__, slots)) > 0.75 * len(times) else set()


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


def _by_year(periods: Sequence[re.Match[str]]) -> list[str]:
    """Up to the last of labels such as 2024Q3, 2024-11 or 202445. A number past 12 makes them ISO weeks."""
    pairs, mark = [(int(match[1]), int(match[3])) for match in periods], periods[-2][2]
    weekly = "w" in mark.casefold() or max(number for _, number in pairs) > 12
    labels = [
        (year, number)
        for year in range(pairs[0][0], pairs[-1][0] + 1)
        for number in range(1, 1 + _periods_in(year, weekly=weekly, quarterly="q" in mark.casefold()))
    ]
    passed = [bisect.bisect(labels, pair) for pair in pairs]
    step, width = _usual_gap(passed[-RECENT - 1 : -1]), min(len(match[3]) for match in periods)
    return [
        f"{year}{mark}{number:0{width}}" for year, number in labels[passed[-2] - 1 + step : passed[-1] : step]
    ]


def _periods_in(year: int, *, weekly: bool, quarterly: bool) -> int:
    if weekly:
        return datetime(year, 12, 28).isocalendar().week
    return 4 if quarterly else 12


def _numbered(known: Sequence[str], end: str) -> list[str]:
    """Labels such as "week 3", which differ in one number."""
    *past, theirs = (re.split(r"([0-9]+)", label) for label in (*known, end))
    ours = past[-1]
    differing = [index for index, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]]
    if len(ours) != len(theirs) or len(differing) != 1 or not differing[0] % 2:
        raise InputError(
            f"the events from {known[-1]!r} to the season's end, {end!r}, cannot be counted; use dates"
        )
    place = differing[0]
    step = _usual_gap([int(parts[place]) for parts in past if len(parts) == len(ours)])
    numbers = range(int(ours[place]) + step, int(theirs[place]) + 1, step)[:LONGEST_SEASON]
    return ["".join([*ours[:place], str(n).zfill(len(ours[place])), *ours[place + 1 :]]) for n in numbers]


def _usual_gap(numbers: Sequence[int]) -> int:
    return median_low([late - early for early, late in pairwise(numbers) if late > early] or [1])
