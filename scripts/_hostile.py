"""Histories full of what breaks ratios, and the two properties that the default learner keeps on them."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

import trustdro as td
from trustdro.data.forecasts import even_levels

NOISE, SAMPLES = 1e-11, 40
LEVELS, SCORES = [0.1, 0.5, 0.9], np.array([-1.28, 0.0, 1.28])


@dataclass(frozen=True)
class Case:
    kind: str
    centres: np.ndarray  # (M, H, K), NaN where a source is absent
    widths: np.ndarray
    demand: np.ndarray  # (M, K), NaN where it is missing
    size: float  # of the smallest region's ordinary demand
    options: dict

    def forecast(self, event: int) -> td.Forecast:
        centres, widths = self.centres[event], self.widths[event]
        if self.kind == "points":
            return td.Forecast.from_points(centres)
        if self.kind == "normal":
            return td.Forecast.from_normal(centres, widths)
        return td.Forecast.from_quantiles(LEVELS, centres[..., None] + widths[..., None] * SCORES)

    def nudged(self, generator: np.random.Generator) -> "Case":
        """With noise of up to 1e-11 on every number, so that no zero and no tie is left."""
        names = ("centres", "widths", "demand")
        return replace(
            self, **{n: getattr(self, n) + NOISE * generator.random(getattr(self, n).shape) for n in names}
        )


def draw(seed: int) -> Case:
    generator = np.random.default_rng(seed)
    events, sources, regions = generator.integers(6, 20), generator.integers(1, 6), generator.integers(1, 5)
    sizes = 10 ** generator.uniform(0.5, 3, regions)
    mean = sizes * generator.lognormal(0, 0.3, (events, regions))
    demand = generator.poisson(mean).astype(float)
    centres = mean[:, None] * generator.lognormal(0, 0.2, (events, sources, regions))
    centres = centres.round(generator.choice([0, 6]))

    def happens() -> bool:
        return generator.random() < 0.4

    def stretch() -> slice:
        return slice(generator.choice([0, generator.integers(events)]), generator.integers(1, events))

    def small(shape: tuple[int, ...]) -> np.ndarray:
        """Zeros, dust of one size, or dust of all sizes."""
        dust = 10 ** generator.uniform(-16, -3, shape if happens() else ())
        return np.broadcast_to(dust * (not happens()), shape)

    if happens():  # copies of one model
        span = stretch()
        centres[span] = centres[span, :1] * (1 + small(centres[span].shape))
    if happens():  # a source that is exactly right
        centres[:, 0] = demand
    for _ in range(generator.integers(4)):
        span, where = stretch(), generator.choice([slice(None), slice(1)])
        if not happens():
            who = generator.choice([slice(None), slice(None), slice(1, None)])
            centres[span, who, where] = small(centres[span, who, where].shape)
        if not happens():
            demand[span, where] = small(demand[span, where].shape)
    for _ in range(generator.integers(3)):  # wild forecasts
        centres[tuple(generator.integers(centres.shape))] = 10 ** generator.uniform(3, 10)
    if happens():  # a mistyped outcome
        demand[tuple(generator.integers(demand.shape))] *= 10 ** generator.integers(1, 5)
    widths = centres * generator.choice([0.0, 0.02, 0.2])
    if happens():
        span = stretch()
        widths[span] = small(widths[span].shape)
    if happens():  # gaps
        centres[:, 1:][generator.random(centres[:, 1:].shape) < 0.3] = np.nan
        demand[generator.random(demand.shape) < 0.1] = np.nan
    if happens():  # a source and a region that join late
        centres[: generator.integers(events), 1:2], centres[: generator.integers(events), :, 1:2] = (
            np.nan,
            np.nan,
        )
    if happens():  # the sources in any order
        centres, widths = centres[:, ::-1], widths[:, ::-1]
    budget = generator.choice([None, None, sizes.sum()])
    problem = td.AllocationProblem(
        generator.choice([0.5, 5, 19]), 1, budget, carry_over=generator.choice([0, 0, 0.9])
    )
    options = {"problem": problem, "delay": int(generator.choice([0, 0, 2])), "samples": SAMPLES}
    return Case(
        generator.choice(["points", "normal", "quantiles"]), centres, widths, demand, sizes.min(), options
    )


def follow(case: Case) -> tuple[np.ndarray, float]:
    """The allocations, and the largest share of the method page's bound that any sample took up."""
    learner, allocations, worst = td.TrustLearner(**case.options), np.zeros(case.demand.shape), 0.0
    for event, demand in enumerate(case.demand):
        forecast = case.forecast(event)
        with warnings.catch_warnings(action="ignore", category=td.DataWarning):
            decision = learner.decide(forecast)
        columns = list(map(int, decision.regions))
        allocations[event, columns] = decision.allocation
        said = np.nanmax(np.abs(forecast.quantiles(even_levels(SAMPLES))[:, columns]), axis=(0, 2))
        past = np.nan_to_num(case.demand[: max(event - learner.delay, 0), columns]).max(0, initial=0)
        bound = 3.42 * said + 2 * past
        worst = max(worst, float(np.max(decision.samples.max(0) / np.maximum(bound, 1e-300))))
        learner.observe(demand, decision.event)
    return allocations, worst


def check(seed: int) -> tuple[float, float]:
    """The share of the bound that was taken up, and the most that noise moved an allocation.

    That move is a share of the allocation, or of a hundredth of ordinary demand if that is more.
    """
    case = draw(seed)
    (plain, used), (nudged, used_too) = follow(case), follow(case.nudged(np.random.default_rng([seed, 1])))
    return max(used, used_too), float(np.max(np.abs(nudged - plain) / np.maximum(plain, case.size / 100)))
