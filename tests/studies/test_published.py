"""Table 1 of Stratigakos, Pineda and Morales, doi:10.1016/j.ijforecast.2024.11.006: two experts, pooled."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import trustdro as td

PUBLISHED = {1: 68.4372, 0: 51.5652, 0.5: 26.8420, 0.5317961: 27.0030, 0.418768: 26.2816, 0.40892324: 26.1460}
TRAIN, TEST = slice(5000), slice(5000, None)


@pytest.fixture(scope="module")
def cost():
    """100 times the mean cost of some events, at a weight of the first expert."""
    draws = (np.random.RandomState(0).standard_normal((4, 10_000)) + np.c_[[15, 0, 0, 0]]).round(1)
    swing, crash = 1.2 * (draws[1] + draws[2]), 4.5 * draws[3] * (draws[3] < -1.3)
    demand, grid = (draws[0] + swing.round(1) + crash).round(2), np.arange(-50, 350) / 10
    densities = torch.tensor(norm.pdf(grid, (draws[0] + [swing, crash])[..., None]))
    densities /= densities.sum(-1, keepdim=True)
    layer = td.AllocationLayer(td.AllocationProblem(0.2, 0.8, support=(-np.inf, np.inf)))

    def at(weight, events, **inputs):
        pooled = weight * densities[0, events] + (1 - weight) * densities[1, events]
        return (
            100
            * layer.problem.loss(layer(grid[:, None], weights=pooled, **inputs), demand[events, None]).mean()
        )

    return at


@pytest.mark.parametrize("weight", PUBLISHED)
def test_the_costs_at_their_weights(cost, weight):
    assert cost(weight, TEST).item() == pytest.approx(PUBLISHED[weight], abs=5e-5)


def test_training_the_weight_through_the_layer(cost):
    logit = torch.zeros((), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Rprop([logit], lr=0.1)
    for _ in range(30):
        optimizer.zero_grad()
        cost(logit.sigmoid(), TRAIN, smoothing=0.05).backward()
        optimizer.step()
    assert cost(logit.sigmoid().item(), TEST) < 26.2
