"""Prints the solver's tables in docs/checks.md: gradients beside stock cvxpylayers', and flat costs."""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import _flat
import numpy as np
import torch
from _closed_forms import KNOWN, Known, jacobian
from _shared import table
from cvxpylayers.torch import CvxpyLayer

import trustdro as td
from trustdro.studies import sweep

LAYERS: dict[str, Callable[..., Any]] = {
    "ConvexLayer": td.ConvexLayer,
    "stock, by default": CvxpyLayer,
    "stock, Clarabel and dense": partial(
        CvxpyLayer, solver_args={"solve_method": "Clarabel", "mode": "dense"}
    ),
}


def portfolio(assets: int = 5, samples: int = 23) -> Known:
    """Mean-CVaR as `to_cvxpy` states it. The reference is HiGHS, with central differences."""

    def blocks(x: Any) -> list[td.Block]:
        return [td.Block([(-x[:-1], 10 * x[-1]), (-51 * x[:-1], -40 * x[-1])], metric=20 * np.eye(assets))]

    problem = td.DROProblem(assets + 1, blocks, lambda x: [x[:-1] >= 0, x[:-1].sum() == 1])
    program = problem.to_cvxpy(samples)

    def solved(flat: np.ndarray) -> np.ndarray:
        program.samples.value, program.radius.value = flat[:-1].reshape(samples, assets), flat[-1]
        program.problem.solve("HIGHS", warm_start=False)
        return program.decision.value

    def linearised(returns: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        flat = torch.cat([returns.ravel(), radius[None]])
        at, steps = flat.detach().numpy(), 1e-6 * np.eye(len(flat))
        slopes = np.array([(solved(at + step) - solved(at - step)) / 2e-6 for step in steps])
        return torch.tensor(solved(at)) + (flat - flat.detach()) @ torch.tensor(slopes)

    return Known(program.problem, [program.samples, program.radius], program.decision, linearised)


def errors(known: Known, seeds: int) -> list[str]:
    """For each layer, the median and the largest relative error of the Jacobian."""
    draws = [known.draw(seed) for seed in range(seeds)]
    expected, cells = [jacobian(known.solution, values) for values in draws], []
    for make in LAYERS.values():
        layer = make(known.problem, known.parameters, [known.x])
        found = [jacobian(lambda *given, layer=layer: layer(*given)[0], values) for values in draws]
        apart = [
            ((a - b).norm() / b.norm().clamp(min=1e-2)).item() for a, b in zip(found, expected, strict=True)
        ]
        cells.append(f"{np.median(apart):.0e}, {max(apart):.0e}")
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="of each problem's parameters")
    parser.add_argument("--seeds", type=int, default=500, help="problems with a flat cost")
    parser.add_argument("--workers", type=int, default=2)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")  # the stock layer's remarks on its accuracy, which the table measures
    problems = KNOWN | {"mean-CVaR portfolio": portfolio}
    rows = [(name, *errors(make(), flags.draws)) for name, make in problems.items()]
    table("Relative errors of the Jacobian: median, largest", ["problem", *LAYERS], rows)
    flat = sweep(_flat.check, {"seed": range(flags.seeds)}, workers=flags.workers)
    row = len(flat), flat["misjudged"].sum(), flat["refused"].sum(), f"{flat['cost'].max():.0e}"
    table("Flat costs at order 2", ["problems", "called unbounded or infeasible", "refused", "cost"], [row])
    sys.exit(int(flat["misjudged"].any() or flat["cost"].max() > 1e-5))
