"""Net demand, and the policy that allocates on it."""

import numpy as np
import pytest
import torch
from _lost_sales import PUBLISHED, learner_cost, optimum

import trustdro as td
from trustdro.stock import demand_paths


def test_net_demand_by_hand():
    paths = np.array([[4.0, 20], [9, 1], [6, 6]])[..., None]  # three events, two paths, one region
    # Path 0: (10 + 2 - 4) / 2 = 4 is kept, then (4 + 7 - 9) / 2 = 1. Path 1: nothing, then (7 - 1) / 2 = 3.
    assert td.net_demand(paths, [10], [[2], [7]], 0.5).tolist() == [[5], [3]]
    assert td.net_demand(paths[2:], 10).tolist() == [[-4], [-4]]


def test_its_gradients_through_a_layer():
    generator, layer = (
        np.random.default_rng(0),
        td.AllocationLayer(td.AllocationProblem([5, 3], 1, budget=9, support=(-np.inf, np.inf))),
    )
    inputs = generator.gamma(5, 1, (2, 3, 11, 2)), [3.0, 4.0], generator.gamma(5, 1, (2, 2)), [0.9, 0.6]
    assert td.check_gradient(
        lambda samples, *rest: layer(td.net_demand(demand_paths(samples), *rest)), *inputs
    )


def test_paths_keep_each_events_samples_and_are_independent():
    samples = torch.arange(200.0)[:, None].expand(4, 200, 1)
    paths = demand_paths(samples)
    assert paths.sort(1).values.equal(samples)
    assert (paths[..., 0].corrcoef() - torch.eye(4)).abs().max() < 0.06


def test_paths_keep_the_dependence_between_regions():
    north = torch.tensor(np.random.default_rng(0).uniform(0, 50, (3, 128)))
    paths = demand_paths(torch.stack([north, 80 - north, north**2], -1))
    torch.testing.assert_close(paths[..., 1:], torch.stack([80 - paths[..., 0], paths[..., 0] ** 2], -1))
    assert paths[..., 0].sort().values.equal(north.sort().values)
    assert (paths[..., 0].corrcoef() - torch.eye(3)).abs().max() < 0.1


@pytest.mark.parametrize("count", [13, 14])  # shapes that nothing else has paired yet
def test_paths_are_the_same_under_torch_transforms(count):
    samples = torch.tensor(np.random.default_rng(0).uniform(size=(4, 5, count, 2)))
    if count % 2:
        assert torch.func.vmap(demand_paths)(samples).equal(demand_paths(samples))
    else:
        assert torch.func.grad(lambda values: demand_paths(values).sum())(samples).eq(1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0],), "shape"),
        ((np.ones((2, 3, 1)), -1), "negative"),
        ((np.ones((2, 3, 1)), 0, [1, 2]), "on_the_way"),
        ((np.ones((1, 3, 1)), 0, None, 2), "between 0 and 1"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(td.InputError, match=message):
        td.net_demand(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("shortage_cost", "lead"), [(4, 1), (4, 2), (9, 4)])
def test_zipkins_cases(shortage_cost, lead):
    best = optimum(shortage_cost, lead)
    assert best == pytest.approx(PUBLISHED[shortage_cost, lead], abs=0.006)
    assert 0.98 < learner_cost(shortage_cost, lead, events=150, regions=60) / best < 1.03
