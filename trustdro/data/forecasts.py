"""What the sources predicted for one event."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from trustdro.data.crossing import beyond_sorting, crossing, usual_sizes
from trustdro.errors import DataWarning, InputError
from trustdro.labels import as_names, counted, positions
from trustdro.validation import Array, as_array

Names = Iterable[object] | None


@lru_cache(maxsize=16)
def even_levels(count: int) -> Array:
    """The midpoints of ``count`` equally likely slices: the levels at which samples are drawn."""
    return as_array("levels", (np.arange(count) + 0.5) / count)


@lru_cache(maxsize=64)
def _between(stated: tuple[float, ...], wanted: bytes) -> tuple[Array, Array]:
    """For each wanted level, the stated one that begins its stretch, and how far along that it lies."""
    known, levels = np.array(stated), np.frombuffer(wanted)
    left = np.clip(np.searchsorted(known, levels) - 1, 0, len(known) - 2)
    low, high = known[left], known[left + 1]
    in_tail = (ndtri(levels) - ndtri(low)) / (ndtri(high) - ndtri(low))
    return left, np.where((levels < low) | (levels > high), in_tail, (levels - low) / (high - low))


@dataclass(frozen=True, eq=False)
class Cells:
    """Forecasts of one kind and size. Row i is what source ``source[i]`` said about region ``region[i]``.

    A row of ``values`` holds the mean and deviation ("normal"), the values at ``levels`` ("quantile"),
    or equally likely draws in ascending order ("sample"; a point forecast is one draw).
    """

    kind: str
    source: Array
    region: Array
    values: Array
    levels: tuple[float, ...] = ()

    def quantiles(self, levels: Array) -> Array:
        values = self.values
        if self.kind == "normal":
            return values[:, :1] + values[:, 1:] * ndtri(levels)
        if self.kind == "sample" or len(self.levels) == 1:
            return values.take((levels * values.shape[1]).astype(int), 1)
        left, share = _between(self.levels, levels.tobytes())
        found = (values[:, 1:] - values[:, :-1]).take(left, 1)
        found *= share
        return np.add(found, values.take(left, 1), out=found)

    def moments(self) -> Array:
        """The mean and deviation of a fitted Normal, shape (rows, 2)."""
        if self.kind == "normal":
            return self.values.copy()
        if self.kind == "sample" or len(self.levels) == 1:
            return np.column_stack([self.values.mean(1), self.values.std(1)])
        scores = ndtri(np.array(self.levels))
        centred = scores - scores.mean()
        deviation = np.maximum((self.values - self.values[:, :1]) @ centred / (centred @ centred), 0)
        return np.column_stack([self.values.mean(1) - deviation * scores.mean(), deviation])


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecasts of H sources for K regions at one event.

    Build one with `from_normal`, `from_quantiles`, `from_samples` or `from_points`. In each, NaN in all
    of a source's numbers for a region means that the source is absent there. ``sources`` and ``regions``
    are names, by default "0", "1" and so on.

    Attributes
    ----------
    sources, regions : tuple of str
        Of lengths H and K.

    Examples
    --------
    >>> forecast = td.Forecast.from_points([[100, 40], [80, np.nan]], ["model", "survey"], ["north", "south"])
    >>> forecast.sources, forecast.regions
    (('model', 'survey'), ('north', 'south'))
    >>> forecast.present.tolist()
    [[True, True], [True, False]]
    >>> forecast.consensus().tolist()
    [[90.0], [40.0]]
    >>> forecast.select(regions=["north"])
    Forecast(2 sources, 1 regions)
    """

    sources: tuple[str, ...]
    regions: tuple[str, ...]
    cells: tuple[Cells, ...]

    @classmethod
    def from_normal(cls, mean: Any, std: Any, sources: Names = None, regions: Names = None) -> "Forecast":
        """Normal forecasts. ``mean`` has shape (H, K), and ``std`` broadcasts to it.

        Examples
        --------
        >>> td.Forecast.from_normal([[100]], std=10).quantiles([0.5, 0.975]).round(1).tolist()
        [[[100.0, 119.6]]]
        """
        mean, std = _shaped("mean", mean, 2), as_array("std", std, allow_nan=True)
        try:
            std = np.where(np.isnan(mean), np.nan, np.broadcast_to(std, mean.shape))
        except ValueError:
            raise InputError(f"std of shape {std.shape} does not fit mean of shape {mean.shape}") from None
        return cls._dense("normal", np.stack([mean, std], -1), sources, regions)

    @classmethod
    def from_quantiles(
        cls, levels: Any, values: Any, sources: Names = None, regions: Names = None
    ) -> "Forecast":
        """Quantile forecasts: ``levels`` has shape (Q,) and ``values`` (H, K, Q).

        Between levels the quantile function is linear. Beyond the outermost level it goes on as the
        Normal through the two outermost quantiles does. Quantiles that cross a little are sorted, with a
        warning.

        Examples
        --------
        >>> forecast = td.Forecast.from_quantiles([0.1, 0.5, 0.9], [[[80, 100, 140]]])
        >>> forecast.quantiles([0.3, 0.7]).round(1).tolist()
        [[[90.0, 120.0]]]
        """
        levels, values = as_array("levels", levels), _shaped("values", values, 3)
        if levels.shape != values.shape[2:]:
            raise InputError(f"levels of shape {levels.shape} do not fit values of shape {values.shape}")
        if levels.min() <= 0 or levels.max() >= 1 or len(np.unique(levels)) < len(levels):
            raise InputError("levels must be distinct and lie strictly between 0 and 1")
        order = levels.argsort()
        values = _uncrossed(values[..., order])
        return cls._dense("quantile", values, sources, regions, tuple(levels[order].tolist()))

    @classmethod
    def from_samples(cls, values: Any, sources: Names = None, regions: Names = None) -> "Forecast":
        """Equally likely draws, shape (H, K, S).

        Examples
        --------
        >>> mean, std = td.Forecast.from_samples([[[90, 110]]]).moments()
        >>> mean.tolist(), std.tolist()
        ([[100.0]], [[10.0]])
        """
        return cls._dense("sample", np.sort(_shaped("values", values, 3)), sources, regions)

    @classmethod
    def from_points(cls, values: Any, sources: Names = None, regions: Names = None) -> "Forecast":
        """One number per source and region, shape (H, K)."""
        return cls._dense("sample", _shaped("values", values, 2)[..., None], sources, regions)

    @classmethod
    def _dense(
        cls, kind: str, values: Array, sources: Names, regions: Names, levels: tuple[float, ...] = ()
    ) -> "Forecast":
        source, region = np.nonzero(~np.isnan(values).all(-1))
        names = as_names("sources", sources, values.shape[0]), as_names("regions", regions, values.shape[1])
        return cls(*names, (Cells(kind, source, region, values[source, region], levels),))

    def __post_init__(self) -> None:
        for cells in self.cells:
            values = cells.values
            values.flags.writeable = False
            self._refuse(cells, ~np.isfinite(values), "has NaN among its numbers")
            if cells.kind == "normal":
                self._refuse(cells, values[:, 1:] < 0, "has a negative std")
            else:
                self._refuse(
                    cells, crossing(values), "has crossing quantiles that are reversed or far out of order"
                )

    def _refuse(self, cells: Cells, faulty: Array, fault: str) -> None:
        if faulty.any():
            row = faulty.any(1).argmax()
            source, region = self.sources[cells.source[row]], self.regions[cells.region[row]]
            raise InputError(f"the forecast of source {source!r} for region {region!r} {fault}")

    def __repr__(self) -> str:
        return f"Forecast({len(self.sources)} sources, {len(self.regions)} regions)"

    @cached_property
    def present(self) -> Array:
        """Whether each source covers each region, shape (H, K)."""
        present = np.zeros((len(self.sources), len(self.regions)), bool)
        for cells in self.cells:
            present[cells.source, cells.region] = True
        present.flags.writeable = False
        return present

    def quantiles(self, levels: Any) -> Array:
        """Each source's quantiles, shape (H, K, len(levels)), with NaN where it is absent."""
        levels = as_array("levels", levels, allow_nan=True, allow_inf=True)
        if levels.ndim != 1 or not all(0 < level < 1 for level in levels.tolist()):
            raise InputError("levels must be a list of numbers strictly between 0 and 1")
        return self._spread([cells.quantiles(levels) for cells in self.cells], len(levels))

    def moments(self) -> tuple[Array, Array]:
        """The mean and std, each (H, K), of a Normal fit. Quantiles are fitted by least squares."""
        fitted = self._spread([cells.moments() for cells in self.cells], 2)
        return fitted[..., 0], fitted[..., 1]

    def select(
        self, sources: Sequence[str] | None = None, regions: Sequence[str] | None = None
    ) -> "Forecast":
        """The forecast for these names, in this order. A name that it does not know is absent."""
        sources = self.sources if sources is None else as_names("sources", sources)
        regions = self.regions if regions is None else as_names("regions", regions)
        if (sources, regions) == (self.sources, self.regions):
            return self
        new_source, new_region = positions(self.sources, sources), positions(self.regions, regions)
        selected = []
        for cells in self.cells:
            source, region = new_source[cells.source], new_region[cells.region]
            if (kept := (source >= 0) & (region >= 0)).any():
                selected.append(
                    Cells(cells.kind, source[kept], region[kept], cells.values[kept], cells.levels)
                )
        return Forecast(sources, regions, tuple(selected))

    def filled(self, other: "Forecast") -> "Forecast":
        """This forecast, with that of ``other``, which has the same names, for the regions that it lacks."""
        lacking = [self.regions[k] for k in np.flatnonzero(~self.present.any(0))]
        rest = other.select(regions=lacking).select(regions=self.regions)
        return Forecast(self.sources, self.regions, self.cells + rest.cells)

    def with_stand_ins(self) -> "Forecast":
        """Without gaps: an absent source gets the others' `consensus`, or zero if there are none."""
        if self.present.all():
            return self
        levels, (source, region) = even_levels(20), np.nonzero(~self.present)
        values = np.nan_to_num(self.consensus(levels))[region]
        stand_ins = Cells("quantile", source, region, values, tuple(levels.tolist()))
        return Forecast(self.sources, self.regions, (*self.cells, stand_ins))

    def consensus(self, levels: Any = (0.5,)) -> Array:
        """The median over the sources of their quantiles, shape (K, len(levels)).

        One wild source cannot move it.
        """
        return median_of_sources(self.quantiles(levels))

    @property
    def covering(self) -> tuple[list[str], list[str]]:
        """The sources that forecast anything, and the regions that they cover."""
        sources, regions = (np.flatnonzero(self.present.any(axis)).tolist() for axis in (1, 0))
        return [self.sources[h] for h in sources], [self.regions[k] for k in regions]

    @cached_property
    def _is_dense(self) -> bool:
        """Whether one kind of forecast fills all cells, source by source."""
        if len(self.cells) != 1 or len(self.cells[0].source) != self.present.size:
            return False
        places = self.cells[0].source * len(self.regions) + self.cells[0].region
        return bool((places == np.arange(len(places))).all())

    def _spread(self, rows: list[Array], width: int) -> Array:
        if self._is_dense:
            return rows[0].reshape(*self.present.shape, width)
        dense = np.full((*self.present.shape, width), np.nan)
        for cells, values in zip(self.cells, rows, strict=True):
            dense[cells.source, cells.region] = values
        return dense


def has_only_points(forecast: Forecast) -> bool:
    return all(cells.values.shape[1] == 1 for cells in forecast.cells)


def sample_at(samples: Array, levels: Array) -> Array:
    """From ascending samples, shape (..., N, K), each region's at its own level."""
    count = samples.shape[-2]
    return samples[..., np.minimum(levels * count, count - 1).astype(np.intp), np.arange(len(levels))]


def median_of_sources(values: Array) -> Array:
    """The median over axis 0 of the entries that are not NaN. It is NaN where all are."""
    ranked = np.sort(values, 0)  # NaN sorts last
    if not math.isnan(ranked[-1].max(initial=0.0)):
        return (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2
    count = (values == values).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ranked, rank, 0)[0] for rank in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _uncrossed(values: Array) -> Array:
    """Sort quantiles, shape (H, K, Q), that cross a little. The others are left for `Forecast` to refuse."""
    source, region = np.nonzero(~np.isnan(values).any(-1))
    rows = values[source, region]
    if not (crossed := crossing(rows).any(1)).any():
        return values
    mended = crossed & ~beyond_sorting(rows, usual_sizes(np.abs(rows).mean(1), region))
    if (mended == crossed).all():
        warnings.warn(
            f"the quantiles cross in {counted(mended.sum(), 'forecast')}, and are sorted",
            DataWarning,
            stacklevel=3,
        )
    values = values.copy()
    values[source[mended], region[mended]] = np.sort(rows[mended])
    return values


def _shaped(name: str, value: Any, dimensions: int) -> Array:
    array = as_array(name, value, allow_nan=True)
    if array.ndim != dimensions or array.size == 0:
        expected = "(sources, regions)" if dimensions == 2 else "(sources, regions, numbers)"
        raise InputError(f"{name} must have shape {expected}, got {array.shape}")
    return array
