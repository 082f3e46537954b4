"""From the inputs that a call gives to those that an engine takes, and back for their gradients."""

from collections.abc import Collection

import numpy as np
import torch

from trustdro.engines.base import Inputs, Solved, Upstream
from trustdro.errors import InputError
from trustdro.problem import Problem
from trustdro.problem.inputs import AXES, BY_REGION, parameter_input
from trustdro.solver.scope import check_value
from trustdro.validation import Array

LARGE = 100_000  # entries


def validated(problem: Problem, inputs: Inputs) -> Inputs:
    """Refuse values that no problem can have, and return what an engine takes."""
    lowest = {name: _least(name, values) for name, values in inputs.items()}
    batch, _, regions = inputs["samples"].shape
    changed = {name: np.broadcast_to(inputs[name], (batch, regions)) for name in inputs.keys() & BY_REGION}
    if lowest.get("metric") == 0 and batch:
        matrix = "" if problem.by_region else "; a matrix is given as Block(..., metric=...)"
        raise InputError(f"metric must be positive, got 0{matrix}")
    for parameter in problem.parameters(regions):
        check_value(parameter, inputs[parameter_input(parameter)])
    if problem.by_region and (changed or problem.bounded):
        changed |= _fitting_regions(problem, inputs | changed)
    if "weights" in inputs:
        if not (total := inputs["weights"].sum(-1, keepdims=True)).all():
            raise InputError("weights are all 0")
        if np.isinf(total).any():
            raise InputError("the sum of the weights overflows")
        changed["weights"] = inputs["weights"] / total
    found = inputs | changed
    found.pop("rounding", None)
    if "smoothing" in found and not found["smoothing"].any():
        del found["smoothing"]
    if "smoothing" not in found and (problem.by_region or not problem.pieces(regions).support.varies):
        found["samples"] = problem.project(inputs["samples"], lowest["samples"])
    return found


def _fitting_regions(problem: Problem, inputs: Inputs) -> Inputs:
    """Check the values by region together. Returns any budget, made up to what the lower bounds take."""
    own = problem.per_region(inputs["samples"].shape[-1])
    own = own._replace(**{name: inputs[name] for name in own._fields if name in inputs})
    if (own.usage == 0).any():
        raise InputError("usage must be positive, got 0")
    if (own.under_cost + own.over_cost == 0).any():
        raise InputError("under_cost and over_cost are both 0, so every allocation is as good as any other")
    if (own.min_shipment > own.max_shipment).any():
        raise InputError("a lower bound lies above its upper bound")
    if "budget" not in inputs:
        return {}
    floors = np.vecdot(own.min_shipment, own.usage)
    return {"budget": _covering_floors(inputs["budget"], floors, inputs.get("rounding", 1e-9))}


def _covering_floors(budget: Array, floors: Array, rounding: Array | float) -> Array:
    """The budget, made up to what the lower bounds take if it lacks only rounding."""
    if (short := floors > budget * (1 + rounding)).any():
        taken, given = (np.broadcast_to(part, short.shape)[short][0] for part in (floors, budget))
        raise InputError(
            f"the least shipments take {taken:.10g}, which is more than the budget of {given:.10g}"
        )
    return np.maximum(budget, floors)


def _least(name: str, values: Array) -> float:
    if name == "max_shipment":
        values = np.minimum(values, np.finfo(float).max)  # an infinite one is none
    if values.size == 1:
        least = greatest = values.item()
    elif values.size > LARGE and values.flags.carray:  # torch finds both ends in one pass
        least, greatest = map(float, torch.aminmax(torch.from_numpy(values)))
    else:
        least, greatest = (values.min(), values.max()) if values.size else (0.0, 0.0)
    if not -np.inf < least <= greatest < np.inf:
        raise InputError(f"{name} contains {'NaN' if np.isnan(least) else 'an infinite value'}")
    if least < 0 and name in AXES:
        raise InputError(f"{name} must not be negative, got {least:g}")
    return least


class Validated:
    """What was ``given``, the engine's ``inputs`` that `validated` makes of it, and the way back."""

    def __init__(self, problem: Problem, given: Inputs) -> None:
        self.given, self.inputs = given, validated(problem, given)
        self._shared_with_moved = False

    def gradients(self, solved: Solved, upstream: Upstream, names: Collection[str]) -> Inputs:
        given, inputs = self.given, self.inputs
        found = solved.vjp(upstream[0], upstream[1], [name for name in names if name in inputs])
        if "weights" in names:  # through w / sum(w)
            along = np.vecdot(found["weights"], inputs["weights"])[:, None]
            found["weights"] = (found["weights"] - along) / given["weights"].sum(-1, keepdims=True)
        if "samples" in names and inputs["samples"] is not given["samples"]:
            moved = inputs["samples"] != given["samples"]  # onto the support
            self._shared_with_moved = bool(found["samples"][moved].any())
            found["samples"][moved] = 0.0
        for name in names:
            if name not in inputs:
                found[name] = np.zeros(given[name].shape)
            elif given[name].shape != inputs[name].shape:  # one number for all regions
                found[name] = found[name].sum(-1, keepdims=True)
        return found

    def degenerate(self, solved: Solved, gradients: Inputs) -> Inputs:
        """The engine's entries, and those at an end of the support or at a radius or smoothing of zero."""
        degenerate = solved.degenerate([name for name in gradients if name in self.inputs])
        for name in gradients.keys() & {"radius", "smoothing"}:
            degenerate[name] = degenerate.get(name, False) | (self.given[name] == 0)
        if "samples" in gradients and self._shared_with_moved:
            degenerate["samples"] = degenerate["samples"] | (self._crowded() & (gradients["samples"] != 0))
        for name in degenerate.keys() & BY_REGION:
            if self.given[name].shape[-1] == 1:
                degenerate[name] = np.logical_or.reduce(degenerate[name], -1, keepdims=True)
        return {name: mask for name, mask in degenerate.items() if mask.any()}

    def _crowded(self) -> Array:
        """The samples that were given on an end of the support, onto which others were moved."""
        given, kept = self.given["samples"], self.inputs["samples"]
        least, greatest = kept.min(1, keepdims=True), kept.max(1, keepdims=True)
        below, above = (given < least).any(1, keepdims=True), (given > greatest).any(1, keepdims=True)
        return (below & (given == least)) | (above & (given == greatest))
