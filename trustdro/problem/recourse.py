"""A second stage as the user states it, and how its terms are read off CVXPY's standard form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from trustdro.errors import InputError
from trustdro.problem.affine import Rates
from trustdro.problem.blocks import Block
from trustdro.problem.second_stage import SecondStage
from trustdro.solver.scope import first_fault
from trustdro.validation import Array, as_array, as_constant, whole_number


@dataclass(frozen=True, eq=False)
class Recourse:
    """A loss that is the value of a linear program, which is solved once demand is seen.

    Parameters
    ----------
    program : callable
        Takes the CVXPY variables x and demand, and returns a ``cp.Problem`` that minimises the whole cost
        over variables of its own. It may use piecewise linear atoms, and ``cp.Parameter`` objects.
    dimensions : int
        The length of demand.
    support : (lower, upper)
        The range of demand. Each end is a number or has one for each dimension.

    Examples
    --------
    Staff cost 1 if hired ahead. Once demand is seen, overtime at 3 covers the rest.

    >>> import cvxpy as cp
    >>> def roster(hired, demand):
    ...     overtime = cp.Variable(1, nonneg=True)
    ...     return cp.Problem(cp.Minimize(hired[0] + 3 * overtime[0]), [hired + overtime >= demand])
    >>> problem = td.DROProblem(1, td.Recourse(roster, dimensions=1))
    >>> problem.solve([[10], [20], [30], [40]]).allocation.round(2).tolist()
    [30.0]
    """

    program: Callable[[Any, Any], Any]
    dimensions: int
    support: tuple[Any, Any] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        whole_number("dimensions", self.dimensions, 1)
        shapes = [np.shape(end) for end in self.support] if isinstance(self.support, tuple | list) else []
        if len(shapes) != 2 or not {(), (self.dimensions,)}.issuperset(shapes):
            raise InputError(f"support must be (lower, upper), each a number or {self.dimensions} numbers")

    def block(self) -> Block:
        """One without a cost, which holds the support."""
        ends = (as_constant("support", end, allow_inf=True) for end in self.support)
        lower, upper = (np.broadcast_to(end, self.dimensions) for end in ends)
        identity = np.eye(self.dimensions)
        box = np.vstack([-identity, identity]), np.append(-lower, upper)
        return Block([(np.zeros(self.dimensions), 0.0)], support=box)


def read_recourse(recourse: Recourse, size: int) -> tuple[SecondStage, tuple[Any, ...]]:
    """The second stage, and its parameters in the order of theta."""
    import cvxpy as cp

    decision, demand = cp.Variable(size, name="x"), cp.Variable(recourse.dimensions, name="demand")
    try:
        program = recourse.program(decision, demand)
    except (IndexError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"the second stage failed on x of length {size} and demand of length {demand.size}: {error}"
        ) from error
    _check(program)
    data = program.get_problem_data(cp.CLARABEL, solver_opts={"use_quad_obj": False})[0]
    form, parameters = data["param_prob"], tuple(program.parameters())
    if not all(form.param_id_to_size.get(p.id) == p.size for p in parameters):
        raise InputError("a parameter of the second stage may declare its sign, but no other structure")

    columns = _columns(form, decision, demand)
    if not (variables := int(columns.max()) - size - demand.size):
        raise InputError("the second stage has no variable of its own; state its cost as a Block")
    terms, equalities = _terms(form, columns, _entries(form, parameters)), data["dims"].zero
    is_infinite_cap = (terms.factor == np.inf) & (terms.column == columns[-1]) & (terms.row > equalities)
    terms = Rates(*(part[~np.isin(terms.row, terms.row[is_infinite_cap])] for part in terms))
    as_array("the second stage", terms.factor)
    used = np.union1d(terms.row, np.arange(equalities + 1))  # an empty inequality would seem to bind
    terms = terms._replace(row=np.searchsorted(used, terms.row))
    return SecondStage(terms, len(used), equalities, size, demand.size, variables), parameters


def _terms(form: Any, columns: Array, entries: Array) -> Rates:
    """CVXPY maps the parameters to the costs by q, and to the constraints, column after column, by A."""
    (cost_column, cost_entry, cost), (place, entry, factor) = sp.find(form.q), sp.find(form.A)
    column, row = np.divmod(place, max(form.constr_size, 1))
    objective = Rates(0 * cost_column, columns[cost_column], entries[cost_entry], cost)
    return Rates.join([objective, Rates(row + 1, columns[column], entries[entry], factor)])


def _check(program: Any) -> None:
    import cvxpy as cp

    if not isinstance(program, cp.Problem) or not isinstance(program.objective, cp.Minimize):
        raise InputError("the second stage must be returned as cp.Problem(cp.Minimize(cost), constraints)")
    if not program.is_lp() or program.is_mixed_integer() or any(v.is_complex() for v in program.variables()):
        faults = ((constraint, first_fault(constraint)) for constraint in program.constraints)
        raise InputError(
            "the second stage must be a linear program in x, demand and its own real variables together, "
            "with no product of two of them" + next((f"; {c} {f}" for c, f in faults if f), "")
        )
    if not program.is_dcp(dpp=True):
        raise InputError("the second stage must follow CVXPY's DPP rules, so no product of parameters")


def _columns(form: Any, decision: Any, demand: Any) -> Array:
    """The place in ``(x, xi, 1, y)`` of each column of the standard form, whose last is the constant."""
    columns = np.append(np.full(form.x.size, -1), decision.size + demand.size)
    for start, variable in ((0, decision), (decision.size, demand)):
        if variable.id in form.var_id_to_col:
            columns[form.var_id_to_col[variable.id] :][: variable.size] = start + np.arange(variable.size)
    return np.where(columns < 0, columns[-1] + (columns < 0).cumsum(), columns)


def _entries(form: Any, parameters: tuple[Any, ...]) -> Array:
    """The place in theta of each of the standard form's parameter entries, or -1 for the constant."""
    entries, start = np.full(form.total_param_size + 1, -1), 0
    for parameter in parameters:
        places = start + np.arange(parameter.size).reshape(parameter.shape).ravel("F")
        entries[form.param_id_to_col[parameter.id] :][: parameter.size] = places
        start += parameter.size
    return entries
