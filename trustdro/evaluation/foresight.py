"""The perfect-information bound: what could have been shipped with all demand known."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from trustdro.book.accounts import least_shortage
from trustdro.book.fold import leftover
from trustdro.errors import SolveError
from trustdro.evaluation.blends import EventGroup
from trustdro.evaluation.trial import Trial
from trustdro.problem.base import newsvendor_loss
from trustdro.stock.review import worth_covering
from trustdro.validation import Array

MAX_CELLS = 30_000  # events times regions


class Foresight(NamedTuple):
    """At each scored event, shape (events, K)."""

    shipments: Array
    stock: Array
    is_bound: bool


def foresight(trial: Trial, batches: list[EventGroup], received: Array | None) -> Foresight:
    """``received`` is all that a depot has had by each round."""
    single = _followed(trial, _one_at_a_time(trial, batches, received), np.nan_to_num(trial.demand))
    shortage = least_shortage(trial.demand - single.stock - single.shipments, trial.sold_out)
    loss = np.nansum(newsvendor_loss(shortage, trial.values.under_cost, trial.values.over_cost))
    if not (trial.problem.keeps_stock or received is not None) or loss <= trial.rounding_loss:
        return single
    if trial.demand.size > MAX_CELLS or trial.problem.constraints is not None:
        return single._replace(is_bound=False)
    return _followed(trial, *_over_all_events(trial, received))


def _followed(trial: Trial, allocations: Array, drawn: Array) -> Foresight:
    shipments = trial.at_arrivals(allocations)
    stock = np.zeros(shipments.shape)
    for row in range(len(stock) - 1):
        left = leftover(stock[row], shipments[row], drawn[row], trial.values.carry_over)
        stock[row + 1] = left * ~trial.sold_out[row]
    return Foresight(shipments, stock, is_bound=True)


def _one_at_a_time(trial: Trial, batches: list[EventGroup], received: Array | None) -> Array:
    """Shape (M, K). A shipment is for the demand until the next, while holding it pays and a depot lasts."""
    columns, rounds = np.arange(trial.demand.shape[1]), trial.serving
    age = np.maximum(np.arange(len(rounds))[:, None] - trial.arrivals[rounds, columns], 0)
    later = (
        worth_covering(trial.values, age.max() + 1)[age, columns] * np.nan_to_num(trial.demand) * (age > 0)
    )
    between = np.zeros(trial.covered.shape)
    np.add.at(between, (rounds, columns), later)
    need = np.where(between > 0, between + np.nan_to_num(trial.history.demand), trial.history.demand)
    allocations = np.zeros(need.shape)
    for batch in batches:
        allocations[np.c_[batch.rows], batch.columns] = batch.foresight(need[batch.rows][:, batch.columns])
    taken = 0.0
    for row, total in enumerate(() if received is None else received):
        if (wanted := allocations[row] @ trial.values.usage) > total - taken:
            allocations[row] *= max(total - taken, 0) / (wanted or 1)
        taken += allocations[row] @ trial.values.usage
    return allocations


def _over_all_events(trial: Trial, received: Array | None) -> tuple[Array, Array]:
    """The shipments by round, and what draws on the stock at each event, from the linear program

        minimise    sum(under * short + over * left)
        subject to  s left[t - 1] + shipped[t] + short[t] - left[t] - gone[t] = demand[t]
                    depot[r] - depot[r - 1] + usage . shipped[r] = inflow[r]

    within the budget and the bounds. Where demand is not known, any amount may be ``gone``, and where it sold
    out all is. Packs are left out, and so are least shipments from a depot, which may run dry.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    values, demand, budget = trial.values, np.nan_to_num(trial.demand), trial.problem.budget
    scored, unit, rounds = ~np.isnan(trial.demand), np.abs(demand).mean() or 1.0, len(trial.covered)
    inflow = np.zeros(rounds) if received is None else np.diff(received, prepend=0)
    least = values.min_shipment * trial.covered * (received is None)
    variables: list[tuple[Any, Any, Array]] = [  # each with its cost and bounds
        (0, least, np.where(trial.covered, values.max_shipment, 0)),  # shipped
        (values.under_cost, 0, np.where(scored, np.inf, 0)),  # short
        (values.over_cost * scored, 0, np.where(trial.sold_out, 0, np.inf)),  # left
        (0, 0, np.where(trial.sold_out | ~scored, np.inf, 0)),  # gone
        (0, -np.inf if received is None else 0, np.full(rounds, np.inf)),  # depot
    ]
    cost, low, high = np.hstack([np.reshape(np.broadcast_arrays(*parts), (3, -1)) for parts in variables])
    equalities, spending = _constraints(trial)
    found = linprog(
        cost / cost.max(),
        *(() if budget is None else (spending, np.full(rounds, budget / unit))),
        A_eq=equalities,
        b_eq=np.append(demand, inflow) / unit,
        bounds=np.column_stack([low, high]) / unit,
        method="highs-ipm",  # a depot joins all events, which slows the simplex method down
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if not found.success:
        raise SolveError(f"the bound of perfect foresight was not found: {found.message}")
    shipped, _, _, gone, _ = np.split(unit * found.x.clip(min=0), least.size + demand.size * np.arange(4))
    return shipped.reshape(least.shape), demand + gone.reshape(demand.shape)


def _constraints(trial: Trial) -> tuple[sp.csr_array, sp.csr_array]:
    """The two kinds of balance, and what each round spends."""
    (rounds, regions), values, each = trial.covered.shape, trial.values, sp.eye_array(trial.demand.size)
    arriving = each.tocsc()[:, (trial.arrivals * regions + np.arange(regions)).ravel()]
    kept = sp.kron(sp.eye_array(len(trial.demand), k=-1), sp.diags_array(values.carry_over))
    spending, change = (
        sp.kron(sp.eye_array(rounds), values.usage[None]),
        sp.eye_array(rounds) - sp.eye_array(rounds, k=-1),
    )
    balances = sp.block_array(
        [[arriving, each, kept - each, -each, None], [spending, None, None, None, change]]
    )
    others = sp.csr_array((rounds, balances.shape[1] - spending.shape[1]))
    return balances, sp.hstack([spending, others])
