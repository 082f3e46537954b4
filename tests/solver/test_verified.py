"""No claim of the interior-point method becomes a result without its check."""

import numpy as np
import pytest
import scipy.sparse as sp

import trustdro as td
from trustdro.solver import interior
from trustdro.solver.cone_program import ConePoint, ConeProgram
from trustdro.solver.cones import EXPONENTIAL, POWER, SECOND_ORDER, Cones
from trustdro.solver.verified import Preferences, solve


def program(cost, rows, kind=None, exponents=None):
    """``rows @ (x, 1)`` is non-negative, or lies in one cone of this kind."""
    kinds, sizes = np.array([[], []] if kind is None else [[kind], [len(rows)]], int)
    cones = Cones(0, len(rows) - sizes.sum(), kinds, sizes, np.array(exponents or [0.0] * len(rows)))
    return ConeProgram(np.array(cost, float), sp.csr_array(np.array(rows, float)), cones)


def is_optimal(stated, x, dual):
    point = ConePoint(np.array(x, float), np.array(dual, float))
    return stated.is_optimal(point, ConePoint(np.ones(len(x)), np.ones(len(dual))))


@pytest.mark.parametrize(
    ("x", "dual", "expected"),
    [
        ([1e7, 1], [1e10, 1, 0], True),
        ([1e7, 0.9], [1e10, 1, 0], False),  # a vast dual elsewhere excuses no violation
        ([1e7, 1], [1e10, 0.9, 0], False),  # nor a dual residual
        ([1e7, 1], [1e10, 0, -1], False),  # a dual of the wrong sign
        ([1.001e7, 1], [1e10, 1, 0], False),  # a gap
    ],
)
def test_each_condition_counts_on_its_own_scale(x, dual, expected):
    assert is_optimal(program([1e10, 1], [[1, 0, -1e7], [0, 1, -1], [0, -1, 5]]), x, dual) == expected


@pytest.mark.parametrize(
    ("stated", "x", "dual"),
    [
        (program([1], [[1, 0], [0, 3], [0, 4]], SECOND_ORDER), 5, [1, -0.6, -0.8]),
        (program([1], [[0, 1], [0, 1], [1, 0]], EXPONENTIAL), np.e, [-np.e, 0, 1]),
        (program([1], [[1, 0], [0, 1], [0, 3]], POWER, [0.5, 0.5, 0]), 9, [1, 9, -6]),
    ],
)
def test_a_curved_cone_and_its_dual_are_checked(stated, x, dual):
    assert is_optimal(stated, [x], dual)
    assert not is_optimal(stated, [x * 0.99999], dual)
    assert solve(stated, Preferences(np.zeros(1))).point.x == pytest.approx([x])


def test_certificates():
    empty, narrow = (program([1], [[1, -2], [-1, cap]]) for cap in (1, 2.001))
    assert empty.proves_infeasible(np.array([1.0, 1]))
    assert not empty.proves_infeasible(np.array([1.0, 0.999])) and not narrow.proves_infeasible(np.ones(2))
    open_ended, capped = (program([-1], [[1, 0], [slope, 1]]) for slope in (0, -1e-12))
    assert open_ended.is_descent_ray(np.ones(1))
    assert not open_ended.is_descent_ray(-np.ones(1)) and not capped.is_descent_ray(np.ones(1))


def test_a_ray_without_a_feasible_point_is_not_unbounded():
    with pytest.raises(td.InputError, match="is infeasible"):
        solve(program([-1, 0], [[1, 0, 0], [0, 1, -2], [0, -1, 1]]), Preferences(np.zeros(2)))


@pytest.mark.parametrize(
    ("claim", "also_input_error"),
    [(interior.Claim.OPTIMAL, False), (interior.Claim.INFEASIBLE, True), (interior.Claim.UNBOUNDED, True)],
)
def test_a_false_claim_is_a_solve_error(monkeypatch, claim, also_input_error):
    """The method is made to solve ``1.5 <= x <= 3`` in place of ``2 <= x <= 4``, and to claim this."""
    clarabel = interior._clarabel

    def misled(scaled, *settings):
        other = interior.ScaledProgram(
            scaled.cost, scaled.quadratic, scaled.matrix, 0.75 * scaled.limits, scaled.cones
        )
        return clarabel(other, *settings)._replace(claim=claim)

    monkeypatch.setattr(interior, "_clarabel", misled)
    with pytest.raises(td.SolveError, match="no solution passed the check") as caught:
        solve(program([1], [[1, -2], [-1, 4]]), Preferences(np.zeros(1)))
    assert isinstance(caught.value, td.InputError) == also_input_error
