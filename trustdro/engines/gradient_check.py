"""Compares autograd with finite differences, and tells a kink from an error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.validation import finite_tensor, whole_number


@dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. It is true when the status is "ok".

    Attributes
    ----------
    status : {"ok", "kink", "error"}
        "ok": autograd matches finite differences in every direction tried. "kink": it matches wherever
        the function is smooth, but in some direction the slopes on the two sides differ, so there is no
        derivative to compare with. "error": the two sides agree with each other and not with autograd.
    error : float
        The largest relative difference over the directions without a kink.
    kinks, directions : int
        How many directions met a kink, and how many were tried.

    Examples
    --------
    >>> check = td.check_gradient(torch.relu, [0.0])
    >>> bool(check), check.status, check.kinks, check.directions, check.error
    (False, 'kink', 4, 4, 0.0)
    """

    status: str
    error: float
    kinks: int
    directions: int

    def __bool__(self) -> bool:
        return self.status == "ok"


def check_gradient(
    function: Callable[..., torch.Tensor],
    *inputs: Any,
    directions: int = 4,
    step: float = 1e-5,
    tolerance: float = 1e-3,
    seed: int = 0,
) -> GradientCheck:
    """Check the gradient of a layer, or of any function of tensors, along random directions.

    Parameters
    ----------
    function : callable
        Takes the inputs as float64 tensors and returns one tensor.
    *inputs : tensors or array-likes
        The point. Each input is moved on its own.
    directions : int
        Directions per input.
    step : float
        The first step, relative to each entry. A tenth and a hundredth of it are tried before a kink or
        an error is reported, so a kink that is merely near does not count.
    tolerance : float
        The largest relative difference that passes.
    seed : int
        For the directions.

    Returns
    -------
    A `GradientCheck`, which is true if the two agree.

    Examples
    --------
    >>> layer = td.AllocationLayer(td.AllocationProblem([5, 8], 1, budget=155))
    >>> td.check_gradient(layer, [[80, 40], [90, 50], [100, 60], [110, 70]]).status
    'ok'
    """
    whole_number("directions", directions, 1)
    if not inputs or not step > 0 or not tolerance > 0:
        raise InputError("check_gradient needs at least one input, and a positive step and tolerance")
    generator = np.random.default_rng(seed)
    point = [finite_tensor("an input", value).detach().double().clone().requires_grad_() for value in inputs]
    with torch.enable_grad():
        output = function(*point)
    weights = output.new_tensor(
        generator.uniform(0.5, 1.5, output.shape) * generator.choice([-1, 1], output.shape)
    )
    gradients = (
        torch.autograd.grad(output, point, weights, materialize_grads=True)
        if output.requires_grad
        else [torch.zeros_like(value) for value in point]
    )
    centre = float((weights * output.detach()).sum())
    # Slopes this far below the output's size are lost in the solver's last digits.
    largest_in, largest_out = (float(value.detach().abs().max()) for value in (point[0], output))
    floor = 1e-3 * (largest_out if largest_out > 1e-12 * largest_in else largest_in or 1.0)

    def compare(index: int, direction: torch.Tensor, length: float) -> tuple[float, bool]:
        """The relative difference from autograd, and whether the two sides disagree."""
        sides = []
        for signed in (length, -length):
            moved = [value.detach() for value in point]
            moved[index] = moved[index] + signed * direction
            with torch.no_grad():
                sides.append((float((weights * function(*moved)).sum()) - centre) / signed)
        slope = float((gradients[index] * direction).sum())
        size = max(abs(sides[0]), abs(sides[1]), floor)
        difference = abs(sum(sides) / 2 - slope) / size
        return (difference if np.isfinite(difference) else np.inf), abs(
            sides[0] - sides[1]
        ) > tolerance * size

    errors, kinks = [0.0], 0
    for index, value in enumerate(point):
        sizes = value.detach().abs()
        sizes = torch.where(sizes > 0, sizes, float(sizes.mean()) or 1.0)
        for _ in range(directions):
            direction = sizes * sizes.new_tensor(generator.standard_normal(sizes.shape))
            smooth = []
            for length in (step, step / 10, step / 100):
                difference, kinked = compare(index, direction, length)
                if not kinked:
                    smooth.append(difference)
                    if difference <= tolerance:
                        break
            errors.append(min(smooth, default=0.0))
            kinks += not smooth
    status = "error" if max(errors) > tolerance else "kink" if kinks else "ok"
    return GradientCheck(status, max(errors), kinks, directions * len(point))
