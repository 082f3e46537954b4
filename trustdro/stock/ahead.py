"""What later rounds cannot ship in time, and what it is worth to send it now.

The rounds are gone through from the last to the next. Each ships what its budget and caps allow, and hands
the rest to the one before it. With the share s that carries over, a unit that is handed back becomes
``1 / s`` units of the worth ``s * worth - over``. It is given up once that is nothing.
"""

from dataclasses import dataclass

import numpy as np

from trustdro.online import divide
from trustdro.problem.base import RegionValues
from trustdro.validation import Array

TIE = 1e-11  # relative; it absorbs rounding only
TIE_BREAK = 1e-6  # where holding costs the same, what is worth more is served first


@dataclass(frozen=True)
class Lots:
    """For each of H later rounds and each region, shape (..., H, K)."""

    amounts: Array  # to have on hand beyond today's level
    worth: Array  # of a unit: the shortage that it saves, less its holding until then

    def added_to(self, net: Array, values: RegionValues) -> Array:
        """Samples, shape (..., N, K), on which a newsvendor takes each lot at any price below its worth.

        It covers its i-th least sample up to the price ``under - (under + over) (i - 1) / N``.
        """
        count, total = net.shape[-2], values.under_cost + values.over_cost
        last = np.ceil(values.critical * count - TIE * count) - 1
        first = np.minimum(np.ceil((values.under_cost - self.worth) / total * count - TIE * count), last)
        ranks = np.arange(count)[:, None, None]
        return np.sort(net, -2) + (self.amounts[..., None, :, :] * (ranks >= first[..., None, :, :])).sum(-2)

    def floors(self, for_today: Array, values: RegionValues) -> Array:
        """What each region keeps of today's amount: all, unless a lot is worth more than its own shortage."""
        best = ((self.amounts > 0) * self.worth / values.usage).max((-2, -1))[..., None]
        kept = values.packed(for_today, np.floor) * (values.under_cost / values.usage * (1 + TIE) >= best)
        return np.minimum(np.maximum(kept, values.min_shipment), values.max_shipment)


def handed_back(needs: Array, values: RegionValues, budget: float) -> tuple[Array, Lots]:
    """What each of the H rounds then ships, and the lots left for today. ``needs`` is (..., H, K)."""
    share, least = values.carry_over, values.min_shipment
    needs, room = np.maximum(needs - least, 0), values.max_shipment - least
    budget = max(budget - least @ values.usage, 0)
    shipped, amounts, worth = np.zeros(needs.shape), needs.copy(), values.under_cost + np.zeros(needs.shape)
    carrying = _carrying_costs(values, needs.shape[-2])
    for step in reversed(range(needs.shape[-2])):
        due, due_worth = amounts[..., step:, :], worth[..., step:, :]  # views
        wanted = np.clip(room - (due.cumsum(-2) - due), 0, due)
        urgency = (np.minimum(due_worth, carrying[step]) + TIE_BREAK * due_worth) / values.usage
        served = wanted * _shares_served(wanted * values.usage, urgency, budget)
        shipped[..., step, :] = served.sum(-2)
        # What the budget hands back only spares the least of what it serves.
        spared = np.where(served > 0, due_worth / values.usage, np.inf).min((-2, -1), keepdims=True)
        due_worth[:] = np.where(wanted < due, due_worth, np.minimum(due_worth, spared * values.usage))
        due_worth[:] = share * due_worth - values.over_cost
        pays = due_worth > TIE * values.under_cost
        due[:] = divide((due - served) * pays * (due - served > TIE * due), share)
    return shipped + least, Lots(amounts, worth)


def _carrying_costs(values: RegionValues, rounds: int) -> Array:
    """Of sending a unit now for each later round, shape (H, K)."""
    kept = values.carry_over ** np.arange(rounds + 1)[:, None]
    held = values.over_cost * kept[:-1].cumsum(0)
    return np.where(kept[1:] > TIE, held / np.maximum(kept[1:], TIE), np.inf)


def _shares_served(spending: Array, urgency: Array, budget: float) -> Array:
    """The most urgent go first, and those that are tied get the same share."""
    if (spending.sum((-2, -1)) <= budget).all():
        return np.ones(spending.shape)
    flat, ranked = (part.reshape(*part.shape[:-2], -1) for part in (spending, urgency))
    order = np.argsort(-ranked, -1)
    fitting = (np.take_along_axis(flat, order, -1).cumsum(-1) <= budget).sum(-1, keepdims=True)
    last = np.take_along_axis(order, np.minimum(fitting, flat.shape[-1] - 1), -1)
    margin = np.take_along_axis(ranked, last, -1)
    tied = np.abs(ranked - margin) <= TIE * np.abs(margin)
    above = (ranked > margin) & ~tied
    spare, asked = budget - (flat * above).sum(-1, keepdims=True), (flat * tied).sum(-1, keepdims=True)
    return (above + tied * np.clip(divide(spare, asked), 0, 1)).reshape(spending.shape)
