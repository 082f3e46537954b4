"""What is known when. The learner, the backtest and the commands all ask `Moment.knows`."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from trustdro.book.calendar import (
    DAY,
    Calendar,
    are_alike,
    count_until,
    instant,
    is_date,
    last_step,
    opens_its_period,
)
from trustdro.book.rounds import Fact, Issue, Report, Round
from trustdro.labels import event_key


def known_at(as_of: str | None) -> float:
    """A stamp as an instant. One that is no date or number holds nothing back."""
    return -math.inf if as_of is None or math.isnan(instant(as_of)) else instant(as_of)


def stamped(reports: Sequence[Report]) -> list[Report]:
    """Mark as nominal each release that is dated no later than an event which it reports."""
    nominal = {report.as_of for report in reports if is_nominal(report)}
    return [replace(report, nominal=True) if report.as_of in nominal else report for report in reports]


def is_nominal(report: Report) -> bool:
    as_of = report.as_of or ""
    return report.nominal or (are_alike(as_of, report.event) and instant(as_of) <= instant(report.event))


class Moment(NamedTuple):
    """The time of a decision, in one calendar. By default it is the end of time."""

    reported: float = math.inf  # how many events count as reported without a stamp
    ended: float = math.inf  # how many have ended, so that a stamp can be believed
    closed: float = math.inf  # the instant of the last event that is a whole step old
    date: float = math.inf  # the round's own instant, if that is a date
    number: float = math.inf  # or if it is a number

    def knows(self, fact: Report | Fact, calendar: Calendar) -> bool:
        if fact.as_of is None:
            return calendar.place[fact.event] < self.reported
        if fact.nominal and max(instant(fact.as_of), instant(fact.event)) > self.closed:
            return False
        return calendar.place[fact.event] < self.ended and not self.awaits(fact.as_of)

    def awaits(self, as_of: str | None) -> bool:
        return known_at(as_of) > (self.date if is_date(as_of or "") else self.number)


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
    reported = ended = old = min(own, allowed)
    if issue is not None and are_alike(issue.date, events[0]):
        reported, ended, old = _by_date(events, own, issue)
    date = issue.date if issue else events[allowed]
    moment = Moment(min(reported, allowed), min(ended, allowed), known_at(events[old - 1] if old else None))
    if math.isnan(instant(date)):
        return moment
    return moment._replace(date=instant(date)) if is_date(date) else moment._replace(number=instant(date))


def _by_date(events: list[str], own: int, issue: Issue) -> tuple[int, int, int]:
    """How many events are reported, have ended, and are a whole step old.

    An event has surely ended one step after its date. Where that is its last day, it has ended the day after,
    unless the round still forecasts it.
    """
    date = instant(issue.date)
    if not (begun := count_until(events, own, date)) or issue.cutoff:
        return begun, begun, begun
    last, step = events[begun - 1], last_step(events[max(begun - 4, 0) : begun])
    longest = step * 31 / 28 if step >= 28 * DAY else step  # months differ in length
    old = begun if instant(events[begun]) <= date or instant(last) + longest <= date else begun - 1
    past = count_until(events, own, math.nextafter(instant(issue.first), -math.inf)) if issue.first else own
    day_is_over = date >= instant(last) + DAY if is_date(last) else date > instant(last)
    ended = begun if past >= begun and day_is_over and not opens_its_period(last, step) else old
    return min(old, past), ended, old


def timeline(
    rounds: Sequence[Round], reports: Iterable[Report], *, delay: int = 0, decided: Iterable[str] = ()
) -> Iterator[Round | Report]:
    """Yield each round after exactly those reports that were known when it was made, and then the rest.

    A loop over this, such as `TrustLearner.follow`, cannot let a decision see a later outcome.

    Parameters
    ----------
    rounds : sequence of Round
    reports : iterable of Report
    delay : int
        How many later rounds are decided before an outcome is known. Dates can only hold back more.
    decided : iterable of str
        The events of earlier rounds.

    Examples
    --------
    >>> from trustdro.data import timeline
    >>> history = td.simulate_wildfire(3)
    >>> items = timeline(history.rounds(), history.reports(), delay=1)
    >>> [f"{type(item).__name__} {item.event}" for item in items]
    ['Round 1', 'Round 2', 'Report 1', 'Round 3', 'Report 2', 'Report 3']
    """
    reports = sorted(stamped(list(reports)), key=lambda report: event_key(report.as_of or ""))
    calendar = Calendar.of([*decided, *(item.event for item in rounds)], (report.event for report in reports))
    moments = [moment_of(calendar, item.event, item.issue, delay=delay) for item in rounds]
    latest = list(accumulate(moments, lambda *pair: Moment(*map(max, *pair))))
    before: list[list[Report]] = [[] for _ in range(len(rounds) + 1)]
    for report in sorted(reports, key=lambda report: calendar.place[report.event]):
        knows = partial(Moment.knows, fact=report, calendar=calendar)
        first = bisect.bisect(latest, False, key=knows)  # no round before this one can know it
        before[next((k for k in range(first, len(rounds)) if knows(moments[k])), -1)].append(report)
    for known, item in zip(before, rounds, strict=False):
        yield from known
        yield item
    yield from before[-1]
