"""Forecasts for a run of events, with what then happened."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from trustdro.data.calendar import Calendar, instant
from trustdro.data.forecasts import Forecast
from trustdro.data.timeline import Issue, Report, Round, timeline
from trustdro.errors import InputError
from trustdro.labels import as_names
from trustdro.validation import Array, as_array, choose, whole_number

REPLAYS = ("as-known", "newest")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Events in the order of time. Slice it to get a shorter one.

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
        The demand, shape (K,), at events without a forecast. It draws on stock.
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
        self._check_timing()

    def _check_timing(self) -> None:
        for name in ("issues", "earlier"):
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
        return self.forecasts[0].sources

    @property
    def regions(self) -> tuple[str, ...]:
        return self.forecasts[0].regions

    def rounds(self) -> list[Round]:
        """Events are decided in order, so no round counts as made after one that follows it."""
        issues: list[Any] = list(self.issues) or [None] * len(self)
        for row in reversed(range(len(self.issues) - 1)):
            issues[row] = min(issues[row], issues[row + 1], key=lambda issue: instant(issue.date))
        return list(map(Round, self.events, self.forecasts, issues, self.earlier or [{}] * len(self)))

    def reports(self, replay: str = "as-known", *, with_skipped: bool = False) -> list[Report]:
        """The versions, or else one report of the newest values for each event."""
        calendar = Calendar(self.events)
        skipped = {
            event: row for event, row in self.skipped.items() if with_skipped and calendar.is_skipped(event)
        }
        if choose("replay", replay, {name: name for name in REPLAYS}) == "as-known" and self.versions:
            return [
                report
                for report in self.versions
                if report.event in calendar.place or report.event in skipped
            ]
        return [
            Report(
                event,
                {
                    name: value
                    for name, value in zip(self.regions, row.tolist(), strict=True)
                    if value == value
                },
            )
            for event, row in (*zip(self.events, self.demand, strict=True), *skipped.items())
        ]

    def usual_delay(self, replay: str = "as-known", least: int = 0) -> int:
        """The median number of later decisions that are made before an event's first report is known."""
        place, made, delays = Calendar(self.events).place, 0, {}
        for item in timeline(self.rounds(), self.reports(replay), delay=least):
            if isinstance(item, Round):
                made += 1
            elif item.event in place and item.event not in delays:
                delays[item.event] = made - place[item.event] - 1, made < len(self)
        # Reports that come after the last round only show that the delay is at least so long.
        seen = sorted(delay for delay, in_time in delays.values() if in_time)
        return max(least, seen[len(seen) // 2] if seen else len(self) - 1)

    def take(self, rows: Sequence[int]) -> "History":
        """These events. The others count as skipped."""

        def part(values: Sequence[Any]) -> list[Any]:
            return [values[row] for row in rows] if len(values) else []

        left_out = {self.events[row]: self.demand[row] for row in sorted(set(range(len(self))) - set(rows))}
        return replace(
            self,
            forecasts=part(self.forecasts),
            demand=self.demand[list(rows)],
            events=part(self.events),
            issues=part(self.issues),
            earlier=part(self.earlier),
            skipped={**self.skipped, **left_out},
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
