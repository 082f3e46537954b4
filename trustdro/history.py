"""Forecasts for a run of events, with what then happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from trustdro.errors import InputError
from trustdro.forecasts import Forecast
from trustdro.labels import as_names
from trustdro.validation import as_array, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Events in the order of time. Slice it to get a shorter one.

    Parameters
    ----------
    forecasts : sequence of Forecast
        One per event, all with the same source and region names.
    demand : array-like, shape (M, K)
        NaN where nothing was observed.
    events : sequence, optional
        Labels, by default "1", "2" and so on.
    delay : int
        How many later decisions fall due before an outcome is known. For a hub it is the horizon.
    """

    forecasts: Sequence[Forecast]
    demand: Any
    events: Sequence[str] = ()
    delay: int = 0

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

    @property
    def sources(self) -> tuple[str, ...]:
        return self.forecasts[0].sources

    @property
    def regions(self) -> tuple[str, ...]:
        return self.forecasts[0].regions

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, span: slice) -> "History":
        if not isinstance(span, slice):
            raise TypeError(
                "a History takes a slice, such as history[:20]; one event is history.forecasts[i]"
            )
        return History(self.forecasts[span], self.demand[span], self.events[span], self.delay)

    def __repr__(self) -> str:
        return f"History({len(self)} events, {len(self.sources)} sources, {len(self.regions)} regions)"
