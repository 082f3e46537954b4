"""The trust that a learner starts from: t^0 of Algorithm 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trustdro.data import Forecast
from trustdro.errors import InputError
from trustdro.labels import as_names, counted, listing, positions
from trustdro.trust import simplex
from trustdro.trust.roster import Roster
from trustdro.validation import Array, as_array, broadcast_shapes

Shares = ArrayLike | Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False)
class InitialTrust:
    """Shares of shape (H, K), or (H, 1) for every region. The first forecast fills in the names."""

    shares: Array
    sources: tuple[str, ...] | None = None
    regions: tuple[str, ...] | None = None

    @classmethod
    def of(cls, given: Any) -> "InitialTrust":
        """From an array, a mapping or Series by source, or a DataFrame of sources by regions."""
        sources = regions = None
        if isinstance(given, Mapping) and any(hasattr(row, "keys") for row in given.values()):
            import pandas as pd

            if any(np.ndim(row) and not hasattr(row, "keys") for row in given.values()):
                raise InputError("initial_trust names the regions for some sources, so it must for all")
            given = pd.DataFrame(dict(given)).T  # which goes by the regions' names
        if hasattr(given, "columns"):
            sources, regions = as_names("sources", given.index), as_names("regions", given.columns)
        elif hasattr(given, "keys"):
            rows = {f"initial_trust of {name!r}": row for name, row in given.items()}
            arrays = {name: as_array(name, row) for name, row in rows.items()}
            shape = broadcast_shapes(**{name: row.shape for name, row in arrays.items()})
            sources, given = as_names("sources", given.keys()), [np.full(shape, r) for r in arrays.values()]
        shares = as_array("initial_trust", given)
        if shares.ndim not in (1, 2) or not shares.size:
            raise InputError(f"initial_trust must have shape (H, K) or (H,), got {shares.shape}")
        shares = shares.reshape(len(shares), -1)
        whole = shares if sources is None else np.vstack([shares, np.maximum(1 - shares.sum(0), 0)])
        simplex.checked("initial_trust", whole, np.ones(whole.shape, bool))
        return cls(shares, sources, regions)

    def named(self, forecast: Forecast, regions: tuple[str, ...] | None) -> "InitialTrust":
        """On the sources of the first forecast. Those that a mapping leaves out share the rest equally."""
        known = regions or forecast.regions
        sources, regions = self.sources or forecast.sources, self.regions or known
        if unknown := [*(set(sources) - set(forecast.sources)), *(set(regions) - set(known))]:
            raise InputError(
                f"initial_trust names {listing(sorted(unknown))}, but the first forecast has the sources "
                f"{listing(forecast.sources)} and the regions {listing(known)}"
            )
        if len(self.shares) != len(sources) or self.shares.shape[1] not in (1, len(regions)):
            sizes = f"{counted(len(forecast.sources), 'source')} and {counted(len(regions), 'region')}"
            raise InputError(
                f"initial_trust has shape {self.shares.shape}, but the first forecast has {sizes}"
            )
        others = tuple(source for source in forecast.sources if source not in sources)
        shares = np.vstack([self.shares, *[(1 - self.shares.sum(0)) / max(len(others), 1)] * len(others)])
        shares = simplex.checked("initial_trust", shares, np.ones(shares.shape, bool))
        return InitialTrust(shares * np.ones(len(regions)), sources + others, regions)

    def on(self, roster: Roster) -> Array:
        """Shape (H, K). A source that it does not know is an average one, and so is a region."""
        shares = np.vstack([self.shares, self.shares.mean(0)])
        shares = np.column_stack([shares, shares.mean(1)])  # the last row and column are at position -1
        rows, columns = (
            positions(roster.sources, self.sources or ()),
            positions(roster.regions, self.regions or ()),
        )
        return simplex.shared(shares[rows[:, None], columns], np.ones(roster.seen.shape, bool))
