"""A problem with named regions, and the fusion and engine that serve it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from trustdro.book.costs import Costs
from trustdro.data.forecasts import Forecast, has_only_points
from trustdro.engines import DROLayer
from trustdro.errors import InputError
from trustdro.fusion import AVERAGES, Blend, Fusion, chosen_fusion
from trustdro.labels import listing, positions
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.problem.transfers import roads
from trustdro.stock.stagger import Stagger

KEPT_LAYERS = 16
Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """It can be solved on any of the regions that a forecast covers."""

    problem: Problem
    regions: tuple[str, ...] | None
    fusion: str | Fusion | None  # settled by the first forecast
    engine: str
    samples: int
    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "engine", DROLayer(self.problem, self.engine).engine)
        if self.regions is not None and self.problem.dimensions not in (None, len(self.regions)):
            raise InputError(
                f"the problem has {self.problem.dimensions} regions, but {len(self.regions)} are named"
            )

    @cached_property
    def _layers(self) -> dict[tuple[str, ...], DROLayer]:
        return {}

    @cached_property
    def _values(self) -> dict[tuple[str, ...], RegionValues]:
        return {}

    @cached_property
    def _costs(self) -> dict[tuple[str, ...], Costs]:
        return {}

    @cached_property
    def needs_names(self) -> bool:
        return not self.problem.divisible or self.problem.dimensions is not None

    @cached_property
    def stagger(self) -> Stagger:
        if not self.problem.staggered:
            return Stagger({})
        extra = self.problem.per_region(self.problem.dimensions or 1).extra_lead.astype(int).tolist()
        if self.problem.dimensions is None:
            return Stagger({}, extra[0])
        return Stagger(dict(zip(self.regions or (), extra, strict=False)))

    def values(self, regions: tuple[str, ...]) -> RegionValues:
        return _last(self._values, regions, lambda: self.layer(regions).problem.per_region(len(regions)))

    def usage(self, regions: tuple[str, ...]) -> dict[str, float]:
        usage = self.values(regions).usage if regions else np.zeros(0)
        return dict(zip(regions, usage.tolist(), strict=True))

    def covered(self, forecast: Forecast) -> Forecast:
        """The part of a forecast that a decision is made on."""
        if self.regions in (None, forecast.regions) and forecast.present.all() and forecast.present.size:
            return forecast
        sources, regions = forecast.covering
        if not regions:
            raise InputError("the forecast is empty: no source covers any region")
        if self.regions is not None and self.needs_names and (unknown := set(regions) - set(self.regions)):
            raise InputError(
                f"the problem has no costs for {listing(sorted(unknown))}; leave it out, or add it "
                "with --regions (in the library, set_problem)"
            )
        if not self.problem.divisible and self.regions is not None:
            if missing := [region for region in self.regions if region not in regions]:
                raise InputError(
                    f"no source covers {listing(missing)}, and this problem cannot leave a region out"
                )
            regions = list(self.regions)
        return forecast.select(sources, regions)

    @cached_property
    def judged(self) -> "Pipeline":
        """What learning judges: the mean, and for an allocation each region on its own.

        One outcome shows no tail, so its loss would teach to undo the caution of cvar. With transfers, a
        region's loss says little about its own forecast.
        """
        problem: Any = self.problem
        if problem.by_region and problem.joint:
            return replace(self, problem=problem.region_by_region, engine="auto")
        return replace(self, problem=replace(problem, cvar=1.0)) if problem.cvar < 1 else self

    def layer(self, regions: tuple[str, ...]) -> DROLayer:
        key = () if self.regions in (None, regions) or not self.needs_names else regions
        if key not in self._layers:
            if len(self._layers) >= KEPT_LAYERS:
                self._layers.clear()
            problem = self.problem.select(positions(regions, self.regions or ())) if key else self.problem
            self._layers[key] = DROLayer(problem, self.engine)
        return self._layers[key]

    def costs(self, regions: tuple[str, ...]) -> Costs:
        return _last(self._costs, regions, lambda: self._costs_of(regions))

    def _costs_of(self, regions: tuple[str, ...]) -> Costs:
        if not regions or not self.problem.by_region:
            return Costs(regions, *np.zeros((3, len(regions))))
        named = regions if self.regions is None or self.problem.dimensions is None else self.regions
        values = self.problem.per_region(len(named))
        costs = Costs(
            named, values.under_cost, values.over_cost, values.carry_over, self.problem.transfer_cost
        )
        return costs if named == regions else costs.on(regions)

    def is_like(self, other: "Pipeline", regions: tuple[str, ...]) -> bool:
        """Whether both state the same problem on these regions."""
        if not (self.problem.divisible and other.problem.divisible):
            return self.problem is other.problem
        if self.needs_names and not set(regions) <= set(self.regions or ()):
            return False
        ours, theirs = ((p.layer(regions).problem if regions else p.problem) for p in (self, other))
        count = len(regions)
        return (ours.radius, ours.order, ours.cvar) == (theirs.radius, theirs.order, theirs.cvar) and (
            not regions
            or (
                np.array_equal(ours.per_region(count), theirs.per_region(count))
                and _have_the_same_roads(ours, theirs, count)
            )
        )

    def blend(self, forecast: Forecast, count: int | None = None) -> Blend:
        return chosen_fusion(self.fusion or "")(forecast, count or self.samples)

    def distinct_samples(self, forecasts: Iterable[Forecast]) -> int:
        """How many samples tell all about a blend of these. An average of points is a point."""
        is_sure = self.fusion in AVERAGES and all(map(has_only_points, forecasts))
        return 1 if is_sure else self.samples


def _have_the_same_roads(first: Problem, second: Problem, regions: int) -> bool:
    if not (first.has_transfers or second.has_transfers):
        return True
    return np.array_equal(roads(first.transfer_cost, regions), roads(second.transfer_cost, regions))


def _last(cache: dict[Key, Value], key: Key, make: Callable[[], Value]) -> Value:
    """A cache of one entry, as the regions seldom change from one decision to the next."""
    if (value := cache.get(key)) is None:
        cache.clear()
        value = cache[key] = make()
    return value
