"""What the learner answers with."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from trustdro import engines
from trustdro.data import Round
from trustdro.errors import DataWarning, InputError
from trustdro.labels import amount, listing
from trustdro.problem import Problem, Solution
from trustdro.trust.flags import Outcomes, flags_of
from trustdro.trust.model import Model
from trustdro.trust.plan import Plan
from trustdro.trust.roster import Roster
from trustdro.trust.run import Run
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd

SPREAD_KNOWN_AFTER = 5  # events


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
        The stock after the last known outcome, and all shipments since then that come before this one.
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
    on_hand: Array | None = field(repr=False)
    on_the_way: Array | None = field(repr=False)
    flags: dict[str, str]
    problem: Problem = field(repr=False)  # as the engine solved it, around `net`
    net: Array = field(repr=False)  # the samples less the stock by then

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
        columns["expected_shortage"] = np.maximum(self.net - self.allocation, 0).mean(0)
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


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one call of ``observe`` did.

    Attributes
    ----------
    event : str
    recorded : tuple of str
        The regions whose demand was new.
    loss : float
        The decision's loss in those regions.
    revised : dict
        For each region that came with a different demand than before, the pair (before, now).
        The first stands unless ``observe`` was told to revise.
    """

    event: str
    recorded: tuple[str, ...]
    loss: float
    revised: dict[str, tuple[float, float]]


def decision_of(
    current: Round, plan: Plan, model: Model, roster: Roster, *, outcomes: Outcomes, whole_units: bool
) -> Decision:
    covered, run, supply = plan.forecast, model.run(plan, roster), plan.supply
    problem, allocation, settings = (
        run.layer.problem,
        run.allocation.numpy().copy(),
        plan.outlooks[-1].settings,
    )
    flags = _flags(plan, run, outcomes) if problem.by_region else {}
    if whole_units:
        if not problem.by_region:
            raise InputError("whole units are only available for an AllocationProblem")
        allocation = engines.whole_units(problem.with_budget(plan.budget), run.net, allocation)
    known, included = (
        (*(model.pipeline.regions or ()), *roster.regions, *current.forecast.regions),
        set(covered.regions),
    )
    if uncovered := tuple(dict.fromkeys(region for region in known if region not in included)):
        message = (
            f"no source covers {listing(uncovered)} at event {current.event!r}; left out of the allocation"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    corrected = np.ones(len(covered.regions), bool) if plan.uncorrected is None else ~plan.uncorrected
    return Decision(
        event=current.event,
        sources=covered.sources,
        regions=covered.regions,
        uncovered=uncovered,
        allocation=allocation,
        trust=plan.proposal.trust[roster.cells(covered)],
        scale=np.where(
            corrected, settings["level"].parameters["factor"] if "level" in settings else 1.0, 1.0
        ),
        samples=run.demand.copy(),
        budget=plan.budget,
        spread_known=bool(
            settings["spread"].notes["events"] >= SPREAD_KNOWN_AFTER and corrected.all()
            if "spread" in settings
            else (run.demand[0] != run.demand[-1]).any()
        ),
        on_hand=supply.on_hand.copy() if supply else None,
        on_the_way=supply.on_the_way.sum(0) if supply else None,
        flags=flags,
        problem=problem,
        net=run.net.copy(),
    )


def _flags(plan: Plan, run: Run, outcomes: Outcomes) -> dict[str, str]:
    forecast, event, allocation = plan.forecast, plan.outlooks[-1].event, run.allocation.numpy()
    usual = float(run.demand.max()) if plan.usual is None else plan.usual
    critical = run.layer.problem.per_region(len(forecast.regions)).critical
    flags = flags_of(forecast, allocation, run.demand, outcomes, critical=critical, usual=usual)
    if flags:
        message = f"check the decision for {listing(flags)} at event {event!r}: "
        first = "in the first, " * (len(flags) > 1) + next(iter(flags.values()))
        warnings.warn(message + first, DataWarning, stacklevel=4)
    return flags
