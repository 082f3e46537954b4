"""What the learner answers with."""

from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from trustdro.book.calendar import iso
from trustdro.errors import InputError
from trustdro.labels import amount, counted, event_key, listing
from trustdro.problem import Problem, Solution
from trustdro.problem.transfers import roads
from trustdro.stock.pricing import Depot
from trustdro.trust.text import AllocationText, as_html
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
        Demand: the fused forecast, corrected and within the support. With transfers or ``cvar``, each row
        happens together.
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
        Over all the events that it has to last for, and after any transfers.
    arrivals : tuple of str
        With lead times by region, the event that each shipment arrives for. It is empty otherwise.
    for_later : array of shape (K,), or None
        The part of the allocation that is sent ahead, because later rounds could not ship it in time.
    depot : Depot or None
        With a supply: what is ``left``, a unit's ``price``, and when it ``runs_out``.
    flags : dict
        For each region whose decision lies far from its sources' forecasts and its past demand, the reason.

    Examples
    --------
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1, budget=90), rule="trust-only", carry_over=1)
    >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
    >>> decision = learner.decide(forecast, event=1, stock=[20])
    >>> decision.event, decision.sources, decision.regions, decision.uncovered
    ('1', ('model', 'survey'), ('north',), ())
    >>> decision.allocation.round(2).tolist(), decision.expected_shortage.round(2).tolist()
    ([90.0], [10.0])

    What it rests on:

    >>> decision.trust.round(2).tolist(), decision.scale.tolist(), decision.samples.shape
    ([[0.5], [0.5]], [1.0], (200, 1))
    >>> decision.band.round(2).tolist(), decision.spread_known, decision.flags
    ([[120.0], [120.0], [120.0]], False, {})

    The budget:

    >>> decision.budget, round(decision.budget_used, 2), round(decision.budget_price, 2)
    (90.0, 90.0, 5.0)
    >>> round(decision.solution.worst_case_cost, 2)
    50.0

    Stock, and later needs:

    >>> decision.on_hand.tolist(), decision.on_the_way.tolist(), decision.assumed[0].tolist()
    ([20.0], [0.0], [0.0])
    >>> decision.leaves, decision.lead_time, decision.review
    ('1', 0, 1)
    >>> decision.arrivals, decision.for_later, decision.depot
    ((), None, None)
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
    net: Array = field(repr=False)  # the samples less the stock by then, plus what is wanted for later
    expected_shortage: Array = field(repr=False)
    on_hand: Array | None = field(default=None, repr=False)
    on_the_way: Array | None = field(default=None, repr=False)
    assumed: tuple[Array, Array] | None = field(default=None, repr=False)
    lead_time: int | None = field(default=None, repr=False)
    leaves: str | None = field(default=None, repr=False)
    review: int | None = field(default=None, repr=False)
    arrivals: tuple[str, ...] = field(default=(), repr=False)
    for_later: Array | None = field(default=None, repr=False)
    depot: Depot | None = field(default=None, repr=False)
    parameter_values: dict[str, Array] = field(default_factory=dict, repr=False)

    UNKNOWN_SPREAD: ClassVar[str] = (
        "The spread is not known yet: the band and the expected shortage rest on what the sources say, "
        "not on how wrong they have been, and may be much too small."
    )

    def _repr_html_(self) -> str:
        import pandas as pd

        amounts = self.table() if self.problem.by_region else pd.DataFrame({"x": self.allocation})
        trust = pd.DataFrame(self.trust, self.sources, self.regions)
        return as_html(f"Decision for event {self.event!r}", Allocation=amounts, Trust=trust)

    @cached_property
    def solution(self) -> Solution[Array, float]:
        """The `Solution` before any rounding, with its worst-case cost. It is solved on first use."""
        held = self.problem.bound_to(self.parameter_values, len(self.regions))
        return self.problem.solve(self.net, parameters=held)

    @property
    def budget_price(self) -> float:
        """That of the `solution`, unless the depot and not the budget is what limits the shipment."""
        return self.solution.budget_price if self.problem.budget == self.budget else 0.0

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

        It has "for_later" and "arrives" where they apply. If a region is flagged, "flag" has the reason.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> learner.decide(td.Forecast.from_normal([[100]], 10, regions=["north"])).table().round()
          region  allocation   low  median   high  expected_shortage
        0  north       110.0  84.0   100.0  116.0                1.0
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
        stock |= {} if self.for_later is None else {"for_later": self.for_later}
        arrives = {"arrives": self.arrivals} if self.arrivals else {}
        flags = {"flag": [self.flags.get(region, "") for region in self.regions]} if self.flags else {}
        return pd.DataFrame({"region": self.regions, **columns, **stock, **arrives, **flags})

    def cells(self, places: Mapping[str, str]) -> tuple[list[str], list[list[str]]]:
        """The table as text for people: its header and rows."""
        text = AllocationText(self, places)
        return text.header, text.rows

    @property
    def journey(self) -> str:
        """With stock: when the shipment leaves and arrives, and how long it has to last."""
        if self.lead_time is None:
            return ""
        extra = self.problem.per_region(len(self.regions)).extra_lead
        least, most = (self.lead_time + int(end) for end in (extra.min(), extra.max()))
        events = f"{least} to {most} events" if least < most else "1 event" if most == 1 else f"{most} events"
        arrivals = " to ".join(
            dict.fromkeys(end(self.arrivals or [self.event], key=event_key) for end in (min, max))
        )
        leaves = f"before {self.leaves}" if self.leaves else "now"
        lasts = f" It has to last for {self.review} events, until the next round's arrives."
        return f"The shipment leaves {leaves} and arrives for {arrivals}: a lead time of {events}." + (
            lasts if self.review != 1 else ""
        )

    @property
    def remarks(self) -> list[str]:
        """The `journey`, what is sent ahead, the depot, and any transfers or cvar, as far as they apply."""
        ahead = ""
        if self.for_later is not None and self.for_later.any():
            ahead = f"Of this, {amount(self.for_later.sum())} go ahead, as later rounds cannot ship enough."
        said = [self.journey, ahead, str(self.depot or ""), self._after_the_season]
        if self.problem.has_transfers and (count := self._roads):
            said.append(
                f"This counts on transfers along {counted(count, 'one-way road')}, once demand is seen."
            )
        if self.problem.cvar < 1:
            said.append(f"The expected cost is that of the worst {100 * self.problem.cvar:g}% of outcomes.")
        return list(filter(None, said))

    @property
    def _roads(self) -> int:
        return int(np.isfinite(roads(self.problem.transfer_cost, len(self.regions))).sum())

    @property
    def _after_the_season(self) -> str:
        if self.depot is None or not (self.depot.price and self.depot.rounds):
            return ""
        end, shipments = (
            event_key(self.depot.season_end),
            zip(self.regions, self.arrivals, self.allocation, strict=False),
        )
        late = [region for region, event, sent in shipments if not sent and event_key(iso(event)) > end]
        return (
            f"Nothing goes to {listing(late)}, where it would arrive after the season's end." if late else ""
        )

    @property
    def assumption(self) -> str:
        """What was taken on a backtest's word, if anything."""
        if self.assumed is None:
            return ""
        parts, dust = [], 1e-6 * np.abs(self.samples).max()
        for amounts, state in zip(self.assumed, ("on hand", "on the way"), strict=True):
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
        The loss in those regions, of what was shipped. With transfers, what they add to the event's loss.
    revised : dict
        For each region that came with a different demand than before, the pair (before, now).
        The first stands unless ``observe`` was told to revise.

    Examples
    --------
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
    >>> _ = learner.decide(forecast, event=1), learner.observe({"north": 104}, event=1)
    >>> outcome = learner.observe({"north": 106, "south": 45}, event=1)
    >>> outcome.event, outcome.recorded, round(outcome.loss, 2), outcome.revised
    ('1', ('south',), 5.0, {'north': (104.0, 106.0)})
    """

    event: str
    recorded: tuple[str, ...]
    loss: float
    revised: dict[str, tuple[float, float]]
    _gradient: InitVar[Callable[[], Array] | None] = None

    def __post_init__(self, gradient: Callable[[], Array] | None) -> None:
        vars(self)["_gradient"] = gradient

    def __getstate__(self) -> dict[str, object]:
        """A copy has the gradient itself, and not the learner's parts that work it out."""
        return vars(self) | {"gradient": self.gradient, "_gradient": None}

    @cached_property
    def gradient(self) -> Array | None:
        """dL/dt of the decision that this outcome met, laid out as its ``trust``, shape (H, K).

        The learner's estimator works it out on first use. It is that of the advice before any rounding, at
        the costs that it was made with. With ``cvar`` or transfers it is that of the plain decision, by which
        learning is judged. In a region that sold out only a shortage counts, while a rule gets the gradient
        at an estimate of demand.

        It is None if nothing was new, if the event had no round or has waited too long to teach, and with
        lead times by region.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="fixed")
        >>> decision = learner.decide(td.Forecast.from_points([[80], [120]]))
        >>> learner.observe([110]).gradient.round(2).tolist()  # short, at 5 a unit
        [[-400.0], [-600.0]]
        """
        work_out = vars(self)["_gradient"]
        return work_out() if work_out else None
