"""One pass through the stages: fusion, corrections, net of stock, engine.

The estimators differentiate this.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from trustdro.corrections import Correction
from trustdro.data import Forecast
from trustdro.engines import DROLayer
from trustdro.fusion.pairing import paired, schaake_shuffle
from trustdro.problem import Problem
from trustdro.problem.base import RegionValues
from trustdro.problem.inputs import parameter_input
from trustdro.stock.net import net_of_stock, net_problem
from trustdro.stock.position import Position
from trustdro.trust import simplex
from trustdro.trust.conformance import applied
from trustdro.trust.gradients import Gradient, JointEstimator, Parameters
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import Horizon, Plan
from trustdro.validation import Array

Tensors = dict[str, torch.Tensor]


def parameter_name(horizon: Horizon, correction: str, parameter: str) -> str:
    return f"{horizon.key}/{correction}/{parameter}"


class Run:
    """Makes the decision of a plan with ``trust``, shape (H, K), and keeps the way to its gradient.

    Attributes
    ----------
    allocation : array, shape (K,)
    layer : DROLayer
        That which learning judges. With stock, its problem is the one on net demand.
    adviser : DROLayer or None
        That of the stated problem, if learning judges another.
    given : dict
        The samples that each correction got, by event and correction.
    demand, net : arrays, shape (N, K)
        The corrected samples of the event in ascending order, and those that the engine got.
    demands : list of arrays
        ``demand`` for each of the plan's horizons.
    """

    def __init__(
        self,
        plan: Plan,
        trust: Array,
        *,
        pipeline: Pipeline,
        corrections: Sequence[Correction],
        estimator: JointEstimator,
    ) -> None:
        self._horizons, self._position, self._budget = plan.horizons, plan.position, plan.budget
        self._corrections, self._present = corrections, plan.forecast.present
        self._uncorrected = plan.uncorrected
        self._blends = [pipeline.blend(horizon.forecast) for horizon in plan.horizons]
        regions, self._pairing = plan.forecast.regions, plan.pairing
        if plan.pairing is None and pipeline.problem.joint:  # it was planned for another problem
            no_errors = np.zeros((0, len(regions)))
            self._pairing = schaake_shuffle(no_errors, count=pipeline.samples, seed=pipeline.seed)
        self.layer = pipeline.judged.layer(regions)
        self.adviser = None if pipeline.judged is pipeline else pipeline.layer(regions)
        self._stated = self.layer.problem
        self._held = self._stated.bound_to(plan.parameter_values, len(regions))
        self._inputs = {parameter_input(name): torch.tensor(value) for name, value in self._held.items()}
        self.given: dict[tuple[str, str], Array] = {}
        self._first = True  # the estimator may decide again at points nearby, which are not kept
        self._last: tuple[bytes, Parameters] = b"", {}
        parameters = {"trust": trust} | {
            parameter_name(horizon, correction, name): value
            for horizon in plan.horizons
            for correction, setting in horizon.settings.items()
            for name, value in setting.parameters.items()
        }
        self._parameters, self._pipeline = parameters, pipeline
        self.allocation, self._gradient = self._solved(estimator)

    @cached_property
    def values(self) -> RegionValues:
        """Those of the problem as it was stated, on demand."""
        return self._pipeline.judged.values(self._horizons[-1].forecast.regions)

    @cached_property
    def layer_values(self) -> RegionValues:
        """Those of the `layer`."""
        problem = self.layer.problem
        return self.values if problem is self._stated else problem.per_region(len(self.allocation))

    def gradient(self, outcome: Array) -> Parameters:
        """Of the loss at an ``outcome`` with NaN where it is not known."""
        if self._last[0] != outcome.tobytes():
            self._last = outcome.tobytes(), self._gradient(outcome)
        return self._last[1]

    def losses(self, outcome: Array, *, trust: Array | None = None) -> Array:
        """By block, at an ``outcome`` with NaN where it is not known. Another ``trust`` decides again."""
        decision = torch.tensor(self.allocation)
        if trust is not None:
            decision = self._decide(_tensors(self._parameters | {"trust": trust}))
        return _block_losses(self.layer.problem, self._inputs, decision.detach(), outcome).numpy()

    def _solved(self, estimator: JointEstimator) -> tuple[Array, Callable[[Array], Parameters]]:
        allocation, gradient = estimator.jointly(self._decide, self._parameters, self._present)
        return allocation.numpy(), partial(_at_outcome, gradient, self.layer.problem, self._inputs)

    def samples_of(self, forecast: Forecast) -> Array:
        """Another event's forecast, fused and corrected as the decided one was."""
        parameters = _tensors(self._parameters)
        horizon = replace(self._horizons[-1], forecast=forecast)
        fused = self._pipeline.blend(forecast)(self._shared(parameters["trust"], horizon))
        return self._stated.project(self._corrected(horizon, fused, parameters).numpy())

    def _decide(self, parameters: Tensors) -> torch.Tensor:
        demands = {
            horizon.key: self._corrected(
                horizon, blend(self._shared(parameters["trust"], horizon)), parameters
            )
            for horizon, blend in zip(self._horizons, self._blends, strict=True)
        }
        if self._pairing is not None:
            demands = {key: paired(part, self._pairing) for key, part in demands.items()}
        samples = demands[self._horizons[-1].key]
        if self._first:
            kept = list(map(self._within_support, demands.values()))
            self.demands = kept if self._pairing is None else [np.sort(part, 0) for part in kept]
            self.demand = self.demands[-1]
        if self._position is not None:
            samples = self._net(demands, self._position)
        if self._first:
            self.net, self._first = self._within_support(samples), False
        budget = None if self._budget == self.layer.problem.budget else self._budget
        return self.layer(samples, budget=budget, parameters=self._held)

    def _within_support(self, samples: torch.Tensor) -> Array:
        return self.layer.problem.project(samples.detach().numpy(), inputs=self._inputs)

    def _shared(self, trust: torch.Tensor, horizon: Horizon) -> torch.Tensor:
        """Trust among the sources that forecast this event too."""
        present = horizon.forecast.present
        return trust if np.array_equal(present, self._present) else simplex.among(trust, present)

    def _corrected(self, horizon: Horizon, samples: torch.Tensor, parameters: Tensors) -> torch.Tensor:
        fused = samples
        for correction in self._corrections:
            if (setting := horizon.settings.get(correction.name)) is not None:
                if self._first:
                    self.given[horizon.key, correction.name] = samples.detach().numpy()
                own = {
                    name: parameters[parameter_name(horizon, correction.name, name)]
                    for name in setting.parameters
                }
                samples = applied(correction, samples, own, setting.notes)
        if self._uncorrected is None:
            return samples
        return torch.where(torch.from_numpy(self._uncorrected), fused, samples)

    def _net(self, demands: Tensors, position: Position) -> torch.Tensor:
        """Demand at the arrival less the stock by then, on paths that pair the events' samples."""
        stock, net = net_of_stock([*demands.values()], position, self.values)
        if self._first:
            problem = net_problem(self.layer.problem, stock.detach().numpy(), net.detach().numpy())
            self.layer = DROLayer(problem, self.layer.engine)
        return net


def _tensors(parameters: Parameters) -> Tensors:
    return {name: torch.tensor(value) for name, value in parameters.items()}


def _at_outcome(gradient: Gradient, problem: Problem, inputs: Tensors, outcome: Array) -> Parameters:
    return gradient(lambda allocation: _block_losses(problem, inputs, allocation, outcome).sum())


def _block_losses(problem: Problem, inputs: Tensors, decision: torch.Tensor, outcome: Array) -> torch.Tensor:
    """Zero where the outcome is NaN."""
    known = ~np.isnan(outcome)
    return problem.block_loss(decision, torch.tensor(outcome), None if known.all() else known, inputs)
