"""Matches the rows of observations to the events and regions that were forecast."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, repeat

import numpy as np

from trustdro.book.calendar import usual_step
from trustdro.data import Report
from trustdro.errors import DataWarning, InputError
from trustdro.io.cells.events import require_order
from trustdro.io.cells.matching import fullest, match, merge_spellings, suggestion
from trustdro.io.cells.respelling import as_first_days, respelled
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts.parsing import ONE_REGION
from trustdro.io.layouts.observed import WIDE
from trustdro.io.options import ReadOptions
from trustdro.io.outcome_files import Observed
from trustdro.labels import counted, event_key, listing, positions
from trustdro.validation import Array

VALUES = ("demand", "sold_out")
MOST_SUSPECTS = 50  # unknown regions that are held against the known names
OTHER_UNITS = 10.0  # forecasts this many times demand, or this small a part of it, are of something else


class Observations:
    """The demand from the first expected event on, with the file's names matched to the expected ones.

    Attributes
    ----------
    demand : dict
        The newest values by event and region. Names that were not expected are the file's.
    sold_out : dict
        For each of these events, the regions that sold out, if the file says.
    versions : list of Report
        What each version changed, if the file has versions.
    spelling : dict
        For each expected region that was found, the fuller of the two spellings.
    later_events : list
        The file's events that come after all those expected.
    first_event : str
        The file's first, which may come before those expected.
    blank : dict
        By event, the regions whose row has no value.
    zeros : int
        How many values were added for want of a row.
    """

    def __init__(
        self, observed: Observed, options: ReadOptions, events: Sequence[str], regions: Sequence[str]
    ) -> None:
        rows, self.account, self.place = observed.rows, observed.account, observed.account.place
        rows.labels["event"] = as_first_days(
            respelled(rows.labels["event"], events), events, place=self.place
        )
        theirs = sorted(rows.labels["event"].names, key=event_key)
        require_order(rows)
        self.first_event, self.zeros, self._is_sparse = theirs[0], 0, options.missing_demand == "zero"
        self._event_of, self.step = match(theirs, events), usual_step(theirs)
        self.later_events = [
            e for e in theirs if e not in self._event_of and event_key(e) > event_key(events[-1])
        ]
        self._span = f"({theirs[0]!r} to {theirs[-1]!r})", f"({events[0]!r} to {events[-1]!r})"
        rows.labels["region"] = merge_spellings(rows.labels["region"], lambda: rows.key("event", "as_of"))
        names = rows.labels["region"].names
        unnamed = len(names) == len(regions) == 1 and (
            ONE_REGION in (*names, *regions) or "region" not in self.account.roles
        )
        self._region_of = {names[0]: regions[0]} if unnamed else match(names, regions)
        excluded = set(match(options.exclude_regions, names).values()) - set(self._region_of)
        wanted = rows.labels["event"].where(
            lambda event: event in self._event_of or event_key(event) > event_key(events[0])
        )
        rows = self._checked(rows.take(wanted & ~rows.labels["region"].where(excluded.__contains__)))
        newest = rows.take(np.diff(rows.key("event", "region"), append=-1) != 0)
        reports = self._reports(newest, by_version=False)
        self.demand = {report.event: dict(report.demand) for report in reports}
        self._stated = {event: len(demand) for event, demand in self.demand.items()}
        self.blank = self._blank(newest)
        self.sold_out = {report.event: report.sold_out for report in reports if report.sold_out is not None}
        self.versions = (
            self._reports(_changes(rows), by_version=True) if any(rows.labels["as_of"].names) else []
        )
        self._rows = newest.take(newest.labels["event"].where(self._event_of.__contains__))
        self.spelling = {ours: _spelling(ours, name, unnamed) for name, ours in self._region_of.items()}
        measured = self._rows.labels["region"].take(~np.isnan(self._rows.numbers["demand"]))
        self._strangers = [name for name in measured.names if name not in self._region_of]
        self.places = {
            self._region_of[name]: place
            for name, place in self.account.places.items()
            if name in self._region_of
        }

    def describe(self, *, also: Iterable[str] = ()) -> str:
        """``also`` are events that were not expected, and yet used."""
        versions = len({report.as_of for report in self.versions})
        values = int((~np.isnan(self._rows.numbers["demand"])).sum())
        values += sum(self._stated.get(event, 0) for event in also)
        what = counted(values, "outcome") + " to use" + f" in {counted(versions, 'version')}" * bool(versions)
        zeros = f". Took {counted(self.zeros, 'missing outcome')} as zero" * bool(self.zeros)
        return self.account.describe(what) + zeros

    def row(self, event: str, regions: Iterable[str]) -> Array:
        """The demand in these regions, with NaN where there is none."""
        return np.array(list(map(self.demand.get(event, {}).get, regions, repeat(np.nan))), float)

    def placeholders(self, *, after: str) -> list[str]:
        """The last events after this one, if there are several and they hold nothing but zeros."""
        used = [event for event, demand in self.demand.items() if any(demand.values())]
        last = max(map(event_key, [after, *used]))
        zeros = sorted((event for event in self.demand if event_key(event) > last), key=event_key)
        return zeros if len(zeros) > 1 else []

    def require_overlap(self) -> None:
        if not self._event_of:
            raise InputError(
                f"{self.place}: none of its events {self._span[0]} is among those forecast or decided "
                f"{self._span[1]}; check the event column"
            )

    def check_amounts(self, expected: Mapping[str, Mapping[str, float]], step: float) -> None:
        """Refuse a part of each period's demand that stands in for all of it.

        ``step`` is the time between events.
        """
        forecast = np.abs(np.concatenate([[], *(list(levels.values()) for levels in expected.values())]))
        demand = np.concatenate([[], *(self.row(event, levels) for event, levels in expected.items())])
        if not (both := (forecast > 0) & (demand > 0)).any():
            return
        ratio, parts = float(np.median(forecast[both] / demand[both])), step / self.step
        if parts > 1.9 and ratio > max(1.6, parts**0.6):
            raise InputError(
                f"{self.place}: there are {parts:.0f} observations for each forecast event, and the "
                "forecasts are about "
                f"{ratio:.1f} times one of them, so they look like totals; sum the observations to the "
                "forecasts' periods"
            )
        if both.sum() >= 5 and not 1 / OTHER_UNITS < ratio < OTHER_UNITS:
            message = (
                f"{self.place}: the forecasts are about {ratio:.3g} times these observations; check their "
                "target and unit"
            )
            warnings.warn(message, DataWarning, stacklevel=3)

    def check_names(self, expected: Mapping[str, Sequence[str]]) -> None:
        """Refuse a likely misspelling: an unknown region that only occurs where an expected one does not."""
        for row, stranger, lacking in islice(self._suspects(expected), MOST_SUSPECTS):
            # Where rows are left out, another number is another item.
            alike = [name for name in lacking if not (self._is_sparse and _differ_in_digits(name, stranger))]
            hint = suggestion(stranger, alike)
            if hint or not self._is_sparse:  # there, a region without a row is no sign of anything
                raise InputError(
                    f"{self._rows.place(row)}: the forecasts have no such region{hint}, and "
                    f"their {listing(lacking)} has no row; use the same names in both, or --exclude-regions"
                )
        if self._strangers:
            message = (
                f"{self.place}: no source covers {listing(self._strangers, 60)}, "
                "so nothing is allocated or scored there"
            )
            warnings.warn(message, DataWarning, stacklevel=3)

    def _suspects(self, expected: Mapping[str, Sequence[str]]) -> Iterator[tuple[int, str, list[str]]]:
        """An unknown region's first row, its name, and the expected regions that never occur beside it."""
        if not self._strangers:
            return
        region, event = self._rows.labels["region"], self._rows.labels["event"]
        present = np.zeros(
            (len(event.names), len(region.names) + 1), bool
        )  # the last is for one without rows
        present[event.codes, region.codes] = True
        column = {self._region_of.get(name): code for code, name in enumerate(region.names)}
        firsts, absent = self._rows.firsts("region"), dict[int, list[str]]()
        for code in positions(self._strangers, region.names).tolist():
            first = int(event.codes[firsts[code]])
            if first not in absent:
                names = expected.get(self._event_of[event.names[first]], ())
                absent[first] = [name for name in names if not present[first, column.get(name, -1)]]
            beside = present[:, [column.get(name, -1) for name in absent[first]]][present[:, code]]
            if lacking := [absent[first][index] for index in np.flatnonzero(~beside.any(0))]:
                yield int(firsts[code]), region.names[code], lacking

    def _checked(self, rows: Rows) -> Rows:
        """Sort by event, region and version, without repeats. Only an expected event's faults are errors."""
        rows.labels["as_of"] = rows.labels["as_of"].ordered(sorted(rows.labels["as_of"].names, key=event_key))
        rows = rows.take(rows.key("event", "region", "as_of").argsort(kind="stable"))
        same, expected = (
            np.diff(rows.key("event", "region", "as_of")) == 0,
            rows.labels["event"].where(self._event_of.__contains__),
        )
        if self.account.columns & {
            "source",
            "model",
            "model_id",
        }:  # a table of forecasts may state an outcome just once
            rows = _filled(rows, same)
        for index in rows.conflicts(same & expected[1:], VALUES)[:1].tolist():
            raise InputError(rows.conflict(index, VALUES, self.account.mend_for(rows, index)))
        negative, newest = rows.numbers["demand"] < 0, np.diff(rows.key("event", "region"), append=-1) != 0
        if (faulty := negative & newest & expected).any():
            raise InputError(
                f"{rows.place(int(faulty.argmax()))}: demand is negative; correct it, or leave it empty if "
                "unknown"
            )
        rows.numbers["demand"] = np.where(negative, np.nan, rows.numbers["demand"])
        return rows.without_repeats(same)

    def _reports(self, rows: Rows, *, by_version: bool) -> list[Report]:
        """Take rows that are sorted by event."""
        rows = rows.take(~np.isnan(rows.numbers["demand"]))
        keys = ("event", "as_of") if by_version else ("event",)
        rows = rows.take(rows.key(*keys).argsort(kind="stable")) if by_version else rows
        names, reports = rows.labels["region"].spelled(self._region_of), []
        for run in rows.runs(*keys):
            event, marks = rows.labels["event"][run.start], rows.numbers["sold_out"][run]
            report = Report(
                self._event_of.get(event, event),
                dict(zip(names[run], rows.numbers["demand"][run].tolist(), strict=True)),
                rows.labels["as_of"][run.start] if by_version else None,
                sold_out=None if np.isnan(marks).all() else names[run][marks == 1].tolist(),
            )
            reports.append(report)
        return reports

    def _blank(self, rows: Rows) -> dict[str, set[str]]:
        """With a column for each region, an empty cell stands for a missing row, unless its whole row is."""
        is_empty, codes = np.isnan(rows.numbers["demand"]), rows.labels["event"].codes
        rows = rows.take(~np.isin(codes, codes[~is_empty]) if WIDE in self.account.layouts else is_empty)
        names, events = (
            rows.labels["region"].spelled(self._region_of),
            rows.labels["event"].spelled(self._event_of),
        )
        return {events[run.start]: set(names[run]) for run in rows.runs("event")}


def _differ_in_digits(first: str, second: str) -> bool:
    return re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", second)


def _spelling(ours: str, theirs: str, unnamed: bool) -> str:
    if unnamed:
        return theirs if ours == ONE_REGION else ours
    return fullest([ours, theirs]) if ours.casefold() != theirs.casefold() else ours


def _filled(rows: Rows, same: np.ndarray) -> Rows:
    """Give an empty cell the value of another row for the same event and region."""
    if not len(rows):
        return rows
    starts, empty = np.flatnonzero(np.append(True, ~same)), np.isnan(rows.numbers["demand"])
    stated = {
        name: np.repeat(np.fmax.reduceat(rows.numbers[name], starts), np.diff(starts, append=len(rows)))
        for name in VALUES
    }
    return Rows(
        rows.labels,
        rows.numbers | {name: np.where(empty, stated[name], rows.numbers[name]) for name in VALUES},
    )


def _changes(rows: Rows) -> Rows:
    """The sorted rows that give a first value or another one."""
    rows = rows.take(~np.isnan(rows.numbers["demand"]))
    same = np.diff(rows.key("event", "region")) == 0
    same[rows.conflicts(same, VALUES)] = False
    return rows.without_repeats(same)
