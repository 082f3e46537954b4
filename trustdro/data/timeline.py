"""Rounds of forecasts and reports of demand, in the order in which they became known."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from trustdro.data.calendar import Calendar, instant, is_date
from trustdro.data.forecasts import Forecast
from trustdro.labels import event_key


@dataclass(frozen=True)
class Issue:
    """When a round of forecasts was made.

    Parameters
    ----------
    date : str
        In ISO form, or a number if the events are numbers.
    cutoff : bool
        Whether ``date`` is the last event that the forecasters had observed.
    first : str, optional
        The earliest event that the round still forecasts. It cannot have been reported yet.
    """

    date: str
    cutoff: bool = False
    first: str | None = None


@dataclass(frozen=True, eq=False)
class Round:
    """The forecast that one decision rests on.

    ``earlier`` has the same round's forecasts for events before it.
    """

    event: str
    forecast: Forecast
    issue: Issue | None = None
    earlier: Mapping[str, Forecast] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Report:
    """Demand at one event by region, as it was published on ``as_of`` if that is known."""

    event: str
    demand: Mapping[str, float]
    as_of: str | None = None


@dataclass(frozen=True)
class Moment:
    """The time at which ``event`` is decided. Without an event, it is some time after the last decision."""

    calendar: Calendar
    delay: int
    event: str | None = None
    issue: Issue | None = None

    @property
    def decided(self) -> int:
        """How many decisions come before this one."""
        return self.calendar.place.get(self.event or "", len(self.calendar))

    def knows(self, report: Report) -> bool:
        """Whether a report may inform this decision. The delay and the dates must both allow it."""
        count = self.calendar.up_to(report.event)
        if self.decided - count < self.delay:
            return False
        if self.event is None:
            return True
        if report.event not in self.calendar.place and event_key(report.event) >= event_key(self.event):
            return False
        if report.as_of is not None:
            return self._published(report.as_of, self.event)
        return self.issue is None or self._reported(report.event, count, self.issue, self.event)

    def _published(self, as_of: str, event: str) -> bool:
        """A round without a date counts as made on the day of the event ``delay`` places before its own."""
        undated = self.calendar.events[self.decided - self.delay] if self.delay else event
        date = self.issue.date if self.issue else undated
        return is_date(as_of) != is_date(date) or not instant(as_of) > instant(date)

    def _reported(self, event: str, count: int, issue: Issue, own: str) -> bool:
        """Without versions, an outcome counts as reported one whole step after its date."""
        if issue.cutoff:
            return instant(event) <= instant(issue.date)
        if issue.first is not None and instant(event) >= instant(issue.first):
            return False
        following = self.calendar.events[count] if count < self.decided else own
        step_later = instant(event) + self.calendar.step_before(count)
        return instant(following) <= instant(issue.date) or step_later <= instant(issue.date)


def timeline(
    rounds: Sequence[Round], reports: Iterable[Report], *, delay: int = 0, decided: Iterable[str] = ()
) -> Iterator[Round | Report]:
    """Yield each round after exactly those reports that were known when it was made, and then the rest.

    ``decided`` are the events of earlier rounds. A loop over this cannot let a decision see a later outcome.
    """
    calendar = Calendar([*decided, *(item.event for item in rounds)])
    after: dict[int, list[Report]] = defaultdict(list)
    for report in sorted(reports, key=lambda report: event_key(report.as_of or "")):
        after[calendar.up_to(report.event)].append(report)
    unknown: list[Report] = []
    for item in rounds:
        moment, candidates, unknown = Moment(calendar, delay, item.event, item.issue), unknown, []
        for report in candidates + after.pop(moment.decided, []):
            if moment.knows(report):
                yield report
            else:
                unknown.append(report)
        yield item
    yield from unknown + [report for count in sorted(after) for report in after[count]]
