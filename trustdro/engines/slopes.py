"""Keeps a gradient between the slopes on its two sides, where the optimum is degenerate.

At round numbers several constraints come to bind at once, or several decisions are optimal. The optimality
conditions then describe one of many pieces that meet there, and an input may leave that piece on both sides.
An engine names such entries as degenerate. Each is moved a little, and the problem is solved again.
"""

from collections.abc import Callable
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
    """One entry of an input in one instance. Equal samples of a region share a gradient, and move with it."""

    name: str
    row: int
    place: int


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

        Returns the instances that have too many degenerate entries for this.
        """
        shifts, skipped = [], np.zeros(len(gradient), bool)
        for row, marked in enumerate(np.broadcast_to(degenerate, gradient.shape)):
            places = self._places(name, row, marked) if marked.any() else []
            skipped[row] = places is None
            shifts += [Shift(name, row, place) for place in places or ()]
        size = max(AT_ONCE // self._given["samples"][0].size, 1)
        for start in range(0, len(shifts), size):
            part = shifts[start : start + size]
            stated = np.array([gradient[shift.row][self._mask(shift)].sum() for shift in part])
            nearest = self._nearest(part, stated, upstream)
            for index in np.flatnonzero(nearest != stated):
                mask = self._mask(part[index])
                gradient[part[index].row, mask] = nearest[index] / mask.sum()
        return skipped

    def _places(self, name: str, row: int, marked: Array) -> list[int] | None:
        """Of an instance's shifts, or None if there are too many."""
        values = self._given[name][row]
        if name == "samples" and marked.any(0).sum() > self._most:
            return None
        places = np.flatnonzero(marked & np.isfinite(values))
        if name == "samples":
            places = places[
                np.unique(places % values.shape[-1] + 1j * values.ravel()[places], return_index=True)[1]
            ]
        return places.tolist() if len(places) <= self._most else None

    def _mask(self, shift: Shift) -> Array:
        values = self._given[shift.name][shift.row]
        mask = np.zeros(values.shape, bool)
        mask.flat[shift.place] = True
        return mask.any(0) & (values == values.flat[shift.place]) if shift.name == "samples" else mask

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
        sizes = self._units(shift.name)
        return sizes[shift.row].flat[shift.place]

    def _changes(self, shifts: list[Shift], step: float) -> Array:
        """Of the outputs after one step and after two, shape (shifts, 2, outputs)."""
        rows = np.repeat([shift.row for shift in shifts], 2)
        moved = {name: values[rows] for name, values in self._given.items()}
        for index, shift in enumerate(shifts):
            moved[shift.name][2 * index : 2 * index + 2, self._mask(shift)] += (
                step * self._unit(shift) * np.array([[1], [2]])
            )
        return (self._solve(moved) - self._centre()[rows]).reshape(len(shifts), 2, -1)
