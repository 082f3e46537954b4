"""What all problems share, and the answers that they give."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, Unpack

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.hooks import HOOKS
from trustdro.labels import name_of
from trustdro.problem.constraints import Constraints
from trustdro.problem.copying import dumps, loads
from trustdro.problem.inputs import (
    COSTS,
    CallInputs,
    Given,
    parameter_input,
    shaped,
    takes_inputs,
    with_zeros,
)
from trustdro.problem.pieces import Pieces
from trustdro.problem.program import Program
from trustdro.problem.second_stage import SecondStage
from trustdro.validation import (
    Array,
    TensorLike,
    as_tensor,
    broadcast_shapes,
    finite_tensor,
    nonnegative_number,
    portion,
)

Vector = TypeVar("Vector")
Scalar = TypeVar("Scalar")


@dataclass(frozen=True, eq=False)
class Solution(Generic[Vector, Scalar]):
    """An optimal decision: arrays and floats from a problem, tensors from a layer.

    Attributes
    ----------
    allocation : shape (..., K)
        The decision x. That of a `DROProblem` has its ``size`` in place of K.
    worst_case_cost : shape (...)
        The optimal value of (7). With ``cvar`` it is that of the worst share.
    budget_price : shape (...)
        How fast the worst-case cost falls as the budget grows. Zero without a budget.
    duals : tuple
        The dual of each of the problem's ``constraints``, in their order and with CVXPY's signs, of shape
        ``(..., *constraint.shape)``. It is None for a cone that is stated as a class, such as ``cp.SOC``.
    lambda_ : shape (...)
        The multiplier of the ball in (7): how fast the worst-case cost rises with ``radius**order``. At a
        kink it is one of the optimal values. At radius 0 it is the loss's steepest slope over ``cvar``, or
        at order 2 infinite.

    Examples
    --------
    >>> solution = td.AllocationProblem(5, 1, budget=90).solve([[100.0]])
    >>> solution.allocation.round(2).tolist(), round(solution.worst_case_cost, 2)
    ([90.0], 50.0)
    >>> round(solution.budget_price, 2), solution.duals
    (5.0, ())
    >>> round(td.AllocationProblem(5, 1, radius=2).solve([[100.0]]).lambda_, 2)
    5.0
    """

    allocation: Vector
    worst_case_cost: Scalar
    budget_price: Scalar
    duals: tuple[Vector | None, ...] = ()
    lambda_: Scalar = math.nan  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A discrete distribution in the Wasserstein ball that is worst for one decision.

    Attributes
    ----------
    atoms : shape (A, K)
    weights : shape (A,)
        The atoms' probabilities.
    expected_cost : float
        The expected loss under this distribution.
    supremum : float
        The decision's worst-case cost.
    attained : bool
        False when no distribution reaches the supremum, because ever less mass would have to move ever
        further. The atoms then hold a distribution that comes close, with a little mass far out. It is
        False with smoothing too, where the atoms are evenly spread in place of a density.

    Examples
    --------
    >>> worst = td.AllocationProblem(5, 1, radius=2, order=2).worst_case([[100.0]], allocation=[90])
    >>> worst.atoms.round(2).tolist(), worst.weights.round(2).tolist()
    ([[102.0]], [1.0])
    >>> round(worst.expected_cost, 2), round(worst.supremum, 2), worst.attained
    (60.0, 60.0, True)
    """

    atoms: Array
    weights: Array
    expected_cost: float
    supremum: float
    attained: bool


class RegionValues(NamedTuple):
    """An allocation's numbers, each of shape (K,). ``lower`` and ``upper`` are the ends of the support."""

    under_cost: Array
    over_cost: Array
    usage: Array
    lower: Array
    upper: Array
    carry_over: Array
    min_shipment: Array
    max_shipment: Array
    pack_size: Array
    extra_lead: Array

    @property
    def bounded(self) -> bool:
        return bool(self.min_shipment.any() or (self.max_shipment < np.inf).any())

    def packed(self, amounts: Array, rounding: Callable[[Array], Array]) -> Array:
        """Amounts in whole packs, by ``np.floor`` or ``np.ceil``. Regions without packs keep theirs."""
        has_packs = self.pack_size > 0
        size = np.where(has_packs, self.pack_size, 1.0)
        return np.where(has_packs, rounding(np.round(amounts / size, 9)) * size, amounts)

    @property
    def critical(self) -> Array:
        """The critical ratio ``under / (under + over)``: the level at which a slack budget allocates."""
        return self.under_cost / (self.under_cost + self.over_cost)


def newsvendor_loss(shortage: Any, under_cost: Any, over_cost: Any) -> Any:
    """``under_cost * max(shortage, 0) + over_cost * max(-shortage, 0)``, for arrays or tensors."""
    return shortage * (under_cost * (shortage > 0) - over_cost * (shortage < 0)) + 0.0


class Problem(ABC):
    """A Wasserstein distributionally robust problem with a piecewise affine loss."""

    radius: float
    order: int
    constraints: Any
    budget: float | None = None
    cvar: float = 1.0
    transfer_cost: Any = np.array(np.inf)
    by_region: ClassVar[bool] = False
    """Whether the decision is an amount per region, with a budget and a loss for each region alone."""

    def _check_shared(self) -> None:
        object.__setattr__(self, "radius", nonnegative_number("radius", self.radius))
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise InputError(f"order must be 1 or 2, got {self.order!r}")
        object.__setattr__(self, "cvar", 1.0 if self.cvar is None else portion("cvar", self.cvar))
        if self.constraints is not None and not isinstance(self.constraints, Constraints):
            object.__setattr__(self, "constraints", Constraints(self.constraints))

    def _fix_constraints(self) -> None:
        """Evaluate the constraints now if the decision's length is known, and else at the first solve."""
        if self.constraints is not None and self.dimensions is not None:
            self.constraints.parameters(self.decision_size(self.dimensions))

    @property
    def divisible(self) -> bool:
        """Whether regions can be left out and reordered. Extra constraints refer to them by position."""
        return self.by_region and self.constraints is None

    @property
    def joint(self) -> bool:
        """Whether it can matter how the columns of the samples move together."""
        return True

    @property
    def has_transfers(self) -> bool:
        return bool(np.isfinite(self.transfer_cost).any())

    def second_stage(self, dimensions: int) -> SecondStage | None:
        """The linear program whose value is the loss, in place of the `pieces`."""
        return None

    @property
    def keeps_stock(self) -> bool:
        return False

    @property
    def bounded(self) -> bool:
        """Whether a region has a least or a most per shipment."""
        return False

    @property
    def has_packs(self) -> bool:
        return False

    @property
    def staggered(self) -> bool:
        """Whether some of a round's shipments arrive after its event."""
        return False

    def per_region(self, regions: int) -> RegionValues:
        """The costs, usage and support, each with one entry per region."""
        raise InputError("this needs an AllocationProblem: a DROProblem has no costs by region")

    def select(self, regions: Array) -> "Problem":
        """The same problem on some of its regions, given by position."""
        return self

    def with_carry_over(self, carry_over: Any) -> "Problem":
        """The same problem with another share of leftover stock."""
        raise InputError("only an AllocationProblem can carry stock over")

    def with_budget(self, budget: float | None) -> "Problem":
        """The same problem with another budget."""
        if budget is not None:
            raise InputError("only an AllocationProblem has a budget; state other limits as constraints")
        return self

    @property
    @abstractmethod
    def dimensions(self) -> int | None:
        """The number of columns that samples must have, or None if any number will do."""

    @abstractmethod
    def pieces(self, dimensions: int) -> Pieces:
        """The loss and the support in the form of Theorem 1."""

    @abstractmethod
    def project(
        self, samples: Array, least: float | None = None, inputs: Mapping[str, torch.Tensor] | None = None
    ) -> Array:
        """Move finite samples onto the support. If none moves, the result is the same array.

        ``least`` is their minimum, if that is known. ``inputs`` has the values of the parameters.
        """

    @abstractmethod
    def block_loss(
        self,
        decision: torch.Tensor,
        outcome: torch.Tensor,
        known: Array | None,
        inputs: Mapping[str, torch.Tensor] | None = None,
    ) -> torch.Tensor:
        """The loss of each block. An allocation scores only the ``known`` regions, if they are given."""

    def parameters(self, dimensions: int) -> list[Any]:
        """The ``cp.Parameter`` objects of the constraints and the blocks."""
        return self.constraints.parameters(self.decision_size(dimensions)) if self.constraints else []

    def held_values(self, dimensions: int) -> dict[str, Array]:
        """Copies of the values that the `parameters` hold now, by labels that another process gives too."""
        own = self.parameters(dimensions)
        held = shaped({}, (), own, by_region=self.by_region) if own else {}
        return {label: held[parameter_input(p)].tensor.numpy() for label, p in _labelled(own).items()}

    def bound_to(self, values: Mapping[str, Array], dimensions: int) -> dict[Any, Array]:
        """Those of the `parameters` that have an entry in these `held_values`, with that entry."""
        own = _labelled(self.parameters(dimensions))
        return {parameter: values[label] for label, parameter in own.items() if label in values}

    def _check_lengths(self, decision: int, outcome: int) -> None:
        expected = self.dimensions or decision
        if (decision, outcome) != (self.decision_size(expected), expected):
            raise InputError(
                f"the allocation has {decision} entries and the demand {outcome}; "
                f"this problem needs {self.decision_size(expected)} and {expected}"
            )

    def decision_size(self, dimensions: int) -> int:
        return dimensions

    def feasible_set(self, decision: Any, budget: Any, usage: Any) -> list[Any]:
        """The built-in CVXPY constraints. The budget's comes first when there is one."""
        return []

    def tie_weights(self, mean: torch.Tensor, usage: torch.Tensor | None) -> torch.Tensor:
        """Among optimal decisions, the one with the least ``sum(weights * x**2)`` is returned."""
        return mean.new_ones(self.decision_size(len(mean)))

    def tidy(
        self, decision: torch.Tensor, budget: torch.Tensor | None, usage: Any, bounds: Any = None
    ) -> torch.Tensor:
        """Remove a solver's last-digit violations of the built-in constraints, keeping the gradient."""
        return decision

    @takes_inputs
    def loss(self, allocation: TensorLike, demand: TensorLike, **inputs: Unpack[CallInputs]) -> Any:
        """Return the realised loss, (17) in the paper, with the best transfers or other second stage.

        Parameters
        ----------
        allocation, demand : tensor or array-like, shape (..., K)
            Leading dimensions broadcast. An allocation that is all NaN, as that of a failed batch element
            is, has the loss NaN and passes no gradient.
        **inputs
            The other keywords are those of `DROLayer.forward`. The costs and the blocks' parameters change
            the loss, and the rest is ignored.

        Returns
        -------
        Shape ``(...)``: a differentiable tensor if any of these is a tensor, otherwise NumPy.

        Examples
        --------
        >>> td.AllocationProblem(5, 1).loss([100, 50], [[110, 50], [100, 30]]).tolist()
        [50.0, 20.0]
        """
        decision, outcome = as_tensor("allocation", allocation), as_tensor("demand", demand)
        if decision.ndim == 0 or outcome.ndim == 0:
            raise InputError("allocation and demand must have shape (..., K), with one entry per region")
        self._check_lengths(decision.shape[-1], outcome.shape[-1])
        if isinstance(demand, torch.Tensor) and not isinstance(allocation, torch.Tensor):
            decision = decision.to(outcome)
        given, nonnegative = self._of_the_loss(inputs, outcome.shape[-1])
        given |= {
            "allocation": Given(decision, decision.shape[-1:]),
            "demand": Given(outcome, outcome.shape[-1:]),
        }
        batch = broadcast_shapes(**{name: part.batch for name, part in given.items()})
        failed, values = decision.isnan().all(-1), {}
        for name, (tensor, shape) in given.items():  # a failed element's own inputs may be what made it fail
            kept = torch.where(failed[(..., *[None] * len(shape))], 0.0, tensor.to(decision))
            values[name] = finite_tensor(name, kept, nonnegative=name in nonnegative).expand(batch + shape)
        losses = self.block_loss(values["allocation"], values["demand"], None, values)
        total = torch.where(failed, torch.nan, losses.sum(-1))
        arguments = allocation, demand, *map(inputs.get, COSTS), *(inputs.get("parameters") or {}).values()
        return total if any(isinstance(value, torch.Tensor) for value in arguments) else total.numpy()[()]

    def _of_the_loss(self, inputs: Mapping[str, Any], dimensions: int) -> tuple[dict[str, Given], set[str]]:
        """The costs and the blocks' parameters, and the names of those that cannot be negative."""
        every = self.parameters(dimensions)
        used = [] if self.by_region else self.pieces(dimensions).loss_parameters
        inputs = with_zeros(inputs, [p for p in every if not any(p is other for other in used)])
        given = shaped(inputs, (None, dimensions), every, by_region=self.by_region)
        of_blocks = () if self.by_region else self.pieces(dimensions).parameters
        names = {*COSTS, *map(parameter_input, of_blocks)}
        nonnegative = {*COSTS, *(parameter_input(p) for p in used if p.is_nonneg())}
        return {name: part for name, part in given.items() if name in names}, nonnegative

    @takes_inputs
    def solve(
        self, samples: TensorLike, engine: str = "auto", **inputs: Unpack[CallInputs]
    ) -> Solution[Array, float]:
        """Return the `Solution` of (7) around ``samples``, without gradients.

        Parameters
        ----------
        samples : array-like, shape (N, K)
            Outcomes, equally likely unless weighted. Those outside an interval support are moved onto it.
        engine : {"auto", "exact", "cvxpylayers"}
        **inputs
            The other keywords are those of `DROLayer.forward`, for one instance.

        Examples
        --------
        >>> problem = td.AllocationProblem(5, 1)
        >>> problem.solve([[80], [120]], weights=[9, 1]).allocation.round(2).tolist()
        [80.0]
        """
        return HOOKS["solve"](self, samples, engine, inputs)

    @takes_inputs
    def worst_case(
        self, samples: TensorLike, allocation: TensorLike | None = None, **inputs: Unpack[CallInputs]
    ) -> WorstCase:
        """Return the `WorstCase`: the worst distribution within the radius of ``samples``, shape (N, K).

        It is worst for ``allocation``, by default the optimal one. The other keywords are those of
        `DROLayer.forward`, for one instance. A failure is always raised. It does not cover transfers, a
        `Recourse` or ``cvar``.

        Examples
        --------
        >>> problem = td.AllocationProblem(5, 1, radius=2)
        >>> round(problem.worst_case([[80], [120]]).supremum, 2)  # 20 on the samples, and 5 a unit moved
        30.0
        """
        return HOOKS["worst_case"](self, samples, allocation, inputs)

    def to_cvxpy(self, samples: int, *, regions: int | None = None) -> Program:
        """Return (7) as a `Program`: a CVXPY problem in which the samples are a parameter.

        It is the program that the cvxpylayers engine compiles, without the tie rule. So its value is the
        worst-case cost, and among several optimal decisions another solver may take any.

        Parameters
        ----------
        samples : int
            N, the number of samples.
        regions : int, optional
            K, where none of the problem's numbers tells it.

        Examples
        --------
        >>> program = td.AllocationProblem(5, 1, radius=2).to_cvxpy(samples=2, regions=1)
        >>> program.samples.value = np.array([[80.0], [120.0]])
        >>> round(float(program.problem.solve("HIGHS")), 2)
        30.0
        """
        return HOOKS["to_cvxpy"](self, samples, regions)

    def __repr__(self) -> str:
        """With the arguments that are not at their defaults."""
        stated = ((f.name, _brief(getattr(self, f.name)), _brief(f.default)) for f in fields(self))  # type: ignore[arg-type]
        arguments = (f"{name}={value}" for name, value, default in stated if value != default)
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __getstate__(self) -> tuple[bytes, list[Any]]:
        return dumps(vars(self))

    def __setstate__(self, state: tuple[bytes, list[Any]] | bytes) -> None:
        if not isinstance(state, bytes):
            self.__dict__.update(loads(*state))
            return
        earlier = loads(state, [])  # an earlier release's, so all that follows from the fields is made anew
        earlier["constraints"] = earlier["constraints"] and earlier["constraints"].function
        names = getattr(self, "__dataclass_fields__", {}).keys()
        self.__init__(**{name: earlier[name] for name in names & earlier.keys()})  # type: ignore[misc]


def _labelled(parameters: Sequence[Any]) -> dict[str, Any]:
    """By name and shape, and in order where those are alike. The names that CVXPY makes up do not last."""
    found: dict[str, Any] = {}
    for parameter in parameters:
        label = f"{re.sub(r'^param[0-9]+$', 'param', parameter.name())} {parameter.shape}"
        while label in found:
            label += "'"
        found[label] = parameter
    return found


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, np.ndarray | int | float):
        return np.array2string(
            np.asarray(value, float), threshold=9, separator=", ", formatter={"all": "{:.10g}".format}
        )
    return name_of(value.function if isinstance(value, Constraints) else value)


def clamp(samples: Array, lower: Array, upper: Array, least: float | None) -> Array:
    """Clip each column to its interval, without a copy when nothing lies outside."""
    highest_floor, lowest_cap = lower.max(), upper.min()
    below = (
        highest_floor > -np.inf and (samples.min(initial=np.inf) if least is None else least) < highest_floor
    )
    above = lowest_cap < np.inf and samples.max(initial=-np.inf) > lowest_cap
    if (below and (samples < lower).any()) or (above and (samples > upper).any()):
        return np.clip(samples, lower, upper)
    return samples
