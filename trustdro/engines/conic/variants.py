"""What order 2, smoothing, CVaR and recourse change in (7), and how a program is put together."""

from dataclasses import replace
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np

from trustdro.engines.conic.model import Ambiguity, ConicModel, Places, added, picked
from trustdro.engines.conic.program import Statement, paper_program
from trustdro.engines.conic.recourse import ray_slopes, stage_theta
from trustdro.problem.inputs import COSTS, shaped
from trustdro.problem.second_stage import SecondStage


def formulate(m: ConicModel) -> Statement:
    """Only a sample in the tail is worth moving, so with CVaR (7d) has ``cvar * lambda`` for lambda."""
    share = m.problem.cvar
    lambda_ = cp.Constant(share, "cvar") * m.lambda_ if share < 1 else m.lambda_
    program = _recourse(m, m.stage, lambda_) if m.stage else paper_program(m, lambda_)
    if m.form.ambiguity is not Ambiguity.BALL:
        flat = [m.residual == 0] if m.form.ambiguity is Ambiguity.SUPPORT else []
        program = replace(program, dual_norm=[*flat, m.lambda_ == 0])
    elif m.order == 2 and not m.stage:
        program = _order_2(m, program, lambda_)
    if m.given("smoothing"):
        program = _smoothed(m, program)
    if share < 1:
        program = _cvar(m, program)
    return replace(program, others=program.others + m.definitions)


def _order_2(m: ConicModel, program: Statement, lambda_: cp.Expression) -> Statement:
    """In place of (7d), each piece gains ``dual_norm(C' gamma - a)**2 / (4 lambda)``.

    The variable is lambda times epsilon, so that (7a) stays as it is and means ``lambda epsilon**2``. That
    keeps the three entries of each cone in the units of a slope however small the radius is, zero included.
    """
    size, by_piece, bounds = m.in_metric, m.by_piece.row, []
    if not m.separable:
        (norm,) = m.dual_norm()
        size, by_piece = cp.Variable(norm.shape, name="dual_norm"), np.arange(m.by_piece.height)
        bounds = [norm <= size]
    gain = cp.Variable(size.shape, name="gain")
    rise = m.epsilon * m.repeated(added(gain, by_piece, m.by_piece.height))
    return replace(_raised(program, rise), dual_norm=[*bounds, _within_product(size, lambda_, gain)])


def _smoothed(m: ConicModel, program: Statement) -> Statement:
    """Turn an allocation's pieces at the top of a sample's interval, of length L, into their mean over it.

    The pieces have the slopes a and b there, and the first exceeds the second by D at the top. The mean
    of the larger is the second's value at the middle, plus the least ``v + L * eta`` with ``v >= 0``,
    ``v + L * rho >= D`` and ``rho**2 <= 2 (a - b) eta``. Where L is zero, eta has a cost of its own.
    """
    regions, slopes = m.form.dimensions, m.repeated(m.variable("residual", m.residual))
    rho, eta = (cp.Variable((regions, m.count), name=name) for name in ("rho", "eta"))
    both = eta - slopes[1::2] / 2
    by_piece = picked(cp.vstack([both - rho, both]), np.arange(2 * regions).reshape(2, -1).T.ravel())
    lengths = picked(m.parameter("lengths", m.count, regions).T, m.by_piece.column)
    return replace(
        _raised(program, m.times(lengths, by_piece)),
        objective=program.objective + m.parameter("idle", eta.size) @ cp.vec(eta, order="F"),
        others=[_within_product(rho, (slopes[::2] - slopes[1::2]) / 2, eta)],
    )


def _cvar(m: ConicModel, program: Statement) -> Statement:
    """``tail = tau + max(sum(s) - tau, 0) / cvar`` for each sample. At the best tau, its mean is the CVaR."""
    tau, tail = cp.Variable(name="tau"), cp.Variable((m.count, 1), name="tail")
    share = m.parameter("cvar") if m.form.inputs else cp.Constant(m.problem.cvar, "cvar")
    bounds = [tail >= tau, share * (tail - tau) >= cp.sum(m.s, axis=1, keepdims=True) - tau]
    objective = m.lambda_ * m.epsilon + m.mean(tail)
    return replace(program, objective=objective, costs=tail, others=program.others + bounds)


def _recourse(m: ConicModel, stage: SecondStage, lambda_: cp.Expression) -> Statement:
    """(7c) becomes the rows of the second stage, with a copy of its variables y for each sample.

    (7d) says that lambda is the stage's Lipschitz constant L in the samples (Hanasusanto and Kuhn 2018).
    """
    y = cp.Variable((stage.variables, m.count), name="y")
    equal, unequal = range(1, 1 + stage.equalities), range(1 + stage.equalities, stage.rows)
    epigraph = [_stage_rows(m, stage, y, range(1)) <= m.s.T]
    epigraph += [_stage_rows(m, stage, y, equal) == 0] if equal else []
    epigraph += [_stage_rows(m, stage, y, unequal) >= 0] if unequal else []
    return Statement(
        objective=lambda_ * m.epsilon + m.mean(m.s),
        feasible=[*m.feasible_set.values(), *m.own],
        epigraph=epigraph,
        dual_norm=[lambda_ == _lipschitz(m, stage)] if m.form.ambiguity is Ambiguity.BALL else [],
        signs=[],
        costs=m.s,
        others=[y >= 0] * stage.nonnegative,
    )


def _stage_rows(m: ConicModel, stage: SecondStage, y: cp.Variable, rows: range) -> cp.Expression:
    """``T x + H xi + h + W y``, with the terms that have a parameter apart from those that have none."""
    terms, start, parts = stage.terms, 0, []
    varies, factors = (terms.entry >= 0) & bool(m.pieces.parameters or m.given(*COSTS)), terms.factor
    if varies.any():
        theta = m.theta if m.pieces.parameters else m.parameter("theta", terms.entry.max() + 1)
    else:
        factors = stage.coefficients(stage_theta(m.problem, m.pieces, {})).numpy()
    operands = {"T": m.repeated(m.x), "H": m.xi.T, "h": cp.Constant(np.ones((1, m.count)), "1^T"), "W": y}
    for name, operand in operands.items():
        own = np.isin(terms.row, rows) & (start <= terms.column) & (terms.column < start + operand.shape[0])
        for kept in filter(np.any, (own & ~varies, own & varies)):
            entries = (
                cp.multiply(factors[kept], theta[terms.entry[kept]]) if varies[kept].any() else factors[kept]
            )
            places = Places(terms.row[kept] - rows.start, terms.column[kept] - start, len(rows))
            parts.append(m.product(name, entries, places, operand))
        start += operand.shape[0]
    return reduce(add, parts) if parts else cp.Constant(np.zeros((len(rows), m.count)))


def _lipschitz(m: ConicModel, stage: SecondStage) -> cp.Expression:
    """A layer passes it in. In the open program it follows the values of the stage's parameters."""

    def value() -> float:
        held = {
            name: given.tensor for name, given in shaped({}, (), m.pieces.parameters, by_region=False).items()
        }
        return ray_slopes(stage, stage_theta(m.problem, m.pieces, held), None).max().item()

    if m.form.inputs:
        return m.parameter("L")
    return cp.CallbackParam(value, name="L") if m.pieces.parameters else cp.Constant(value(), "L")


def _raised(program: Statement, rise: cp.Expression) -> Statement:
    """With a term added to the left side of (7c)."""
    left, right = program.epigraph[0].args
    return replace(program, epigraph=[left + rise <= right])


def _within_product(value: cp.Expression, first: cp.Expression, second: cp.Expression) -> cp.SOC:
    """``value**2 <= 4 * first * second``, entry by entry.

    The difference must stay the third row. As the second, it would tell the solver's first scaling that the
    two factors differ in size, which they rarely do here.
    """
    total, difference, flat = (cp.vec(part, order="F") for part in (first + second, first - second, value))
    return cp.SOC(total, cp.vstack([flat, difference]), axis=0)
