"""Where rounds are sparser than the events: the events in between, and how many a shipment has to cover."""

import bisect
import math
import warnings
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise, takewhile
from operator import eq

from trustdro.book.calendar import DAY, instant, is_date, last_step
from trustdro.book.periods import months_after
from trustdro.errors import DataWarning
from trustdro.labels import event_key, listing

RHYTHM = 64  # the calendar must have been regular for this many events, or for all that it has
LONGEST = 32  # more missing events than this are a break in the calendar
CYCLE, REMEMBERED = 7, 22  # rounds: the longest rhythm, and how many are looked at for one


def completed(events: Sequence[str], start: int) -> list[str]:
    """The events, with those that a regular calendar has between them from place ``start`` on."""
    whole = list(events[: max(start, 1)])
    for event in events[max(start, 1) :]:
        if is_gap(whole, event):
            whole += _between(whole[-RHYTHM:], event)
        whole.append(event)
    return whole


def is_gap(before: Sequence[str], event: str, steps: float = 1.5) -> bool:
    return len(before) > 1 and instant(event) - instant(before[-1]) > steps * last_step(before) > 0


def _between(before: list[str], event: str) -> list[str]:
    step, last = last_step(before), instant(before[-1])
    count = round((instant(event) - last) / step) - 1
    if count > LONGEST:
        return []
    if not is_date(event):
        regular = all(instant(late) - instant(early) == step for early, late in pairwise(before))
        return [f"{last + step * (k + 1):.15g}" for k in range(count * regular)]
    if len(before) < 3 or not all(map(is_date, before)):
        return []
    import pandas as pd

    if (frequency := pd.DatetimeIndex(before, freq="infer").freq) is None:
        dates = _next_months(list(map(datetime.fromisoformat, before)), count)
    else:
        dates = list(pd.date_range(before[-1], event, freq=frequency, inclusive="neither"))
    labels = (date.isoformat().removesuffix("T00:00:00") for date in dates)
    return [label for label in labels if instant(event) - instant(label) > step / 2]


def _next_months(dates: list[datetime], count: int) -> list[datetime]:
    """For months that go by a day in their middle, which pandas has no frequency for."""
    monthly = all(months_after(early, 1, dates) == late for early, late in pairwise(dates))
    return [months_after(dates[-1], k + 1, dates) for k in range(count * monthly)]


def review_period(places: Sequence[int]) -> int:
    """How many events there will be until the next round, from the places of the rounds so far.

    Gaps that have repeated in a cycle go on so. Else it is the longest of the last three, if there are two,
    less any of twice the shortest, which is a missed round.
    """
    gaps = [late - early for early, late in pairwise(sorted(places[-REMEMBERED:]))][::-1]
    if len(gaps) < 2:
        return 1
    repeats = {
        cycle: len(list(takewhile(bool, map(eq, gaps, gaps[cycle:])))) for cycle in range(1, CYCLE + 1)
    }
    if cycles := [cycle for cycle, count in repeats.items() if count >= max(cycle, 2)]:
        return gaps[max(cycles, key=lambda cycle: cycle + repeats[cycle]) - 1]
    return max(gap for gap in gaps[:3] if gap < 2 * min(gaps[:3]))


def warn_of_gap(events: Sequence[str], last_round: str, *, review: int) -> None:
    """Before a new round, whose event is the last."""
    *before, arrival = events
    missed = list(takewhile(last_round.__ne__, reversed(before)))[::-1]
    if is_gap(before, arrival):
        fact = (
            f"nothing is known between {before[-1]!r} and {arrival!r}, so the stock is taken to have stayed"
        )
        warnings.warn(f"{fact}; count it if not", DataWarning, stacklevel=4)
    elif review <= len(missed) < len(before):
        fact = f"the rounds have a gap before {arrival!r}: nothing was advised for {listing(missed, 3)}"
        warnings.warn(
            f"{fact}, where demand or else its forecast draws on the stock", DataWarning, stacklevel=4
        )


def fits(events: Sequence[str], event: str, step: float | None = None) -> bool:
    """Whether a new event is spelled like the known ones, and lies whole steps from the one before it.

    ``step`` is that of the event's own table, which may be finer.
    """
    place = bisect.bisect(events, event_key(event), key=event_key)
    neighbour, near = events[max(place - 1, 0)], events[max(place - 4, 0) : max(place, 4)]
    if is_date(event) != is_date(neighbour) or math.isnan(instant(event)) != math.isnan(instant(neighbour)):
        return False
    if not (step or math.inf) < 28 * DAY and _keeps_a_day_of_the_month(near) and _days_off(near, event) > 4:
        return False
    known = [length for length in (last_step(near), step or math.nan) if length > 0]
    steps = abs(instant(event) - instant(neighbour)) / min(known, default=math.nan)
    slack = 0.15 if is_date(event) and min(known, default=0) >= 28 * DAY else 1e-6  # months differ in length
    return not (steps < 0.5 or abs(steps - round(steps, 0)) > slack * steps)


def _keeps_a_day_of_the_month(events: Sequence[str]) -> bool:
    return len(events) > 2 and all(map(is_date, events)) and not any(_days_off(events, e) for e in events)


def _days_off(events: Sequence[str], event: str) -> int:
    """From the day that these dates have in the event's own month. A business day may be a few off."""
    dates, date = list(map(datetime.fromisoformat, events)), datetime.fromisoformat(event)
    months = 12 * (date.year - dates[0].year) + date.month - dates[0].month
    return abs(date - months_after(dates[0], months, dates)).days
