"""The loss as the user states it, and how its coefficients are read off the CVXPY expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from trustdro.errors import InputError
from trustdro.problem.affine import Affine, Rates
from trustdro.problem.pieces import Pieces, is_invertible
from trustdro.validation import Array, as_array, as_constant

_MEND = "put a cp.Parameter there, and give the tensor to the layer as its value"


@dataclass(frozen=True, eq=False)
class Block:
    """One summand of the loss: ``max over j of slope_j . xi + intercept_j``.

    Any number in the pieces, the support or the metric may be affine in ``cp.Parameter`` objects, whose
    values a call can replace and learn.

    Parameters
    ----------
    pieces : sequence of (slope, intercept)
        Numbers, or CVXPY expressions that are affine in the decision. The slopes' length is the number
        of dimensions of the block; blocks take the columns of the samples in order.
    support : (C, d), optional
        The block's outcomes satisfy ``C @ xi <= d``. None means no bounds.
    norm : {1, 2, inf}, optional
        How the block measures a move. The distance adds the blocks' norms at order 1, and their squares at
        order 2. The default is the problem's order, so 1 for the paper's metric.
    metric : invertible square matrix M, optional
        A move is measured as the norm of ``M @ move``. A call's ``metric`` scales the move first.

    Examples
    --------
    The first 20 units of shortage cost 3 each and the rest cost 9. A unit spare costs 1.

    >>> def tiered(x):
    ...     return [td.Block([(-1, x[0]), (3, -3 * x[0]), (9, -9 * x[0] - 120)])]
    >>> td.DROProblem(1, tiered).loss([100], [[90], [120], [130]]).tolist()
    [10.0, 60.0, 150.0]
    """

    pieces: Sequence[tuple[Any, Any]]
    support: tuple[Any, Any] | None = None
    norm: float | None = None
    metric: Any = None


def read_blocks(blocks: Sequence[Block], decision: Any, order: int) -> Pieces:
    """Reduce blocks in the CVXPY variable ``decision`` to one list of pieces."""
    reader = _Reader(decision)
    parts = [_reduce(f"block {index}", block, reader, order) for index, block in enumerate(blocks)]
    first_piece = np.cumsum([0] + [len(part.piece_block) for part in parts])
    first_dimension = np.cumsum([0] + [part.dimensions for part in parts])
    metrics = [part.metric or _identity(part.dimensions) for part in parts]
    return Pieces(
        slope=Affine.join([part.slope for part in parts]),
        intercept=Affine.join([part.intercept for part in parts]),
        term_piece=np.concatenate([part.term_piece + first_piece[k] for k, part in enumerate(parts)]),
        term_dimension=np.concatenate([p.term_dimension + first_dimension[k] for k, p in enumerate(parts)]),
        piece_block=np.repeat(np.arange(len(parts)), np.diff(first_piece)),
        support=Affine.join([part.support for part in parts], diagonal=True),
        norms=np.concatenate([part.norms for part in parts]),
        metric=Affine.join(metrics, diagonal=True) if any(part.metric for part in parts) else None,
        parameters=tuple(reader.parameters),
    )


def _identity(size: int) -> Affine:
    return Affine(sp.eye_array(size, format="csr"), np.zeros(size))


def _reduce(name: str, block: Block, reader: "_Reader", order: int) -> Pieces:
    norm = order if block.norm is None else np.inf if block.norm == "inf" else block.norm
    if isinstance(norm, bool) or norm not in (1, 2, np.inf):
        raise InputError(f"the norm of {name} must be 1, 2 or math.inf, got {block.norm!r}")
    pairs = list(block.pieces)
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"{name} needs at least one piece, each a pair (slope, intercept)")
    slopes, intercepts = (
        [reader.vector(f"the {part} of piece {j} of {name}", pair[side]) for j, pair in enumerate(pairs)]
        for side, part in enumerate(("slope", "intercept"))
    )
    lengths = [len(slope.offset) for slope in slopes]
    if len(set(lengths)) > 1 or not (dimensions := lengths[0]):
        raise InputError(f"the slopes of {name} must all have the same length, got {lengths}")
    if any(len(intercept.offset) != 1 for intercept in intercepts):
        raise InputError(f"each intercept of {name} must be a single number")
    term_piece, term_dimension = np.divmod(np.arange(sum(lengths)), dimensions)
    return Pieces(
        slope=Affine.join(slopes),
        intercept=Affine.join(intercepts),
        term_piece=term_piece,
        term_dimension=term_dimension,
        piece_block=np.zeros(len(pairs), dtype=int),
        support=_support(name, block.support, reader, dimensions),
        norms=np.array([norm if dimensions > 1 else order], float),
        metric=None if block.metric is None else _metric(name, block.metric, reader, dimensions),
    )


def _support(name: str, support: Any, reader: "_Reader", dimensions: int) -> Affine:
    """``C @ xi - d``, without the rows that limit nothing."""
    from scipy.optimize import linprog  # slow to import

    if support is None:
        return Affine(sp.csr_array((0, dimensions)), np.zeros(0))
    if not isinstance(support, Sequence) or len(support) != 2:
        raise InputError(f"the support of {name} must be a pair (C, d)")
    limits = reader.vector(f"d of {name}", support[1], fixed=True, allow_inf=True)
    shape = len(limits.offset), dimensions
    facets = reader.matrix(f"the support of {name} is C @ xi <= d, so C", support[0], shape)
    rates = Rates.join([facets.rates, limits.rates._replace(factor=-limits.rates.factor)])
    whole = Affine(facets.matrix, -limits.offset, rates).take(limits.offset < np.inf)
    checked = len(whole.offset) and not whole.varies  # one that varies is checked at each call
    if np.isinf(whole.offset).any() or (
        checked
        and linprog(np.zeros(dimensions), whole.matrix, -whole.offset, bounds=(None, None)).status == 2
    ):
        raise InputError(f"the support of {name} is empty: no point satisfies C @ xi <= d")
    return whole.take(np.diff(whole.pattern.indptr) > 0)


def _metric(name: str, value: Any, reader: "_Reader", dimensions: int) -> Affine:
    metric = reader.matrix(f"the metric of {name}", value, (dimensions, dimensions))
    if not metric.varies and not is_invertible(metric.matrix.toarray()):
        raise InputError(f"the metric of {name} must be an invertible matrix")
    return metric


def _joined(value: Any) -> Any:
    """A list, or a list of rows, as one expression if it holds any."""
    import cvxpy as cp

    if not isinstance(value, list | tuple):
        return value
    entries = [_joined(entry) for entry in value]
    if not any(isinstance(entry, cp.Expression) for entry in entries):
        return value
    if any(isinstance(entry, list | tuple) for entry in value):
        return cp.vstack([np.array(entry) if isinstance(entry, list | tuple) else entry for entry in entries])
    return cp.hstack(entries)


def _jacobian(gradients: Any, variable: Any, size: int) -> sp.csr_array:
    found = gradients.get(variable, sp.csr_array((variable.size, size)))
    return sp.csr_array(sp.csr_array(found if sp.issparse(found) else np.atleast_2d(found)).T)


class _Reader:
    """Reads numbers and expressions, and lists the parameters that it meets in the order of theta."""

    def __init__(self, decision: Any) -> None:
        self._decision, self._starts = decision, dict[int, int]()
        self.parameters: list[Any] = []

    def vector(self, name: str, value: Any, *, fixed: bool = False, allow_inf: bool = False) -> Affine:
        """An affine map of the decision. A ``fixed`` one must not use it."""
        import cvxpy as cp

        value = _joined(value)
        stated = isinstance(value, cp.Expression)
        value = value if stated else as_constant(name, value, mend=_MEND, allow_inf=allow_inf)
        if value.ndim > 1:
            raise InputError(f"{name} must be a number or a vector")
        if not stated:
            return Affine(sp.csr_array((value.size, self._decision.size)), value.ravel())
        if fixed and value.variables():
            raise InputError(f"{name} may use parameters, but no variable: {value}")
        if not value.is_affine() or any(variable is not self._decision for variable in value.variables()):
            raise InputError(f"{name} must be affine in the decision and use no other variable: {value}")
        if value.parameters() and not (value == 0).is_dcp(dpp=True):
            raise InputError(
                f"{name} must be affine in its parameters; give a product or a function of them as one "
                f"parameter, and compute it in torch: {value}"
            )
        found = self._coefficients(value)
        as_array(name, np.append(found.matrix.data, found.rates.factor))
        as_array(name, found.offset, allow_inf=allow_inf)
        return found

    def matrix(self, name: str, value: Any, shape: tuple[int, int]) -> Affine:
        """The linear map of a matrix of numbers and parameters."""
        import cvxpy as cp

        value = _joined(value)
        stated = isinstance(value, cp.Expression)
        value = value if stated else as_constant(name, value, mend=_MEND)
        if value.shape != shape:
            raise InputError(f"{name} must have shape {shape}; got {value.shape}")
        flat = self.vector(name, cp.vec(value, order="C") if stated else value.ravel(), fixed=True)
        row, column = np.divmod(flat.rates.row, shape[1])
        rates = flat.rates._replace(row=row, column=column)
        return Affine(sp.csr_array(flat.offset.reshape(shape)), np.zeros(shape[0]), rates)

    def _coefficients(self, value: Any) -> Affine:
        """With a variable in place of its parameters the expression is bilinear, so gradients tell all."""
        import cvxpy as cp

        decision, size, entries = self._decision, value.size, self._entries(value.parameters())
        theta, stand_ins, start = cp.Variable(max(len(entries), 1)), {}, 0
        for parameter in value.parameters():
            own, start = theta[start : start + parameter.size], start + parameter.size
            stand_ins[id(parameter)] = cp.reshape(own, parameter.shape, order="C")
        bilinear = value.tree_copy(stand_ins)

        def jacobians(x: Array, parameters: Array) -> tuple[sp.csr_array, sp.csr_array]:
            decision.value, theta.value = x, parameters
            gradients = bilinear.grad
            return _jacobian(gradients, decision, size), _jacobian(gradients, theta, size)

        def rates(change: sp.csr_array, column: int) -> Rates:
            row, place, factor = sp.find(change)
            return Rates(row, np.full(len(row), column), entries[place], factor)

        origin, no_theta = np.zeros(decision.size), np.zeros(theta.size)
        matrix, of_offset = jacobians(origin, no_theta)
        offset, found = np.ravel(bilinear.value).astype(float), [rates(of_offset, -1)]
        if stand_ins:
            generic = np.random.default_rng(0).uniform(1, 2, theta.size)
            for column in np.unique(jacobians(origin, generic)[0].nonzero()[1]):
                unit = 1.0 * (np.arange(decision.size) == column)
                found.append(rates(jacobians(unit, no_theta)[1] - of_offset, column))
        return Affine(matrix, offset, Rates.join(found))

    def _entries(self, parameters: list[Any]) -> Array:
        """Where the entries of these parameters stand in theta."""
        for parameter in parameters:
            if parameter.id not in self._starts:
                self._starts[parameter.id] = sum(known.size for known in self.parameters)
                self.parameters.append(parameter)
        return np.array([self._starts[p.id] + place for p in parameters for place in range(p.size)], int)
