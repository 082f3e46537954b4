"""What the learner and the baselines of a backtest share: events, regions, and what was known when."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from trustdro.book.calendar import Calendar, iso
from trustdro.book.facts import at_own_events
from trustdro.book.supply import Supply
from trustdro.book.upcoming import events_until
from trustdro.data import Forecast, History, Report, Round, timeline
from trustdro.data.horizons import of_sources
from trustdro.errors import DataWarning, InputError
from trustdro.evaluation.gain import NEGLIGIBLE
from trustdro.labels import counted, listing, positions
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.stock.stagger import Stagger
from trustdro.trust.pipeline import Pipeline
from trustdro.validation import Array

Progress: TypeAlias = Callable[[Sequence[Any], str], Iterable[Any]]
NOT_OBSERVED = "there is no observation for"  # opens the one warning that later outcomes outdate


@dataclass(frozen=True, eq=False)
class Trial:
    given: History  # the events that are decided, without the benchmark
    reference: History | None  # the benchmark alone
    pipeline: Pipeline
    replay: str
    delay: int
    track: Progress
    review: int | None = None  # for every round, if it is given
    supply: Supply | None = None

    @cached_property
    def history(self) -> History:
        """By round, with each region's forecast and demand at the event that its shipment arrives for."""
        given, stagger = self.given, self.pipeline.stagger
        if not stagger.longest:
            return given
        forecasts = [
            _for_arrivals(item, stagger).select(given.sources, given.regions) for item in given.rounds()
        ]
        demand = [at_own_events(given.demand_at, events) for events in self._arrival_events]
        return replace(given, forecasts=forecasts, demand=demand)

    @cached_property
    def _arrival_events(self) -> list[tuple[str, ...]]:
        """By round and region, if they differ by region."""
        return [self.pipeline.stagger.arrivals(item, self.given.regions) for item in self.given.rounds()]

    @property
    def is_sequential(self) -> bool:
        """Whether the rivals' rounds have to be simulated in turn."""
        problem = self.problem
        return problem.keeps_stock or problem.staggered or problem.has_packs or self.supply is not None

    @cached_property
    def season_goes_on(self) -> bool:
        """Whether a supply has to cover events after those that are scored."""
        end = self.supply.season_end if self.supply else None
        return end is not None and bool(events_until(self.shipped_for[-64:], end))

    @cached_property
    def shipped_for(self) -> list[str]:
        """The events that the rounds' own shipments are for, without those of longer lead times."""
        if not self.problem.keeps_stock:
            return list(map(iso, self.given.events))
        return list(map(iso, self.events[: self.events.index(self.given.events[-1]) + self._lasts]))

    @cached_property
    def values(self) -> RegionValues:
        return self.problem.per_region(len(self.given.regions))

    @cached_property
    def problem(self) -> Problem:
        """With its regions in the history's order."""
        return self.pipeline.layer(self.given.regions).problem

    @cached_property
    def covered(self) -> Array:
        return np.stack([forecast.present.any(0) for forecast in self.history.forecasts])

    @cached_property
    def scored(self) -> Array:
        """Which events and regions have both a forecast and an outcome."""
        return self.covered & ~np.isnan(self.history.demand)

    @cached_property
    def items(self) -> list[Round | Report]:
        """The timeline."""
        rounds, keeps_stock = self.given.rounds(), self.problem.keeps_stock
        if self.review is not None:
            rounds = [replace(item, review=self.review) for item in rounds]
        elif keeps_stock:  # a first round that forecasts one event gives no sign of any others in its gap
            for row in range(0 if rounds[0].earlier or rounds[0].later else 1, min(2, len(rounds))):
                rounds[row] = replace(rounds[row], review=self.given.reviews[row])
        return list(timeline(rounds, self.reports(self.replay), delay=self.delay))

    def reports(self, replay: str) -> list[Report]:
        """On the events that draw on stock, or else on those that a shipment arrives for."""
        if self.problem.keeps_stock or not self.problem.staggered:
            return self.given.reports(replay, with_skipped=self.problem.keeps_stock)
        served = {self.events[place] for place in self.arrivals[self.covered]}
        return [report for report in self.given.reports(replay, with_skipped=True) if report.event in served]

    @cached_property
    def events(self) -> list[str]:
        """Those that are scored: with stock, all up to the last that a shipment has to cover."""
        arrivals = set[str]().union(*self._arrival_events)
        between = self.given.calendar.events if self.problem.keeps_stock else []
        calendar = Calendar.of(self.given.events, [*between, *arrivals])
        return calendar.events[
            : max(map(calendar.place.__getitem__, [*arrivals, calendar.rounds[-1]])) + self._lasts
        ]

    @property
    def _lasts(self) -> int:
        """For how many events the last shipment is scored."""
        return (self.review or self.given.reviews[-1]) if self.problem.keeps_stock else 1

    @cached_property
    def arrivals(self) -> Array:
        """The place among `events` of each round's arrival in each region, shape (M, K)."""
        if not self.problem.staggered:
            return np.broadcast_to(positions(self.given.events, self.events)[:, None], self.covered.shape)
        return positions(np.ravel(self._arrival_events).tolist(), self.events).reshape(self.covered.shape)

    @cached_property
    def serving(self) -> Array:
        """For each of `events` and each region, the row of the last round that has arrived, or 0."""
        rows = np.zeros((len(self.events), self.covered.shape[1]), np.intp)
        np.maximum.at(rows, (self.arrivals, np.arange(rows.shape[1])), np.arange(len(self.covered))[:, None])
        return np.maximum.accumulate(rows)

    def at_arrivals(self, by_round: Array) -> Array:
        """From shape (..., M, K) to (..., events, K), with zero where nothing arrives."""
        rows, columns = np.nonzero(self.covered)
        by_event = np.zeros((*by_round.shape[:-2], len(self.events), self.covered.shape[1]), by_round.dtype)
        by_event[..., self.arrivals[rows, columns], columns] = by_round[..., rows, columns]
        return by_event

    def by_round(self, by_event: Array) -> Array:
        """The other way."""
        return by_event[..., self.arrivals, np.arange(self.covered.shape[1])]

    @cached_property
    def demand(self) -> Array:
        """At `events`, NaN where it is not scored. With stock, a region counts from its first arrival on."""
        served = self.at_arrivals(self.covered)
        if self.problem.keeps_stock:
            in_time = np.arange(len(served))[:, None] < self.arrivals.max(0) + self._lasts
            served = np.logical_or.accumulate(served) & in_time
        return np.where(served, list(map(self.given.demand_at, self.events)), np.nan)

    @cached_property
    def sold_out(self) -> Array:
        """At `events`."""
        return np.array(list(map(self.given.sold_out_at, self.events)))

    @cached_property
    def sold_out_by_round(self) -> Array:
        return self.by_round(self.sold_out)

    @cached_property
    def rounding_loss(self) -> float:
        """A total loss up to this is rounding."""
        return NEGLIGIBLE * float(
            np.nansum((self.values.under_cost + self.values.over_cost) * np.abs(self.demand))
        )

    def warn_of_gaps(self) -> None:
        history, observed = self.history, ~np.isnan(self.history.demand)
        if not self.scored.any():
            raise InputError("no event has both a forecast and an observation for the same region")
        within = np.logical_or.accumulate(observed.any(1)[::-1])[::-1, None]  # up to the last outcome
        zeros = "; if nothing was sold, pass --missing-demand zero" * bool(
            (self.covered & ~observed & within).any()
        )
        for gaps, whole, what in (
            (
                observed & ~self.covered,
                observed,
                "no source covers {}, so nothing is allocated"
                + " or scored" * (not self.problem.keeps_stock)
                + " there",
            ),
            (
                self.covered & ~observed,
                self.covered,
                NOT_OBSERVED + " {}, so nothing is scored or learned there" + zeros,
            ),
        ):
            if gaps.any():
                event, region = np.argwhere(gaps)[0]
                such = "such as " * int(gaps.sum() > 1)
                where = (
                    f"{gaps.sum():,} of {whole.sum():,} region-events ({such}{history.regions[region]!r} at "
                    f"{history.events[event]})"
                )
                warnings.warn(what.format(where), DataWarning, stacklevel=3)


def _for_arrivals(item: Round, stagger: Stagger) -> Forecast:
    return stagger.forecasts(item, 1)[0]


def separate(history: History, benchmark: str | None, stagger: Stagger) -> tuple[History, History | None]:
    """Split off the benchmark, and drop the events that cannot be decided."""
    if benchmark is not None and benchmark not in history.sources:
        raise InputError(
            f"the benchmark {benchmark!r} is not among the sources: {listing(history.sources, 40)}"
        )
    sources = [source for source in history.sources if source != benchmark]
    if not sources:
        raise InputError(f"the benchmark {benchmark!r} is the only source, so there is nothing to fuse")
    ours, reference = _of(history, sources), None
    unwanted = np.zeros(len(history), bool)
    if benchmark is not None:
        reference = _of(history, [benchmark])
        ours = _where_covered(ours, reference)
        unwanted = ~np.array([forecast.present.any() for forecast in reference.forecasts])
    decided = np.array([_for_arrivals(item, stagger).present.any() for item in ours.rounds()])
    if not decided.any():
        raise InputError(
            "no event has forecasts" + (" from both the benchmark and another source" if benchmark else "")
        )
    if (empty := ~decided & ~unwanted).any():
        events = np.array(history.events)[empty]
        warnings.warn(
            f"no source forecasts {counted(len(events), 'event')}; left out: {listing(events, 3)}",
            DataWarning,
            stacklevel=3,
        )
    rows = np.flatnonzero(decided).tolist()
    return ours.take(rows), reference and reference.take(rows)


def _of(history: History, sources: list[str]) -> History:
    earlier, later = ([of_sources(own, sources) for own in side] for side in (history.earlier, history.later))
    forecasts = [forecast.select(sources) for forecast in history.forecasts]
    return replace(history, forecasts=forecasts, earlier=earlier, later=later)


def _where_covered(history: History, reference: History) -> History:
    forecasts, skipped = [], 0
    for forecast, own in zip(history.forecasts, reference.forecasts, strict=True):
        skipped += own.present.any() * (forecast.present.any(0) & ~own.present[0]).sum()
        forecasts.append(forecast.select(regions=own.covering[1]).select(regions=history.regions))
    if skipped:
        message = f"the benchmark skips {skipped:,} region-events, which are left out for all"
        warnings.warn(message, DataWarning, stacklevel=4)
    return replace(history, forecasts=forecasts)
