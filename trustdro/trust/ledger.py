"""The learner's record of its decisions and their outcomes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.data.forecasts import Forecast
from trustdro.trust.gradients import Gradient
from trustdro.trust.rules import Proposal
from trustdro.validation import Array, as_array


@dataclass
class Waiting:
    """All that is needed to learn from a decision once its outcome is known."""

    forecast: Forecast  # only the sources present and the regions covered
    level: Array  # the sources' consensus in each region
    proposal: Proposal
    budget: float | None
    allocation: Array
    learned: Array  # per region, whether its outcome has been used
    previous_level: dict[str, float]  # to make the decision again if its forecast is corrected
    solved: tuple[torch.Tensor, Gradient] | None = field(
        default=None, repr=False
    )  # saves a solve; never stored

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"solved": None}


@dataclass
class Entry:
    """One event. Only the demand is kept once everything has been learned, to recognise it again."""

    position: int
    regions: tuple[str, ...]  # as the forecast listed them
    demand: dict[str, float]
    waiting: Waiting | None

    @property
    def missing(self) -> tuple[str, ...]:
        """The regions that were allocated to and have no outcome yet."""
        regions = () if self.waiting is None else self.waiting.forecast.regions
        return tuple(region for region in regions if region not in self.demand)

    def read(self, demand: Any) -> dict[str, float]:
        """Return the numbers in a mapping or Series by region, or in an array in the forecast's order."""
        by_name = hasattr(demand, "keys")
        regions = [str(region) for region in demand.keys()] if by_name else self.regions  # noqa: SIM118
        values = as_array(
            "demand", [value for _, value in demand.items()] if by_name else demand, allow_nan=True
        )
        if values.shape != (len(regions),):
            raise InputError(
                f"demand must have one number for each of {len(regions)} regions, got shape {values.shape}"
            )
        return {
            region: value for region, value in zip(regions, values.tolist(), strict=True) if value == value
        }

    def outcome(self, regions: tuple[str, ...]) -> Array:
        """The recorded demand in these regions, with NaN where there is none."""
        return np.array([self.demand.get(region, np.nan) for region in regions])
