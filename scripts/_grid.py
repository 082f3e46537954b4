"""Problems made of round numbers, and their gradients beside finite differences."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import trustdro as td

STEPS = 3e-5 * np.array([1, 2, -1, -2])
AGREE, STEADY, WRONG = 2e-5, 1e-4, 1e-3  # of 1 + the slope
SUPPORTS = [(0, np.inf), (0, np.inf), (0, 40), (0, 50), (10, 40), (-10, 60), (-np.inf, np.inf)]


def grid_instance(seed: int) -> tuple[td.AllocationProblem, dict[str, np.ndarray]]:
    """A problem and the inputs of a call, in which numbers often coincide or are zero."""
    generator = np.random.default_rng(seed)
    count, regions = generator.integers(1, 6), generator.integers(1, 4)

    def by_region(values: list[float]) -> np.ndarray:
        return generator.choice(values, regions if generator.random() < 0.8 else 1).astype(float)

    inputs = {
        "samples": generator.choice([0.0, 10, 20, 25, 30, 40], (count, regions)),
        "radius": np.array(generator.choice([0.0, 1, 2, 5, 10, 20])),
        "under_cost": by_region([0, 1, 1, 2, 2, 3, 5]),
        "over_cost": by_region([0, 1, 1, 1, 2, 2, 3]),
    }
    inputs["under_cost"] = inputs["under_cost"] + (inputs["under_cost"] == 0) * (
        inputs["over_cost"].min() == 0
    )
    low = by_region([0, 0, 10, 20])
    usage = by_region([1, 1, 2])
    optional = {
        "usage": usage,
        "weights": np.append(generator.choice([0.0, 1, 1, 2], count - 1), 1),
        "metric": by_region([0.5, 1, 2]),
        "smoothing": by_region([0, 5, 5, 10]),
        "low": low,
        "high": low.max() + by_region([0, 10, 20, np.inf]),
    }
    inputs |= {name: value for name, value in optional.items() if generator.random() < 0.3}
    if generator.random() < 0.7:
        floors = (inputs.get("low", 0) * inputs.get("usage", 1) + np.zeros(regions)).sum()
        inputs["budget"] = np.array(floors + 10.0 * generator.integers(0, 3 * regions + 1))
    support = SUPPORTS[generator.integers(len(SUPPORTS))]
    return td.AllocationProblem(1, 1, support=support, order=int(generator.integers(1, 3))), inputs


def outputs(layer: td.AllocationLayer, inputs: dict[str, Any], **options: Any) -> torch.Tensor:
    """The allocation, and then the cost."""
    named = {name: value for name, value in inputs.items() if name not in ("low", "high")}
    found = layer.solve(**named, bounds=(inputs.get("low"), inputs.get("high")), **options)
    return torch.cat([found.allocation, found.worst_case_cost[..., None]], -1)


def directions(name: str, value: np.ndarray) -> Iterator[np.ndarray]:
    """Each finite entry. Equal samples of a region share one gradient, so they move together."""
    if name == "samples":
        for column, own in zip(np.eye(value.shape[1]), value.T, strict=True):
            yield from (column * (value == sample) for sample in np.unique(own))
    else:
        units = np.eye(value.size)[np.isfinite(value).ravel()]
        yield from units.reshape(len(units), *value.shape)


def derivatives(
    layer: td.AllocationLayer, inputs: dict[str, Any], name: str, moves: np.ndarray
) -> np.ndarray:
    """Of each output along each move: where both sides agree, or one side is out of range. Otherwise NaN."""
    moved = inputs[name] + STEPS.reshape(-1, *[1] * moves.ndim) * moves
    values = outputs(layer, inputs | {name: moved}, on_failure="nan").numpy()
    quotients = (values - outputs(layer, inputs).numpy()) / STEPS[:, None, None]
    near, far = quotients[::2], quotients[1::2]
    right, left = np.where(np.abs(near - far) <= STEADY * (1 + np.abs(near)), 2 * near - far, np.inf)
    right, left = np.where(np.isnan(near[0]), left, right), np.where(np.isnan(near[1]), right, left)
    with np.errstate(invalid="ignore"):
        return np.where(
            np.isfinite(right + left) & (np.abs(right - left) <= AGREE * (1 + np.abs(right))), right, np.nan
        )


def check(seed: int, engine: str) -> dict[str, Any]:
    """How many derivatives exist, the wrong ones, and how far the values are from the exact engine's."""
    problem, inputs = grid_instance(seed)
    # With a constraint, even a slack one, the cvxpylayers engine has to settle its degeneracy by itself.
    slack = (lambda x: [x >= -10]) if engine != "exact" and seed % 2 else None
    exact, layer = (
        td.AllocationLayer(problem, "exact"),
        td.AllocationLayer(replace(problem, constraints=slack), engine),
    )
    leaves = {name: torch.tensor(value, requires_grad=True) for name, value in inputs.items()}
    try:
        found = outputs(layer, leaves)
        rows = [torch.autograd.grad(output, list(leaves.values()), retain_graph=True) for output in found]
    except td.InputError as error:
        widened = inputs | {
            "radius": inputs["radius"] or 1e-3
        }  # the radius has no gradient without an optimum
        refused = "stays clear" in str(error) or outputs(exact, widened, on_failure="nan").isnan().all()
        return {"compared": 0, "wrong": [] if refused else [str(error)], "apart": 0.0, "refused": True}
    compared, wrong = 0, []
    for name, *gradients in zip(inputs, *rows, strict=True):
        if not len(moves := np.array(list(directions(name, inputs[name])))):
            continue
        expected = derivatives(exact, inputs, name, moves)
        slopes = moves.reshape(len(moves), -1) @ np.stack(gradients).reshape(len(found), -1).T
        compared += np.isfinite(expected).sum()
        faults = ~np.isfinite(slopes) | (np.abs(slopes - expected) > WRONG * (1 + np.abs(expected)))
        wrong += [
            (name, *map(int, at), float(slopes[at]), float(expected[at]))
            for at in zip(*faults.nonzero(), strict=True)
        ]
    reference = outputs(exact, inputs)
    apart = ((found.detach() - reference).abs() / (1 + reference.abs())).max().item()
    return {"compared": int(compared), "wrong": wrong, "apart": apart, "refused": False}
