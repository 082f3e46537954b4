"""Looking ahead, a depot and sold-out events, each beside an answer that is worked out without trustdro."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.stats import norm, poisson

import trustdro as td
from trustdro.data import timeline

UNDER = np.array([9.0, 6.0, 3.0, 2.0])
NOISE = 0.2  # demand's deviation, as a share of its mean


def looking_ahead(history: td.History, horizons: int) -> td.History:
    """A history that was forecast in one go, so that each round has those of the next events too."""
    own = list(zip(history.events, history.forecasts, strict=True))
    return replace(history, later=[dict(own[row + 1 : row + 1 + horizons]) for row in range(len(own))])


def learner_cost(problem: td.AllocationProblem, history: td.History) -> float:
    learner = td.TrustLearner(problem, regions=history.regions)
    for _ in learner.follow(timeline(history.rounds(), history.reports(with_skipped=True))):
        pass
    return float(learner.allocation_table()["loss"].sum())


def season(shape: str, events: int = 20) -> np.ndarray:
    """Mean demand by event and region."""
    hump = 0.3 + 1.7 * np.exp(-(((np.arange(events) - 0.6 * events) / (0.18 * events)) ** 2))
    return (hump if shape == "humped" else np.ones(events))[:, None] * [100, 60, 120, 80]


def expected_cost(there: np.ndarray, mean: np.ndarray) -> float:
    score = (there - mean) / (NOISE * mean)
    spare = NOISE * mean * (norm.pdf(score) + score * norm.cdf(score))
    return float((spare + UNDER * (spare + mean - there)).sum())


def bid_price_shipment(means: np.ndarray, stock: np.ndarray, supply: float, share: float) -> np.ndarray:
    """For Normal demand, at the price that is expected to use the supply up over the events of ``means``."""

    def plan(price: float) -> np.ndarray:
        salvage = share * (np.arange(len(means)) < len(means) - 1)[:, None]
        ratio = np.maximum(UNDER - price, 0) / (np.maximum(UNDER, price) + 1 - price * salvage)
        levels, shipments, left = np.maximum(means * (1 + NOISE * norm.ppf(ratio)), 0), [], stock
        scores = (levels - means) / (NOISE * means)
        for level, spare in zip(
            levels, NOISE * means * (norm.pdf(scores) + scores * norm.cdf(scores)), strict=True
        ):
            shipments.append(np.maximum(level - left, 0))
            left = share * (spare + np.maximum(left - level, 0))
        return np.array(shipments)

    low, high = 0.0, UNDER.max()
    for _ in range(24):
        low, high = (middle, high) if plan(middle := (low + high) / 2).sum() > supply else (low, middle)
    more, less = plan(low), plan(high)
    part = np.clip((supply - less.sum()) / max(more.sum() - less.sum(), 1e-9), 0, 1)
    return less[0] + part * (more[0] - less[0])


def depot_costs(shape: str, share: float, fill: float, seed: int) -> tuple[float, float, float]:
    """Over one season: the default learner, the bid-price policy, and shipping until the depot is empty.

    Each event counts with its expected cost at the stock that was there, which has less noise.
    """
    means = season(shape)
    demand = np.maximum(means * np.random.default_rng(seed).normal(1, NOISE, means.shape), 0)
    forecasts = {event: td.Forecast.from_normal([mean], NOISE * mean) for event, mean in enumerate(means)}
    learner = td.TrustLearner(td.AllocationProblem(UNDER, 1, carry_over=share))
    learner.set_supply(fill * means.sum(), len(means) - 1)
    costs, stocks, supplies = np.zeros(3), np.zeros((3, len(UNDER))), np.full(3, fill * means.sum())
    for event, mean in enumerate(means):
        later = {after: forecast for after, forecast in forecasts.items() if after > event}
        wanted = bid_price_shipment(means[event : event + 1], stocks[2], np.inf, share)
        sent = np.array(
            [
                learner.decide(forecasts[event], event, later=later).allocation,
                bid_price_shipment(means[event:], stocks[1], supplies[1], share),
                wanted * min(1, supplies[2] / max(wanted.sum(), 1e-9)),
            ]
        )
        learner.observe(demand[event])
        costs += [expected_cost(there, mean) for there in stocks + sent]
        stocks, supplies = share * np.maximum(stocks + sent - demand[event], 0), supplies - sent.sum(1)
        assert supplies.min() > -1e-6
    return costs[0], costs[1], costs[2]


SMALL_UNDER, SMALL_MEAN, SMALL_EVENTS, MOST = np.array([9.0, 3.0]), 4, 8, 11


def _small_costs() -> np.ndarray:
    """By the stock of each of the two regions."""
    gap = np.arange(MOST + 1)[:, None] - np.arange(40)
    each = [np.maximum(gap, -under * gap) @ poisson.pmf(np.arange(40), SMALL_MEAN) for under in SMALL_UNDER]
    return each[0][:, None] + each[1]


def small_optimum(supply: int, share: int) -> float:
    """Two regions with Poisson demand, by dynamic programming over the depot and both stocks."""
    levels, demand = np.arange(MOST + 1), np.arange(40)
    left = np.stack(
        [
            np.bincount(share * (level - demand).clip(0), poisson.pmf(demand, SMALL_MEAN), MOST + 1)
            for level in levels
        ]
    )
    value = np.zeros((supply + 1, MOST + 1, MOST + 1))
    for _ in range(SMALL_EVENTS):
        value = _small_costs() + left @ value @ left.T  # once the shipment is made
        for held, first, second in itertools.product(range(1, supply + 1), levels, levels):
            one_more = (
                value[held - 1, min(first + 1, MOST), second],
                value[held - 1, first, min(second + 1, MOST)],
            )
            value[held, first, second] = min(value[held, first, second], *one_more)
    return float(value[supply, 0, 0])


def small_learner_cost(supply: int, share: int, *, seasons: int, **options: object) -> float:
    quantiles = poisson.ppf((np.arange(200) + 0.5) / 200, SMALL_MEAN)
    forecast, costs, total = td.Forecast.from_samples(np.tile(quantiles, (1, 2, 1))), _small_costs(), 0.0
    for demands in np.random.default_rng(0).poisson(SMALL_MEAN, (seasons, SMALL_EVENTS, 2)):
        learner = td.TrustLearner(
            td.AllocationProblem(SMALL_UNDER, 1, carry_over=share, pack_size=1), **options
        )
        learner.set_supply(supply, SMALL_EVENTS)
        stock = np.zeros(2, int)
        for demand in demands:
            stock = stock + learner.decide(forecast).allocation.astype(int)
            learner.observe(demand)
            total, stock = total + costs[tuple(stock.clip(max=MOST))], share * np.maximum(stock - demand, 0)
    return total / seasons


def closed_loop_cost(bias: float, noise: float, seed: int, *, sales_only: bool) -> float:
    """Over 100 events in four regions at costs 9:1, from a forecast that is ``bias`` times the truth."""
    learner, total = td.TrustLearner(td.AllocationProblem(9, 1)), 0.0
    forecast = td.Forecast.from_normal(np.full((1, 4), 100 * bias), 100 * noise * bias)
    for demand in np.random.default_rng(seed).normal(100, 100 * noise, (100, 4)).clip(0):
        sent = learner.decide(forecast).allocation
        learner.observe(
            np.minimum(demand, sent) if sales_only else demand, sold_out=sales_only & (demand >= sent)
        )
        total += learner.problem.loss(sent, demand)
    return total
