"""The price of a unit from the depot: the least at which the supply is expected to last."""

import bisect
from dataclasses import dataclass
from functools import cache

import numpy as np

from trustdro.labels import amount, counted
from trustdro.online import divide
from trustdro.stock.prospect import Prospect
from trustdro.stock.season import Season
from trustdro.validation import Array


@dataclass(frozen=True)
class Depot:
    """The depot at one decision, in the budget's unit.

    Attributes
    ----------
    held, left : float
        Before the shipment leaves, and after.
    to_come : float
        What it still receives in time for the season.
    price : float
        The cost that one more unit is expected to save. It is zero if the supply is ample.
    runs_out : str or None
        The event whose shipment is expected to empty it, if any.
    season_end : str
    rounds : int
        How many rounds the season still has, with this one. It is 0 once the season is over.
    forecast_until : str or None
        If the round's forecasts end before the season, their last event. It stands in for the rest.

    Examples
    --------
    Four events need 400 in all, and the depot has 300.

    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    >>> depot = learner.decide(td.Forecast.from_points([[100]]), 1, supply=300, season_end=4).depot
    >>> depot.held, round(depot.left), depot.to_come, round(depot.price, 2)
    (300.0, 225, 0.0, 5.0)
    >>> depot.rounds, depot.season_end, depot.runs_out, depot.forecast_until
    (4, '4', '4', '1')
    """

    held: float
    left: float
    to_come: float
    price: float
    runs_out: str | None
    season_end: str
    rounds: int
    forecast_until: str | None

    def __str__(self) -> str:
        to_come = f", and {amount(self.to_come)} more are to come" if self.to_come else ""
        sentences = [f"The depot has {amount(self.left)} left of {amount(self.held)}{to_come}."]
        season = f"The season has {counted(self.rounds, 'round')} to go, until {self.season_end}."
        sentences.append(season if self.rounds else f"The season ended at {self.season_end}.")
        sentences.append(f"A unit in the depot is worth {amount(self.price)}.")
        if self.runs_out is not None:
            sentences.append(f"It is expected to be empty after the shipment for {self.runs_out}.")
        elif self.rounds:
            sentences.append("It is expected to last, with some to spare.")
        if self.forecast_until is not None:
            sentences.append(
                f"The forecasts end at {self.forecast_until}, so the last one stands in after that."
            )
        return " ".join(sentences)


@dataclass(frozen=True)
class Ration:
    price: float
    below: float  # a price just under it, at which the engine still wants the units that are at stake
    above: float  # and one at which it no longer does
    amount: float  # what this round takes
    most: float  # what it could take at the expense of later units that are worth no more than the price
    runs_out: str | None


def ration_of(prospect: Prospect, season: Season) -> Ration:
    """The use falls in steps as the price rises. On the step where it fits, all rounds get one share."""

    @cache
    def used(price: float) -> Array:
        return prospect.at(price)[0].cumsum()

    def fits(price: float) -> bool:
        return bool((used(price) <= season.available * (1 + 1e-9)).all())

    def most(price: float) -> float:
        return min(used(price)[0] + max((season.available - used(price)).min(), 0), held)

    held = float(season.available[0])
    if fits(0.0) or not len(steps := prospect.steps()):
        return Ration(0.0, 0.0, 0.0, held, most(0.0), _first_empty(used(0.0), season))
    between = np.append(0, (steps + np.append(steps[1:], 3 * steps[-1])) / 2)
    step = min(bisect.bisect(between, False, key=fits), len(steps))
    less, more = used(between[step]), used(between[step - 1])
    over = more > season.available * (1 + 1e-9)
    share = divide(season.available - less, more - less)[over].min(initial=1).clip(min=0)
    planned = less + share * (more - less)
    below, above = between[step - 1 : step + 1].tolist()
    return Ration(
        float(steps[step - 1]),
        below,
        above,
        min(planned[0], held),
        most(above),
        _first_empty(planned, season),
    )


def _first_empty(used: Array, season: Season) -> str | None:
    empty = np.flatnonzero(used >= season.available * (1 - 1e-9))
    return season.rounds[empty[0]] if len(empty) else None
