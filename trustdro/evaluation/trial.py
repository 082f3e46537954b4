"""What the learner and the baselines of a backtest share: events, regions, and what was known when."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from trustdro.data import History, Report, Round, timeline
from trustdro.errors import DataWarning, InputError
from trustdro.labels import listing, positions
from trustdro.problem import Problem
from trustdro.trust.pipeline import Pipeline
from trustdro.validation import Array

Progress: TypeAlias = Callable[[Sequence[Any], str], Iterable[Any]]
NOT_OBSERVED = "there is no observation for"  # opens the one warning that later outcomes outdate


@dataclass(frozen=True, eq=False)
class Trial:
    history: History  # the events that are decided, without the benchmark
    reference: History | None  # the benchmark alone
    pipeline: Pipeline
    replay: str
    delay: int
    track: Progress
    review: int | None = None  # for every round, if it is given

    @cached_property
    def problem(self) -> Problem:
        """With its regions in the history's order."""
        return self.pipeline.layer(self.history.regions).problem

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
        rounds, keeps_stock = self.history.rounds(), self.problem.keeps_stock
        if self.review is not None:
            rounds = [replace(item, review=self.review) for item in rounds]
        elif keeps_stock:  # a first round that forecasts one event gives no sign of any others in its gap
            for row in range(0 if rounds[0].earlier or rounds[0].later else 1, min(2, len(rounds))):
                rounds[row] = replace(rounds[row], review=self.history.reviews[row])
        return list(
            timeline(rounds, self.history.reports(self.replay, with_skipped=keeps_stock), delay=self.delay)
        )

    @cached_property
    def events(self) -> list[str]:
        """Those that are scored: with stock, all up to the last that a shipment has to cover."""
        calendar = self.history.calendar
        end = calendar.place[calendar.rounds[-1]] + (self.review or self.history.reviews[-1])
        return calendar.events[:end] if self.problem.keeps_stock else calendar.rounds

    @cached_property
    def rounds(self) -> Array:
        """The places of the history's events among `events`."""
        return positions(self.history.events, self.events)

    def by_event(self, rows: Array) -> Array:
        """For each of `events`, the row of the last round up to it."""
        return rows[np.searchsorted(self.rounds, np.arange(len(self.events)), "right") - 1]

    @cached_property
    def demand(self) -> Array:
        """At `events`, NaN where it is not scored. With stock, a region counts from its first round on."""
        served = np.logical_or.accumulate(self.covered) if self.problem.keeps_stock else self.covered
        return np.where(self.by_event(served), list(map(self.history.demand_at, self.events)), np.nan)

    def warn_of_gaps(self) -> None:
        history, observed = self.history, ~np.isnan(self.history.demand)
        if not self.scored.any():
            raise InputError("no event has both a forecast and an observation for the same region")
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
                NOT_OBSERVED + " {}, so nothing is scored or learned there",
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


def separate(history: History, benchmark: str | None) -> tuple[History, History | None]:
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
    decided = np.array([forecast.present.any() for forecast in ours.forecasts])
    if not decided.any():
        raise InputError(
            "no event has forecasts" + (" from both the benchmark and another source" if benchmark else "")
        )
    if (empty := ~decided & ~unwanted).any():
        events = np.array(history.events)[empty]
        warnings.warn(
            f"no source forecasts {len(events)} event(s), which are left out: {listing(events, 3)}",
            DataWarning,
            stacklevel=3,
        )
    rows = np.flatnonzero(decided).tolist()
    return ours.take(rows), reference and reference.take(rows)


def _of(history: History, sources: list[str]) -> History:
    earlier, later = (
        [{event: forecast.select(sources) for event, forecast in own.items()} for own in rounds]
        for rounds in (history.earlier, history.later)
    )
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
