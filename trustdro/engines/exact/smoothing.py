"""Samples that are each spread evenly over ``[s - h, s + h]``, and then projected onto the support.

The distribution function is piecewise linear. Between two of its knots the same run of sorted samples, the
*window*, lies within h of the demand t. With the mass M below the window and the mass W in it,

    F(t) = M + W * (t - mean of the window + h) / (2 h)

so one sort and one running sum serve every quantile.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import TIE, Nodes, Samples, ratio
from trustdro.problem.allocation import smallest_mean
from trustdro.validation import Array

GAUSS = {1: (0.5,), 2: (0.5 - 12**-0.5, 0.5 + 12**-0.5)}  # by order: exact for lines, and for cubics


class Ranks(NamedTuple):
    """The sorted samples above the rank ``low``, up to the rank ``high``."""

    low: Array
    high: Array
    first: Array
    last: Array
    mean: Array
    mass_below: Array
    mass: Array

    def offset(self, mass: Array) -> Array:
        """Where F would reach ``mass`` if this were the window: so many times h above its mean."""
        return 2 * ratio(mass - self.mass_below, self.mass) - 1


@dataclass(eq=False)
class Window:
    """The `Quantile` of smoothed samples, at the least demand where F reaches a mass. Shapes (B, K)."""

    samples: "Smoothed"
    rank: Array  # of the sample that holds this mass, or 0 if there is none to hold
    run: Ranks
    offset: Array
    demand: Array  # before it is projected onto the support

    @cached_property
    def sample(self) -> Array:
        return self.samples.project(self.demand) * (self.rank > 0)

    @cached_property
    def _inside(self) -> Array:
        return (self.sample == self.demand) & (self.rank > 0)

    @property
    def slope(self) -> Array:
        return ratio(2 * self.samples.width * self._inside, self.run.mass)

    @property
    def on_knot(self) -> Array:
        """Whether the window changes at this demand, or the support ends there.

        The end of a window that a gap follows does not count: the demand stays there as the samples move.
        """
        samples, margin = self.samples, 1e-9 * self.samples.width
        start, end = samples.span(self.run, samples.centres.rows, samples.width)
        start, end, *support = (np.abs(self.demand - at) < margin for at in (start, end, *samples.support))
        before, after = samples.neighbours(self.run, samples.centres.rows)
        start &= (self.run.first < self.run.last) | (self.run.first - before <= 2 * samples.width + margin)
        end &= (self.run.first < self.run.last) | (after - self.run.last <= 2 * samples.width + margin)
        return (start | end | support[0] | support[1]) & (self.rank > 0)

    def touching(self) -> Array:
        """The samples, shape (B, N, K), that reach the demand."""
        return np.abs(self.samples.given - self.demand[:, None]) <= (1 + 1e-9) * self.samples.width[:, None]

    def vjp(self, in_sample: Array, names: set[str]) -> Inputs:
        """At a fixed mass, the demand moves with the window's mean, and with h by the offset."""
        in_demand = in_sample * self._inside
        found = {"smoothing": in_demand * self.offset}
        if "samples" in names:
            centres = self.samples.centres
            members = centres.given >= self.run.first[:, None]
            members &= centres.given <= self.run.last[:, None]
            found["samples"] = centres.shared(members, ratio(in_demand, self.run.mass))
        return found


class Smoothed:
    """The ``centres``, which may lie outside the support, with the half-widths h of shape (B, K)."""

    def __init__(self, centres: Samples, width: Array, regions: Regions) -> None:
        self.centres, self.width, self._regions = centres, width, regions
        self.support = regions.lower, regions.upper
        self.given, self.unsorted, self.weights = centres.given, centres.unsorted, centres.weights

    def take(self, rows: Array) -> "Smoothed":
        return Smoothed(self.centres.take(rows), self.width[rows], self._regions.take(rows))

    def project(self, demand: Array) -> Array:
        return np.minimum(np.maximum(demand, self._regions.lower), self._regions.upper)

    def quantile(self, mass: Array, near: Window | None = None) -> Window:
        """The quantile lies within h of the unsmoothed one. The window ``near`` it is tried first."""
        rank, reached, mass = self.centres.rank(np.maximum(mass - TIE, TIE)), mass > TIE, np.maximum(mass, 0)
        anchor = self.centres.at(rank)
        if near is None:
            run, guess, missed = None, anchor, np.ones(rank.shape, bool)
        else:
            run, guess = near.run, near.run.mean + self.width * near.run.offset(mass)
            start, end = self.span(run, self.centres.rows, self.width)
            missed = (guess < start) | (guess > end) | (rank <= run.low) | (rank > run.high)
        found = self._search(*(part[missed] for part in (self.centres.rows, mass, self.width, anchor, guess)))
        run = (
            Ranks(*(np.empty(rank.shape, part.dtype) for part in found))
            if run is None
            else Ranks(*map(np.copy, run))
        )
        for whole, part in zip(run, found, strict=True):
            whole[missed] = part
        offset = np.clip(run.offset(mass), -1, 1)
        demand = np.clip(run.mean + self.width * offset, anchor - self.width, anchor + self.width)
        return Window(self, rank * reached, run, offset, demand)

    def _search(self, rows: Array, mass: Array, width: Array, anchor: Array, guess: Array) -> Ranks:
        """Newton's method on F, with a bracket from which each step cuts one window. Arrays are flat."""
        left, right, above_anchor = anchor - width, anchor + width, np.nextafter(anchor, np.inf)
        demand = np.clip(guess, left, right)
        ranks, pending = np.empty((2, len(rows)), np.intp), np.arange(len(rows))
        while len(pending):
            h, t, own = width[pending], demand[pending], rows[pending]
            ends = np.minimum(t - h, anchor[pending]), np.maximum(t + h, above_anchor[pending])
            run = self._run(own, *self._count_below(own, np.stack(ends)))
            ranks[:, pending] = run.low, run.high
            (start, end), step = self.span(run, own, h), run.mean + h * run.offset(mass[pending])
            left[pending] = low = np.where(step > end, np.maximum(end, t), left[pending])
            right[pending] = high = np.where(step < start, np.minimum(start, t), right[pending])
            demand[pending] = np.where((low < step) & (step < high), step, (low + high) / 2)
            wide = high - low > 1e-14 * (np.abs(t) + h)
            pending = pending[((step < start) | (step > end)) & wide]
        return self._run(rows, *ranks)

    def _count_below(self, rows: Array, limit: Array) -> Array:
        return self.centres.count_where(lambda values: values < limit, rows + np.zeros(limit.shape, np.intp))

    def _run(self, rows: Array, low: Array, high: Array) -> Ranks:
        values = self.centres.values
        first, last = values.take(rows + low + 1, mode="clip"), values.take(rows + high)
        mass_below, mass, mean = self.centres.between(rows, low, high)
        return Ranks(low, high, first, last, np.minimum(np.maximum(mean, first), last), mass_below, mass)

    def span(self, run: Ranks, rows: Array, width: Array) -> tuple[Array, Array]:
        """The demands for which a run is the window."""
        before, after = self.neighbours(run, rows)
        return np.maximum(before + width, run.last - width), np.minimum(run.first + width, after - width)

    def neighbours(self, run: Ranks, rows: Array) -> tuple[Array, Array]:
        """The sample before a run and the one after it."""
        values = self.centres.values
        before = np.where(run.low > 0, values.take(rows + run.low), -np.inf)
        after = np.where(run.high < self.centres.count, values.take(rows + run.high + 1, mode="clip"), np.inf)
        return before, after

    def mass_below(self, demand: Array) -> Array:
        """F, before the samples are projected onto the support. Without a width, of those strictly below."""
        rows = self.centres.rows
        run = self._run(rows, *self._count_below(rows, np.stack([demand - self.width, demand + self.width])))
        return run.mass_below + run.mass * self.share_up_to(demand, run.mean)

    def share_up_to(self, demand: Array, centres: Array) -> Array:
        """The part of each of these samples that lies below a demand. Half, if it is that demand alone."""
        return np.clip(0.5 + 0.5 * self._in_widths(demand - centres), 0, 1)

    def _in_widths(self, distance: Array) -> Array:
        with np.errstate(over="ignore"):
            return distance / np.maximum(self.width, np.finfo(float).tiny)

    def share_below(self, mass: Array, centres: Array | None = None) -> Array:
        """The part of each sample, by default of the unsorted ones, that makes up the least ``mass``."""
        window = self.quantile(mass)
        apart = self._in_widths(window.run.mean - (self.unsorted if centres is None else centres))
        return np.clip((1 + window.offset + apart) / 2, 0, 1)

    def nodes(
        self, below: Array, cutoffs: tuple[Array, ...], centres: Array | None = None
    ) -> Iterator[Nodes]:
        """Gauss's rule between the support's ends, the ``cutoffs`` and the share ``below``."""
        centres = self.unsorted if centres is None else centres
        for down in (True, False):
            yield from self._nodes(centres, below, cutoffs[down : down + 1], down=down)

    def _nodes(
        self, centres: Array, below: Array, cutoffs: tuple[Array, ...], *, down: bool
    ) -> Iterator[Nodes]:
        start, end = (0.0, below) if down else (below, 1.0)
        lower, upper = self.support
        edges = [self.share_up_to(edge, centres) for edge in (lower, *map(self.project, cutoffs), upper)]
        if not self.width.all():  # a sample on an end of the support is inside
            edges[0] = np.where(self.width > 0, edges[0], centres < lower)
            edges[-1] = np.where(self.width > 0, edges[-1], centres <= upper)
        shares = [np.clip(edge, start, end) for edge in edges]
        for index, (first, last) in enumerate(pairwise([start, *shares, end])):
            inside, points = 0 < index < len(edges), GAUSS[self._regions.order]
            if np.any(length := last - first):
                for point in points if inside else GAUSS[1]:
                    offset = 2 * (first + point * length) - 1
                    value = self.project(centres + self.width * offset)
                    yield Nodes(value, length / (len(points) if inside else 1), down, inside, offset)

    def tail(self, mass: Array, limit: Array, *, down: bool) -> tuple[Array, Array]:
        """See `Samples.tail`. The values are nodes."""
        reach = limit + self.width if down else limit - self.width
        values, masses = (np.moveaxis(part, -1, 0) for part in self.centres.tail(None, reach, down=down))
        nodes = (
            list(self._nodes(values, self.share_below(mass, values), (limit,), down=down))
            if len(values)
            else []
        )
        if not nodes:
            return np.zeros((*mass.shape, 0)), np.zeros((*mass.shape, 0))
        found = np.concatenate([n.value for n in nodes]), np.concatenate([n.share * masses for n in nodes])
        return np.moveaxis(found[0], 0, -1), np.moveaxis(found[1], 0, -1)

    def integral(self, mass: Array) -> Array:
        """``mass * t - E (t - demand)+``, with t the quantile."""
        quantile = self.project(self.quantile(mass).demand)
        return mass * quantile - self._beyond(quantile, down=True) + self._lifted

    def _beyond(self, limit: Array, *, down: bool) -> Array:
        """How far the samples lie below a limit or above it on average, before the projection."""
        sign = 1 if down else -1
        values, masses = self.centres.tail(None, limit + sign * self.width, down=down)
        width, excess = self.width[..., None], sign * (limit[..., None] - values)
        partly = np.clip(excess + width, 0, 2 * width)
        return np.vecdot(ratio(partly**2, 4 * width) + np.maximum(excess - width, 0), masses)

    @cached_property
    def _lifted(self) -> Array:
        return self._beyond(self._regions.lower, down=True)

    @cached_property
    def mean(self) -> Array:
        return self.centres.mean + self._lifted - self._beyond(self._regions.upper, down=False)

    @cached_property
    def share(self) -> Array:
        """m in the tie rule."""
        return np.maximum(self.mean, smallest_mean(self.mean))

    def mean_nodes(self) -> Iterator[Nodes]:
        return self._nodes(self.unsorted, np.ones(1), (), down=True)
