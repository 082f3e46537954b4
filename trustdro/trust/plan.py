"""All that one decision rests on, as plain values: enough to make it again and to learn from it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from trustdro.book.rounds import Round
from trustdro.corrections import Setting
from trustdro.data import Forecast
from trustdro.data.forecasts import median_of_sources
from trustdro.errors import DataWarning
from trustdro.problem import Problem
from trustdro.stock.position import Position
from trustdro.trust.rules import Proposal
from trustdro.trust.terms import Terms
from trustdro.validation import Array


@dataclass
class Horizon:
    """The forecast at one horizon of a decision, on the decision's sources and regions."""

    event: str
    forecast: Forecast
    ahead: int = 0  # how many events before the arrival it lies; each number has its own corrections
    teaches: bool = True  # false for a forecast that is borrowed from an earlier round
    settings: dict[str, Setting] = field(default_factory=dict)  # by the correction's name
    arrivals: tuple[str, ...] = ()  # by region, if each has the forecast for an event of its own

    @property
    def events(self) -> tuple[str, ...]:
        """One for all regions, or one for each."""
        return self.arrivals or (self.event,)

    @property
    def key(self) -> str:
        """It differs from those of a plan's other horizons."""
        return "arrivals/" if self.arrivals else self.event

    @cached_property
    def medians(self) -> Array:
        """Each source's, shape (H, K), with NaN where it is absent."""
        return self.forecast.quantiles([0.5])[..., 0]

    @cached_property
    def consensus(self) -> Array:
        return median_of_sources(self.medians)


@dataclass(frozen=True)
class FormerProblem:
    """The problem that a decision was made with, after the learner has gone on to another."""

    problem: Problem
    regions: tuple[str, ...] | None
    engine: str


@dataclass
class Plan:
    horizons: list[Horizon]  # the last is the event that is decided
    proposal: Proposal  # it spans the roster
    before: dict[str, float]  # the consensus at the event before, to plan again if the forecast is corrected
    budget: float | None
    position: Position | None = None
    usual: float | None = None  # the usual amount when it was made, if any outcome was known
    uncorrected: Array | None = None  # (K,): the regions, if any, that the corrections must leave alone
    teaches_trust: bool = True  # false if an older state's trust has taken its outcome in already
    later: tuple[Forecast, ...] = ()  # for the further events that the shipment has to cover
    terms: Terms | None = None  # what later needs change in the advice
    pairing: Array | None = None  # (N, K): the samples' ranks, if it matters how the regions move together
    parameter_values: dict[str, Array] = field(default_factory=dict)  # of the problem's cp.Parameter objects
    former: FormerProblem | None = None
    run: Any = field(default=None, init=False, repr=False)  # saves solving again; never stored

    @property
    def event(self) -> str:
        return self.horizons[-1].event

    @property
    def forecast(self) -> Forecast:
        return self.horizons[-1].forecast

    def forget(self) -> None:
        """Free what can be worked out again: the solution, and what the corrections have cached."""
        if self.run is not None:
            self.run = None
            for setting in (setting for horizon in self.horizons for setting in horizon.settings.values()):
                setting.notes = dict(setting.notes)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"run": None}


def horizons_before(
    events: Sequence[str], current: Round, covered: Forecast, decided_on: Mapping[str, Forecast]
) -> list[Horizon]:
    """The round's forecasts for the events before the arrival, on the sources and regions of ``covered``.

    Where the round has none, the forecast that the event was decided on stands in, and else that of the
    arrival.
    """
    horizons, named = [], {**current.earlier, current.event: current.forecast, **current.later}
    for ahead, event in zip(range(len(events), 0, -1), events, strict=True):
        own = named.get(event)
        forecast = _first_of([own, decided_on.get(event)], covered)
        horizons.append(Horizon(event, forecast, ahead if own else 0, teaches=own is not None))
    if not all(horizon.teaches for horizon in horizons):
        message = (
            "some rounds have no forecast for events before their shipment arrives, "
            "so the forecasts that those events were decided on stand in"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return horizons


def forecasts_from(own: Sequence[Forecast], covered: Forecast, *, review: int) -> list[Forecast]:
    """Those for the arrival and the events after it, on the names of ``covered``, for a whole review period.

    The last one stands in wherever the next has a gap.
    """
    forecasts = [covered]
    for forecast in own[1:]:
        forecasts.append(_first_of([forecast], forecasts[-1]))
    if len(own) < review:
        message = (
            f"rounds come every {review} events, so a shipment has to last that long; where they forecast "
            "less far, their last forecast stands in"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return forecasts + forecasts[-1:] * (review - len(own))


def _first_of(choices: Sequence[Forecast | None], last: Forecast) -> Forecast:
    """On the names of ``last``: in each region, the first forecast that covers it."""
    forecast, *spares = (choice.select(last.sources, last.regions) for choice in (*choices, last) if choice)
    for spare in spares:
        if not forecast.present.any(0).all():
            forecast = forecast.filled(spare)
    return forecast
