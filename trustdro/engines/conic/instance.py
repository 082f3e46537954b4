"""One solve through cvxpylayers, with its gradients and the doubts about them."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import torch

from trustdro.engines.base import Inputs
from trustdro.engines.conic.backend import DualRequest, cvxpy_layer
from trustdro.engines.conic.program import Form, formulate
from trustdro.engines.conic.stages import Stages
from trustdro.engines.conic.two_stage import ball_cost, check_costs
from trustdro.engines.conic.values import Values, for_the_solver, program_values
from trustdro.engines.sizes import typical_size
from trustdro.engines.slopes import summed_over_equals
from trustdro.errors import SolveError
from trustdro.problem import Problem
from trustdro.problem.inputs import BOUNDS, COSTS
from trustdro.validation import Array

FAINT = 1e-3  # of the largest weight: the solver does not press the cost of so light a sample down


class Compiled:
    def __init__(self, problem: Problem, count: int, dimensions: int, form: Form) -> None:
        self.pieces, self.form = problem.pieces(dimensions), form
        self.program = program = formulate(problem, self.pieces, count, form)
        self.layer = cvxpy_layer(
            program.problem, list(program.settings.values()), list(program.outputs.values())
        )

    def __call__(self, values: Values, report: DualRequest) -> Values:
        for name, table in self.program.tables.items():
            parts = values[name].split(table.rows)
            values = values | {f"{name} {index}": part for index, part in enumerate(parts)}
        outputs = self.layer(
            *(values[name] for name in self.program.settings), solver_args={"report": report}
        )
        return dict(zip(self.program.outputs, outputs, strict=True))


class Instance:
    """It keeps the graph that cvxpylayers builds from its inputs to its allocation and cost."""

    def __init__(
        self, problem: Problem, compiled: Compiled, inputs: Inputs, differentiated: Collection[str]
    ) -> None:
        self._inputs, self._pieces, self._by_region = inputs, compiled.pieces, problem.by_region
        with torch.inference_mode(False), torch.enable_grad():
            self._leaves = {
                name: torch.tensor(value, requires_grad=name in differentiated)
                for name, value in inputs.items()
            }
            self.values = values = program_values(problem, compiled.pieces, compiled.form, self._leaves)
            if compiled.pieces.parameters:
                compiled.pieces.check_recourse(compiled.pieces.theta(values))
            weights = torch.cat([values["weights"], values["masses"][values["masses"] > 0]])
            faint = bool(weights.min() < FAINT * weights.max())
            self._report = DualRequest(tighten=faint, uneven=bool(values.get("uneven")))
            found = compiled(for_the_solver(values), self._report)
            bounds = [values.get(name) for name in BOUNDS]
            self.allocation = problem.tidy(found["x"], values.get("budget"), values.get("usage"), bounds)
            self.cost = (values["masses"] * found["s"]).sum() + found["lambda"] * values["radius"]
            if stage := problem.second_stage(compiled.pieces.dimensions):
                check_costs(stage, values | self._leaves, self.allocation, found["s"])
                if inputs["radius"]:
                    ball = ball_cost(stage, values, found, box=compiled.pieces.box, cvar=problem.cvar)
                    self.cost = self.cost + ball
        duals = (dual.detach().numpy().ravel() for name, dual in found.items() if name.startswith("dual"))
        self.duals, self.lambda_ = np.concatenate([np.zeros(0), *duals]), found["lambda"].item()
        self._size, self._stuck = found["s"].detach().abs().sum(1).mean().item(), False

    @cached_property
    def stake(self) -> float:
        """A typical cost: that of a sample, and what the steepest piece gains over the radius."""
        values, pieces = self.values, self._pieces
        if self._by_region:
            slopes = values["slopes"].detach().numpy()
        else:
            slopes = pieces.slope.at(pieces.theta(values).detach().numpy())(self.allocation.detach().numpy())
        inverse = values["inverse metric"].abs().max().item() if "inverse metric" in values else 1.0
        return self._size + float(np.abs(slopes).max() * inverse * self._inputs["radius"])

    def price(self) -> float:
        return self._report.least_dual() if "budget" in self._inputs else 0.0

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """A budget on a kink has no one derivative, so the cost's is the price of more budget."""
        try:
            gradients, self._stuck = self._gradients(self.allocation, of_allocation, names), False
            for name, values in self._gradients(self.cost, of_cost, names).items():
                gradients[name] += -of_cost * self.price() if name == "budget" and of_cost else values
        except SolveError:
            gradients, self._stuck = {name: np.full(self._inputs[name].shape, np.nan) for name in names}, True
        return gradients

    def degenerate(self, names: Collection[str]) -> Inputs:
        """The entries that would change which constraints bind, and the costs and weights that are zero."""
        stages, inputs = self._report.stages, self._inputs
        if self._stuck or stages.borderline:
            return {name: np.ones(inputs[name].shape, bool) for name in names}
        doubts = {name: (inputs[name] == 0) & (name in (*COSTS, "weights")) for name in names}
        with_ties = stages.tied or not {"samples", "budget"}.issuperset(names)
        if not (with_ties or stages.leans_on_dependence):
            return doubts
        self._report.carries = lambda stages, _: stages.upsets(with_ties=with_ties)
        try:
            upsets = self._gradients(self.allocation, np.ones(self.allocation.shape), names)
        finally:
            self._report.carries = Stages.vjp
        if "samples" in names:
            upsets["samples"] = summed_over_equals(inputs["samples"], upsets["samples"])
        if "weights" in names:  # a caller's are divided by their sum
            upsets["weights"] -= upsets["weights"] @ inputs["weights"]
        batch = {name: values[None] for name, values in inputs.items()}
        return {
            name: doubts[name] | (np.abs(upsets[name]) * typical_size(name, batch)[0] > 1e-7)
            for name in names
        }

    def _gradients(self, output: torch.Tensor, upstream: Array | None, names: Collection[str]) -> Inputs:
        leaves = [self._leaves[name] for name in names]
        if upstream is None or not upstream.any() or not (leaves and output.requires_grad):
            return {name: np.zeros(leaf.shape) for name, leaf in zip(names, leaves, strict=True)}
        found = torch.autograd.grad(
            output, leaves, torch.tensor(upstream), retain_graph=True, materialize_grads=True
        )
        return {name: gradient.numpy().copy() for name, gradient in zip(names, found, strict=True)}
