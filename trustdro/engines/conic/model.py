"""The symbols of (7) for one problem, as CVXPY expressions. Each sample has a column in them.

A piece has a row, and so has a *term*, which is one piece's slope on one dimension. `values` fills the
parameters that stand for the inputs of a call.
"""

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from trustdro.problem import Problem
from trustdro.problem.affine import Affine
from trustdro.problem.inputs import BOUNDS, COSTS, parameter_input
from trustdro.problem.pieces import summation
from trustdro.validation import Array

LARGE = 1000  # entries of the samples, from which CVXPY compiles with its COO back end


class Ambiguity(Enum):
    BALL = auto()
    NONE = auto()  # the stochastic program (2)
    SUPPORT = auto()  # a ball so wide that lambda is zero


class Form(NamedTuple):
    """What a program is compiled for. It has a parameter for each of the ``inputs`` of a call."""

    samples: int
    dimensions: int
    ambiguity: Ambiguity
    inputs: frozenset[str] = frozenset()


class Places(NamedTuple):
    """Of the entries of a sparse matrix."""

    row: Array
    column: Array
    height: int


class ConicModel:
    def __init__(self, problem: Problem, form: Form, xi: cp.Parameter, epsilon: cp.Parameter) -> None:
        self.problem, self.form, self.pieces = problem, form, problem.pieces(form.dimensions)
        self.count, self.xi, self.epsilon = xi.shape[0], xi, epsilon
        self.order = problem.order if form.ambiguity is Ambiguity.BALL else 1
        self.parameters: dict[str, cp.Parameter] = {}
        self.x, self.own = cp.Variable(size := self.pieces.decisions, name="x"), []
        if constraints := problem.constraints:
            self.x, self.own = constraints.stated(size, [*map(self._passed, constraints.parameters(size))])
        self.lambda_ = cp.Variable(name="lambda" if self.order == 1 else "lambda_epsilon")
        self.stage = problem.second_stage(form.dimensions)
        self.s = cp.Variable((self.count, 1 if self.stage else self.pieces.blocks), name="s")
        self.definitions: list[cp.Constraint] = []

    def given(self, *inputs: str) -> bool:
        return not self.form.inputs.isdisjoint(inputs)

    def parameter(self, name: str, *shape: int) -> cp.Parameter:
        return self.parameters.setdefault(name, cp.Parameter(shape, name=name))

    def _passed(self, own: cp.Parameter) -> cp.Parameter:
        """A layer compiles a plain stand-in, since CVXPY cannot copy a parameter that it has compiled."""
        stand_in = cp.Parameter(own.shape, nonneg=own.is_nonneg(), nonpos=own.is_nonpos())
        return self.parameters.setdefault(parameter_input(own), stand_in) if self.form.inputs else own

    def number(self, name: str, value: Array | float, *, replaced_by: tuple[str, ...] = ()) -> cp.Expression:
        """A constant, or a parameter if a call gives it or one of the inputs that it follows from."""
        replaced = self.given(name, *replaced_by)
        return self.parameter(name, *np.shape(value)) if replaced else cp.Constant(value, name)

    def variable(self, name: str, expression: cp.Expression) -> cp.Expression:
        """An equal expression without parameters, since DPP allows no product of two."""
        if not expression.parameters():
            return expression
        variable = cp.Variable(expression.shape, name=name)
        self.definitions.append(variable == expression)
        return variable

    def repeated(self, column: cp.Expression, count: int | None = None) -> cp.Expression:
        """A vector or a single column, once for each sample."""
        column = cp.reshape(column, (-1, 1), order="F") if column.ndim < 2 else column
        count = count or self.count
        return column if column.shape[1] == count else column @ cp.Constant(np.ones((1, count)), "1^T")

    def times(self, table: cp.Expression, factor: cp.Expression) -> cp.Expression:
        """A table of parameters times a factor, entry by entry.

        ``cp.multiply`` compiles in memory quadratic in the table's size, and a batch of 1 x 1 products not.
        """
        if self.xi.size < LARGE:
            return cp.multiply(table, self.repeated(factor))
        left, right = (cp.reshape(part, (-1, 1, 1), order="F") for part in (table, self.repeated(factor)))
        return cp.reshape(left @ right, table.shape, order="F")

    def product(
        self, name: str, entries: Array | cp.Expression, places: Places, operand: cp.Expression
    ) -> cp.Expression:
        """``matrix @ operand``, for the sparse matrix that has these entries at these places."""
        if not isinstance(entries, cp.Expression):
            matrix = sp.csr_array((entries, (places.row, places.column)), (places.height, operand.shape[0]))
            return cp.Constant(matrix, name) @ operand
        factors = self.variable(f"operand_of_{name}", operand)[places.column]
        return added(
            cp.multiply(self.repeated(entries, operand.shape[1]), factors), places.row, places.height
        )

    @cached_property
    def theta(self) -> cp.Expression:
        """The entries of the user's parameters. A layer passes them as one, whatever their attributes."""
        theta = cp.hstack([cp.vec(parameter, order="C") for parameter in self.pieces.parameters])
        return self.parameter("theta", theta.size) if self.form.inputs else theta

    def entries(self, affine: Affine, row: Array, column: Array) -> Array | cp.Expression:
        """Of ``[matrix | offset]``."""
        whole, rates = sp.hstack([affine.matrix, affine.offset[:, None]], format="csr"), affine.rates
        fixed, width = whole[row, column % whole.shape[1]], whole.shape[1]
        if not affine.varies:
            return fixed
        places = rates.row * width + rates.column % width, rates.entry
        changes = sp.csr_array((rates.factor, places), (whole.shape[0] * width, self.theta.size))
        changes = changes[row * width + column % width]
        return fixed + changes @ self.theta if changes.nnz else fixed

    def _of_x(self, name: str, affine: Affine) -> cp.Expression:
        """An affine map of the decision, as a column."""
        height, (row, column) = len(affine.offset), affine.pattern.nonzero()
        offset = self.entries(affine, np.arange(height), np.full(height, -1))[:, None]
        offset = (
            offset if isinstance(offset, cp.Expression) else cp.Constant(offset, name + "0" * bool(len(row)))
        )
        if not len(row):
            return offset
        linear = self.product(
            name, self.entries(affine, row, column), Places(row, column, height), self.repeated(self.x, 1)
        )
        return linear if offset.is_zero() else linear + offset

    @cached_property
    def a(self) -> cp.Expression:
        """Each term's slope."""
        if self.problem.by_region:
            own = self.problem.per_region(self.form.dimensions)
            return self.number(
                "a", np.column_stack([own.under_cost, -own.over_cost]).reshape(-1, 1), replaced_by=COSTS
            )
        return self.variable("a", self._of_x("a", self.pieces.slope))

    @cached_property
    def b(self) -> cp.Expression:
        """Each piece's intercept. An allocation's is ``-a x``."""
        if not self.problem.by_region:
            return self.repeated(self._of_x("b", self.pieces.intercept))
        slopes = -self.a[:, 0] if self.given(*COSTS) else -self.a.value[:, 0]
        return self.repeated(self.product("b", slopes, self.by_piece, self.repeated(self.x, 1)))

    @property
    def by_piece(self) -> Places:
        """Each term's piece and dimension."""
        return Places(self.pieces.term_piece, self.pieces.term_dimension, len(self.pieces.piece_block))

    @cached_property
    def a_xi(self) -> cp.Expression:
        """``<a, xi>``. A call that gives both multiplies them itself."""
        return self.parameter("a xi", self.a.size, self.count) if self.given(*COSTS) else self._dot_xi(self.a)

    def _dot_xi(self, slopes: cp.Expression) -> cp.Expression:
        places = self.by_piece
        if isinstance(slopes, cp.Constant):
            return self.product("a", slopes.value[:, 0], places, self.xi.T)
        return added(self.times(picked(self.xi.T, places.column), slopes), places.row, places.height)

    @cached_property
    def facets(self) -> tuple[Array, Array, sp.csr_array]:
        """Those of `Pieces.facets_by_piece` that have a gamma. One behind a fixed slope needs none."""
        pieces, (piece, facet, terms) = self.pieces, self.pieces.facets_by_piece
        kept = np.arange(len(piece))
        if self.form.ambiguity is Ambiguity.NONE or (self.order == 2 and self.given("smoothing")):
            kept = kept[:0]
        elif pieces.is_box and not (pieces.slope.pattern.nnz or pieces.slope.varies or pieces.support.varies):
            kept = np.flatnonzero(terms @ pieces.slope.offset > 0)
        return piece[kept], facet[kept], terms[kept]

    @property
    def separable(self) -> bool:
        """Whether the distance adds up dimension by dimension."""
        return self.form.ambiguity is Ambiguity.SUPPORT or bool((self.pieces.norms == self.order).all())

    @cached_property
    def gamma(self) -> cp.Variable | None:
        """The multipliers of the support. At order 1 on a box, one column serves every sample."""
        shared = self.order == 1 and self.pieces.is_box and self.separable and not self.pieces.mixes
        rows = len(self.facets[0])
        return cp.Variable((rows, 1 if shared else self.count), name="gamma") if rows else None

    @cached_property
    def ct_gamma(self) -> cp.Expression:
        """``C' gamma``, by term."""
        if self.gamma is None:
            return cp.Constant(0)
        (_, facet, terms), dimension = self.facets, self.pieces.term_dimension
        row, term = terms.nonzero()
        entries = self.entries(self.pieces.support, facet[row], dimension[term])
        return self.variable(
            "CT_gamma", self.product("C^T", entries, Places(term, row, len(dimension)), self.gamma)
        )

    @cached_property
    def gamma_slack(self) -> cp.Expression:
        """``<gamma, d - C xi>``, by piece. A parameter in C cannot meet xi, so then ``C' gamma`` does."""
        if self.gamma is None:
            return cp.Constant(0)
        (piece, facet, _), support, height = self.facets, self.pieces.support, self.by_piece.height
        d = -self.entries(support, facet, np.full(len(facet), -1))
        d = self.repeated(d if isinstance(d, cp.Expression) else cp.Constant(d[:, None], "d"))
        if (support.rates.column >= 0).any():
            return added(self.times(d, self.gamma), piece, height) - self._dot_xi(self.ct_gamma)
        slack = d - cp.Constant(support.matrix[facet], "C") @ self.xi.T
        return added(self.times(slack, self.gamma), piece, height)

    @cached_property
    def residual(self) -> cp.Expression:
        """``a - C' gamma``: the slopes that the support leaves."""
        return self.a if self.gamma is None else self.repeated(self.a, self.gamma.shape[1]) - self.ct_gamma

    @cached_property
    def in_metric(self) -> cp.Expression:
        """The residual along the metric's own axes: the z with ``diag(metric) M' z = residual``."""
        pieces, dimension = self.pieces, self.pieces.term_dimension
        if not (pieces.metric or self.given("metric")) or self.form.ambiguity is not Ambiguity.BALL:
            return self.residual
        image = z = cp.Variable(self.residual.shape, name="z")
        if pieces.metric:
            row, column = pieces.mixed_terms
            entries = self.entries(pieces.metric, dimension[column], dimension[row])
            image = self.product("M^T", entries, Places(row, column, len(dimension)), z)
        if self.given("metric"):
            scale, terms = self.parameter("metric", pieces.dimensions)[dimension], np.arange(len(dimension))
            image = self.product("metric", scale, Places(terms, terms, len(terms)), image)
        self.definitions.append(image == self.residual)
        return z

    def dual_norm(self) -> list[cp.Expression]:
        """Expressions whose largest entry is the dual norm of ``C' gamma - a``."""
        z = self.in_metric
        return [z, -z] if self.separable else [self.pieces.norms_of(z.T, dual=True).T]

    def mean(self, costs: cp.Variable) -> cp.Expression:
        """Over the samples, of each one's sum. Smoothing gives each entry a mass of its own."""
        if self.given("weights", "smoothing"):
            self.parameters["masses"] = cp.Parameter(costs.size, name="masses")
            return self.parameters["masses"] @ cp.vec(costs, order="C")
        return cp.sum(costs) / cp.Constant(self.count, "N")

    @cached_property
    def feasible_set(self) -> dict[str, cp.Constraint]:
        """The built-in constraints of an allocation, by name."""
        if not self.problem.by_region:
            return {}
        problem, own, x = self.problem, self.problem.per_region(self.form.dimensions), self.x
        limited = problem.budget is not None or self.given("budget")
        budget = self.number("budget", problem.budget or 0.0) if limited else None
        *spending, floor = problem.feasible_set(x, budget, self.number("usage", own.usage))
        found = dict(zip(["budget"], spending, strict=False))
        if not (problem.bounded or self.given(*BOUNDS)):
            return found | {"floor": floor}
        capped = np.isfinite(own.max_shipment)
        caps = {"capped": 1.0 * capped, "cap": np.where(capped, own.max_shipment, 1.0)}
        capped, cap = (self.number(name, value, replaced_by=BOUNDS) for name, value in caps.items())
        return found | {
            "floor": x >= self.number("min_shipment", own.min_shipment),
            "cap": cp.multiply(capped, x) <= cap,
        }


def added(rows: cp.Expression, group: Array, groups: int) -> cp.Expression:
    """The sum of the rows in each group."""
    same = np.array_equal(group, np.arange(groups))
    return rows if same else cp.Constant(summation(group, groups).T, "sum_by_piece") @ rows


def picked(rows: cp.Expression, index: Array) -> cp.Expression:
    """``rows[index]``, which prints shorter and compiles faster as a product."""
    same = np.array_equal(index, np.arange(rows.shape[0]))
    return rows if same else cp.Constant(summation(index, rows.shape[0]), "for_each_piece") @ rows
