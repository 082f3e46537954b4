"""Weights to samples to a decision: the function that the estimators differentiate."""

from collections.abc import Sequence

import numpy as np
import torch

from trustdro.engines import DROLayer
from trustdro.errors import InputError
from trustdro.data.forecasts import Forecast, positions
from trustdro.fusion import FUSIONS, Blend
from trustdro.labels import listing
from trustdro.problem import AllocationProblem, Problem


class Pipeline:
    """A problem with named regions, which can be solved on any of them that a forecast covers."""

    def __init__(
        self, problem: Problem, regions: Sequence[str] | None, engine: str, samples: int, seed: int
    ) -> None:
        self.whole = DROLayer(problem, engine)
        self.problem, self.samples, self.seed = problem, samples, seed
        self.regions = None if regions is None else tuple(regions)
        if self.regions is not None and problem.dimensions not in (None, len(self.regions)):
            raise InputError(
                f"the problem has {problem.dimensions} regions, but {len(self.regions)} are named"
            )
        self._last: tuple[tuple[str, ...], DROLayer] | None = None

    @property
    def divisible(self) -> bool:
        """Whether regions can be left out and reordered. Extra constraints refer to them by position."""
        return isinstance(self.problem, AllocationProblem) and self.problem.constraints is None

    @property
    def needs_names(self) -> bool:
        return not self.divisible or self.problem.dimensions is not None

    def covered(self, forecast: Forecast) -> Forecast:
        """The part of a forecast that a decision is made on."""
        sources, regions = forecast.covering
        if not regions:
            raise InputError("the forecast is empty: no source covers any region")
        if self.regions is not None and self.needs_names and (unknown := set(regions) - set(self.regions)):
            raise InputError(
                f"the problem has no costs for {listing(sorted(unknown))}; leave it out, or add it "
                "with --regions (in the library, set_problem)"
            )
        if not self.divisible and self.regions is not None:
            if missing := [region for region in self.regions if region not in regions]:
                raise InputError(
                    f"no source covers {listing(missing)}, and this problem cannot leave a region out"
                )
            regions = list(self.regions)
        return forecast.select(sources, regions)

    def layer(self, regions: tuple[str, ...]) -> DROLayer:
        problem = self.problem
        if (
            self.regions in (None, regions)
            or not self.needs_names
            or not isinstance(problem, AllocationProblem)
        ):
            return self.whole
        if self._last is None or self._last[0] != regions:
            self._last = (
                regions,
                DROLayer(problem.select(positions(regions, self.regions or ())), self.whole.engine),
            )
        return self._last[1]

    def blend(self, forecast: Forecast, fusion: str) -> Blend:
        blend = FUSIONS[fusion](forecast, self.samples)
        if isinstance(self.problem, AllocationProblem):
            return blend
        # A block may span several columns. Shuffling each makes them independent, not comonotone.
        ranks = np.tile(np.arange(self.samples)[:, None], len(forecast.regions))
        order = torch.from_numpy(np.random.default_rng(self.seed).permuted(ranks, axis=0))
        return lambda weights: blend(weights).gather(0, order)
