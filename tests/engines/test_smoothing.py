"""Smoothing against many evenly spread sub-samples, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from _grid import grid_instance, outputs
from oracles import columns, random_instance

import trustdro as td

both = pytest.mark.parametrize("engine", ["exact", "cvxpylayers"])
orders = pytest.mark.parametrize("order", [1, 2])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:trustdro")
PARTS = 2000


def sub_samples(inputs):
    """The same call without smoothing."""
    samples, width = inputs["samples"], inputs.get("smoothing", 0.0)
    offsets = (2 * np.arange(PARTS)[:, None] + 1) / PARTS - 1
    spread = {"samples": (samples[:, None] + offsets * width).reshape(-1, samples.shape[1])}
    spread |= {"weights": inputs["weights"].repeat(PARTS)} if "weights" in inputs else {}
    return {name: value for name, value in (inputs | spread).items() if name != "smoothing"}


def smoothed_instance(seed, order):
    """Away from kinks, with every input."""
    problem, samples = random_instance(seed, awkward=False, count=5)
    generator, size = np.random.default_rng(seed), np.abs(samples).mean(0)
    inputs = {
        "samples": samples,
        "smoothing": size * generator.uniform(0.02, 0.8, len(size)),
        "weights": generator.dirichlet([4] * 5),
        "metric": generator.uniform(0.5, 2, len(size)),
        "radius": np.array(problem.radius or 0.07 * size.mean()),
    }
    for name, values in zip(("under_cost", "over_cost", "usage"), columns(problem, len(size)), strict=False):
        inputs[name] = values * generator.uniform(0.8, 1.2, len(size))
    if seed % 3 == 0:
        inputs |= {"low": size * generator.uniform(0.01, 0.6, len(size)), "high": size * 1.1}
    if problem.budget:
        inputs["budget"] = np.array(problem.budget + np.sum(inputs.get("low", 0) * inputs["usage"]))
    return replace(problem, order=order), inputs


@both
def test_two_samples_by_hand(engine):
    """Three quarters lie on [5, 15] and the rest on [25, 35]. The ratio 5 / 6 is a third into that."""
    layer = td.AllocationLayer(td.AllocationProblem(5, 1), engine)
    point = {"samples": [[10.0], [30.0]], "weights": [0.75, 0.25], "smoothing": 5.0, "under_cost": 5.0}
    point = {name: torch.tensor(v, dtype=torch.float64, requires_grad=True) for name, v in point.items()}
    allocation = layer(**point)
    assert allocation.item() == pytest.approx(25 + 10 / 3)
    found = torch.cat([g.ravel() for g in torch.autograd.grad(allocation, list(point.values()))])
    np.testing.assert_allclose(found, [0, 1, -20 / 3, 20, -1 / 3, 40 / 36], atol=1e-7)


@orders
@pytest.mark.parametrize("seed", range(40))
def test_it_is_the_limit_of_many_sub_samples(seed, order):
    problem, inputs = smoothed_instance(seed, order)
    layer = td.AllocationLayer(problem)
    found, limit = outputs(layer, inputs), outputs(layer, sub_samples(inputs))
    spent = inputs["smoothing"] @ inputs["usage"] / inputs["usage"]  # the most that a region can take up
    assert ((found - limit)[:-1].abs().numpy() < 20 * spent / PARTS).all()
    assert found[-1].item() == pytest.approx(limit[-1].item(), rel=2e-6)


@pytest.mark.parametrize("seed", range(60))
def test_so_is_its_cost_at_round_numbers(seed):
    problem, inputs = grid_instance(seed)
    inputs, layer = {"smoothing": np.array([5.0])} | inputs, td.AllocationLayer(problem)
    found, limit = (outputs(layer, call, on_failure="nan")[-1] for call in (inputs, sub_samples(inputs)))
    # Without an over cost, the highest sub-sample counts in full, and it is a step short.
    steps = 0.05 if inputs["over_cost"].min() == 0 else 1e-4
    torch.testing.assert_close(found, limit, rtol=1e-6, atol=steps, equal_nan=True)


def relative(problem, inputs, engine):
    """The outputs as a function of a factor on each input, in units of about one."""
    layer, size = td.AllocationLayer(problem, engine), np.abs(inputs["samples"]).max()
    units = torch.tensor([size] * inputs["samples"].shape[1] + [size * inputs["under_cost"].max()])

    def solve(*factors):
        scaled = {
            name: torch.tensor(v) * factor for (name, v), factor in zip(inputs.items(), factors, strict=True)
        }
        return outputs(layer, scaled) / units

    return solve, tuple(
        torch.ones(np.shape(v), dtype=torch.float64, requires_grad=True) for v in inputs.values()
    )


@orders
@pytest.mark.parametrize("seed", range(16))
def test_gradcheck_in_every_input_and_the_engines_agree(seed, order):
    problem, inputs = smoothed_instance(seed, order)
    assert torch.autograd.gradcheck(*relative(problem, inputs, "exact"), eps=1e-6, atol=1e-5, fast_mode=True)
    problem = replace(problem, support=(-np.inf, np.inf)) if order == 2 else problem
    exact, general = (
        (solve(*ones), torch.autograd.functional.jacobian(solve, ones))
        for solve, ones in (relative(problem, inputs, engine) for engine in ("exact", "cvxpylayers"))
    )
    torch.testing.assert_close(general, exact, rtol=1e-5, atol=1e-6)


@both
@orders
def test_no_smoothing_is_the_plain_layer(engine, order):
    problem, samples = random_instance(7, count=5)
    layer = td.AllocationLayer(replace(problem, order=order), engine)
    assert layer(samples - samples.mean(), smoothing=0).equal(layer(samples - samples.mean()))


@both
def test_at_zero_it_has_its_derivative_from_above(engine):
    """The critical ratio is two thirds of the way through the upper sample, so x is ``30 + h / 3``."""
    width = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    layer = td.AllocationLayer(td.AllocationProblem(5, 1), engine)
    layer([[10.0, -9], [30, -4]], smoothing=width).sum().backward()
    assert width.grad.tolist() == pytest.approx([1 / 3, 0], abs=1e-5)


@orders
def test_a_batch_is_its_instances(order):
    generator = np.random.default_rng(0)
    layer = td.AllocationLayer(td.AllocationProblem([5, 5, 3], 1, order=order, support=(0, 90)))
    batch = {
        "samples": generator.choice([0.0, 20, 40, 60], (12, 4, 3)),
        "smoothing": generator.choice([0.0, 1e-9, 5, 50], (12, 3)),
        "budget": generator.choice([0.0, 45, 100, 900], 12),
        "radius": generator.choice([0.0, 3, 40], 12),
    }
    apart = [outputs(layer, {name: values[row] for name, values in batch.items()}) for row in range(12)]
    torch.testing.assert_close(outputs(layer, batch), torch.stack(apart), rtol=1e-7, atol=1e-7)


def test_refusals():
    near_zero = td.AllocationProblem(5, 1, radius=2, order=2)
    with pytest.raises(td.InputError, match="clear of the ends of the support"):
        near_zero.solve([[3.0], [20]], "cvxpylayers", smoothing=5)
    clear = (near_zero.solve([[30.0], [50]], e, smoothing=5).allocation for e in ("exact", "cvxpylayers"))
    np.testing.assert_allclose(*clear)
    with pytest.raises(td.InputError, match="smoothing must not be negative"):
        near_zero.solve([[3.0]], smoothing=-1)
    with pytest.raises(td.InputError, match="only an AllocationProblem takes smoothing"):
        td.DROProblem(1, lambda x: [td.Block([(1.0, x[0])])]).solve([[1.0]], smoothing=1)


def test_weights_are_learned_through_it_and_not_without():
    levels, layer = torch.arange(10.0, 101, 10)[:, None], td.AllocationLayer(td.AllocationProblem(5, 1))
    demand = torch.tensor(np.random.default_rng(0).choice([20.0, 30, 40], (200, 1)))

    def trained(smoothing):
        logits = torch.zeros(10, requires_grad=True)
        optimizer = torch.optim.Adam([logits], 0.1)
        for _ in range(80):
            optimizer.zero_grad()
            layer.problem.loss(
                layer(levels, weights=logits.softmax(0), smoothing=smoothing), demand
            ).mean().backward()
            optimizer.step()
        return layer(levels, weights=logits.softmax(0), smoothing=smoothing).item()

    assert trained(0) == 90 and trained(10) == pytest.approx(40, abs=5)


@both
def test_an_instance_without_smoothing_is_the_same_beside_one_with(engine):
    layer = td.AllocationLayer(td.AllocationProblem(5, 1, radius=6, order=2), engine)
    samples = torch.tensor([[[-2.0], [1], [9]], [[70], [80], [95]]], dtype=torch.float64, requires_grad=True)
    width = torch.tensor([[0.0], [2]], requires_grad=True)
    together, alone = layer(samples, smoothing=width)[0], layer(samples[0])
    torch.testing.assert_close(together, alone)
    torch.testing.assert_close(
        torch.autograd.grad(together, (samples, width))[0], torch.autograd.grad(alone, samples)[0]
    )
