"""Convex problems whose solution is known in closed form, each with a way to draw its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

SIZE, ROWS = 8, 20


class Known(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    x: cp.Variable
    solution: Callable[..., torch.Tensor]

    def draw(self, seed: int, scale: float = 1.0) -> list[torch.Tensor]:
        generator = np.random.default_rng(seed)
        values = [
            generator.uniform(0.5, 2) if p.is_nonneg() else scale * generator.normal(size=p.shape)
            for p in self.parameters
        ]
        return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


def softmax() -> Known:
    x, scores = cp.Variable(SIZE), cp.Parameter(SIZE)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [x.sum() == 1])
    return Known(problem, [scores], x, lambda scores: scores.softmax(0))


def sparsemax() -> Known:
    def solution(scores: torch.Tensor) -> torch.Tensor:
        levels = (scores.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, SIZE + 1)
        return (scores - levels.max()).relu()

    x, scores = cp.Variable(SIZE), cp.Parameter(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [x >= 0, x.sum() == 1])
    return Known(problem, [scores], x, solution)


def ridge() -> Known:
    def solution(features: torch.Tensor, targets: torch.Tensor, penalty: torch.Tensor) -> torch.Tensor:
        normal = features.T @ features + penalty * torch.eye(SIZE, dtype=torch.float64)
        return torch.linalg.solve(normal, features.T @ targets)

    x = cp.Variable(SIZE)
    features, targets, penalty = cp.Parameter((ROWS, SIZE)), cp.Parameter(ROWS), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - targets) + penalty * cp.sum_squares(x)))
    return Known(problem, [features, targets, penalty], x, solution)


def ball() -> Known:
    x, cost, radius = cp.Variable(SIZE), cp.Parameter(SIZE), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ x), [cp.norm(x) <= radius])
    return Known(problem, [cost, radius], x, lambda cost, radius: -radius * cost / cost.norm())


KNOWN = {
    "softmax": softmax,
    "sparsemax": sparsemax,
    "ridge regression": ridge,
    "linear cost over a ball": ball,
}


def jacobian(function: Callable[..., torch.Tensor], values: list[torch.Tensor]) -> torch.Tensor:
    """In all entries of all values, side by side."""
    parts = torch.autograd.functional.jacobian(function, tuple(values))
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
