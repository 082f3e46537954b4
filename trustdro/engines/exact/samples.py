"""A batch of samples by rank. Rank 1 is a region's least sample, and rank 0 stands for the amount 0."""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from trustdro.engines.base import Inputs
from trustdro.problem.allocation import smallest_mean
from trustdro.validation import Array

BLOCK_ENTRIES = 32_000  # this many samples stay in the processor's cache while they are transposed and sorted
MASS_BITS = 40  # of the whole numbers in which weighted ranks are looked up
TIE = 1e-11  # masses that differ by less than this are tied; it absorbs round-off only


def ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom != 0, bottom, np.inf)


class Nodes(NamedTuple):
    """Quadrature nodes: a part of each sample that lies on one piece of the loss. Shapes (N, B, K)."""

    value: Array
    share: Any
    down: bool  # on the over-cost piece, where the worst case moves it down
    inside: bool = True  # or projected onto the support
    offset: Any = 0.0  # from its sample, in half-widths of the smoothing


@dataclass(eq=False)
class Quantile:
    """The least ``sample``, shape (B, K), up to which the samples have some mass."""

    samples: "Samples"
    sample: Array
    slope: ClassVar[float] = 0.0  # its derivative in that mass

    def vjp(self, in_sample: Array, names: set[str]) -> Inputs:
        """The samples that equal this one share its gradient by weight."""
        if "samples" not in names:
            return {}
        members = self.samples.given == self.sample[:, None]
        return {"samples": self.samples.shared(members, ratio(in_sample, self.samples.mass_of(members)))}


class Samples:
    """Equally likely samples of shape (B, N, K). Arguments and results have shape (..., B, K)."""

    def __init__(self, samples: Array) -> None:
        self.given, (batch, self.count, regions) = samples, samples.shape
        self.rows = np.arange(batch * regions).reshape(batch, regions) * (self.count + 1)
        self.weights: Array = np.full((self.count, 1, 1), 1 / self.count)  # as `unsorted`

    def take(self, rows: Array) -> "Samples":
        return Samples(self.given[rows])

    @property
    def unsorted(self) -> Array:
        """Shape (N, B, K), which broadcasts against the regions' arrays."""
        return self.given.transpose(1, 0, 2)

    @cached_property
    def values(self) -> Array:
        """Shape (B, K, N + 1), by rank."""
        batch, regions = self.rows.shape
        values, width = np.empty((batch, regions, self.count + 1)), max(BLOCK_ENTRIES // self.count, 64)
        for start in range(0, regions, width):
            block = values[:, start : start + width]
            block[..., 0], block[..., 1:] = 0.0, self.given[..., start : start + width].transpose(0, 2, 1)
            block[..., 1:].sort()
        return values

    def at(self, rank: Array) -> Array:
        return self.values.take(self.rows + rank)

    def select(self, rank: Array) -> Array:
        """`at` for one rank in each region, shape (B, K), without keeping the others."""
        if "values" in vars(self) or self.given[0].size <= BLOCK_ENTRIES:
            return self.at(rank)
        chosen, width = np.empty(rank.shape), max(BLOCK_ENTRIES // self.count, 64)
        for row, start in np.ndindex(len(rank), -(-rank.shape[1] // width)):
            part = slice(start * width, (start + 1) * width)
            block, places = self.given[row, :, part].T.copy(), np.maximum(rank[row, part] - 1, 0)
            block.partition(places[0]) if places.min() == places.max() else block.sort()
            chosen[row, part] = block[np.arange(len(block)), places]
        return chosen * (rank > 0)

    def rank(self, mass: Array) -> Array:
        """The least rank up to which the samples have this mass."""
        rank = np.ceil(mass * self.count)
        return np.minimum(np.maximum(rank, 0, out=rank), self.count, out=rank).astype(np.intp)

    def mass(self, rank: Array) -> Array:
        """Of the samples up to this rank."""
        return rank / self.count

    def masses(self, ranks: slice) -> Array:
        """`mass` for a run of ranks, on the last axis."""
        return np.arange(self.count + 1)[ranks] / self.count

    def quantile(self, mass: Array) -> Quantile:
        return Quantile(self, self.at(self.rank(mass - TIE)))

    def count_where(self, holds: Callable[[Array], Array], rows: Array) -> Array:
        """The last rank at which something ``holds`` that fails from there on, in these of the `rows`."""
        place, size = rows.copy(), self.count
        while size > 1:
            half = size // 2
            place += half * holds(self.values.take(place + half))
            size -= half
        return place - rows + holds(self.values.take(place + 1))

    def between(self, rows: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The mass up to the rank ``low``, and the mass and mean from there to ``high``, in these `rows`."""
        total = self._sums.take(rows + high) - self._sums.take(rows + low)
        return low / self.count, (high - low) / self.count, total / np.maximum(high - low, 1)

    @cached_property
    def _sums(self) -> Array:
        sums = np.empty(self.values.shape)
        torch.cumsum(torch.from_numpy(self.values), -1, out=torch.from_numpy(sums))  # twice as fast as NumPy
        return sums

    def tail(self, mass: Array | None, limit: Array, *, down: bool) -> tuple[Array, Array]:
        """The values and masses of all ranks that lie beyond a limit in some region, shape (B, K, ranks).

        Going ``down``, only what lies within the least ``mass`` counts, and else only what lies above it.
        """
        values, last = self.values, self.count
        if down:
            size = _first(range(1, last + 1), lambda rank: (values[..., rank] >= limit).all())
        else:
            size = _first(range(last, 0, -1), lambda rank: (values[..., rank] <= limit).all())
        start = 0 if down else last - size
        masses = self.masses(slice(start, start + size + 1))
        if mass is not None and size:
            masses = (np.minimum if down else np.maximum)(masses, mass[..., None])
        return values[..., start + 1 : start + size + 1], np.array(
            masses[..., 1:] - masses[..., :-1], ndmin=3, copy=None
        )

    def mass_of(self, members: Array) -> Array:
        """Of the samples that a mask of shape (B, N, K) marks."""
        counts = np.add.reduce(members.view(np.uint8), 1, dtype=np.min_scalar_type(self.count))
        return counts / self.count

    def shared(self, members: Array, per_mass: Array) -> Array:
        """A gradient of shape (B, N, K), in which each member gets its weight times ``per_mass``."""
        each = per_mass / self.count
        if members.size < BLOCK_ENTRIES or np.count_nonzero(members) > 2 * each.size:
            gradient = members.astype(float)
            gradient *= each[:, None]
            return gradient
        # Not `zeros`, whose pages would each fault on their own.
        gradient, hits, regions = np.full(members.shape, 0.0), np.flatnonzero(members), each.shape[1]
        gradient.put(hits, each[hits // (self.count * regions), hits % regions])
        return gradient

    def mean_nodes(self) -> Iterator[Nodes]:
        yield Nodes(self.unsorted, 1.0, True)

    def integral(self, mass: Array) -> Array:
        """The weighted sum of the least samples that have this mass together."""
        rank = self.rank(mass)
        return self._sum_to(rank) - (self.mass(rank) - mass) * self.at(rank)

    def share_below(self, mass: Array) -> Array:
        """Which of the unsorted samples make up the least ``mass``. Equal samples have equal shares."""
        edge = self.at(np.maximum(self.rank(mass - 1e-13), 1))
        less, equal = self.unsorted < edge, self.unsorted == edge
        tied = (self.weights * equal).sum(0)
        return less + equal * ((mass - (self.weights * less).sum(0)) / np.where(tied > 0, tied, np.inf))

    @cached_property
    def mean(self) -> Array:
        return self.weights[:, 0, 0] @ self.given

    @cached_property
    def share(self) -> Array:
        """m in the tie rule."""
        return np.maximum(self.mean, smallest_mean(self.mean))

    def _sum_to(self, rank: Array) -> Array:
        """A few of these sums take less time than one cumulative sum, which cannot be vectorised."""
        ends = self.rows + rank
        bounds = np.stack(
            np.broadcast_arrays(self.rows, ends), -1
        ).ravel()  # an empty run gives rank 0, which is 0
        sums = np.add.reduceat(self.values.ravel(), bounds)[::2].reshape(ends.shape)
        return (sums + self.values.take(ends)) / self.count


class WeightedSamples(Samples):
    """Samples with weights of shape (B, N) that sum to one."""

    def __init__(self, samples: Array, weights: Array) -> None:
        super().__init__(samples)
        self.weights, order = weights.T[..., None], samples.transpose(0, 2, 1).argsort(-1)
        self.values, self._masses = np.zeros((2, *self.rows.shape, self.count + 1))
        self.values[..., 1:] = np.take_along_axis(samples.transpose(0, 2, 1), order, -1)
        self._ranked = np.take_along_axis(weights[:, None], order, -1)
        self._masses[..., 1:] = self._ranked.cumsum(-1)
        # One ascending list for all regions, so that one search finds every region's rank.
        self._offsets = self.rows // (self.count + 1) << (MASS_BITS + 1)
        self._keys = (_whole(self._masses / self._masses[..., -1:]) + self._offsets[..., None]).ravel()

    def take(self, rows: Array) -> Samples:
        return WeightedSamples(self.given[rows], self.weights[:, rows, 0].T)

    def between(self, rows: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        below = self._masses.take(rows + low)
        mass = self._masses.take(rows + high) - below
        return below, mass, ratio(self._sums.take(rows + high) - self._sums.take(rows + low), mass)

    def mass_of(self, members: Array) -> Array:
        return np.einsum("bnk,nb->bk", members, self.weights[..., 0])

    def shared(self, members: Array, per_mass: Array) -> Array:
        gradient = super().shared(members, self.count * per_mass)
        gradient *= self.weights.swapaxes(0, 1)
        return gradient

    def rank(self, mass: Array) -> Array:
        return np.searchsorted(self._keys, _whole(np.clip(mass, 0, 1)) + self._offsets) - self.rows

    def mass(self, rank: Array) -> Array:
        return self._masses.take(self.rows + rank)

    def masses(self, ranks: slice) -> Array:
        return self._masses[..., ranks]

    @cached_property
    def mean(self) -> Array:
        return (self.weights * self.unsorted).sum(0)

    @cached_property
    def _sums(self) -> Array:
        return np.concatenate([self.values[..., :1], (self._ranked * self.values[..., 1:]).cumsum(-1)], -1)

    def _sum_to(self, rank: Array) -> Array:
        return self._sums.take(self.rows + rank)


def _first(ranks: range, clear: Callable[[int], Any]) -> int:
    """How many of the ranks come before the first that is ``clear`` of a limit. Usually that is none."""
    return 0 if clear(ranks[0]) else bisect.bisect(ranks, False, lo=1, key=clear)


def _whole(mass: Array) -> Array:
    return np.rint(mass * 2**MASS_BITS).astype(np.int64)
