"""Zipkin's test bed (Operations Research 56(5), 2008): Poisson demand of mean 5, holding cost 1."""

import numpy as np
from scipy.stats import poisson

import trustdro as td
from trustdro.data import timeline
from trustdro.data.forecasts import even_levels
from trustdro.trust import Decision

MEAN = 5
PUBLISHED = {
    (4, 1): 4.04,
    (4, 2): 4.40,
    (4, 3): 4.60,
    (4, 4): 4.73,
    (9, 1): 5.44,
    (9, 2): 6.09,
    (9, 3): 6.53,
    (9, 4): 6.84,
}


def optimum(shortage_cost: float, lead: int, most_stock: int = 28, most_order: int = 11) -> float:
    """The least mean cost, by relative value iteration over the stock and the orders on their way."""
    stock, demand = np.arange(most_stock + 1), np.arange(60)
    chance, gap = poisson.pmf(demand, MEAN), stock[:, None] - demand
    cost = (np.maximum(gap, 0) + shortage_cost * np.maximum(-gap, 0)) @ chance
    left = np.stack([np.bincount(row.clip(0), chance, len(stock)) for row in gap])
    arrived = np.minimum(stock[:, None] + np.arange(most_order + 1), most_stock)
    value = np.zeros((len(stock), *[most_order + 1] * (lead - 1)))
    while True:  # value[arrived] has the axes: what is left, the order that arrives next, ..., today's order
        new = cost.reshape(-1, *[1] * (lead - 1)) + np.tensordot(left, value[arrived], 1).min(-1)
        change, value = new - value, new - new.min()
        if np.ptp(change) < 1e-6:
            return float(change.mean())


def learner_cost(shortage_cost: float, lead: int, *, events: int, regions: int, seed: int = 0) -> float:
    """The default learner's mean cost after the first 20 events, given the true distribution.

    Each event counts with its expected cost at the stock that was there, which has less noise than the
    realised one.
    """
    demand = np.random.default_rng(seed).poisson(MEAN, (events, regions))
    forecast = td.Forecast.from_samples(np.tile(poisson.ppf(even_levels(200), MEAN), (1, regions, 1)))
    earlier = [
        dict.fromkeys(map(str, range(event - lead, event)), forecast) for event in range(1, events + 1)
    ]
    history = td.History([forecast] * events, demand, delay=lead, earlier=earlier)
    learner = td.TrustLearner(td.AllocationProblem(shortage_cost, 1), carry_over=1, delay=lead)
    steps = learner.follow(timeline(history.rounds(), history.reports(), delay=lead))
    shipments = [step.allocation for step in steps if isinstance(step, Decision)]
    stock, available = np.zeros(regions), []
    for shipment, used in zip(shipments, demand, strict=True):
        available.append(stock + shipment)
        stock = np.maximum(available[-1] - used, 0)
    gap = np.array(available[20:])[..., None] - np.arange(40)
    return float((np.maximum(gap, -shortage_cost * gap) @ poisson.pmf(np.arange(40), MEAN)).mean())
