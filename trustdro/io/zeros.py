"""``--missing-demand zero``: an export that leaves out the periods without sales."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import filterfalse, islice

import numpy as np

from trustdro.book.calendar import instant, is_spelled_like, usual_step
from trustdro.book.gaps import LONGEST, completed, is_gap
from trustdro.data import Report
from trustdro.errors import DataWarning
from trustdro.io.observations import Observations
from trustdro.labels import counted, event_key


def add_zeros(found: Observations, calendar: Sequence[str], due: Callable[[str], Iterable[str]]) -> None:
    """Give a zero to each region that is ``due`` at an event and has no row there.

    Only the events from the export's first to its last count, since it says nothing of the others.
    """
    published, misdated = _published(found), _misdated(found, calendar)
    for event in filterfalse(set(misdated.values()).__contains__, _spanned(found, calendar)):
        unknown = {*found.blank.get(event, ()), *found.demand.get(misdated.get(event, ""), ())}
        regions = [region for region in due(event) if region not in unknown]
        if published:
            found.versions += _as_first_published(found.versions, event, regions, published)
        if zeros := {region: 0.0 for region in regions if region not in found.demand.get(event, ())}:
            found.demand.setdefault(event, {}).update(zeros)
            found.zeros += len(zeros)


def _as_first_published(
    versions: list[Report], event: str, regions: list[str], published: list[tuple[str, str]]
) -> list[Report]:
    """The zeros of the first version that reaches an event. A row that came later revises its zero."""
    as_of = next(date for date, last in published if event_key(last) >= event_key(event))
    listed = set[str]().union(*(v.demand for v in versions if (v.event, v.as_of) == (event, as_of)))
    zeros = {region: 0.0 for region in regions if region not in listed}
    return [Report(event, zeros, as_of)] if zeros else []


def _misdated(found: Observations, calendar: Sequence[str]) -> dict[str, str]:
    """By event of the calendar, one of the export's own that lies just beside it, and may mean it."""
    near, others = np.fmin(found.step, usual_step(calendar)) / 2, sorted(found.demand.keys() - set(calendar))
    beside = {ours: its for its in others for ours in calendar if abs(instant(its) - instant(ours)) < near}
    for ours, its in islice(beside.items(), 1):
        message = (
            f"{found.place} has rows for {its}, which may mean {ours}; check the dates, as their regions get "
            f"no zeros at {counted(len(beside), 'such event')}"
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    return beside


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
