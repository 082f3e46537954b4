"""From a cone program to one of four ends: optimal, infeasible or unbounded, each checked, or an error."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trustdro.errors import InputError, SolveError
from trustdro.solver.cone_program import TOLERANCE, ConePoint, ConeProgram
from trustdro.solver.interior import Attempt, Claim, attempts
from trustdro.solver.lexicographic import Lexicographic, Tightening
from trustdro.solver.point import Point
from trustdro.solver.scaling import Scaling, by_iterate, scalings
from trustdro.validation import Array

ROUNDS = 4  # of solving and scaling by the iterate, from each start
ZERO = 1e-9  # of its expected size: an entry below this may be a solver's way to write zero
SHARP, ROUGH = 1e-8, 1e-5  # of x's expected size: what a thorough solve seeks, and what a derivative needs
LOST = 1e-11  # a variable this faint cannot be told from rounding
FAR = 100  # times its expected size: a failure out there may come from a problem without an optimum


class Infeasible(InputError):
    """A certificate shows that no point satisfies the constraints."""


class Unbounded(InputError):
    """A feasible point and a ray show that the cost has no lower bound."""


class Inconclusive(InputError, SolveError):
    """There are signs of a problem without an optimum, but no proof. The fault may be the solver's."""


@dataclass(frozen=True)
class Preferences:
    """Among the optima, the one with the least ``ties @ x**2`` is returned."""

    ties: Array
    tightening: Tightening | None = None
    uneven: bool = False  # whether the largest entries matter, even if most are far smaller
    has_optimum: bool = False  # whether that is known
    thorough: bool = False  # whether x matters even where it hardly moves the cost


@dataclass(frozen=True)
class Verified:
    """An optimal ``point`` in the user's units, and the ``scaled`` solution that has its derivative."""

    point: ConePoint
    scaled: Lexicographic
    scaling: Scaling
    differentiable: bool = True

    def least_dual(self, row: int) -> float:
        """The least optimal dual of an inequality."""
        return self.scaled.least_dual(row) * self.scaling.rows[row, row] / self.scaling.cost


def solve(program: ConeProgram, preferences: Preferences) -> Verified:
    """Return a solution that has passed `ConeProgram.is_optimal`, or raise."""
    statuses, suspect, rough = {}, False, dict[float, Verified]()
    with np.errstate(all="ignore"):  # a failed solve may end anywhere
        for start in scalings(program, uneven=preferences.uneven):
            for scaling, attempt in _attempts(program, start):
                if found := _checked(program, scaling, attempt, preferences):
                    distance = _distance(attempt.point, preferences.ties > 0) if preferences.thorough else 0.0
                    if distance <= SHARP:
                        return found
                    rough[distance] = found
                statuses[attempt.status] = True
                far = np.abs(scaling.undo(attempt.point).x / start.columns).max() > FAR
                suspect = suspect or far or attempt.claim in (Claim.INFEASIBLE, Claim.UNBOUNDED)
    if (nearest := min(rough, default=np.inf)) < np.inf:
        return replace(rough[nearest], differentiable=nearest <= ROUGH)
    if rough:
        raise SolveError(
            "the cost is too flat beside its size to fix the solution; "
            "take any vast number, such as a mask, out of it"
        )
    failure = f"no solution passed the check at {TOLERANCE:g} (Clarabel: {', '.join(statuses)})"
    if suspect:
        cause = "too flat" if preferences.has_optimum else "unbounded, infeasible"
        raise Inconclusive(f"{failure}; the problem may be {cause} or badly scaled")
    raise SolveError(failure)


def _distance(point: Point, wanted: Array) -> float:
    """That of the point, or infinity where the gap says nothing of a wanted variable either."""
    faintest, distance = point.shares[wanted].min(initial=1), point.distance()
    return np.inf if faintest < LOST or (faintest < 1 and not distance <= ROUGH) else distance


def _attempts(program: ConeProgram, scaling: Scaling) -> Iterator[tuple[Scaling, Attempt]]:
    """Each round ends at its first claim of an optimum, and the next is scaled by its last iterate."""
    for _ in range(ROUNDS):
        iterate = None
        for attempt in attempts(scaling.apply(program)):
            yield scaling, attempt
            if attempt.claim in (Claim.OPTIMAL, Claim.NONE):
                iterate = scaling.undo(attempt.point)
            if attempt.claim is Claim.OPTIMAL:
                break
        if iterate is None:
            return
        scaling = by_iterate(program, iterate, scaling)


def _checked(
    program: ConeProgram, scaling: Scaling, attempt: Attempt, preferences: Preferences
) -> Verified | None:
    """Return the solution or raise the fault that an attempt claims, if the claim holds."""
    point, sizes = scaling.undo(attempt.point), scaling.sizes
    if attempt.claim is Claim.INFEASIBLE and any(
        map(program.proves_infeasible, _rays(point.dual, sizes.dual))
    ):
        raise Infeasible("the problem is infeasible: no decision satisfies all of its constraints at once")
    if attempt.claim is Claim.UNBOUNDED and any(map(program.is_descent_ray, _rays(point.x, sizes.x))):
        without_cost = ConeProgram(0 * program.cost, program.rotation @ program.data, program.cones)
        solve(without_cost, Preferences(0 * program.cost))  # which raises if there is no feasible point
        raise Unbounded("the problem is unbounded: the cost falls without end; constrain the decision")
    if attempt.claim is Claim.OPTIMAL:
        with suppress(SolveError):
            scaled = Lexicographic(attempt.point, preferences.ties * sizes.x**2, preferences.tightening)
            found = scaling.undo(ConePoint(scaled.x, scaled.dual))
            for candidate in _candidates(found, point.dual, sizes, program.cost):
                if program.is_optimal(candidate, sizes):
                    return Verified(candidate, scaled, scaling)
    return None


def _candidates(found: ConePoint, interior_dual: Array, sizes: ConePoint, cost: Array) -> Iterator[ConePoint]:
    yield found
    yield found._replace(dual=interior_dual)  # a tiny cost has a dual too small to count as active
    # Beside a cost of zero any noise is a large gap, so there only exact zeros pass.
    x = _rounded(found.x, ZERO * sizes.x)
    yield ConePoint(x, _rounded(found.dual, ZERO * sizes.dual))
    if not (cost * x).any():
        yield from (ConePoint(x, dual) for dual in _rays(found.dual, sizes.dual))


def _rays(values: Array, sizes: Array) -> Iterator[Array]:
    """A certificate, with ever more of its small entries set to zero. Any of them that holds is a proof."""
    largest = np.abs(values / sizes).max()
    return (_rounded(values, share * largest * sizes) for share in (0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2))


def _rounded(values: Array, least: Array) -> Array:
    return np.where(np.abs(values) < least, 0.0, values)
