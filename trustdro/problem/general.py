"""Theorem 1 in general: any loss that is a sum over blocks of a maximum of affine pieces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.problem.base import Problem, clamp
from trustdro.problem.blocks import Block, read_blocks
from trustdro.problem.inputs import parameter_input, shaped
from trustdro.problem.pieces import Pieces
from trustdro.problem.recourse import Recourse, read_recourse
from trustdro.problem.second_stage import SecondStage, with_one
from trustdro.validation import Array, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class DROProblem(Problem):
    """Minimise the worst-case expectation of a piecewise affine loss over a convex set.

    Among optimal decisions, the one nearest the origin is returned.

    Parameters
    ----------
    size : int
        The length of the decision x.
    blocks : callable or Recourse
        Takes the CVXPY variable x and returns the loss as a list of `Block`. A `Recourse` states it as the
        value of a second stage.
    constraints : callable, optional
        Takes x and returns a list of convex CVXPY constraints.
    radius, order, cvar
        As in `AllocationProblem`.

    Attributes
    ----------
    budget : None
        State a limit among the ``constraints``.

    Examples
    --------
    One stock serves the demand of two shops, at 5 for a unit short and 1 for a unit spare.

    >>> def pooled(x):
    ...     return [td.Block([([5, 5], -5 * x[0]), ([-1, -1], x[0])])]
    >>> problem = td.DROProblem(1, pooled, constraints=lambda x: [x >= 0], radius=1.0)
    >>> problem.dimensions, problem.budget
    (2, None)
    >>> samples = [[100, 60], [50, 100]]
    >>> problem.solve(samples).allocation.round(2).tolist()
    [160.0]
    >>> float(problem.loss([160], [100, 70]))
    50.0
    >>> round(float(problem.worst_case(samples).supremum), 2)
    10.0
    """

    size: int
    blocks: Callable[[Any], Sequence[Block]] | Recourse
    constraints: Any = None
    radius: float = 0.0
    order: int = 1
    _: KW_ONLY
    cvar: float = 1.0

    def __post_init__(self) -> None:
        self._check_shared()
        whole_number("size", self.size, 1)
        if not (callable(self.blocks) or isinstance(self.blocks, Recourse)):
            raise InputError("blocks must be a function from the decision to a list of Block, or a Recourse")
        if not self._form.parameters:  # a faulty loss is reported now, not at the first solve
            self._form.check_recourse(self._form.theta({}))
        self._fix_constraints()

    @cached_property
    def _form(self) -> Pieces:
        import cvxpy as cp

        decision = cp.Variable(self.size, name="x")
        if isinstance(self.blocks, Recourse):
            stage, parameters = read_recourse(self.blocks, self.size)
            support = read_blocks([self.blocks.block()], decision, self.order)
            return replace(support, recourse=stage, parameters=parameters)
        try:
            blocks = self.blocks(decision)
        except (IndexError, TypeError, RuntimeError) as error:
            raise InputError(f"blocks failed on a decision x of length {self.size}: {error}") from error
        blocks = [blocks] if isinstance(blocks, Block) else blocks
        if not isinstance(blocks, Sequence) or not blocks or not all(isinstance(b, Block) for b in blocks):
            raise InputError("blocks must return a list of at least one Block")
        return read_blocks(blocks, decision, self.order)

    @property
    def dimensions(self) -> int:
        """K, the number of columns that samples must have: the sum of the blocks' dimensions."""
        return self._form.dimensions

    def decision_size(self, dimensions: int) -> int:
        return self.size

    def pieces(self, dimensions: int) -> Pieces:
        return self._form

    def second_stage(self, dimensions: int) -> SecondStage | None:
        return self._form.recourse

    def parameters(self, dimensions: int) -> list[Any]:
        return list({p.id: p for p in (*super().parameters(dimensions), *self._form.parameters)}.values())

    def project(
        self, samples: Array, least: float | None = None, inputs: Mapping[str, torch.Tensor] | None = None
    ) -> Array:
        form = self._form.at(self._theta(inputs).numpy()) if self._form.support.varies else self._form
        return onto_support(form, samples, least)

    def block_loss(
        self,
        decision: torch.Tensor,
        outcome: torch.Tensor,
        known: Array | None,
        inputs: Mapping[str, torch.Tensor] | None = None,
    ) -> torch.Tensor:
        assert known is None  # the learner takes only whole outcomes for a general problem
        form, theta = self._form, self._theta(inputs).to(decision)
        if form.recourse:
            return form.recourse.value(with_one(torch.cat([decision, outcome], -1)), theta)[..., None]
        row = with_one(decision)[..., None, :]
        slope, intercept = ((row @ part.dense(theta).mT)[..., 0, :] for part in (form.slope, form.intercept))
        terms = slope * outcome[..., form.term_dimension]
        values = terms @ decision.new_tensor(form.term_sum.toarray()) + intercept
        blocks = values.split(np.bincount(form.piece_block).tolist(), -1)
        return torch.stack([block.amax(-1) for block in blocks], -1)

    def _theta(self, inputs: Mapping[str, torch.Tensor] | None) -> torch.Tensor:
        """A parameter that is not among the inputs has the value that it holds."""
        given = dict(inputs or {})
        held = shaped(
            {}, (), [p for p in self._form.parameters if parameter_input(p) not in given], by_region=False
        )
        return self._form.theta(given | {name: part.tensor for name, part in held.items()})


def onto_support(pieces: Pieces, samples: Array, least: float | None = None) -> Array:
    """Move samples within the bounds on single dimensions, and refuse one outside any other facet."""
    lower, upper = pieces.box
    if (lower - upper > 1e-12 * np.abs(upper)).any():
        raise InputError("the support is empty at these parameters: no point satisfies C @ xi <= d")
    samples = clamp(samples, lower, upper, least)
    if not pieces.is_box:
        points = samples.reshape(-1, pieces.dimensions)
        excess = points @ pieces.facets.T - pieces.limits
        outside = excess > 1e-7 * (np.abs(points) @ abs(pieces.facets).T + np.abs(pieces.limits))
        if outside.any():
            point = points[outside.any(1).argmax()]
            raise InputError(f"the sample {point} lies outside the support C @ xi <= d; move or drop it")
    return samples
