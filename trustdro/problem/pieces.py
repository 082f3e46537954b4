"""The loss of Theorem 1 as sparse matrices: the one form that every problem is reduced to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from trustdro.validation import Array


def summation(group: Array, size: int) -> sp.csr_array:
    """Return the 0/1 matrix ``S`` for which ``v @ S`` adds up the entries of ``v`` by group."""
    return sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape=(len(group), size))


@dataclass(frozen=True, eq=False)
class Affine:
    """The map ``x -> matrix @ x + offset``, for NumPy vectors and CVXPY expressions."""

    matrix: sp.csr_array
    offset: Array

    def __call__(self, decision: Any) -> Any:
        return self.matrix @ decision + self.offset if self.matrix.nnz else self.offset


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
    facets: sp.csr_array  # C
    limits: Array  # d
    norms: Array  # of each block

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
        return bool((np.diff(self.facets.indptr) == 1).all())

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
    def walls(self) -> tuple[Array, Array, sp.csr_array]:
        """Every pair of a piece and a facet of its block: the piece, the facet, and C on its terms."""
        entries = sp.coo_array(self.facets[:, self.term_dimension])
        keys = np.stack([self.term_piece[entries.col], entries.row])
        (piece, facet), wall = np.unique(keys, axis=1, return_inverse=True)
        shape = (len(piece), len(self.term_piece))
        return piece, facet, sp.csr_array((entries.data, (wall.ravel(), entries.col)), shape=shape)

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
