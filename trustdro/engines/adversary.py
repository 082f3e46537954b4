"""The worst-case distribution of a decision, from the primal side of Theorem 1.

The adversary splits each sample's mass over the pieces of each block, and moves each part. The
variables are the parts, and each part times its displacement.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.engines.exact import worst
from trustdro.engines.exact.worst import FAR_MASS
from trustdro.engines.layer import checked_inputs
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem, WorstCase
from trustdro.problem.general import onto_support
from trustdro.problem.inputs import with_zeros
from trustdro.problem.pieces import Pieces, summation
from trustdro.validation import Array, as_array

NO_MASS = 1e-7  # a smaller part of a sample is the solver's way of writing zero
MAX_ENTRIES = 100_000


def worst_case(problem: Problem, samples: Any, allocation: Any, given: Mapping[str, Any]) -> WorstCase:
    """See `Problem.worst_case`."""
    if problem.cvar < 1 or problem.second_stage(problem.dimensions or 1):
        raise InputError("worst_case does not cover a second stage or cvar; solve gives the worst-case cost")
    if allocation is not None and problem.constraints is not None:  # then the constraints play no part
        of_blocks = {p.id for p in (() if problem.by_region else problem.pieces(0).parameters)}
        every = problem.parameters(
            problem.dimensions or np.atleast_1d(as_array("samples", samples)).shape[-1]
        )
        given = with_zeros(given, [p for p in every if p.id not in of_blocks])
    inputs = checked_inputs(problem, samples, given)
    count, dimensions = inputs["samples"].shape[1:]
    if count * dimensions > MAX_ENTRIES and not problem.by_region:
        raise InputError(f"the worst case of a DROProblem is limited to {MAX_ENTRIES:,} samples x dimensions")
    if allocation is None:
        allocation = problem.solve(samples, **{**given, "on_failure": "raise"}).allocation
    decision = as_array("allocation", allocation)
    if decision.shape != (size := problem.decision_size(dimensions),):
        raise InputError(f"allocation must be a vector of length {size}, got shape {decision.shape}")
    weights = inputs.get("weights", np.full((1, count), 1 / count))[0]
    inputs |= {"samples": inputs["samples"][:, weights > 0], "weights": weights[None, weights > 0]}
    if problem.by_region:
        return worst.worst_case(problem, inputs, inputs["weights"][0], decision)

    def expected(atoms: Array, weights: Array) -> float:
        return float(
            weights @ as_array("the loss", problem.loss(decision, atoms, parameters=given.get("parameters")))
        )

    instance = {name: torch.tensor(values[0]) for name, values in inputs.items()}
    stated = problem.pieces(dimensions)
    pieces = stated.at(stated.theta(instance).numpy())
    points, weights = onto_support(pieces, inputs["samples"][0]), inputs["weights"][0]
    nominal, radius = expected(points, weights), float(inputs["radius"][0])
    if radius == 0:
        return WorstCase(points.copy(), weights, nominal, nominal, True)
    units = _Units(pieces, instance.get("metric"))
    adversary = _Adversary(units.pieces(decision), units.of(points), weights, radius, problem.order)
    atoms, weights, gain, attained = _best_plan(adversary)
    atoms = onto_support(pieces, units.back(atoms))
    cost, supremum = expected(atoms, weights), nominal + gain * adversary.unit
    if abs(cost - supremum) > 1e-5 * (abs(supremum) + adversary.unit):
        raise SolveError(f"the worst-case distribution costs {cost:g}, not the {supremum:g} that it should")
    return WorstCase(atoms, weights, cost, supremum, attained)


class _Units:
    """The coordinates ``metric @ (scale * xi)``, in which distance is the plain norm."""

    def __init__(self, pieces: Pieces, scale: torch.Tensor | None) -> None:
        self._pieces, self._terms = pieces, pieces.mixed_terms
        self._inverse_by_term = pieces.inverse_metric(torch.zeros(0, dtype=torch.float64), scale).numpy()
        matrix = pieces.metric.matrix if pieces.metric else sp.eye_array(pieces.dimensions)
        self._matrix = sp.csr_array(matrix * (1.0 if scale is None else scale.numpy()))
        places, first = np.unique(pieces.term_dimension[np.array(self._terms)], axis=1, return_index=True)
        self._inverse = sp.csr_array((self._inverse_by_term[first], tuple(places)), self._matrix.shape)

    def of(self, points: Array) -> Array:
        return points @ self._matrix.T

    def back(self, points: Array) -> Array:
        return points @ self._inverse.T

    def pieces(self, decision: Array) -> Pieces:
        """At this decision, so that slopes and intercepts are their offsets."""
        pieces, (source, target) = self._pieces, self._terms
        slope = np.bincount(target, pieces.slope(decision)[source] * self._inverse_by_term)
        return replace(
            pieces,
            slope=replace(pieces.slope, offset=slope),
            intercept=replace(pieces.intercept, offset=pieces.intercept(decision)),
            support=replace(pieces.support, matrix=sp.csr_array(pieces.facets @ self._inverse)),
        )


def _best_plan(adversary: "_Adversary") -> tuple[Array, Array, float, bool]:
    """The atoms, their weights, the greatest gain, and whether they attain it."""
    pieces = adversary.pieces
    gain, parts, moves = adversary.solve(np.ones(adversary.regret.shape, bool))
    # The solver returns the centre of all optimal plans: a part that is zero there is zero in every one.
    used = parts > NO_MASS
    escaping = ~used & (np.abs(moves) @ pieces.term_sum > 1e-6)
    attained = True
    if escaping.any():
        finite_gain, *finite_plan = adversary.solve(used)
        attained = finite_gain >= gain - 1e-6 * max(abs(gain), 1e-3)
        if attained:
            (parts, moves), escaping = finite_plan, np.zeros_like(used)
    # What escapes first gives up its regret, so the more that is, the less of it goes.
    parts = np.where(parts > NO_MASS, parts, 0.0) + escaping * FAR_MASS / np.maximum(adversary.regret, 1.0)
    return *adversary.distribution(parts, moves), gain, bool(attained)


class _Adversary:
    """The primal program, with lengths in units of the radius and gains in units of ``unit``."""

    def __init__(self, pieces: Pieces, points: Array, weights: Array, radius: float, order: int) -> None:
        self.pieces, self.points, self.weights, self.radius, self.order = (
            pieces,
            points,
            weights,
            radius,
            order,
        )
        slope = pieces.slope.offset
        steepest = float(np.abs(slope).max()) or 1.0
        self.slope, self.unit = slope / steepest, steepest * radius
        values = (points[:, pieces.term_dimension] * slope) @ pieces.term_sum + pieces.intercept.offset
        self.first_piece = np.searchsorted(pieces.piece_block, np.arange(pieces.blocks))
        best = np.maximum.reduceat(values, self.first_piece, axis=1)
        self.regret = (best[:, pieces.piece_block] - values) / self.unit
        self.slack = np.maximum(pieces.limits - points @ pieces.facets.T, 0) / radius

    def solve(self, allowed: Array) -> tuple[float, Array, Array]:
        """Return the best gain, the parts and their moves, using only the ``allowed`` parts."""
        import cvxpy as cp

        pieces, count, weights = self.pieces, len(self.points), len(self.points) * self.weights
        part_unit = allowed / np.maximum(self.regret, 1.0)  # costly parts are small at the optimum
        free_parts = cp.Variable(allowed.shape, nonneg=True)
        free_moves = cp.Variable((count, len(self.slope)))
        parts, moves = (
            cp.multiply(part_unit, free_parts),
            cp.multiply(allowed[:, pieces.term_piece], free_moves),
        )
        constraints = [parts @ summation(pieces.piece_block, pieces.blocks) == 1]
        facet_piece, facet, facet_terms = pieces.facets_by_piece
        if len(facet_piece):
            slack = self.slack[:, facet]
            excess = moves @ facet_terms.T - cp.multiply(slack, parts[:, facet_piece])
            constraints.append(
                cp.multiply(1 / np.maximum(slack * part_unit[:, facet_piece], 1.0), excess) <= 0
            )
        lengths, masses = free_moves, parts[:, pieces.term_piece]
        if (pieces.norms != self.order).any():  # the distance does not add up dimension by dimension
            lengths, masses = cp.Variable(allowed.shape), parts
            constraints.append(pieces.norms_of(free_moves) <= lengths)
        if self.order == 1:
            constraints.append(cp.sum(weights @ cp.abs(lengths)) <= count)
        else:
            effort, mass = cp.Variable(lengths.size), cp.vec(masses, order="F")
            cone = cp.SOC(effort + mass, cp.vstack([2 * cp.vec(lengths, order="F"), effort - mass]), axis=0)
            constraints += [cone, np.tile(weights, lengths.shape[1]) @ effort <= count]
        gain = weights @ (moves @ self.slope - cp.sum(cp.multiply(self.regret, parts), axis=1))
        program = cp.Problem(cp.Maximize(gain), constraints)
        aim = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        required = {f"reduced_{name}": 1e-7 for name in aim}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it has met `required`
            try:
                program.solve(solver="CLARABEL", **aim, **required)
            except cp.SolverError as error:
                raise SolveError(f"the worst-case distribution was not found: {error}") from None
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(
                f"the worst-case distribution was not found: the solver reports {program.status}"
            )
        return program.value / count, parts.value, moves.value

    def distribution(self, parts: Array, moves: Array) -> tuple[Array, Array]:
        """Join the blocks' parts into atoms. Loss and distance add up over blocks, so any pairing will do."""
        pieces = self.pieces
        parts = parts / np.add.reduceat(parts, self.first_piece, axis=1)[:, pieces.piece_block]
        mass = parts[:, pieces.term_piece]
        shift = moves / np.where(mass > 0, mass, np.inf)
        # Dividing by a small part magnifies the solver's last digits, so stop each move at the first facet.
        facet_piece, facet, facet_terms = pieces.facets_by_piece
        slack, advance = (
            self.slack[:, facet]
            + 1e-8 * (np.abs(shift) @ pieces.term_sum)[:, facet_piece] * abs(facet_terms).sum(1),
            shift @ facet_terms.T,
        )
        kept = np.ones(parts.shape)
        np.minimum.at(
            kept.T, facet_piece, np.divide(slack, advance, np.ones(slack.shape), where=advance > slack).T
        )
        shift *= kept[:, pieces.term_piece]
        steps = zip(
            np.split(shift, np.bincount(pieces.term_piece).cumsum()[:-1], 1),
            pieces.norms[pieces.piece_block],
            strict=True,
        )
        lengths = np.column_stack([np.linalg.norm(step, norm, axis=1) for step, norm in steps])
        distance = (self.weights @ (parts * lengths**self.order).sum(1)) ** (1 / self.order)
        shift *= self.radius / max(distance, 1.0)

        atoms, weights = [], []
        term_block = pieces.piece_block[pieces.term_piece]
        for point, weight, part, step in zip(self.points, self.weights, parts, shift, strict=True):
            order = np.lexsort((part, pieces.piece_block))  # small parts first, which keeps their digits
            ends = np.concatenate([block.cumsum() for block in np.split(part[order], self.first_piece[1:])])
            cuts = np.unique(np.concatenate([[0.0, 1.0], ends[(ends > 0) & (ends < 1 - 1e-12)]]))
            middles = (cuts[1:] + cuts[:-1])[:, None] / 2
            chosen = self.first_piece + np.add.reduceat(
                (ends < middles).astype(int), self.first_piece, axis=1
            )
            taken = order[chosen][:, term_block] == pieces.term_piece
            atoms.append(point + (taken * step) @ summation(pieces.term_dimension, pieces.dimensions))
            weights.append(np.diff(cuts) * weight)
        return np.concatenate(atoms), np.concatenate(weights)
