"""One solve through cvxpylayers, with its gradients and the entries in which it is degenerate."""

from collections.abc import Collection
from dataclasses import replace

import cvxpy as cp
import numpy as np
import torch

from trustdro.engines.base import Inputs
from trustdro.engines.conic.model import ConicModel, Form
from trustdro.engines.conic.recourse import check_radius, ray_slopes
from trustdro.engines.conic.values import Values, program_values
from trustdro.engines.conic.variants import formulate
from trustdro.engines.sizes import typical_size
from trustdro.engines.slopes import summed_over_equals
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.problem.inputs import BOUNDS, COSTS
from trustdro.solver.backend import CompiledProblem, Solve, check_internals
from trustdro.solver.verified import Infeasible
from trustdro.validation import Array

FAINT = 1e-3  # of the largest weight: the solver does not press the cost of so light a sample down
NO_WEIGHT = 1e-12  # it cannot tell a lighter one from zero


class Compiled:
    """The program with the tie rule, by which the solver keeps ``tie = tie_scale * x`` shortest."""

    def __init__(self, problem: Problem, form: Form) -> None:
        check_internals()
        rows = form.samples + 2 * ("smoothing" in form.inputs)  # with one for each end of the support
        m = ConicModel(
            problem, form, cp.Parameter((rows, form.dimensions), name="xi"), cp.Parameter(name="epsilon")
        )
        statement, tie = formulate(m), cp.Variable(m.x.size, name="tie")
        rule = tie == cp.multiply(m.parameter("tie_scale", m.x.size), m.x)
        program = replace(statement, others=[*statement.others, rule]).problem()
        self.form, self.pieces, self._costs = form, m.pieces, statement.costs.shape
        self._has_optimum = problem.divisible  # the engine has refused one that has none
        self.own = _duals("own", m.own)
        self.stage_rows = _duals("stage", statement.epigraph if m.stage else [])
        outputs = (
            {"tie": tie, "x": m.x, "lambda": m.lambda_, "costs": statement.costs} | self.own | self.stage_rows
        )
        outputs |= {"price": m.feasible_set["budget"].dual_variables[0]} if m.given("budget") else {}
        used, named = (
            {p.id for p in program.parameters()},
            m.parameters | {"samples": m.xi, "radius": m.epsilon},
        )
        self._parameters = {name: parameter for name, parameter in named.items() if parameter.id in used}
        self.solver = CompiledProblem(program, list(self._parameters.values()), outputs, shortest=["tie"])

    def __call__(self, values: Values) -> tuple[Values, Solve]:
        masses = values["masses"]
        weights = torch.cat([values["weights"], masses[masses > 0]])
        lowered = ["costs"] if weights.min() < FAINT * weights.max() else []
        values = values | {"masses": (masses * (masses > NO_WEIGHT)).expand(self._costs).ravel()}
        tensors = [values[name] for name in self._parameters]
        hints = {"uneven": bool(values.get("uneven")), "has_optimum": self._has_optimum}
        try:
            return self.solver(tensors, held=["tie", "x", "lambda"], lowered=lowered, **hints)
        except Infeasible as error:
            stage = ", with those of the second stage at every sample" if self.stage_rows else ""
            raise Infeasible(f"{error}{stage}") from None


def _duals(prefix: str, constraints: list[cp.Constraint]) -> dict[str, cp.Variable]:
    """By name, of those that have one dual."""
    duals = [constraint.dual_variables for constraint in constraints if constraint.size]
    return {f"{prefix} {index}": dual[0] for index, dual in enumerate(duals) if len(dual) == 1}


class Instance:
    """It keeps the graph that cvxpylayers builds from its inputs to its allocation and cost."""

    def __init__(
        self, problem: Problem, compiled: Compiled, inputs: Inputs, differentiated: Collection[str]
    ) -> None:
        self._problem, self._compiled, self._inputs, pieces = problem, compiled, inputs, compiled.pieces
        with torch.inference_mode(False), torch.enable_grad():
            self._leaves = {
                name: torch.tensor(value, requires_grad=name in differentiated)
                for name, value in inputs.items()
            }
            self.values = values = program_values(problem, pieces, compiled.form, self._leaves)
            if pieces.parameters:
                pieces.check_recourse(values["theta"])
            if pieces.metric and inputs["radius"]:
                pieces.inverse_metric(values["theta"], None)  # or it says why there is none
            found, self._solve = compiled(values)
            bounds = [values.get(name) for name in BOUNDS]
            self.allocation = problem.tidy(found["x"], values.get("budget"), values.get("usage"), bounds)
            self.cost = (values["masses"] * found["costs"]).sum() + found["lambda"] * values["radius"]
        arrays = {name: output.detach().numpy() for name, output in found.items()}
        if (stage := problem.second_stage(pieces.dimensions)) and inputs["radius"]:
            rows = np.vstack([arrays[name] for name in compiled.stage_rows]).T
            check_radius(stage, values, rows, box=pieces.box, cvar=problem.cvar)
        self.duals = np.concatenate([np.zeros(0), *(arrays[name].ravel() for name in compiled.own)])
        self._lambda, self._singular = arrays["lambda"].item(), False
        self.size = np.abs(arrays["costs"]).sum(1).mean()  # of a sample's cost

    def lambda_(self) -> float:
        """At radius 0 the program has none. The Lipschitz constant is optimal, or at order 2 infinity."""
        radius = float(self._inputs["radius"])
        if self._problem.order == 2:
            return self._lambda / radius if radius else np.inf
        try:
            return self._lambda if radius else self.lipschitz() / self._problem.cvar
        except InputError:  # a singular metric, or a second stage that is infeasible far out
            return np.inf

    @torch.no_grad()
    def lipschitz(self) -> float:
        """The loss's steepest slope at this decision, per unit of distance."""
        values, pieces = self.values, self._compiled.pieces
        if stage := self._problem.second_stage(pieces.dimensions):
            return ray_slopes(stage, values["theta"], values.get("metric")).max().item()
        slopes = (
            values["a"][:, 0].numpy()
            if self._problem.by_region
            else pieces.slope.at(values["theta"].numpy())(self.allocation.numpy())
        )
        source, target = pieces.mixed_terms
        slopes = np.bincount(
            target, slopes[source] * pieces.inverse_metric(values["theta"], values.get("metric")).numpy()
        )
        return float(pieces.norms_of(cp.Constant(slopes[None]), dual=True).value.max())

    def price(self) -> float:
        return (
            self._solve.solution.least_dual(self._compiled.solver.row("price"))
            if "budget" in self._inputs
            else 0.0
        )

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """A budget on a kink has no one derivative, so the cost's is the price of more budget."""
        try:
            gradients, self._singular = self._gradients(self.allocation, of_allocation, names), False
            for name, values in self._gradients(self.cost, of_cost, names).items():
                gradients[name] += -of_cost * self.price() if name == "budget" and of_cost else values
        except SolveError:
            gradients, self._singular = (
                {name: np.full(self._inputs[name].shape, np.nan) for name in names},
                True,
            )
        return gradients

    def degenerate(self, names: Collection[str]) -> Inputs:
        """The entries that would change the active set, and the costs and weights that are zero."""
        solution, inputs = self._solve.solution.scaled, self._inputs
        if self._singular or solution.weakly_active:
            return {name: np.ones(inputs[name].shape, bool) for name in names}
        marked = {name: (inputs[name] == 0) & (name in (*COSTS, "weights")) for name in names}
        with_ties = solution.tied or not {"samples", "budget"}.issuperset(names)
        if not (with_ties or solution.uses_dependence):
            return marked
        self._solve.substitute = solution.invariants(with_ties=with_ties)
        try:
            changes = self._gradients(self.allocation, np.ones(self.allocation.shape), names)
        finally:
            self._solve.substitute = None
        if "samples" in names:
            changes["samples"] = summed_over_equals(inputs["samples"], changes["samples"])
        if "weights" in names:  # a caller's are divided by their sum
            changes["weights"] -= changes["weights"] @ inputs["weights"]
        batch = {name: values[None] for name, values in inputs.items()}
        return {
            name: marked[name] | (np.abs(changes[name]) * typical_size(name, batch)[0] > 1e-7)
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
