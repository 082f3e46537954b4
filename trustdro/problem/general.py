"""Theorem 1 in general: any loss that is a sum over blocks of a maximum of affine pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.errors import InputError
from trustdro.problem.base import Problem, clamp
from trustdro.problem.pieces import Affine, Pieces
from trustdro.validation import Array, as_array, as_constant, whole_number


@dataclass(frozen=True, eq=False)
class Block:
    """One summand of the loss: ``max over j of slope_j . xi + intercept_j``.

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
    """

    pieces: Sequence[tuple[Any, Any]]
    support: tuple[Any, Any] | None = None
    norm: float | None = None


@dataclass(frozen=True, eq=False)
class DROProblem(Problem):
    """Minimise the worst-case expectation of a piecewise affine loss over a convex set.

    Among optimal decisions, the one nearest the origin is returned.

    Parameters
    ----------
    size : int
        The length of the decision x.
    blocks : callable
        Takes the CVXPY variable x and returns the loss as a list of `Block`.
    constraints : callable, optional
        Takes x and returns a list of convex CVXPY constraints.
    radius, order
        As in `AllocationProblem`.
    """

    size: int
    blocks: Callable[[Any], Sequence[Block]]
    constraints: Any = None
    radius: float = 0.0
    order: int = 1

    def __post_init__(self) -> None:
        self._check_shared()
        whole_number("size", self.size, 1)
        if not callable(self.blocks):
            raise InputError("blocks must be a function that takes the decision and returns a list of Block")
        self.pieces(0)  # a faulty loss is reported now, not at the first solve
        self._fix_constraints()

    @cached_property
    def _form(self) -> Pieces:
        import cvxpy as cp

        decision = cp.Variable(self.size, name="x")
        decision.value = np.zeros(self.size)
        try:
            blocks = self.blocks(decision)
        except (IndexError, TypeError, RuntimeError) as error:
            raise InputError(f"blocks failed on a decision x of length {self.size}: {error}") from error
        blocks = [blocks] if isinstance(blocks, Block) else blocks
        if not isinstance(blocks, Sequence) or not blocks or not all(isinstance(b, Block) for b in blocks):
            raise InputError("blocks must return a list of at least one Block")
        return _stack(
            [_reduce(f"block {index}", block, decision, self.order) for index, block in enumerate(blocks)]
        )

    @property
    def dimensions(self) -> int:
        return self._form.dimensions

    def decision_size(self, dimensions: int) -> int:
        return self.size

    def pieces(self, dimensions: int) -> Pieces:
        return self._form

    def project(self, samples: Array, least: float | None = None) -> Array:
        form = self._form
        samples = clamp(samples, *form.box, least)
        if not form.is_box:
            points = samples.reshape(-1, form.dimensions)
            excess = points @ form.facets.T - form.limits
            outside = excess > 1e-7 * (np.abs(points) @ abs(form.facets).T + np.abs(form.limits))
            if outside.any():
                point = points[outside.any(1).argmax()]
                raise InputError(f"the sample {point} lies outside the support C @ xi <= d; move or drop it")
        return samples

    def block_loss(self, decision: torch.Tensor, outcome: torch.Tensor, known: Array | None) -> torch.Tensor:
        assert known is None  # the learner takes only whole outcomes for a general problem
        form = self._form
        slope, intercept = (
            decision @ decision.new_tensor(part.matrix.toarray().T) + decision.new_tensor(part.offset)
            for part in (form.slope, form.intercept)
        )
        terms = slope * outcome[..., form.term_dimension]
        values = terms @ decision.new_tensor(form.term_sum.toarray()) + intercept
        blocks = values.split(np.bincount(form.piece_block).tolist(), -1)
        return torch.stack([block.amax(-1) for block in blocks], -1)


def _affine(name: str, value: Any, decision: Any) -> Affine:
    """Read the coefficients off a number, a list or a CVXPY expression."""
    import cvxpy as cp

    if isinstance(value, list | tuple) and any(isinstance(entry, cp.Expression) for entry in value):
        value = cp.hstack(value)
    if np.ndim(value.value if isinstance(value, cp.Expression) else value) > 1:
        raise InputError(f"{name} must be a number or a vector")
    if not isinstance(value, cp.Expression):
        offset = as_constant(name, value).ravel()
        return Affine(sp.csr_array((len(offset), decision.size)), offset)
    if not value.is_affine() or value.parameters() or any(v is not decision for v in value.variables()):
        raise InputError(f"{name} must be affine in the decision and use no other variable: {value}")
    gradient = value.grad.get(decision, sp.csr_array((decision.size, value.size)))
    matrix = sp.csr_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient)).T.tocsr()
    as_array(name, matrix.data)
    return Affine(matrix, as_array(name, value.value).ravel())


def _support(name: str, block: Block, dimensions: int) -> tuple[sp.csr_array, Array]:
    from scipy.optimize import linprog  # slow to import

    if block.support is None:
        return sp.csr_array((0, dimensions)), np.zeros(0)
    if not isinstance(block.support, Sequence) or len(block.support) != 2:
        raise InputError(f"the support of {name} must be a pair (C, d)")
    facets = as_constant(f"C of {name}", block.support[0])
    limits = np.atleast_1d(as_constant(f"d of {name}", block.support[1], allow_inf=True))
    if limits.ndim != 1 or facets.shape != (len(limits), dimensions):
        raise InputError(
            f"the support of {name} is C @ xi <= d, so C must have shape ({len(limits)}, {dimensions}); "
            f"got {facets.shape}"
        )
    facets, limits = facets[limits < np.inf], limits[limits < np.inf]
    if np.isinf(limits).any() or (
        len(limits) and linprog(np.zeros(dimensions), facets, limits, bounds=(None, None)).status == 2
    ):
        raise InputError(f"the support of {name} is empty: no point satisfies C @ xi <= d")
    binding = facets.any(1)
    return sp.csr_array(facets[binding]), limits[binding]


def _join(maps: Sequence[Affine]) -> Affine:
    return Affine(sp.vstack([m.matrix for m in maps], format="csr"), np.concatenate([m.offset for m in maps]))


def _reduce(name: str, block: Block, decision: Any, order: int) -> Pieces:
    norm = order if block.norm is None else np.inf if block.norm == "inf" else block.norm
    if isinstance(norm, bool) or norm not in (1, 2, np.inf):
        raise InputError(f"the norm of {name} must be 1, 2 or math.inf, got {block.norm!r}")
    pairs = list(block.pieces)
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"{name} needs at least one piece, each a pair (slope, intercept)")
    slopes = [_affine(f"the slope of piece {j} of {name}", p[0], decision) for j, p in enumerate(pairs)]
    intercepts = [
        _affine(f"the intercept of piece {j} of {name}", p[1], decision) for j, p in enumerate(pairs)
    ]
    lengths = [len(slope.offset) for slope in slopes]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise InputError(f"the slopes of {name} must all have the same length, got {lengths}")
    if any(len(intercept.offset) != 1 for intercept in intercepts):
        raise InputError(f"each intercept of {name} must be a single number")
    term_piece, term_dimension = np.divmod(np.arange(sum(lengths)), lengths[0])
    piece_block = np.zeros(len(pairs), dtype=int)
    support = _support(name, block, lengths[0])
    return Pieces(
        _join(slopes),
        _join(intercepts),
        term_piece,
        term_dimension,
        piece_block,
        *support,
        np.array([norm if lengths[0] > 1 else order], float),
    )


def _stack(blocks: list[Pieces]) -> Pieces:
    first_piece = np.cumsum([0] + [len(block.piece_block) for block in blocks])
    first_dimension = np.cumsum([0] + [block.dimensions for block in blocks])
    return Pieces(
        slope=_join([block.slope for block in blocks]),
        intercept=_join([block.intercept for block in blocks]),
        term_piece=np.concatenate([b.term_piece + first_piece[k] for k, b in enumerate(blocks)]),
        term_dimension=np.concatenate([b.term_dimension + first_dimension[k] for k, b in enumerate(blocks)]),
        piece_block=np.repeat(np.arange(len(blocks)), np.diff(first_piece)),
        facets=sp.csr_array(sp.block_diag([block.facets for block in blocks])),
        limits=np.concatenate([block.limits for block in blocks]),
        norms=np.concatenate([block.norms for block in blocks]),
    )
