"""A round whose shipments arrive at different events, because some regions have a longer lead time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trustdro.data import Forecast, Round
from trustdro.labels import event_key
from trustdro.validation import Array


@dataclass(frozen=True)
class Stagger:
    """By how many events each region's shipment arrives after the round's own."""

    by_region: Mapping[str, int]
    otherwise: int = 0

    @property
    def longest(self) -> int:
        return max([self.otherwise, *self.by_region.values()])

    def of(self, regions: Sequence[str]) -> Array:
        return np.array([self.by_region.get(region, self.otherwise) for region in regions], np.intp)

    def arrivals(self, current: Round, regions: Sequence[str]) -> tuple[str, ...]:
        """Empty if all arrive for the round's event. One beyond the round's forecasts gets their last."""
        events = [current.event, *sorted(current.later, key=event_key)]
        extras = self.of(regions).clip(max=len(events) - 1) if self.longest else ()
        return tuple(events[extra] for extra in extras)

    def forecasts(self, current: Round, count: int) -> list[Forecast]:
        """For each region, those of its arrival and the events after it: from one up to ``count``."""
        own = [current.forecast, *(current.later[event] for event in sorted(current.later, key=event_key))]
        if not self.longest:
            return own[:count]
        sources = list(dict.fromkeys(source for forecast in own for source in forecast.sources))
        regions = np.array(list(dict.fromkeys(region for forecast in own for region in forecast.regions)))
        extras, joined = self.of(regions.tolist()), []
        for step in range(min(count, max(len(own) - extras.min(), 1))):
            parts = (
                forecast.select(sources, regions[extras == extra].tolist()).select(regions=regions.tolist())
                for extra, forecast in enumerate(own[step : step + self.longest + 1])
            )
            cells = tuple(cells for part in parts for cells in part.cells)
            joined.append(Forecast(tuple(sources), tuple(regions.tolist()), cells))
        return joined
