"""What comes in: rounds of forecasts, reports of demand, and the facts that the book makes of them."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import repeat
from typing import TYPE_CHECKING, Literal

import numpy as np

from trustdro.validation import Array

if TYPE_CHECKING:
    from trustdro.data import Forecast

Kind = Literal["demand", "shipment", "count", "on_order", "share", "expected", "confirmed"]


@dataclass(frozen=True)
class Issue:
    """When a round of forecasts was made: the forecast origin.

    Parameters
    ----------
    date : str
        In ISO form, or a number if the events are numbers.
    cutoff : bool
        Whether ``date`` is the last event that the forecasters had observed.
    first : str, optional
        The earliest event that the round still forecasts. It cannot have been reported yet.

    Examples
    --------
    >>> from trustdro.data import Issue
    >>> learner, forecast = td.TrustLearner(td.AllocationProblem(5, 1)), td.Forecast.from_points([[100]])
    >>> learner.decide(forecast, "2025-01-18", issue=Issue("2025-01-11", cutoff=True)).event
    '2025-01-18'
    """

    date: str
    cutoff: bool = False
    first: str | None = None


@dataclass(frozen=True, eq=False)
class Round:
    """The forecast that one decision rests on.

    Parameters
    ----------
    event : str
    forecast : Forecast
    issue, earlier, later, review : optional
        As for `TrustLearner.decide`.

    Examples
    --------
    >>> from trustdro.data import Round
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    >>> (decision,) = learner.follow([Round("1", td.Forecast.from_points([[100]]))])
    >>> decision.allocation.round(2).tolist()
    [100.0]
    """

    event: str
    forecast: "Forecast"
    issue: Issue | None = None
    earlier: Mapping[str, "Forecast"] = field(default_factory=dict)
    _: KW_ONLY
    later: Mapping[str, "Forecast"] = field(default_factory=dict)
    review: int | None = None


@dataclass(frozen=True, eq=False)
class Report:
    """Demand at one event, as it was published: one vintage.

    Parameters
    ----------
    event : str
    demand : mapping of region to number
    as_of : str, optional
        The ISO date on which it was published, if that is known.
    nominal : bool
        Whether ``as_of`` only names a period, and the release came out after that had ended.
    sold_out : collection of str, optional
        The regions where demand was at least this much. None does not say.

    Examples
    --------
    >>> from trustdro.data import Report
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    >>> decision = learner.decide(td.Forecast.from_points([[100]], regions=["north"]), "2025-01-11")
    >>> (outcome,) = learner.follow([Report("2025-01-11", {"north": 104}, as_of="2025-01-15")])
    >>> round(outcome.loss, 2)
    20.0
    """

    event: str
    demand: Mapping[str, float]
    as_of: str | None = None
    nominal: bool = field(default=False, kw_only=True)
    sold_out: Collection[str] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Fact:
    """Values by region. A shipment arrives for the event, and a count was taken before it arrived.

    "on_order" is the total on its way at a count. A "share" is the part of it that is taken to arrive for the
    event, and its ``as_of`` is the event of that count.
    """

    kind: Kind
    event: str
    values: Mapping[str, float]
    as_of: str | None = None
    nominal: bool = False
    sold_out: Collection[str] = ()  # where demand is a lower bound

    def row(self, regions: tuple[str, ...]) -> Array:
        """The values in this order, with NaN for the rest. The last one is kept."""
        kept, row = vars(self).get("_row", (None, None))
        if kept is not regions and kept != regions:
            row = np.fromiter(map(self.values.get, regions, repeat(np.nan)), float, len(regions))
            row.flags.writeable = False
            vars(self)["_row"] = regions, row
        return row
