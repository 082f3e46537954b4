"""The loss of Theorem 1 as sparse matrices: the one form that every problem is reduced to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.errors import InputError
from trustdro.problem.affine import Affine
from trustdro.problem.inputs import parameter_input
from trustdro.problem.second_stage import SecondStage
from trustdro.validation import Array


def summation(group: Array, size: int) -> sp.csr_array:
    """Return the 0/1 matrix ``S`` for which ``v @ S`` adds up the entries of ``v`` by group."""
    return sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape=(len(group), size))


def is_invertible(matrix: Array) -> bool:
    """In whatever units its rows and columns are."""
    if not (matrix.any(0) & matrix.any(1)).all():
        return False
    matrix = matrix / np.abs(matrix).max(0)
    return bool(np.linalg.cond(matrix / np.abs(matrix).max(1, keepdims=True)) < 1e12)


@dataclass(frozen=True, eq=False)
class Pieces:
    """``sum over blocks of max over pieces of slope(x) . xi + intercept(x)``, on ``C xi <= d``.

    The pieces of all blocks form one list, block after block. A *term* is one piece's slope on one
    dimension of its block, and a *facet* is one row of ``C xi <= d``.
    """

    slope: Affine  # one value per term
    intercept: Affine  # one value per piece
    term_piece: Array
    term_dimension: Array
    piece_block: Array
    support: Affine  # C xi - d
    norms: Array  # of each block
    metric: Affine | None = None  # the blocks' matrices, if any has one
    parameters: tuple[Any, ...] = ()  # the user's own, in the order of theta
    recourse: SecondStage | None = None  # it takes the place of the slopes and intercepts

    def theta(self, inputs: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """The values of the parameters as one vector, shape (..., P). They must have one batch shape."""
        values = [(inputs[parameter_input(parameter)], parameter) for parameter in self.parameters]
        flat = [value.reshape(*value.shape[: value.ndim - p.ndim], p.size) for value, p in values]
        return torch.cat(flat, -1) if flat else torch.zeros(0, dtype=torch.float64)

    @cached_property
    def loss_parameters(self) -> list[Any]:
        """Those in the slopes and intercepts, or in the recourse."""
        if self.recourse:
            return list(self.parameters)
        owner = np.repeat(np.arange(len(self.parameters)), [parameter.size for parameter in self.parameters])
        entries = np.append(self.slope.rates.entry, self.intercept.rates.entry)
        return [self.parameters[index] for index in np.unique(owner[entries])]

    def check_recourse(self, theta: torch.Tensor) -> None:
        """Refuse a second stage that is unbounded, or infeasible in the support."""
        if self.recourse:
            self.recourse.ray_slopes(theta, np.isinf(self.box))

    def at(self, theta: Array) -> "Pieces":
        """The pieces with numbers in place of the parameters."""
        if not self.parameters:
            return self
        maps = {name: part.at(theta) for name, part in vars(self).items() if isinstance(part, Affine)}
        facets = maps["support"]  # one whose row of C has become zero may limit nothing
        maps["support"] = facets.take((np.diff(facets.matrix.indptr) > 0) | (facets.offset > 0))
        return replace(self, **maps, parameters=())  # type: ignore[arg-type]

    def inverse_metric(self, theta: torch.Tensor, scale: torch.Tensor | None) -> torch.Tensor:
        """The inverse of ``metric @ diag(scale)``, on the dimensions of the `mixed_terms`."""
        source, target = (self.term_dimension[terms] for terms in self.mixed_terms)
        inverse = theta.new_ones(len(source))
        if self.metric:
            matrix = self.metric.dense(theta)[:, :-1]
            if not is_invertible(matrix.detach().numpy()):
                raise InputError("the metric of a block must be an invertible matrix")
            inverse = torch.linalg.inv(matrix)[source, target]
        return inverse if scale is None else inverse / scale[source]

    @property
    def facets(self) -> sp.csr_array:
        return self.support.matrix

    @property
    def limits(self) -> Array:
        return -self.support.offset

    @property
    def blocks(self) -> int:
        return int(self.piece_block[-1]) + 1

    @property
    def dimensions(self) -> int:
        return self.facets.shape[1]

    @property
    def decisions(self) -> int:
        return self.intercept.matrix.shape[1]

    @cached_property
    def is_box(self) -> bool:
        """Whether every facet bounds a single dimension."""
        return bool((np.diff(self.support.pattern.indptr) == 1).all())

    @cached_property
    def term_sum(self) -> sp.csr_array:
        """Adds terms up to pieces."""
        return summation(self.term_piece, len(self.piece_block))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper end of each dimension, as far as single-dimension facets set them."""
        lower, upper = np.full(self.dimensions, -np.inf), np.full(self.dimensions, np.inf)
        single = np.flatnonzero(np.diff(self.facets.indptr) == 1)
        first = self.facets.indptr[single]
        dimension, weight = self.facets.indices[first], self.facets.data[first]
        end = self.limits[single] / weight
        np.maximum.at(lower, dimension[weight < 0], end[weight < 0])
        np.minimum.at(upper, dimension[weight > 0], end[weight > 0])
        return lower, upper

    @cached_property
    def facets_by_piece(self) -> tuple[Array, Array, sp.csr_array]:
        """Every pair of a piece and a facet of its block: the piece, the facet, and C on its terms.

        Where the support varies, the last marks the places of C's entries.
        """
        facets = 1.0 * self.support.pattern if self.support.varies else self.facets
        entries = sp.coo_array(facets[:, self.term_dimension])
        keys = np.stack([self.term_piece[entries.col], entries.row])
        (piece, facet), pair = np.unique(keys, axis=1, return_inverse=True)
        shape = (len(piece), len(self.term_piece))
        return piece, facet, sp.csr_array((entries.data, (pair.ravel(), entries.col)), shape=shape)

    @cached_property
    def mixes(self) -> bool:
        """Whether a block's metric mixes dimensions."""
        return self.metric is not None and self.metric.pattern.nnz > self.metric.pattern.diagonal().sum()

    @cached_property
    def mixed_terms(self) -> tuple[Array, Array]:
        """The pairs of terms that a metric can mix: those of one piece, or else each with itself."""
        pairs = self.term_sum @ self.term_sum.T if self.mixes else sp.eye_array(len(self.term_piece))
        return pairs.nonzero()

    def norms_of(self, terms: Any, *, dual: bool = False) -> Any:
        """Each piece's norm of a CVXPY matrix with a column for each term, or its dual norm."""
        import cvxpy as cp

        lengths, norms, rows = np.bincount(self.term_piece), self.norms[self.piece_block], terms.shape[0]
        columns, order = [], []
        for norm, length in sorted(set(zip(norms.tolist(), lengths.tolist(), strict=True))):
            group = np.flatnonzero((norms == norm) & (lengths == length))
            own = (np.searchsorted(self.term_piece, group)[:, None] + np.arange(length)).ravel()
            vectors = cp.reshape(terms[:, own], (rows * len(group), length), order="C")
            sizes = cp.norm(vectors, {1: np.inf, 2: 2, np.inf: 1}[norm] if dual else norm, axis=1)
            columns.append(cp.reshape(sizes, (rows, len(group)), order="C"))
            order += group.tolist()
        return cp.hstack(columns)[:, np.argsort(order)]
