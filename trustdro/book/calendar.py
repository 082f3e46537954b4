"""Events in order, and the time between them."""

import bisect
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import pairwise

from trustdro.book.periods import WEEK, Period, refuse_fiscal
from trustdro.labels import MONTH_DOT_YEAR, event_key

DAY = 86400.0


@lru_cache(maxsize=2**14)
def is_date(label: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d(T[\d:.]+)?", label))


@lru_cache(maxsize=2**14)
def instant(label: str) -> float:
    """A date in seconds, a number as it is, and NaN for any other label."""
    try:
        if is_date(label):
            return (datetime.fromisoformat(label) - datetime.min) / timedelta(seconds=1)
        return math.nan if MONTH_DOT_YEAR.fullmatch(label) else float(label)
    except ValueError:
        return math.nan


def iso(label: str) -> str:
    """A label that is the text of a datetime or of a period, in ISO form. A week goes by its first day."""
    if week := WEEK.fullmatch(label):
        return week[1]
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d", label):
        label += ":00"
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+", label):
        return label.replace(" ", "T").removesuffix("T00:00:00")
    return label


def spelled_in(events: Sequence[str], event: object) -> str:
    """The text of a period or datetime as its date, if these events are dates."""
    label = str(event)
    if not events or is_date(label) or not all(map(is_date, events[-12:])) or label in events:
        return label
    if (period := Period.of(label)) is None:
        return iso(label)
    refuse_fiscal(getattr(event, "freqstr", ""))
    return str(period.day_among(list(map(datetime.fromisoformat, events[-12:]))) or label)


def are_alike(first: str, second: str) -> bool:
    """Whether both are dates, or both numbers."""
    return is_date(first) == is_date(second) and not math.isnan(instant(first) + instant(second))


def is_spelled_like(first: str, second: str) -> bool:
    """Whether both are dates, both numbers, or the same words around other numbers."""
    return (
        are_alike(first, second)
        or len({re.sub(r"\d+", "0", label.casefold()) for label in (first, second)}) == 1
    )


def opens_its_period(event: str, step: float) -> bool:
    """Whether an event is named by its first day: a week by a Monday, or a month by its 1st."""
    monday = is_date(event) and datetime.fromisoformat(event).weekday() == 0
    return (monday and not step >= 28 * DAY) or (event[8:10] == "01" and not step < 28 * DAY)


def count_until(events: Sequence[str], count: int, time: float) -> int:
    """How many of the first ``count`` events lie no later than this instant."""
    while count and not instant(events[count - 1]) <= time:
        count -= 1
    return count


def usual_step(events: Iterable[str]) -> float:
    """The median time between neighbouring events, or NaN."""
    steps = sorted(late - early for early, late in pairwise(sorted(set(map(instant, events)))))
    return steps[(len(steps) - 1) // 2] if steps else math.nan


def last_step(events: Sequence[str]) -> float:
    """The time between events at the end of a run: the shortest of late, so no gap."""
    return min((late - early for early, late in pairwise(map(instant, events[-4:]))), default=math.nan)


@dataclass
class Calendar:
    """Every event in order, and the ``rounds``: those that were decided, in the order of deciding."""

    events: list[str] = field(default_factory=list)
    place: dict[str, int] = field(default_factory=dict)
    rounds: list[str] = field(default_factory=list)
    number: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, rounds: Iterable[str], others: Iterable[str]) -> "Calendar":
        calendar, rounds = cls(), list(rounds)
        waiting = sorted(set(others) - set(rounds), key=event_key, reverse=True)
        for event in rounds:
            while waiting and event_key(waiting[-1]) < event_key(event):
                calendar.add(waiting.pop())
            calendar.decide(event)
        for event in reversed(waiting):
            calendar.add(event)
        return calendar

    def copy(self) -> "Calendar":
        return Calendar(self.events.copy(), self.place.copy(), self.rounds.copy(), self.number.copy())

    def add(self, event: str) -> None:
        if event not in self.place:
            self.insert(bisect.bisect(self.events, event_key(event), key=event_key), event)

    def decide(self, event: str) -> None:
        """Labels need not sort, so a new event comes after all that were decided."""
        if event not in self.place:
            after = self.place[self.rounds[-1]] + 1 if self.rounds else 0
            self.insert(bisect.bisect(self.events, event_key(event), after, key=event_key), event)
        if event not in self.number:
            self.number[event] = len(self.rounds)
            self.rounds.append(event)

    def insert(self, place: int, event: str) -> None:
        self.events.insert(place, event)
        self.place.update(zip(self.events[place:], range(place, len(self.events)), strict=True))

    def reaches(self, event: str) -> bool:
        """Whether an event has a place: it is here, or it comes after the first and is spelled like it."""
        if event in self.place or not self.events:
            return event in self.place
        return is_spelled_like(event, self.events[0]) and event_key(event) > event_key(self.events[0])
