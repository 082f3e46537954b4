"""How a decision fared, in the forms that the rules and the corrections learn from."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from trustdro.online import Score, divide
from trustdro.trust.evidence import Evidence
from trustdro.trust.gradients import Parameters
from trustdro.trust.plan import Horizon, Plan
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RuleFeedback
from trustdro.trust.run import Run, parameter_name
from trustdro.validation import Array

MET = 1e-10  # an allocation this near demand has met it, and rounding must not pick a side of the kink


def score_of(
    run: Run, net: Array, horizon: Horizon, demand: Array, *, delay: int, resolution: float
) -> tuple[Score, Array]:
    """How the decision fared, and the outcome to differentiate its loss at."""
    known, problem, allocation = ~np.isnan(net), run.layer.problem, run.allocation
    if not problem.by_region:
        return Score(known * 1.0, delay, resolution=resolution, least_loss=known * 0.0), net
    size = np.where(known, np.abs(demand) + np.abs(horizon.consensus), 0.0) / 2
    net = np.where(np.abs(allocation - net) <= 2 * MET * size + resolution, allocation, net)
    gap, short, values = np.where(known, np.abs(net - allocation), 0.0), net > allocation, run.layer_values
    here, beyond = (np.where(side, values.under_cost, values.over_cost) for side in (short, ~short))
    score = Score(
        size=np.maximum(size, gap / 2) + known * resolution,  # so that loss / size is bounded
        delay=delay,
        loss=gap * here,
        rebound=divide(beyond, here),
        resolution=resolution,
        least_loss=known * resolution * (here + beyond),
    )
    return score, net


def rule_feedback(
    run: Run, plan: Plan, roster: Roster, score: Score, *, demand: Array, net: Array
) -> RuleFeedback:
    """On the roster's sources and regions."""
    forecast, wide, gradient = plan.forecast, partial(roster.spread, plan.forecast), run.gradient(net)
    if forecast.regions != roster.regions:
        arrays: dict[str, Any] = {k: wide(v) for k, v in vars(score).items() if isinstance(v, np.ndarray)}
        score = replace(score, **arrays)
    return RuleFeedback(
        proposal=plan.proposal,
        present=wide(forecast.present),
        gradient=wide(gradient["trust"] * ~np.isnan(demand)),
        score=score,
        uncorrected=wide(_uncorrected(plan, gradient)),
        errors=wide(np.fmax(np.abs(plan.horizons[-1].medians - demand), 0)),
        evidence=partial(_evidence, run, plan, roster, demand=demand, net=net),
    )


def _evidence(run: Run, plan: Plan, roster: Roster, *, demand: Array, net: Array) -> Evidence:
    forecast, wide = plan.forecast, partial(roster.spread, plan.forecast)
    present, trust = wide(forecast.present & ~np.isnan(demand)), plan.proposal.trust[roster.cells(forecast)]

    def with_stand_ins(values: Array) -> Array:
        values = wide(values) * present
        return np.where(present, values, divide(values.sum(0), present.sum(0)))

    def source_losses() -> Array:
        alone = np.eye(len(forecast.sources))[..., None]
        trusts = np.where(forecast.present[:, None], alone, trust)
        losses = np.array([run.losses(net, trust=own) for own in trusts])
        whole = np.broadcast_to(losses.sum(1, keepdims=True), trust.shape)
        return with_stand_ins(losses if run.layer.problem.by_region else whole)

    return Evidence(
        gradient=with_stand_ins(run.gradient(net)["trust"]),
        loss=run.losses(net).sum(),
        allocation=(wide(run.allocation) if run.layer.problem.by_region else run.allocation).copy(),
        demand=np.where(present.any(0), wide(demand), np.nan),
        present=present,
        _forecast=lambda: forecast.select(roster.sources, roster.regions).with_stand_ins(),
        _source_losses=source_losses,
    )


def _uncorrected(plan: Plan, gradient: Parameters) -> Array:
    """By region, to first order: what the loss would have changed by with the corrections at neutral."""
    change = np.zeros(len(plan.forecast.regions))
    for horizon in plan.horizons:
        for correction, setting in horizon.settings.items():
            for name, neutral in setting.neutral.items():
                change += gradient[parameter_name(horizon, correction, name)] * (
                    neutral - setting.parameters[name]
                )
    return change
