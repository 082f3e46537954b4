"""The gradient estimators by themselves, on the public fusions."""

import numpy as np
import pytest

import trustdro as td
from trustdro.trust import Analytic, FiniteDifference

PROBLEM = td.AllocationProblem(5, 1)
FUSE = {
    "normal": lambda trust: td.fuse_normal(trust, [[80.0], [120.0]], [[1.0], [1.0]], np.zeros((3, 1))),
    "quantiles": lambda trust: td.fuse_quantiles(trust, [[[80.0]], [[120.0]]]),
    "mixture": lambda trust: td.fuse_mixture(trust, [[[80.0]], [[120.0]]]),
}


@pytest.mark.parametrize("estimator", [Analytic(), FiniteDifference(), FiniteDifference(0.05)], ids=repr)
@pytest.mark.parametrize("trust", [[[0.5], [0.5]], [[1], [0]]])
@pytest.mark.parametrize("fusion", FUSE)
def test_any_step_differentiates_any_fusion(estimator, trust, fusion):
    layer = td.AllocationLayer(PROBLEM)
    _, gradient = estimator(lambda t: layer(FUSE[fusion](t)), trust, [[True], [True]])
    np.testing.assert_allclose(gradient(lambda x: PROBLEM.loss(x, [115.0])), [[-400], [-600]])


def test_trust_off_the_simplex_is_still_refused_around_an_estimate():
    present = np.ones((2, 1), bool)
    with pytest.raises(td.InputError, match="must sum to 1"):
        FiniteDifference()(FUSE["normal"], np.full((2, 1), 0.6), present)
    _, gradient = FiniteDifference()(FUSE["normal"], np.full((2, 1), 0.5), present)
    with pytest.raises(ZeroDivisionError):
        gradient(lambda _: 1 / 0)
    with pytest.raises(td.InputError, match="must sum to 1"):
        FUSE["normal"]([[0.501], [0.5]])
