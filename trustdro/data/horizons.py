"""Which of a round's other horizons a run needs, and those that are not read until one does."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from trustdro.data.forecasts import Forecast


class Reach(NamedTuple):
    """Whether the earlier horizons are needed, and how many of the later ones."""

    earlier: bool = False
    later: float = 0

    @classmethod
    def of(cls, problem: Any, *, far: bool, review: float) -> "Reach":
        """``far`` if a supply or looking ahead goes by all that is forecast.

        ``review`` is the most events that a shipment has to last for.
        """
        lasts = review - 1 if problem.keeps_stock else 0
        extra_lead = int(problem.extra_lead.max()) if problem.staggered else 0
        return cls(far or problem.keeps_stock or problem.staggered, math.inf if far else extra_lead + lasts)


@dataclass(frozen=True, eq=False, repr=False)
class Unread(Mapping[str, Forecast]):
    """One round's earlier or later forecasts by event, which are read when they are first looked at."""

    read: Callable[[float], Mapping[str, Mapping[str, Forecast]]]  # so many horizons, of every round
    event: str
    horizons: float = math.inf
    sources: Sequence[str] | None = None  # by default all

    def __getitem__(self, event: str) -> Forecast:
        return self._forecasts()[event].select(self.sources)

    def __iter__(self) -> Iterator[str]:
        return iter(self._forecasts())

    def __len__(self) -> int:
        return len(self._forecasts())

    def __repr__(self) -> str:
        return repr(dict(self))

    def _forecasts(self) -> Mapping[str, Forecast]:
        return self.read(self.horizons).get(self.event, {})


def nearest(forecasts: Mapping[str, Forecast], horizons: float) -> Mapping[str, Forecast]:
    """At least so many horizons. Of those that are still unread, no more are read."""
    if not isinstance(forecasts, Unread):
        return forecasts
    return dict(replace(forecasts, horizons=min(horizons, forecasts.horizons))) if horizons else {}


def of_sources(forecasts: Mapping[str, Forecast], sources: Sequence[str]) -> Mapping[str, Forecast]:
    """What is still unread stays so."""
    if isinstance(forecasts, Unread):
        return replace(forecasts, sources=sources)
    return {event: forecast.select(sources) for event, forecast in forecasts.items()}
