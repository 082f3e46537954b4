"""Layers behave like other torch modules."""

import copy
import gc
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import trustdro as td

SAMPLES = np.random.default_rng(0).gamma(9, 1, (6, 2))


@pytest.fixture(params=["exact", "cvxpylayers"])
def layer(request):
    floor = 3.0
    constraints = None if request.param == "exact" else lambda x: [x >= floor]
    return td.AllocationLayer(td.AllocationProblem([5, 4], 1, budget=17, radius=0.1, constraints=constraints))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_the_dtype_is_kept(layer, dtype):
    samples = torch.tensor(SAMPLES, dtype=dtype, requires_grad=True)
    solution = layer.solve(samples)
    solution.allocation.sum().backward()
    assert solution.allocation.dtype == solution.worst_case_cost.dtype == samples.grad.dtype == dtype


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,), (2, 0)])
def test_any_batch_shape(layer, batch):
    allocation = layer(torch.tensor(SAMPLES).expand(*batch, 6, 2))
    torch.testing.assert_close(allocation, layer(SAMPLES).expand(*batch, 2))


def test_settings_broadcast_against_the_batch(layer):
    assert layer(SAMPLES, budget=torch.tensor([8.0, 12.0])).sum(1).tolist() == pytest.approx([8, 12])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_without_gradients_and_then_with_them(layer, mode):
    samples = torch.tensor(SAMPLES, requires_grad=True)
    with mode():
        quiet = layer(samples)
        layer.problem.loss(quiet, [1.0, 2.0])
    assert not quiet.requires_grad
    layer.problem.loss(layer(samples), [1.0, 20.0]).backward()
    assert samples.grad.abs().sum() > 0


def test_copies_pickles_and_state_dicts(layer):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Softplus(), layer).double()
    inputs = torch.tensor(SAMPLES)
    expected = model(inputs)
    fresh = torch.nn.Sequential(
        torch.nn.Linear(2, 2), torch.nn.Softplus(), td.AllocationLayer(layer.problem)
    ).double()
    fresh.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), fresh):
        torch.testing.assert_close(twin(inputs), expected)


@pytest.mark.slow
def test_steps_leave_nothing_behind(layer):
    def live_objects(steps):
        for _ in range(steps):
            layer(torch.tensor(SAMPLES, requires_grad=True)).sum().backward()
        gc.collect()
        return len(gc.get_objects())

    before = live_objects(10)
    assert live_objects(2000 if layer.engine == "exact" else 150) - before < 50


def test_auto_and_exact():
    general = td.AllocationProblem(5, 1, constraints=lambda x: [x >= 1])
    assert td.AllocationLayer(td.AllocationProblem(5, 1, order=2)).engine == "exact"
    assert td.AllocationLayer(general).engine == "cvxpylayers"
    with pytest.raises(td.InputError, match="does not cover extra constraints"):
        td.AllocationLayer(general, "exact")
    with pytest.raises(td.InputError, match="choose from auto, cvxpylayers, exact"):
        td.AllocationLayer(general, "gurobi")


def test_the_gradient_check_tells_a_kink_from_an_error(layer):
    assert td.check_gradient(layer, SAMPLES).status == "ok"
    assert td.check_gradient(lambda s: layer(1.1 * s - 0.1 * s.detach()), SAMPLES).status == "error"
    assert td.check_gradient(lambda s: layer(s.detach()), SAMPLES).status == "error"
    tied = td.check_gradient(layer, np.full((6, 2), 5.0))
    assert tied.status == "kink" and not tied


QUIET = """
import warnings, numpy as np, torch, cvxpy, cvxpylayers.torch, pandas, scipy.optimize, scipy.special
def settings():
    return (list(warnings.filters), np.geterr(), np.random.get_state()[1].tolist(), torch.get_default_dtype(),
            torch.get_num_threads(), torch.is_grad_enabled(), torch.random.get_rng_state().tolist())
before = settings()
import trustdro as td
td.backtest(td.AllocationProblem(5, 1, radius=1), td.simulate_wildfire(3), engine="cvxpylayers", samples=10)
assert settings() == before
"""


def test_the_library_prints_nothing_and_changes_no_setting():
    result = subprocess.run([sys.executable, "-c", QUIET], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
