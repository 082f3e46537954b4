"""What is known when. The learner, the backtest and the commands all ask `Moment.knows`."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from trustdro.book.calendar import Calendar, instant, is_date, last_step
from trustdro.book.rounds import Issue, Report, Round
from trustdro.labels import event_key


def known_at(event: str, as_of: str | None) -> float:
    """A stamp as an instant. One that cannot be set against its event holds nothing back."""
    comparable = as_of is not None and is_date(as_of) == is_date(event) and not math.isnan(instant(as_of))
    return instant(as_of or "") if comparable else -math.inf


def stamped(reports: Iterable[Report]) -> list[Report]:
    """Mark as nominal each release that is dated no later than an event which it reports."""
    reports = list(reports)
    nominal = {report.as_of for report in reports if is_nominal(report)}
    return [replace(report, nominal=True) if report.as_of in nominal else report for report in reports]


def is_nominal(report: Report) -> bool:
    return report.nominal or -math.inf < known_at(report.event, report.as_of) <= instant(report.event)


class Moment(NamedTuple):
    """The time of a decision, in one calendar. By default it is the end of time."""

    reported: float = math.inf  # how many events count as reported without a stamp
    ended: float = math.inf  # how many have ended, so that a stamp can be believed
    date: float = math.inf
    closed: float = math.inf  # the instant of the last event that is a whole step old

    def knows(self, place: int, event: str, as_of: str | None, *, nominal: bool) -> bool:
        if as_of is None:
            return place < self.reported
        if nominal:
            return place < self.ended and max(instant(as_of), instant(event)) <= self.closed
        return place < self.ended and known_at(event, as_of) <= self.date


def moment_of(calendar: Calendar, event: str | None, issue: Issue | None, *, delay: int) -> Moment:
    """When an event of the calendar is decided, or without one, some time after the last round.

    The delay and the dates must both allow an outcome. A round without a date counts as made on the day of
    the event that was decided ``delay`` rounds before.
    """
    due = (len(calendar.rounds) if event is None else calendar.number[event]) - delay
    if due == len(calendar.rounds):
        return Moment()
    allowed = calendar.place[calendar.rounds[due]] if due >= 0 else 0
    if event is None:
        return Moment(allowed, allowed)
    events, own = calendar.events, calendar.place[event]
    date = instant(issue.date if issue else events[allowed])
    reported, ended, old = _by_date(events, own, issue) if issue else (own, own, min(own, allowed))
    times = np.nan_to_num([date, instant(events[old - 1]) if old else -math.inf], nan=math.inf)
    return Moment(min(reported, allowed), min(ended, allowed), *times.tolist())


def _by_date(events: list[str], own: int, issue: Issue) -> tuple[int, int, int]:
    """How many events are reported, have ended, and are a whole step old.

    An event's date may be its first day. So it has surely ended one step later, and before that only if the
    round no longer forecasts it.
    """
    date, begun = instant(issue.date), _up_to(events, own, instant(issue.date))
    if issue.cutoff or not begun:
        return begun, begun, begun
    step = last_step(events[max(begun - 4, 0) : begun])
    over = instant(events[begun]) <= date or instant(events[begun - 1]) + step <= date
    old = begun if over else begun - 1
    past = _up_to(events, own, math.nextafter(instant(issue.first), -math.inf)) if issue.first else own
    return min(old, past), max(old, min(past, _up_to(events, own, math.nextafter(date, -math.inf)))), old


def _up_to(events: list[str], count: int, time: float) -> int:
    """How many of the first ``count`` events lie no later than this instant."""
    while count and not instant(events[count - 1]) <= time:
        count -= 1
    return count


def timeline(
    rounds: Sequence[Round], reports: Iterable[Report], *, delay: int = 0, decided: Iterable[str] = ()
) -> Iterator[Round | Report]:
    """Yield each round after exactly those reports that were known when it was made, and then the rest.

    ``decided`` are the events of earlier rounds. A loop over this cannot let a decision see a later outcome.
    """
    reports = sorted(stamped(reports), key=lambda report: event_key(report.as_of or ""))
    calendar = Calendar.of([*decided, *(item.event for item in rounds)], (report.event for report in reports))
    moments = [moment_of(calendar, item.event, item.issue, delay=delay) for item in rounds]
    ended, dates = (list(accumulate((getattr(m, part) for m in moments), max)) for part in ("ended", "date"))
    before: list[list[Report]] = [[] for _ in range(len(rounds) + 1)]
    for report in sorted(reports, key=lambda report: calendar.place[report.event]):
        place, event, as_of = calendar.place[report.event], report.event, report.as_of
        first = max(bisect.bisect(ended, place), bisect.bisect_left(dates, known_at(event, as_of)))
        while first < len(rounds) and not moments[first].knows(place, event, as_of, nominal=report.nominal):
            first += 1
        before[first].append(report)
    for known, item in zip(before, rounds, strict=False):
        yield from known
        yield item
    yield from before[-1]
