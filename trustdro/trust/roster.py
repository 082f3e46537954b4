"""The sources and regions met so far, and the place of one forecast among them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trustdro.data.forecasts import Forecast
from trustdro.labels import positions
from trustdro.online import padded
from trustdro.validation import Array


@dataclass(frozen=True, eq=False)
class Roster:
    """Names in the order in which they joined, and whether each source has ever covered each region."""

    sources: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    seen: Array = field(default_factory=lambda: np.zeros((0, 0), bool))

    def including(self, forecast: Forecast) -> "Roster":
        if (forecast.sources, forecast.regions) == (self.sources, self.regions):
            return Roster(self.sources, self.regions, self.seen | forecast.present)
        sources = tuple(dict.fromkeys(self.sources + forecast.sources))
        regions = tuple(dict.fromkeys(self.regions + forecast.regions))
        wider = Roster(sources, regions, padded(self.seen, len(sources), len(regions)))
        return Roster(sources, regions, wider.seen | wider.spread(forecast, forecast.present))

    def first(self, sources: int, regions: int) -> "Roster":
        """The roster as it was when it had this many names."""
        return Roster(self.sources[:sources], self.regions[:regions], self.seen[:sources, :regions])

    def cells(self, forecast: Forecast) -> tuple[Any, Any]:
        """The index that takes the forecast's (H, K) part out of an array that spans the roster."""
        if (forecast.sources, forecast.regions) == (self.sources, self.regions):
            return slice(None), slice(None)
        return positions(forecast.sources, self.sources)[:, None], positions(forecast.regions, self.regions)

    def spread(self, forecast: Forecast, values: Array) -> Array:
        """Place the forecast's (H, K) or (K,) values in an array of zeros that spans the roster."""
        if (forecast.sources, forecast.regions) == (self.sources, self.regions):
            return values
        wider = np.zeros(self.seen.shape[-values.ndim :], values.dtype)
        wider[self.cells(forecast)[-values.ndim :]] = values
        return wider
