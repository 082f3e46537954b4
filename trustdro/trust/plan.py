"""All that one decision rests on, as plain values: enough to make it again and to learn from it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trustdro.corrections import Setting
from trustdro.data import Forecast
from trustdro.trust.rules import Proposal
from trustdro.validation import Array


@dataclass
class Outlook:
    """One event's forecast within a decision, on the decision's sources and regions."""

    event: str
    forecast: Forecast
    consensus: Array
    ahead: int = 0  # how many events before the arrival it lies; each number has its own corrections
    teaches: bool = True  # false for a forecast that is borrowed from an earlier round
    settings: dict[str, Setting] = field(default_factory=dict)  # by the correction's name


@dataclass
class Supply:
    """The stock at a decision. Arrays have shape (K,), and (L, K) for the L events before the arrival."""

    on_hand: Array
    events: tuple[str, ...]
    on_the_way: Array

    def for_each(self, methods: int) -> "Supply":
        """With an axis of this length before the regions'."""
        shape, lead = (methods, self.on_hand.shape[-1]), len(self.events)
        on_the_way = self.on_the_way if self.on_hand.ndim > 1 else self.on_the_way[:, None]
        return Supply(self.on_hand + np.zeros(shape), self.events, on_the_way + np.zeros((lead, *shape)))


@dataclass
class Plan:
    outlooks: list[Outlook]  # the last is the event that is decided
    proposal: Proposal  # it spans the roster
    before: dict[str, float]  # the consensus at the event before, to plan again if the forecast is corrected
    budget: float | None
    supply: Supply | None = None
    usual: float | None = None  # the usual amount when it was made, if any outcome was known
    uncorrected: Array | None = None  # (K,): the regions, if any, that the corrections must leave alone
    teaches_trust: bool = True  # false if an older state's trust has taken its outcome in already
    run: Any = field(default=None, repr=False)  # saves solving again; never stored

    @property
    def forecast(self) -> Forecast:
        return self.outlooks[-1].forecast

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"run": None}
