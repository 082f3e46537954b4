"""Events in order, and the time between them."""

import bisect
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise

from trustdro.labels import MONTH_DOT_YEAR, event_key

DAY = 86400.0


def is_date(label: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d(T[\d:.]+)?", label))


def instant(label: str) -> float:
    """A date in seconds, a number as it is, and NaN for any other label."""
    if MONTH_DOT_YEAR.fullmatch(label):
        return float("nan")
    try:
        return (
            (datetime.fromisoformat(label) - datetime.min) / timedelta(seconds=1)
            if is_date(label)
            else float(label)
        )
    except ValueError:
        return float("nan")


class Calendar:
    """The events that have been decided, in order."""

    def __init__(self, events: Iterable[str] = ()) -> None:
        self.events = list(events)
        self.place = {event: index for index, event in enumerate(self.events)}

    def __len__(self) -> int:
        return len(self.events)

    def add(self, event: str) -> None:
        if event not in self.place:
            self.place[event] = len(self.events)
            self.events.append(event)

    def up_to(self, event: str) -> int:
        """How many of the events are this one or come before it."""
        if event in self.place:
            return self.place[event] + 1
        return bisect.bisect(self.events, event_key(event), key=event_key)

    def step_before(self, count: int) -> float:
        """The time between events at the end of the first ``count``: the shortest of late, so no gap."""
        times = [instant(event) for event in self.events[max(count - 4, 0) : count]]
        return min((late - early for early, late in pairwise(times)), default=float("nan"))

    def has_gap_before(self, event: str) -> bool:
        """Whether a new event comes several steps after the last. A weekend or one missed round is no gap."""
        return bool(self.events) and instant(event) - instant(self.events[-1]) > 3.5 * self.step_before(
            len(self)
        )

    def is_skipped(self, event: str) -> bool:
        """Whether an event without a decision lies a whole number of steps after one with a decision."""
        count = self.up_to(event)
        if event in self.place or not count:
            return False
        step, since = self.step_before(max(count, 2)), instant(event) - instant(self.events[count - 1])
        slack = 0.15 if is_date(event) and step >= 28 * DAY else 1e-6  # months differ in length
        steps = since / step if step > 0 else 1.0
        return steps > 0.5 and abs(steps - round(steps)) <= slack * steps


def usual_step(events: Iterable[str]) -> float:
    """The median time between neighbouring events, or NaN."""
    times = sorted(set(map(instant, events)))
    steps = sorted(late - early for early, late in pairwise(times))
    return steps[(len(steps) - 1) // 2] if steps else float("nan")
