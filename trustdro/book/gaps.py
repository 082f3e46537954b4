"""Where rounds are sparser than the events: the events in between, and how many a shipment has to cover."""

import bisect
import math
from collections.abc import Sequence
from itertools import pairwise
from operator import indexOf

from trustdro.book.calendar import DAY, instant, is_date, last_step
from trustdro.book.rounds import Issue
from trustdro.labels import event_key

RHYTHM = 64  # the calendar must have been regular for this many events, or for all that it has
LONGEST = 32  # more missing events than this are a break in the calendar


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
        return []
    dates = pd.date_range(before[-1], event, freq=frequency, inclusive="neither")
    labels = (date.isoformat().removesuffix("T00:00:00") for date in dates)
    return [label for label in labels if instant(event) - instant(label) > step / 2]


def review_period(events: Sequence[str], rounds: Sequence[str]) -> int:
    """How many events there are from one round to the next, as two gaps or more between these rounds show.

    A gap of twice the shortest is a missed round.
    """
    places = (len(events) - indexOf(reversed(events), event) for event in rounds if event in events[::-1])
    gaps = [late - early for early, late in pairwise(sorted(places))]
    return max(gap for gap in gaps if gap < 2 * min(gaps)) if len(gaps) > 1 else 1


def still_to_come(events: Sequence[str], issue: Issue) -> int:
    """How many of the last events had not happened when a round was made."""
    date = math.nextafter(instant(issue.date), math.inf) if issue.cutoff else instant(issue.date)
    return next((k for k, event in enumerate(reversed(events)) if not instant(event) >= date), len(events))


def fits(events: Sequence[str], event: str, step: float | None = None) -> bool:
    """Whether a new event is spelled like the known ones, and lies whole steps from the one before it.

    ``step`` is that of the event's own table, which may be finer.
    """
    place = bisect.bisect(events, event_key(event), key=event_key)
    neighbour, near = events[max(place - 1, 0)], events[max(place - 4, 0) : max(place, 4)]
    if is_date(event) != is_date(neighbour) or math.isnan(instant(event)) != math.isnan(instant(neighbour)):
        return False
    known = [length for length in (last_step(near), step or math.nan) if length > 0]
    steps = abs(instant(event) - instant(neighbour)) / min(known, default=math.nan)
    slack = 0.15 if is_date(event) and min(known, default=0) >= 28 * DAY else 1e-6  # months differ in length
    return not (steps < 0.5 or abs(steps - round(steps, 0)) > slack * steps)
