"""The paper's problem: one resource, several regions, a cost for too little and for too much."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.errors import InputError
from trustdro.problem import transfers
from trustdro.problem.affine import Affine
from trustdro.problem.base import Problem, RegionValues, clamp, newsvendor_loss
from trustdro.problem.inputs import COSTS
from trustdro.problem.pieces import Pieces
from trustdro.problem.second_stage import SecondStage, with_one
from trustdro.validation import Array, as_constant, nonnegative_number

# In the tie rule, a region without demand counts as this fraction of the largest region.
SMALLEST_SHARE = 1e-6


def _per_region(name: str, value: Any, *, allow_inf: bool = False) -> Array:
    if hasattr(value, "is_dpp"):
        raise InputError(
            f"{name} cannot be a CVXPY expression; to vary it, give it to the layer at each call"
        )
    array = as_constant(name, value, allow_inf=allow_inf)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or one number per region, got shape {array.shape}")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class AllocationProblem(Problem):
    """Choose ``x >= 0`` with ``sum(usage * x) <= budget`` at the least worst-case expected loss.

    The loss is ``sum(under_cost * max(demand - x, 0) + over_cost * max(x - demand, 0))``. Among optimal
    allocations, the one with the least ``sum(usage * x**2 / m)`` is returned, where ``m`` is the mean of
    each region's samples. A problem never changes, and has its arguments as attributes.

    Parameters
    ----------
    under_cost, over_cost : number or shape (K,)
        The cost of a unit of unmet demand (c^u) and of a unit too many (c^o).
    budget : number, optional
        The paper's B. None means no limit.
    usage : number or shape (K,)
        The budget that one unit takes.
    radius : number
        Epsilon, in units of demand. Zero gives the stochastic program (2). At order 1, with no upper end
        to the support and ``under_cost >= over_cost``, it raises the cost and never moves the allocation.
    support : (lower, upper)
        The range of demand. Each end is a number or has shape (K,), and may be infinite.
    order : {1, 2}
        1 is the paper's metric, with the L1 norm. 2 is the order-2 metric with the Euclidean norm.
    constraints : callable, optional
        Takes the CVXPY variable x and returns further convex constraints, such as floors and caps.
        It is called once: now if a value per region gives the length of x, and else at the first solve.
    carry_over : number or shape (K,)
        The share of leftover stock that is still there at the next event. Learners and backtests count that
        stock; ``solve`` and the layers decide one event from the samples that they get.
    min_shipment, max_shipment : number or shape (K,)
        Bounds on x, which the exact engine covers.
    pack_size : number or shape (K,)
        Learners and backtests ship whole multiples of it. 0 is no packs.
    extra_lead : whole number or shape (K,)
        For learners and backtests: a region's shipment arrives so many events after the round's own.
    transfer_cost : number or shape (K, K)
        Once demand is seen, region j may pass on up to its own amount, at ``transfer_cost[j, k]`` for each
        unit that goes to k. Infinity means no road.
    cvar : number
        The share of the worst outcomes whose mean total cost is minimised. 1 is the plain mean.

    Examples
    --------
    Shortage is dear, so each region gets the highest of four samples, if the budget allows.

    >>> samples = [[80, 40], [90, 50], [100, 60], [110, 70]]
    >>> problem = td.AllocationProblem(under_cost=[5, 8], over_cost=1)
    >>> problem.solve(samples).allocation.round(2).tolist()
    [110.0, 70.0]
    >>> problem.with_budget(150).solve(samples).allocation.round(2).tolist()
    [90.0, 60.0]
    >>> problem.dimensions, problem.select([1]).under_cost.tolist()
    (2, [8.0])
    >>> problem.keeps_stock, problem.with_carry_over(0.9).keeps_stock
    (False, True)
    """

    under_cost: Any
    over_cost: Any
    budget: float | None = None
    usage: Any = 1.0
    radius: float = 0.0
    support: tuple[Any, Any] = (0.0, math.inf)
    order: int = 1
    constraints: Any = None
    carry_over: Any = 0.0
    _: KW_ONLY
    min_shipment: Any = 0.0
    max_shipment: Any = math.inf
    pack_size: Any = 0.0
    extra_lead: Any = 0.0
    transfer_cost: Any = math.inf
    cvar: float = 1.0
    by_region: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_shared()
        for name in (name for name in RegionValues._fields if name not in ("lower", "upper")):
            values = _per_region(name, getattr(self, name), allow_inf=name == "max_shipment")
            object.__setattr__(self, name, values)
            if (least := getattr(self, name).min()) < 0:
                raise InputError(f"{name} must not be negative, got {least:g}")
        try:
            lower, upper = self.support
        except (TypeError, ValueError):
            raise InputError("support must be a pair (lower, upper)") from None
        lower, upper = (_per_region("support", end, allow_inf=True) for end in (lower, upper))
        object.__setattr__(self, "support", (lower, upper))
        if self.budget is not None:
            unlimited = isinstance(self.budget, float) and self.budget == math.inf
            object.__setattr__(
                self, "budget", None if unlimited else nonnegative_number("budget", self.budget)
            )

        object.__setattr__(self, "transfer_cost", transfers.checked_cost(self.transfer_cost))
        if len(set(self._lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in self._lengths.items())
            raise InputError(f"per-region values disagree on the number of regions: {listed}")
        if (self.carry_over > 1).any():
            raise InputError(
                f"carry_over is a share, so it must lie between 0 and 1, got {self.carry_over.max():g}"
            )
        if (self.usage == 0).any():
            raise InputError("usage must be positive, got 0")
        if (self.under_cost + self.over_cost == 0).any():
            raise InputError(
                "under_cost and over_cost are both 0, so every allocation is as good as any other"
            )
        empty = np.atleast_1d((lower > upper) | (lower == np.inf) | (upper == -np.inf))
        if empty.any():
            where = f" in region {empty.argmax()}" if len(empty) > 1 else ""
            raise InputError(f"the support is empty{where}: no number lies between its lower and upper end")
        self._check_shipping()
        self._fix_constraints()

    def _check_shipping(self) -> None:
        if (self.extra_lead % 1).any():
            raise InputError("extra_lead is a number of events, so it must be whole")
        if self.has_packs and self.constraints is not None:
            raise InputError("packs are not available together with extra constraints")
        if self.joint and (self.keeps_stock or self.has_packs or self.staggered):
            what = "stock" if self.keeps_stock else "packs" if self.has_packs else "lead times by region"
            raise InputError(f"transfers and cvar are not available together with {what}")
        if self.bounded:
            values = self.per_region(self.dimensions or 1)
            if (
                empty := values.packed(values.min_shipment, np.ceil) > values.max_shipment * (1 + 1e-9)
            ).any():
                where = f" in region {empty.argmax()}" if len(empty) > 1 else ""
                what = "whole number of packs" if values.pack_size[empty.argmax()] else "amount"
                raise InputError(f"no {what} lies between min_shipment and max_shipment{where}")

    @property
    def columns(self) -> dict[str, Array]:
        ends = dict(zip(("lower", "upper"), self.support, strict=True))
        return {name: ends[name] if name in ends else getattr(self, name) for name in RegionValues._fields}

    @property
    def _lengths(self) -> dict[str, int]:
        named = self.columns | {"transfer_cost": self.transfer_cost}
        return {name: len(values) for name, values in named.items() if values.ndim}

    @cached_property
    def dimensions(self) -> int | None:
        """K, or None if no value is given by region, so that any number of regions will do."""
        return next(iter(self._lengths.values()), None)

    @cached_property
    def joint(self) -> bool:
        return self.has_transfers or self.cvar < 1

    @cached_property
    def region_by_region(self) -> "AllocationProblem":
        """The same problem without transfers, and on the mean."""
        return replace(self, transfer_cost=math.inf, cvar=1.0)

    def second_stage(self, dimensions: int) -> SecondStage | None:
        return transfers.transfer_stage(self.transfer_cost, dimensions) if self.has_transfers else None

    @cached_property
    def keeps_stock(self) -> bool:
        """Whether any region has a ``carry_over`` above zero."""
        return bool(self.carry_over.any())

    @cached_property
    def bounded(self) -> bool:
        return RegionValues(**self.columns).bounded

    @cached_property
    def has_packs(self) -> bool:
        return bool(self.pack_size.any())

    @cached_property
    def staggered(self) -> bool:
        return bool(self.extra_lead.any())

    def per_region(self, regions: int) -> RegionValues:
        return RegionValues(*(np.full(regions, values) for values in self.columns.values()))

    def with_carry_over(self, carry_over: Any) -> "AllocationProblem":
        """The same problem with another ``carry_over``, a number or of shape (K,)."""
        return replace(self, carry_over=carry_over)

    def with_budget(self, budget: float | None) -> "AllocationProblem":
        """The same problem with another budget. None means no limit."""
        return self if budget == self.budget else replace(self, budget=budget)

    def select(self, regions: Array) -> "AllocationProblem":
        """The same problem, with its whole budget, on the regions at these positions."""
        if self.dimensions is None:
            return self
        part = {name: values[regions] for name, values in self.per_region(self.dimensions)._asdict().items()}
        part["transfer_cost"] = transfers.roads_among(self.transfer_cost, regions)
        return replace(self, support=(part.pop("lower"), part.pop("upper")), **part)

    def pieces(self, dimensions: int) -> Pieces:
        """At costs of 1. An engine scales the pieces, under and over cost in turn, by each call's costs."""
        lower, upper = self.per_region(dimensions)[3:5]
        slopes = np.tile([1.0, -1.0], dimensions)
        piece = np.arange(2 * dimensions)
        region = piece // 2
        shape = (2 * dimensions, dimensions)
        limits = np.concatenate([-lower, upper])
        finite = np.flatnonzero(np.isfinite(limits))
        identity = sp.eye_array(dimensions)
        return Pieces(
            slope=Affine(sp.csr_array(shape), slopes),
            intercept=Affine(sp.csr_array((-slopes, (piece, region)), shape=shape), np.zeros(len(piece))),
            term_piece=piece,
            term_dimension=region,
            piece_block=region,
            support=Affine(sp.vstack([-identity, identity], format="csr")[finite], -limits[finite]),
            norms=np.full(dimensions, self.order),
        )

    def project(
        self, samples: Array, least: float | None = None, inputs: Mapping[str, torch.Tensor] | None = None
    ) -> Array:
        return clamp(samples, self.support[0], self.support[1], least)

    def block_loss(
        self,
        decision: torch.Tensor,
        outcome: torch.Tensor,
        known: Array | None,
        inputs: Mapping[str, torch.Tensor] | None = None,
    ) -> torch.Tensor:
        under, over = (
            inputs[name] if inputs and name in inputs else decision.new_tensor(getattr(self, name))
            for name in COSTS
        )
        if stage := self.second_stage(decision.shape[-1]):
            theta = transfers.transfer_theta(self.transfer_cost, under.expand_as(decision), over)
            return stage.value(with_one(torch.cat([decision, outcome], -1)), theta)[..., None]
        shortage = outcome - decision
        if known is not None:
            shortage = torch.where(torch.from_numpy(known), shortage, 0.0)
        return newsvendor_loss(shortage, under, over)

    def feasible_set(self, decision: Any, budget: Any, usage: Any) -> list[Any]:
        return [decision >= 0] if budget is None else [usage @ decision <= budget, decision >= 0]

    def tidy(
        self, decision: torch.Tensor, budget: torch.Tensor | None, usage: Any, bounds: Any = None
    ) -> torch.Tensor:
        low, high = (decision.new_zeros(()), None) if bounds is None else (end.detach() for end in bounds)
        extra = decision.detach().clamp(low, high) - low
        if budget is not None:
            spare = (budget - (low * usage).sum()).detach().clamp(min=0)
            if (spent := extra @ usage.detach()) > spare:
                extra *= spare / spent
        return (low + extra).clamp(low, high) + (decision - decision.detach())

    def tie_weights(self, mean: torch.Tensor, usage: Any) -> torch.Tensor:
        return usage / torch.maximum(mean, torch.from_numpy(smallest_mean(mean.detach().numpy())))


def smallest_mean(mean: Array) -> Array:
    """The floor that the tie rule puts under the regions' means, shape ``(..., 1)``."""
    largest = np.abs(mean).max(-1, keepdims=True)
    return np.where(largest > 0, SMALLEST_SHARE * largest, 1.0)
