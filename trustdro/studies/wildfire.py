"""The wildfire simulation of section IV-A, and its out-of-sample comparison."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from trustdro.data.forecasts import Forecast
from trustdro.data.history import History
from trustdro.engines import AllocationLayer
from trustdro.errors import InputError
from trustdro.fusion import Fusion, chosen_fusion
from trustdro.problem import AllocationProblem
from trustdro.validation import Array, as_array, whole_number

PAPER_BIAS = np.array([[1.1, 0.6, 1.1], [0.7, 1.2, 0.3]])
RELATIVE_STD = 0.02
TEST_EVENTS = 100


def wildfire_problem(regions: int = 3) -> AllocationProblem:
    """Return the paper's `AllocationProblem`. Its budget of 1000 is for three regions, and grows with them.

    Examples
    --------
    >>> from trustdro.studies import wildfire_problem
    >>> problem = wildfire_problem(regions=6)
    >>> float(problem.under_cost), float(problem.over_cost), problem.budget, problem.radius
    (5000.0, 1000.0, 2000.0, 0.01)
    """
    return AllocationProblem(under_cost=5000, over_cost=1000, budget=1000 * regions / 3, radius=0.01)


def wildfire_bias(sources: int = 2, regions: int = 3, seed: int = 0) -> Array:
    """Each source's mean over the true demand (r in the paper), shape (H, K).

    The paper's values fill the first two sources and three regions. The rest are drawn so that in each
    region the first two sources err on opposite sides, as the paper's do.
    """
    shape = whole_number("sources", sources, 1), whole_number("regions", regions, 1)
    generator = np.random.default_rng([whole_number("seed", seed, 0), 0])
    too_high = (np.arange(sources)[:, None] + np.arange(regions)) % 2 == 0
    bias = np.where(too_high, generator.uniform(1.1, 1.3, shape), generator.uniform(0.3, 0.8, shape))
    bias[:2, :3] = PAPER_BIAS[:sources, :regions]
    return bias


def simulate_wildfire(
    events: int = 50,
    *,
    sources: int = 2,
    regions: int = 3,
    seed: int = 0,
    bias: Any = None,
    test: bool = False,
) -> History:
    """Simulate the paper's wildfire events.

    Demand is a whole number from 100 to 200. Each source's forecast is Normal, with a mean of ``bias``
    times the demand and a deviation of 2% of that mean.

    Parameters
    ----------
    events, sources, regions : int
        M, H and K.
    seed : int
        For the demand, and for the biases beyond the paper's two sources and three regions.
    bias : shape (H, K) or (M, H, K), optional
        Replaces the paper's biases, and sets H and K. With three axes it changes from event to event.
    test : bool
        Draw fresh events for the same sources, independent of those that ``seed`` gives otherwise.

    Returns
    -------
    A `History`.

    Examples
    --------
    >>> history = td.simulate_wildfire(events=20)
    >>> history.sources, history.regions, history.demand.shape
    (('drone', 'satellite'), ('north', 'central', 'south'), (20, 3))
    """
    whole_number("events", events, 1)
    bias = wildfire_bias(sources, regions, seed) if bias is None else as_array("bias", bias)
    if bias.ndim not in (2, 3) or bias.shape[:-2] not in ((), (events,)):
        raise InputError(
            f"bias must have shape (sources, regions) or ({events}, sources, regions), got {bias.shape}"
        )
    sources, regions = bias.shape[-2:]
    generator = np.random.default_rng([whole_number("seed", seed, 0), 2 if test else 1])
    demand = generator.integers(100, 201, (events, regions)).astype(float)
    source_names = ["drone", "satellite", *(f"source {number + 1}" for number in range(2, sources))][:sources]
    region_names = (
        ["north", "central", "south"] if regions == 3 else [f"region {k + 1}" for k in range(regions)]
    )
    means = demand[:, None] * bias
    return History(
        [Forecast.from_normal(m, RELATIVE_STD * np.abs(m), source_names, region_names) for m in means], demand
    )


def fixed_trust_losses(
    problem: AllocationProblem,
    history: History,
    trust: Any,
    *,
    fusion: str | Fusion = "normal",
    samples: int = 200,
) -> Array:
    """Return the loss at each event, shape (M,), with ``trust``, shape (H, K), held fixed.

    No source may be absent anywhere in the history. ``fusion`` and ``samples`` are as for `TrustLearner`.

    Examples
    --------
    >>> from trustdro.studies import fixed_trust_losses
    >>> history = td.History([td.Forecast.from_points([[80], [120]])] * 2, demand=[[110], [95]])
    >>> fixed_trust_losses(td.AllocationProblem(5, 1), history, trust=[[0.5], [0.5]]).round(2).tolist()
    [50.0, 5.0]
    """
    weights = torch.tensor(as_array("trust", trust))
    if not all(forecast.present.all() for forecast in history.forecasts):
        raise InputError("a source is absent at some event; use backtest, which allows for that")
    if (
        weights.shape != history.forecasts[0].present.shape
        or (weights < 0).any()
        or (weights.sum(0) - 1).abs().max() > 1e-6
    ):
        raise InputError("trust must have shape (sources, regions) and lie on the simplex in every region")
    layer, prepare = AllocationLayer(problem), chosen_fusion(fusion)
    allocations = torch.stack([layer(prepare(forecast, samples)(weights)) for forecast in history.forecasts])
    return problem.loss(allocations.numpy(), history.demand)


def out_of_sample(problem: AllocationProblem, history: History, trust: Any, **options: Any) -> dict[str, Any]:
    """Mean losses on fresh events: ``trust``, equal trust, and each source alone under DRO and under SP."""
    shape = history.forecasts[0].present.shape

    def mean_loss(model: AllocationProblem, fixed: Any) -> float:
        return float(fixed_trust_losses(model, history, np.broadcast_to(fixed, shape), **options).mean())

    def alone(model: AllocationProblem) -> dict[str, float]:
        return {
            name: mean_loss(model, row[:, None])
            for name, row in zip(history.sources, np.eye(shape[0]), strict=True)
        }

    return {
        "learned": mean_loss(problem, trust),
        "equal": mean_loss(problem, 1 / shape[0]),
        "sources": alone(problem),
        "sources_sp": alone(replace(problem, radius=0.0)),
    }
