"""``--missing-demand zero``: an export that leaves out the periods without sales."""

from collections.abc import Callable, Iterable, Sequence

from trustdro.book.calendar import is_spelled_like
from trustdro.book.gaps import LONGEST, completed, is_gap
from trustdro.data import Report
from trustdro.io.observations import Observations
from trustdro.labels import event_key


def add_zeros(found: Observations, calendar: Sequence[str], due: Callable[[str], Iterable[str]]) -> None:
    """Give a zero to each region that is ``due`` at an event and has no row there.

    Only the events from the export's first to its last count, since it says nothing of the others.
    """
    published = _published(found)
    for event in _spanned(found, calendar):
        listed = found.demand.get(event, {}).keys() | found.blank.get(event, set())
        if zeros := {region: 0.0 for region in due(event) if region not in listed}:
            found.demand.setdefault(event, {}).update(zeros)
            found.zeros += len(zeros)
            if published:  # a zero is known from the first version that reaches its event
                as_of = next(date for date, last in published if event_key(last) >= event_key(event))
                found.versions.append(Report(event, zeros, as_of))


def _spanned(found: Observations, calendar: Sequence[str]) -> list[str]:
    """The events of the export's span, with those that a regular calendar has where nothing was sold."""
    stated = [event for event in found.demand if is_spelled_like(event, calendar[-1])]
    events = sorted({*calendar, *stated}, key=event_key)
    while events[-1] not in calendar and is_gap(events[:-1], events[-1], LONGEST):  # as a mistyped year is
        stated.remove(events.pop())
    if not stated:
        return []
    first, last = event_key(found.first_event), max(map(event_key, stated))
    return [event for event in completed(events, 1) if first <= event_key(event) <= last]


def _published(found: Observations) -> list[tuple[str, str]]:
    """Each version's date, in order, and the last event that it has news of."""
    reports = sorted(found.versions, key=lambda report: event_key(report.event))
    last = {report.as_of or "": report.event for report in reports}
    return sorted(last.items(), key=lambda pair: event_key(pair[0]))
