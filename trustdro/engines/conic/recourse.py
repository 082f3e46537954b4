"""What a ball of order 1 adds to a second stage, and where that formula is exact."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.errors import InputError
from trustdro.problem import Problem
from trustdro.problem.inputs import COSTS
from trustdro.problem.pieces import Pieces
from trustdro.problem.second_stage import SecondStage
from trustdro.problem.transfers import transfer_theta
from trustdro.validation import Array

NEARLY = 1 - 1e-7


def check_order(problem: Problem, radius: float) -> None:
    if problem.order == 2 and radius and problem.second_stage(problem.dimensions or 1):
        raise InputError("a second stage has no exact program at order 2; use order 1 or radius 0")


def stage_theta(problem: Problem, pieces: Pieces, given: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """The user's parameters, or the costs of transfers."""
    if not problem.has_transfers:
        return pieces.theta(given)
    own = problem.per_region(pieces.dimensions)
    costs = (given.get(name, torch.from_numpy(getattr(own, name))) for name in COSTS)
    return transfer_theta(problem.transfer_cost, *costs)


def ray_slopes(stage: SecondStage, theta: torch.Tensor, metric: torch.Tensor | None) -> torch.Tensor:
    """Per unit of distance, far down and far up each dimension. The largest is the Lipschitz constant L."""
    slopes = stage.ray_slopes(theta, np.ones((2, stage.dimensions), bool))
    return slopes if metric is None else slopes / metric


@torch.no_grad()
def check_radius(
    stage: SecondStage,
    values: Mapping[str, torch.Tensor],
    duals: Array,
    *,
    box: tuple[Array, Array],
    cvar: float,
) -> None:
    """Refuse a radius at which ``radius * L / cvar`` is only an upper bound on what the ball adds.

    It is the supremum if the support has no end in a direction of the steepest slope, or if the samples on
    that slope can use up the radius before they reach the end.
    """
    slopes, metric = values["ray slopes"].numpy(), values.get("metric", torch.ones(stage.dimensions)).numpy()
    if slopes.max() > 0 and not np.isinf(box)[slopes >= NEARLY * slopes.max()].any():
        masses, gradients = _in_samples(stage, values["theta"], duals)
        on_slope = np.abs(gradients) >= NEARLY * masses * slopes.max() * metric
        slack = np.abs(np.where(gradients > 0, box[1], box[0]) - values["samples"].numpy()) * metric
        reach = cvar * (masses * np.where(on_slope & np.isfinite(slack), slack, 0.0)).sum()
        if NEARLY * values["radius"] > reach:
            raise InputError(
                f"a radius above {reach:.3g} has no exact solution here, as the second stage is steepest "
                "towards an end of the support; use no more, or a support without that end"
            )


def _in_samples(stage: SecondStage, theta: torch.Tensor, duals: Array) -> tuple[Array, Array]:
    """From the rows' duals: each sample's weight in the cost, shape (N, 1), and the cost's gradient in it.

    These duals, and so the decision, stay optimal while a sample moves along the steepest slope.
    """
    duals[:, stage.equalities + 1 :] *= -1  # CVXPY's sign for these is that of "at most"
    shape = stage.rows, stage.givens + stage.variables
    matrix = sp.csr_array((stage.coefficients(theta).numpy(), stage.terms[:2]), shape)
    return duals[:, :1], duals @ matrix[:, stage.decisions : stage.givens - 1]
