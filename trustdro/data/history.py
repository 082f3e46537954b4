"""Forecasts for a run of events, with what then happened."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from trustdro.book.calendar import Calendar, instant
from trustdro.book.gaps import REMEMBERED, review_period
from trustdro.book.rounds import Issue, Report, Round
from trustdro.book.timeline import stamped, timeline
from trustdro.data.forecasts import Forecast
from trustdro.data.horizons import Reach, nearest
from trustdro.errors import InputError
from trustdro.labels import as_names, event_key
from trustdro.validation import Array, as_array, by_region, choose, whole_number

REPLAYS = ("as-known", "newest")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """M events in the order of time, with H sources' forecasts for K regions. Slice it to get a shorter one.

    Parameters
    ----------
    forecasts : sequence of Forecast
        One per event, all with the same source and region names.
    demand : array-like, shape (M, K)
        The newest values, which losses are scored on. NaN where nothing was observed.
    events : sequence, optional
        Labels, by default "1", "2" and so on.
    delay : int
        How many later decisions fall due before an outcome is known. With ``issues`` the dates decide, and
        this is only the usual number.
    issues : sequence of Issue, optional
        When each forecast was made.
    versions : sequence of Report, optional
        Demand as it was published, each with its ``as_of``.
    earlier : sequence of mappings, optional
        For each event, the same round's forecasts for the events before it. Stock needs these.
    skipped : mapping, optional
        The demand, shape (K,), at events without a forecast. It draws on stock, and is then scored.
    later : sequence of mappings, optional
        Like ``earlier``, for the events after each. They serve to look ahead.
    shipments : mapping, optional
        What was really sent, shape (K,), by the event that it arrived for. NaN where that is not known.
    sold_out : mapping, optional
        By event, booleans of shape (K,): where the demand is sales that emptied the shelf.

    Examples
    --------
    >>> forecast = td.Forecast.from_points([[9, 20], [12, 24]], ["ets", "team"], ["north", "south"])
    >>> history = td.History([forecast] * 3, demand=[[8, 21], [11, 25], [10, np.nan]])
    >>> history
    History(3 events, 2 sources, 2 regions)
    >>> history[1:].events
    ('2', '3')
    """

    forecasts: Sequence[Forecast]
    demand: Any
    events: Sequence[str] = ()
    delay: int = 0
    _: KW_ONLY
    issues: Sequence[Issue] = ()
    versions: Sequence[Report] = ()
    earlier: Sequence[Mapping[str, Forecast]] = ()
    skipped: Mapping[str, Array] = field(default_factory=dict)
    later: Sequence[Mapping[str, Forecast]] = ()
    shipments: Mapping[str, Array] = field(default_factory=dict)
    sold_out: Mapping[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("delay", self.delay, 0)
        forecasts = tuple(self.forecasts)
        if not forecasts or not all(isinstance(forecast, Forecast) for forecast in forecasts):
            raise InputError("a history needs a list of at least one Forecast")
        if len({(forecast.sources, forecast.regions) for forecast in forecasts}) > 1:
            raise InputError("all forecasts must have the same names; Forecast.select gives them these")
        demand = as_array("demand", self.demand, allow_nan=True)
        if demand.shape != (expected := (len(forecasts), len(forecasts[0].regions))):
            raise InputError(f"demand must have shape (events, regions) = {expected}, got {demand.shape}")
        events = self.events if len(self.events) else range(1, len(forecasts) + 1)
        object.__setattr__(self, "events", as_names("events", events, len(forecasts)))
        object.__setattr__(self, "forecasts", forecasts)
        object.__setattr__(self, "demand", demand)
        for name in ("skipped", "shipments", "sold_out"):
            if not hasattr(getattr(self, name), "items"):
                raise InputError(f"{name} must be a mapping by event")
            rows = {str(e): as_array(name, row, allow_nan=True) for e, row in getattr(self, name).items()}
            if any(row.shape != expected[1:] for row in rows.values()):
                raise InputError(
                    f"{name} must have one number for each of {expected[1]} regions at each event"
                )
            object.__setattr__(self, name, rows)
        self._check_timing()

    def _check_timing(self) -> None:
        for name in ("issues", "earlier", "later"):
            if len(getattr(self, name)) not in (0, len(self)):
                raise InputError(f"{name} must have one entry for each of the {len(self)} events, or none")
        if any(not isinstance(report, Report) or report.as_of is None for report in self.versions):
            raise InputError("versions must be a list of Report, each with its as_of")
        if not all(isinstance(issue, Issue) for issue in self.issues):
            raise InputError("issues must be a list of Issue")
        for label in (*self.events, *(issue.date for issue in self.issues)) if self.issues else ():
            if np.isnan(instant(label)):
                raise InputError(f"with issues, events and dates must be ISO dates or numbers, not {label!r}")

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the H sources.

        Examples
        --------
        >>> td.simulate_wildfire(3).sources
        ('drone', 'satellite')
        """
        return self.forecasts[0].sources

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the K regions, in the order of the columns of ``demand``.

        Examples
        --------
        >>> td.simulate_wildfire(3).regions
        ('north', 'central', 'south')
        """
        return self.forecasts[0].regions

    def rounds(self) -> list[Round]:
        """What each decision rests on.

        Events are decided in order, so no round counts as made after one that follows it.

        Returns
        -------
        list of Round
            One for each of the M events.

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 3, [[8], [11], [10]])
        >>> [item.event for item in history.rounds()]
        ['1', '2', '3']
        """
        issues: list[Any] = list(self.issues) or [None] * len(self)
        for row in reversed(range(len(self.issues) - 1)):
            issues[row] = min(issues[row], issues[row + 1], key=lambda issue: instant(issue.date))
        earlier, later = (given or [{}] * len(self) for given in (self.earlier, self.later))
        parts = zip(self.events, self.forecasts, issues, earlier, later, strict=True)
        return [Round(*own[:4], later=own[4]) for own in parts]

    @cached_property
    def calendar(self) -> Calendar:
        """The events, and from the first of them on those without a forecast."""
        return Calendar.of(self.events, filter(Calendar.of(self.events, ()).reaches, self.skipped))

    @cached_property
    def reviews(self) -> list[int]:
        """For each round, the events that its shipment has to last for, as the gaps up to it show.

        The first two rounds have no gaps to go by, so they take that which follows both, if it is the same.
        """
        places = [self.calendar.place[event] for event in self.events]
        opening = set(np.diff(places[:3]).tolist())
        first_two = [opening.pop() if len(opening) == 1 else 1] * 2
        rest = (review_period(places[max(row - REMEMBERED, 0) : row + 1]) for row in range(2, len(self)))
        return [*first_two, *rest][: len(self)]

    def demand_at(self, event: str) -> Array:
        """The newest demand at any event, also at one without a forecast.

        Parameters
        ----------
        event : str

        Returns
        -------
        ndarray, shape (K,)
            NaN where nothing was observed.

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 3, [[8], [11], [10]])
        >>> history.demand_at("2").tolist()
        [11.0]
        """
        row = self.calendar.number.get(event)
        return (
            self.skipped.get(event, np.full(len(self.regions), np.nan)) if row is None else self.demand[row]
        )

    def sold_out_at(self, event: str) -> Array:
        """Where the demand at an event is only a lower bound.

        Parameters
        ----------
        event : str

        Returns
        -------
        ndarray of bool, shape (K,)

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 2, [[8], [11]], sold_out={"2": [True]})
        >>> history.sold_out_at("2").tolist()
        [True]
        """
        return (self.sold_out.get(event, np.zeros(len(self.regions))) > 0) & ~np.isnan(self.demand_at(event))

    def reports(self, replay: str = "as-known", *, with_skipped: bool = False) -> list[Report]:
        """The versions, or else one report of the newest values for each event.

        Parameters
        ----------
        replay : {"as-known", "newest"}
            "newest" passes over the versions.
        with_skipped : bool
            Include the events without a forecast.

        Returns
        -------
        list of Report

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 3, [[8], [11], [10]])
        >>> history.reports()[0].demand
        {'0': 8.0}
        """
        wanted = self.calendar.place if with_skipped else self.calendar.number
        if self._is_replayed(replay):
            reports = [report for report in stamped(self.versions) if report.event in wanted]
        else:
            reports = [
                Report(event, by_region("demand", self.demand_at(event), self.regions)) for event in wanted
            ]
        return list(map(self._marked, reports))

    def _is_replayed(self, replay: str) -> bool:
        return choose("replay", replay, {name: name for name in REPLAYS}) == "as-known" and bool(
            self.versions
        )

    def _marked(self, report: Report) -> Report:
        """A version that says what sold out keeps its word."""
        if report.sold_out is not None or report.event not in self.sold_out:
            return report
        return replace(report, sold_out=list(compress(self.regions, self.sold_out_at(report.event))))

    def usual_delay(self, replay: str = "as-known", least: int = 0) -> int:
        """The median number of later decisions that are made before an event's first report is known.

        Parameters
        ----------
        replay : {"as-known", "newest"}
        least : int
            A delay that holds whatever the dates say.

        Returns
        -------
        int

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 3, [[8], [11], [10]])
        >>> history.usual_delay()
        0
        """
        place, made, delays = self.calendar.number, 0, {}
        reports = (
            self.reports(replay) if self._is_replayed(replay) else [Report(event, {}) for event in place]
        )
        for item in timeline(self.rounds(), reports, delay=least):
            if isinstance(item, Round):
                made += 1
            elif item.event in place and item.event not in delays:
                delays[item.event] = made - place[item.event] - 1, made < len(self)
        # Reports that come after the last round only show that the delay is at least so long.
        seen = sorted(delay for delay, in_time in delays.values() if in_time)
        return max(least, seen[len(seen) // 2] if seen else len(self) - 1)

    def take(self, rows: Sequence[int]) -> "History":
        """A history of some of the events.

        Those between them count as skipped, and nothing is kept from the next round on.

        Parameters
        ----------
        rows : sequence of int
            Ascending places among the M events.

        Returns
        -------
        History

        Examples
        --------
        >>> history = td.History([td.Forecast.from_points([[9]])] * 3, [[8], [11], [10]])
        >>> sparse = history.take([0, 2])
        >>> sparse.events, list(sparse.skipped)
        (('1', '3'), ['2'])
        """

        def part(values: Sequence[Any]) -> list[Any]:
            return [values[row] for row in rows] if len(values) else []

        def until_next(by_event: Mapping[str, Array]) -> dict[str, Array]:
            return {
                e: row
                for e, row in by_event.items()
                if not following or event_key(e) < event_key(following[0])
            }

        following = self.events[max(rows, default=0) + 1 :]
        left_out = {self.events[row]: self.demand[row] for row in sorted(set(range(len(self))) - set(rows))}
        return replace(
            self,
            forecasts=part(self.forecasts),
            demand=self.demand[list(rows)],
            events=part(self.events),
            issues=part(self.issues),
            earlier=part(self.earlier),
            later=part(self.later),
            skipped=until_next({**self.skipped, **left_out}),
            shipments=until_next(self.shipments),
        )

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, span: slice) -> "History":
        if not isinstance(span, slice):
            raise TypeError(
                "a History takes a slice, such as history[:20]; one event is history.forecasts[i]"
            )
        return self.take(range(len(self))[span])

    def __repr__(self) -> str:
        return f"History({len(self)} events, {len(self.sources)} sources, {len(self.regions)} regions)"


def within_reach(history: History, reach: Reach) -> History:
    """With the other horizons that a run needs read, and the rest of the unread ones dropped."""
    earlier = [nearest(own, math.inf if reach.earlier else 0) for own in history.earlier]
    return replace(history, earlier=earlier, later=[nearest(own, reach.later) for own in history.later])
