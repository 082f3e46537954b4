"""Affine maps whose coefficients may be affine in the user's parameters, which form one vector theta."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.validation import Array


class Rates(NamedTuple):
    """Entry (row, column) of ``[matrix | offset]`` gains ``factor * theta[entry]``. Column -1 is the last."""

    row: Array = np.zeros(0, int)
    column: Array = np.zeros(0, int)
    entry: Array = np.zeros(0, int)
    factor: Array = np.zeros(0)

    @classmethod
    def join(cls, parts: Sequence["Rates"]) -> "Rates":
        return cls(*map(np.concatenate, zip(cls(), *parts, strict=True)))

    def shifted(self, rows: int, columns: int) -> "Rates":
        return self._replace(row=self.row + rows, column=self.column + columns * (self.column >= 0))


@dataclass(frozen=True, eq=False)
class Affine:
    """The map ``x -> matrix @ x + offset``. These two are the coefficients at theta = 0."""

    matrix: sp.csr_array
    offset: Array
    rates: Rates = field(default_factory=Rates)

    def __call__(self, decision: Any) -> Any:
        """For a NumPy vector or a CVXPY expression, if the map does not vary."""
        return self.matrix @ decision + self.offset if self.matrix.nnz else self.offset

    @classmethod
    def join(cls, maps: Sequence["Affine"], *, diagonal: bool = False) -> "Affine":
        """One map under the other. With ``diagonal``, each acts on its own part of x."""
        matrices = [part.matrix for part in maps]
        starts = np.cumsum([(0, 0), *(matrix.shape for matrix in matrices)], 0) * (1, diagonal)
        return cls(
            sp.csr_array(sp.block_diag(matrices) if diagonal else sp.vstack(matrices)),
            np.concatenate([part.offset for part in maps]),
            Rates.join([part.rates.shifted(*start) for part, start in zip(maps, starts, strict=False)]),
        )

    def take(self, kept: Array) -> "Affine":
        """The rows that a mask marks."""
        rates = Rates(*(part[kept[self.rates.row]] for part in self.rates))
        return Affine(self.matrix[kept], self.offset[kept], rates._replace(row=kept.cumsum()[rates.row] - 1))

    @property
    def varies(self) -> bool:
        return len(self.rates.row) > 0

    @cached_property
    def pattern(self) -> sp.csr_array:
        """Marks the entries of the matrix that can be other than zero."""
        row, column = (part[self.rates.column >= 0] for part in self.rates[:2])
        return (abs(self.matrix) + sp.csr_array((np.ones(len(row)), (row, column)), self.matrix.shape)) > 0

    def dense(self, theta: torch.Tensor) -> torch.Tensor:
        """``[matrix | offset]`` at theta of shape (..., P), with its gradient."""
        fixed, rates = theta.new_tensor(np.column_stack([self.matrix.toarray(), self.offset])), self.rates
        if not self.varies:
            return fixed
        places = torch.as_tensor(
            rates.row * fixed.shape[1] + rates.column % fixed.shape[1], device=theta.device
        )
        gains = theta[..., rates.entry] * theta.new_tensor(rates.factor)
        summed = fixed.ravel().expand(*theta.shape[:-1], -1).index_add(-1, places, gains)
        return summed.unflatten(-1, fixed.shape)

    def at(self, theta: Array) -> "Affine":
        """The map that does not vary, at one theta."""
        if not self.varies:
            return self
        coefficients = self.dense(torch.tensor(theta)).numpy()
        return Affine(sp.csr_array(coefficients[:, :-1]), coefficients[:, -1])
