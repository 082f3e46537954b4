"""Derivatives are right or refused, torch's transforms work, and one failure does not spoil a batch."""

import math

import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian, jvp

import trustdro as td

BATCH = torch.tensor(np.random.default_rng(0).gamma(9, 1, (3, 5, 2)))


@pytest.fixture(params=["exact", "cvxpylayers"])
def layer(request):
    return td.AllocationLayer(td.AllocationProblem([5, 4], 1, budget=17, radius=0.1), request.param)


def test_grad_jacrev_and_vmap_agree_with_autograd(layer):
    def loss(trust, mean):
        samples = td.fuse_quantiles(
            trust.softmax(0), mean[None] * torch.tensor([1.0, 1.3])[:, None, None], robust=True
        )
        return layer.problem.loss(layer(samples), [20.0, 3.0])

    logits, means = torch.tensor([[0.1, 0.4], [0.3, -0.2]], dtype=torch.float64), BATCH.mT
    expected = torch.stack([jacobian(lambda t, mean=mean: loss(t, mean), logits) for mean in means])
    assert expected.abs().sum((1, 2)).min() > 1
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss), (None, 0))(logits, means), expected)
    torch.testing.assert_close(torch.func.vmap(layer, 1)(BATCH.transpose(0, 1)), layer(BATCH))
    jacobians = torch.stack([jacobian(layer, samples) for samples in BATCH])
    torch.testing.assert_close(torch.func.vmap(torch.func.jacrev(layer))(BATCH), jacobians)
    torch.testing.assert_close(torch.func.jacrev(torch.func.vmap(layer))(BATCH).sum(2), jacobians)
    spent = torch.func.vmap(torch.func.grad(lambda budget: layer(BATCH[0], budget=budget).sum()))
    assert spent(torch.tensor([5.0, 500.0])).tolist() == pytest.approx([1, 0], abs=1e-6)


def test_compile_steps_around_it(layer):
    samples = BATCH[0].clone().requires_grad_()
    compiled = torch.compile(lambda s: layer(2 * s).square().sum(), backend="aot_eager")
    gradients = [
        torch.autograd.grad(out, samples) for out in (compiled(samples), layer(2 * samples).square().sum())
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f, x: jvp(f, x, x),
        hessian,
        lambda f, x: torch.func.jvp(f, (x,), (x,)),
        lambda f, x: torch.func.grad(lambda y: torch.func.grad(f)(y).sum())(x),
    ],
)
def test_other_derivatives_are_refused(layer, derivative):
    with pytest.raises(NotImplementedError, match="first derivatives in reverse mode only"):
        derivative(lambda samples: layer(samples).sum(), BATCH[0])


def test_a_vectorised_jacobian_points_to_jacrev(layer):
    with pytest.raises(NotImplementedError, match="jacrev"):
        jacobian(layer, BATCH[0], vectorize=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: td.AllocationProblem(t, 1),
        lambda t: td.AllocationProblem([5, 4], [1, t]),
        lambda t: td.AllocationProblem(5, 1, usage=t),
        lambda t: td.AllocationProblem(5, 1, support=(0, t)),
        lambda t: td.DROProblem(1, lambda x: [td.Block([(t, x[0])])]),
        lambda t: td.DROProblem(1, lambda x: [td.Block([(1, t * x[0])])]),
        lambda t: td.DROProblem(1, lambda x: [td.Block([(1, x[0])], ([[1]], [t]))]),
        lambda t: td.AllocationProblem([5], 1, constraints=lambda x: [x >= t]),
    ],
)
def test_a_constant_that_expects_a_gradient_is_refused(make):
    with pytest.raises(td.InputError, match="grad"):
        make(torch.tensor(2.0, requires_grad=True))


@pytest.mark.parametrize("value", [math.inf, math.nan])
def test_a_gradient_that_is_not_finite_passes_through_its_own_element(layer, value):
    samples, upstream = BATCH.clone().requires_grad_(), torch.ones(3, 2, dtype=torch.float64)
    upstream[1, 0] = value
    layer(samples).backward(upstream)
    assert samples.grad.isfinite().all(-1).all(-1).tolist() == [True, False, True]


def test_an_empty_batch_keeps_the_graph(layer):
    samples = BATCH[:0].clone().requires_grad_()
    solution = layer.solve(samples)
    (solution.allocation.sum() + solution.worst_case_cost.sum()).backward()
    assert samples.grad.shape == (0, 5, 2)


@pytest.mark.parametrize(
    ("constraints", "fault", "message"),
    [(lambda x: [x >= 4], 5.0, "infeasible"), (None, math.nan, "NaN"), (None, -1.0, "negative")],
)
def test_a_failure_names_its_element_or_becomes_nan(constraints, fault, message):
    layer = td.AllocationLayer(td.AllocationProblem(5, 1, constraints=constraints))
    samples, budget = BATCH.clone().requires_grad_(), torch.tensor([15.0, fault, 16.0], requires_grad=True)
    with pytest.raises(td.InputError, match=f"batch element 1: .*{message}"):
        layer(samples, budget=budget)
    with pytest.raises(td.InputError, match=r"batch element \(0, 1\)"):
        layer(samples[None], budget=budget)
    solution, good = layer.solve(samples, budget=budget, on_failure="nan"), [0, 2]
    outputs = solution.allocation, solution.worst_case_cost, solution.budget_price, *solution.duals
    assert all(out[1].isnan().all() for out in outputs)
    alone = layer(samples[good], budget=budget[good])
    torch.testing.assert_close(solution.allocation[good], alone)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.square().sum(), (samples, budget)) for out in (solution.allocation, alone))
    )


def test_a_sample_beyond_the_support_has_no_gradient(layer):
    samples = torch.tensor([[-3.0, 5.0]], requires_grad=True)
    layer(samples).sum().backward()
    assert samples.grad.tolist() == [[0, pytest.approx(1)]]
