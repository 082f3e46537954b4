"""What the learner answers with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from trustdro.errors import InputError
from trustdro.labels import amount
from trustdro.problem import Problem, Solution
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Decision:
    """One allocation, and what it rests on.

    Attributes
    ----------
    event : str
    sources, regions : tuple of str
        The sources that took part and the regions that they covered, in the forecast's order.
    uncovered : tuple of str
        Known regions that no source covered. They are not in the allocation.
    allocation : array, shape (K,)
    trust : array, shape (H, K)
    scale : array, shape (K,)
        The factor that the level correction put on each region's fused forecast.
    samples : array, shape (N, K)
        Demand: the fused forecast, corrected and within the support.
    budget : float or None
    spread_known : bool
        False while the spread correction has too few errors to learn from, or if point forecasts go
        uncorrected.
    on_hand, on_the_way : arrays of shape (K,), or None without stock
        The stock after the last known outcome or count, and what is on order: all shipments since then that
        come before this one. Their sum is the inventory position.
    assumed : pair of arrays of shape (K,), or None without stock
        The parts of these two that rest on a backtest's advice, and on no count or recorded shipment.
    lead_time, leaves, review : int, str and int, or None without stock
        The shipment leaves before the event ``leaves``, arrives ``lead_time`` events later, and has to last
        for ``review`` events.
    expected_shortage : array, shape (K,)
        Over all the events that it has to last for.
    flags : dict
        For each region whose decision lies far from its sources' forecasts and its past demand, the reason.
    """

    event: str
    sources: tuple[str, ...]
    regions: tuple[str, ...]
    uncovered: tuple[str, ...]
    allocation: Array
    trust: Array = field(repr=False)
    scale: Array = field(repr=False)
    samples: Array = field(repr=False)
    budget: float | None
    spread_known: bool = field(repr=False)
    flags: dict[str, str]
    problem: Problem = field(repr=False)  # as the engine solved it, around `net`
    net: Array = field(repr=False)  # the samples less the stock by then
    expected_shortage: Array = field(repr=False)
    on_hand: Array | None = field(default=None, repr=False)
    on_the_way: Array | None = field(default=None, repr=False)
    assumed: tuple[Array, Array] | None = field(default=None, repr=False)
    lead_time: int | None = field(default=None, repr=False)
    leaves: str | None = field(default=None, repr=False)
    review: int | None = field(default=None, repr=False)

    UNKNOWN_SPREAD: ClassVar[str] = (
        "The spread is not known yet: the band and the expected shortage rest on what the sources say, "
        "not on how wrong they have been, and may be much too small."
    )

    @cached_property
    def solution(self) -> Solution[Array, float]:
        """The optimum before any rounding, with its worst-case cost and budget price. Solved on first use."""
        return self.problem.with_budget(self.budget).solve(self.net)

    @property
    def budget_used(self) -> float:
        """``sum(usage * allocation)``."""
        return (
            float(self.problem.per_region(len(self.regions)).usage @ self.allocation)
            if self.problem.by_region
            else 0.0
        )

    @cached_property
    def band(self) -> Array:
        """The 5%, 50% and 95% quantiles of demand, shape (3, K)."""
        return np.quantile(self.samples, [0.05, 0.5, 0.95], axis=0, method="hazen")

    def table(self) -> "pd.DataFrame":
        """By region: the allocation, demand's 5%, 50% and 95%, the expected shortage, and any stock.

        If a region is flagged, the column "flag" has the reason.
        """
        import pandas as pd

        if not self.problem.by_region:
            raise InputError("only the decision of an AllocationProblem has a table by region")
        columns = {
            "allocation": self.allocation,
            **dict(zip(("low", "median", "high"), self.band, strict=True)),
        }
        columns["expected_shortage"] = self.expected_shortage
        stock = {} if self.on_hand is None else {"on_hand": self.on_hand, "on_the_way": self.on_the_way}
        flags = {"flag": [self.flags.get(region, "") for region in self.regions]} if self.flags else {}
        return pd.DataFrame({"region": self.regions, **columns, **stock, **flags})

    def cells(self, places: Mapping[str, str]) -> tuple[list[str], list[list[str]]]:
        """The table as text for people: its header and rows.

        A band of no width that nothing bears out is a "?", and a flagged region has a "(!)".
        """
        titles = (
            {"allocation": "allocation"}
            if self.on_hand is None
            else {"on_hand": "on hand", "on_the_way": "on the way", "allocation": "to send"}
        )
        titles |= {
            "low": "forecast 5%",
            "median": "median",
            "high": "95%",
            "expected_shortage": "expected shortage",
        }
        rows = []
        for row in self.table().to_dict("records"):
            unknown = (
                ("low", "high", "expected_shortage")
                if row["low"] == row["high"] and not self.spread_known
                else ()
            )
            rows.append(
                [
                    places.get(row["region"], row["region"]) + " (!)" * (row["region"] in self.flags),
                    *("?" if key in unknown else amount(row[key]) for key in titles),
                ]
            )
        return ["region", *titles.values()], rows + [
            [places.get(name, name), "no forecast"] for name in self.uncovered
        ]

    def footnotes(self, places: Mapping[str, str]) -> list[str]:
        """The reason for each "(!)" in `cells`."""
        return [f"(!) {places.get(region, region)}: {reason}." for region, reason in self.flags.items()]

    @property
    def journey(self) -> str:
        """With stock: when the shipment leaves and arrives, and how long it has to last."""
        if self.lead_time is None:
            return ""
        events = "1 event" if self.lead_time == 1 else f"{self.lead_time} events"
        leaves = f"before {self.leaves}" if self.leaves else "now"
        lasts = f" It has to last for {self.review} events, until the next round's arrives."
        return f"The shipment leaves {leaves} and arrives for {self.event}: a lead time of {events}." + (
            lasts if self.review != 1 else ""
        )

    @property
    def assumption(self) -> str:
        """What was taken on a backtest's word, if anything."""
        parts, dust = [], 1e-6 * np.abs(self.samples).max()
        for amounts, state in zip(self.assumed or (), ("on hand", "on the way"), strict=False):
            if (largest := np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts > dust)]).size:
                shares = ", ".join(f"{self.regions[k]} {amount(amounts[k])}" for k in largest[:4])
                parts.append(f"{amount(amounts.sum())} {state} ({shares}{', ...' * (len(largest) > 4)})")
        if not parts:
            return ""
        return (
            f"{' and '.join(parts)} rest on the backtest's advice, which is assumed to have been sent; "
            "give the real stock and on_order with --stock, or what went with --shipments"
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one call of ``observe`` did.

    Attributes
    ----------
    event : str
    recorded : tuple of str
        The regions whose demand was new.
    loss : float
        The loss in those regions, of what was shipped.
    revised : dict
        For each region that came with a different demand than before, the pair (before, now).
        The first stands unless ``observe`` was told to revise.
    """

    event: str
    recorded: tuple[str, ...]
    loss: float
    revised: dict[str, tuple[float, float]]
