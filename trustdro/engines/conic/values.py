"""The values of the program's parameters, worked out in torch so that gradients reach a call's inputs."""

from typing import TypeAlias

import torch

from trustdro.engines.conic.model import Ambiguity, Form
from trustdro.engines.conic.recourse import ray_slopes, stage_theta
from trustdro.problem import Problem
from trustdro.problem.general import onto_support
from trustdro.problem.pieces import Pieces

Values: TypeAlias = dict[str, torch.Tensor]

NEGLIGIBLE, UNEVEN = 1e-10, 1e-6  # of the largest sample, both in amount and in cost


def program_values(problem: Problem, pieces: Pieces, form: Form, given: Values) -> Values:
    """For one instance. "masses" are those of each sample's cost in each block."""
    theta, stage = stage_theta(problem, pieces, given), problem.second_stage(form.dimensions)
    values = {"weights": theta.new_full((form.samples,), 1 / form.samples), "theta": theta} | given
    if problem.by_region:
        values = _of_regions(problem, form, values)
    elif stage:
        values |= _without_round_off(values, NEGLIGIBLE / 100)  # what each demand costs is not known
    elif pieces.support.varies:
        values["samples"] = _on_support(pieces, theta, values["samples"])
    if stage and form.ambiguity is Ambiguity.BALL:
        values["ray slopes"] = ray_slopes(stage, theta, values.get("metric"))
        values["L"] = values["ray slopes"].max()
    # Among fixed samples, every share below the least weight means the worst one. A tiny one loses digits.
    moving = form.ambiguity is Ambiguity.BALL and not stage
    least = 0.0 if moving else values["weights"][values["weights"] > 0].min().item() / 2
    values["cvar"] = theta.new_tensor(max(problem.cvar, least))
    masses = values.setdefault("masses", values["weights"][:, None])
    mean = (masses * (values["samples"] - values.get("lengths", 0.0) / 2)).sum(0)
    return values | {"tie_scale": problem.tie_weights(mean, values.get("usage")).sqrt()}


def _of_regions(problem: Problem, form: Form, values: Values) -> Values:
    own = problem.per_region(form.dimensions)._asdict()
    values = {name: torch.from_numpy(column) for name, column in own.items()} | values
    if "smoothing" in form.inputs:
        values |= _intervals(values)
    elif "smoothing" in values:  # only others in the batch have any
        values["samples"] = _kept(values["samples"], values["lower"], values["upper"])
    values |= _without_round_off(values, NEGLIGIBLE) if problem.joint else {}
    slopes = torch.stack([values["under_cost"], -values["over_cost"]], 1).reshape(-1, 1)
    capped = values["max_shipment"].isfinite()
    return values | {
        "a": slopes,
        "a xi": values["samples"].T.repeat_interleave(2, 0) * slopes,
        "capped": capped.double(),
        "cap": torch.where(capped, values["max_shipment"], 1.0),
    }


def _kept(samples: torch.Tensor, lower: torch.Tensor, upper: torch.Tensor) -> torch.Tensor:
    """Unlike ``clamp``, this leaves a sample on an end of the support all of its gradient."""
    return torch.where(samples < lower, lower, torch.where(samples > upper, upper, samples))


def _without_round_off(values: Values, least: float) -> Values:
    """For a program that adds up all regions. "uneven" says whether their sizes still differ vastly."""
    amounts = values["samples"].detach().abs()
    stakes = amounts * (values.get("under_cost", 1.0) + values.get("over_cost", 0.0))
    counted = values["weights"] > 0
    sizes = torch.maximum(amounts / amounts[counted].max(), stakes / stakes[counted].max())
    tiny, uneven = sizes < least, ((sizes >= least) & (sizes < UNEVEN * sizes.max())).any()
    return {"samples": values["samples"] - values["samples"].detach() * tiny, "uneven": uneven}


def _intervals(values: Values) -> Values:
    """Each smoothed sample's interval within the support, by its top and length, and a row for each end."""
    centres, width, lower, upper = (values[name] for name in ("samples", "smoothing", "lower", "upper"))
    bottom, top = centres - width, centres + width
    under_end, over_end = (top <= lower) & (bottom < lower), (bottom >= upper) & (top > upper)
    outside, whole = under_end | over_end, torch.where(width > 0, 2 * width, 1.0)
    kept_bottom = torch.where(over_end, upper, torch.where(bottom < lower, lower, bottom))
    kept_top = torch.where(under_end, lower, torch.where(top > upper, upper, top))
    below = torch.where(outside, under_end.double(), (kept_bottom - bottom) / whole)
    above = torch.where(outside, over_end.double(), (top - kept_top) / whole)
    bottom, top = kept_bottom, kept_top
    weights = values["weights"]
    masses = torch.vstack([weights[:, None] * (1 - below - above), weights @ below, weights @ above])
    ends = [torch.where(end.isfinite(), end, top[0].detach()) for end in (lower, upper)]
    lengths = torch.nn.functional.pad(top - bottom, (0, 0, 0, 2))
    idle = (lengths == 0) * float((masses * lengths).detach().max() or 1.0)
    return {
        "samples": torch.vstack([top, *ends]),
        "lengths": lengths,
        "masses": masses,
        "shares": torch.vstack([1 - below - above, below.sum(0), above.sum(0)]),
        "idle": idle.ravel(),
    }


def _on_support(pieces: Pieces, theta: torch.Tensor, samples: torch.Tensor) -> torch.Tensor:
    """The samples within a support that varies, with the gradient of those that move with its ends."""
    onto_support(pieces.at(theta.detach().numpy()), samples.detach().numpy())  # or it says why not
    dense = pieces.support.dense(theta)
    facets, limits = dense[:, :-1], -dense[:, -1]
    alone = facets * ((facets != 0).sum(1, keepdim=True) == 1)
    ends = limits[:, None] / torch.where(alone != 0, alone, 1.0)
    lower, upper = (
        torch.where(alone < 0, ends, -torch.inf).amax(0),
        torch.where(alone > 0, ends, torch.inf).amin(0),
    )
    return _kept(samples, lower, upper)
