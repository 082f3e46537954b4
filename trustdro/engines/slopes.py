"""Keeps a gradient between the slopes on its two sides, where the optimum is degenerate.

At round numbers several constraints come to bind at once, or several decisions are optimal. The optimality
conditions then describe one of many pieces that meet there, and an input may leave that piece on both sides.
An engine names such entries as degenerate. Each is moved a little, and the problem is solved again.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from trustdro.engines.base import Engine, Inputs
from trustdro.engines.sizes import typical_size
from trustdro.validation import Array

NOISE = 1e-6  # of a slope's typical size: a gradient this near a slope is that slope
JUMP = 1e-2  # the quotients of one step and of two differ by less than this share, unless there is no slope
AT_ONCE = 1_000_000  # samples in the copies that are moved at one time


def summed_over_equals(samples: Array, values: Array) -> Array:
    """For each entry of the samples (N, K), the sum of the values at the equal samples of its region."""
    columns = np.broadcast_to(np.arange(samples.shape[1]), samples.shape)
    group = np.unique(columns + 1j * samples, return_inverse=True)[1].ravel()
    return np.bincount(group, values.ravel())[group].reshape(samples.shape)


class Shift(NamedTuple):
    """One entry of an input in one instance, alone or ``together`` with its equals. Samples go by region."""

    name: str
    row: int
    place: int
    together: bool


class OneSided(NamedTuple):
    """Richardson's estimate of the slope on one side, from one step and two, and how far it may be off."""

    slope: Array  # NaN if the side is out of range, or jumps
    error: Array
    noise: Array  # the part of that error which any step has
    jumps: Array


class Slopes:
    """Of the outputs at the ``given`` inputs, which are the allocation and then the cost.

    ``centre`` returns them. ``solve`` gives those of other inputs, or NaN where these are out of range.
    """

    def __init__(
        self, engine: Engine, given: Inputs, centre: Callable[[], Array], solve: Callable[[Inputs], Array]
    ) -> None:
        self._given, self._centre, self._solve, self._steps = given, cache(centre), solve, engine.steps
        self._most = engine.most_degenerate(given["samples"][0].size)
        self._units = cache(partial(typical_size, given=given))
        self._moved: dict[tuple[Shift, float], Array] = {}  # the rows of a Jacobian ask for the same

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.abs(self._centre())
        regions = np.abs(self._given["samples"]).mean(1)  # an amount of zero has their rounding
        sizes[:, :-1] += regions if regions.shape == sizes[:, :-1].shape else regions.mean(-1, keepdims=True)
        return sizes

    def mend(self, name: str, gradient: Array, degenerate: Array, upstream: Array) -> Array:
        """Change a gradient's degenerate entries in place. One that is NaN becomes the mean of its slopes.

        Equal entries then move together, since the slopes of each do not fix their sum: the larger of two
        equal numbers has the slopes 0 to 1 in each, and 1 in both. Equal samples share a gradient, and move
        only so. Returns the instances that have too many degenerate entries for this.
        """
        degenerate = np.broadcast_to(degenerate, gradient.shape)
        found = [
            self._shifts(name, row, marked) if marked.any() else [] for row, marked in enumerate(degenerate)
        ]
        shifts = [shift for own in found for shift in own or ()]
        for shift, slope in self._changed([s for s in shifts if not s.together], gradient, upstream):
            gradient[shift.row, self._mask(shift)] = slope
        for shift, slope in self._changed([s for s in shifts if s.together], gradient, upstream):
            equal = self._mask(shift)
            if name == "samples":
                gradient[shift.row, equal] = slope / equal.sum()
                continue
            members = equal & degenerate[shift.row]
            excess = slope - gradient[shift.row, equal].sum()
            alone = [
                Shift(name, shift.row, place, together=False) for place in np.flatnonzero(members).tolist()
            ]
            gradient[shift.row, members] += excess * self._shares(
                alone, gradient[shift.row, members], excess, upstream
            )
        return np.array([own is None for own in found])

    def _changed(
        self, shifts: list[Shift], gradient: Array, upstream: Array
    ) -> Iterator[tuple[Shift, float]]:
        """Each shift along which the gradient is not between the two slopes, with the nearest that is."""
        size = max(AT_ONCE // self._given["samples"][0].size, 1)
        for start in range(0, len(shifts), size):
            part = shifts[start : start + size]
            stated = np.array([gradient[shift.row][self._mask(shift)].sum() for shift in part])
            nearest = self._nearest(part, stated, upstream)
            yield from ((part[index], nearest[index]) for index in np.flatnonzero(nearest != stated))

    def _shares(self, members: list[Shift], stated: Array, excess: float, upstream: Array) -> Array:
        """Of an excess, for equal entries: as far as their own slopes allow, and the rest to those on a kink.

        If none is, as in a median of three, all share it. At the end of their range they keep their slopes.
        """
        shares = np.maximum((self._nearest(members, stated + excess, upstream) - stated) / excess, 0)
        shares /= max(shares.sum(), 1)
        right, left = (self._side(members, sign, stated, upstream) for sign in (1, -1))
        kinked = right.jumps | left.jumps | (np.abs(right.slope - left.slope) > right.error + left.error)
        kinked |= not kinked.any() and np.isfinite(left.slope + right.slope).all()
        return shares + (1 - shares.sum()) * kinked / max(kinked.sum(), 1)

    def _shifts(self, name: str, row: int, marked: Array) -> list[Shift] | None:
        """Those of an instance, or None if there are too many."""
        values, samples = self._given[name][row], name == "samples"
        places = np.flatnonzero(marked & np.isfinite(values))
        if (marked.any(0).sum() if samples else len(places)) > self._most:
            return None
        keys = places % values.shape[-1] * samples + 1j * values.ravel()[places] if values.ndim else places
        _, first, equals = np.unique(keys, return_index=True, return_counts=True)
        alone = [Shift(name, row, place, together=False) for place in places.tolist() if not samples]
        groups = places[first[samples | (equals > 1)]].tolist()
        together = [Shift(name, row, place, together=True) for place in groups]
        return alone + together if len(together) <= self._most else None

    def _mask(self, shift: Shift) -> Array:
        values = self._given[shift.name][shift.row]
        mask = np.zeros(values.shape, bool)
        mask.flat[shift.place] = True
        equal = (values == values.flat[shift.place]) & (mask.any(0) if shift.name == "samples" else True)
        return equal if shift.together else mask

    def _nearest(self, shifts: list[Shift], stated: Array, upstream: Array) -> Array:
        """What lies between the two slopes. A side that is out of range, or that jumps, has no say."""
        right = self._side(shifts, 1, stated, upstream)
        left = np.full(len(stated), np.nan)
        if len(differing := np.flatnonzero(~(np.abs(right.slope - stated) <= right.error))):
            left[differing] = self._side(
                [shifts[i] for i in differing], -1, stated[differing], upstream
            ).slope
        least, greatest = np.fmin(left, right.slope), np.fmax(left, right.slope)
        nearest = np.where(np.isnan(stated), (least + greatest) / 2, np.clip(stated, least, greatest))
        nearest = np.where(np.isnan(stated) & np.isnan(nearest) & right.jumps, 0.0, nearest)
        return np.where(np.isnan(nearest) | (np.abs(nearest - stated) <= right.error), stated, nearest)

    def _side(self, shifts: list[Shift], sign: int, stated: Array, upstream: Array) -> OneSided:
        """A jump or a large error may be the solver's noise, so any longer step gets a try."""
        side = self._at_step(shifts, sign * self._steps[0], stated, upstream)
        for step in self._steps[1:]:
            if len(
                again := np.flatnonzero(
                    side.jumps | (side.error > 1e-3 * np.abs(side.slope) + 2 * side.noise)
                )
            ):
                longer = self._at_step([shifts[i] for i in again], sign * step, stated[again], upstream)
                better = side.jumps[again] | (~longer.jumps & (longer.error < side.error[again]))
                for whole, part in zip(side, longer, strict=True):
                    whole[again[better]] = part[better]
        return side

    def _at_step(self, shifts: list[Shift], step: float, stated: Array, upstream: Array) -> OneSided:
        rows = np.array([shift.row for shift in shifts])
        if new := [shift for shift in shifts if (shift, step) not in self._moved]:
            self._moved |= zip([(shift, step) for shift in new], self._changes(new, step), strict=True)
        changes, unit = (
            np.array([self._moved[shift, step] for shift in shifts]),
            np.array([*map(self._unit, shifts)]),
        )
        near, far = np.vecdot(changes, upstream[rows, None]).T / (step * unit * [[1], [2]])
        size = np.vecdot(np.abs(upstream), self._sizes)[rows] / unit + np.abs(np.nan_to_num(stated))
        jumps = np.abs(near - far) > JUMP * np.abs(near) + NOISE * size / JUMP
        slope = np.where(jumps, np.nan, 2 * near - far)
        return OneSided(slope, NOISE * size + 2 * np.nan_to_num(np.abs(slope - near)), NOISE * size, jumps)

    def _unit(self, shift: Shift) -> float:
        return self._units(shift.name)[shift.row][self._mask(shift)].min()

    def _changes(self, shifts: list[Shift], step: float) -> Array:
        """Of the outputs after one step and after two, shape (shifts, 2, outputs)."""
        rows = np.repeat([shift.row for shift in shifts], 2)
        moved = {name: values[rows] for name, values in self._given.items()}
        for index, shift in enumerate(shifts):
            moved[shift.name][2 * index : 2 * index + 2, self._mask(shift)] += (
                step * self._unit(shift) * np.array([[1], [2]])
            )
        return (self._solve(moved) - self._centre()[rows]).reshape(len(shifts), 2, -1)
