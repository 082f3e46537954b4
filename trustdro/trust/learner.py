"""The online loop: decide, observe, learn."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from trustdro import engines
from trustdro.errors import DataWarning, InputError
from trustdro.data.forecasts import Forecast
from trustdro.fusion import FUSIONS, default_fusion
from trustdro.hooks import HOOKS
from trustdro.labels import as_names, listing
from trustdro.problem import AllocationProblem, Problem
from trustdro.trust.decision import Decision, Outcome
from trustdro.trust.gradients import ESTIMATORS, Estimator, Gradient
from trustdro.trust.ledger import Entry, Waiting
from trustdro.trust.level import consensus, growth
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RULES, Feedback, Rule, Situation
from trustdro.trust.rules.base import Memory
from trustdro.trust.rules.contest import divide
from trustdro.validation import Array, choose, nonnegative_number, whole_number

if TYPE_CHECKING:
    import pandas as pd


class TrustLearner:
    """Makes decisions from several sources' forecasts, and learns whom to trust from their losses.

    Parameters
    ----------
    problem : AllocationProblem or DROProblem
    regions : list of str, optional
        The names of the problem's regions, in its order. By default those of the first forecast. If
        every cost is a single number, regions may also join later.
    fusion : {"normal", "quantile", "robust-quantile", "mixture"}, optional
        By default "normal" if the first forecast is Normal, and "robust-quantile" otherwise.
    rule : {"adaptive", "trust-only", "paper"} or a rule from `trustdro.trust`
    gradient : {"analytic", "finite-difference"} or an estimator from `trustdro.trust`, optional
        By default analytic, except with the paper's rule.
    engine : {"auto", "exact", "cvxpylayers"}
    samples : int
        N, the number of samples in the fused forecast.
    delay : int
        An outcome is learned from once ``delay`` later decisions have been made, even if it is observed
        sooner. So a backtest and a live run agree.
    seed : int
        Pairs the columns' samples for a `DROProblem`. Allocation involves no random numbers.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        regions: Sequence[str] | None = None,
        fusion: str | None = None,
        rule: str | Rule = "adaptive",
        gradient: str | Estimator | None = None,
        engine: str = "auto",
        samples: int = 200,
        delay: int = 0,
        seed: int = 0,
    ) -> None:
        if fusion is not None:
            choose("fusion", fusion, FUSIONS)
        self.fusion = fusion
        self.rule: Rule = rule if hasattr(rule, "learn") else choose("rule", rule, RULES)()  # type: ignore[assignment]
        gradient = self.rule.gradient if gradient is None else gradient
        self.gradient: Estimator = (
            gradient if callable(gradient) else choose("gradient", gradient, ESTIMATORS)()
        )
        self.delay = whole_number("delay", delay, 0)
        names = None if regions is None else as_names("regions", regions)
        self._pipeline = Pipeline(
            problem, names, engine, whole_number("samples", samples, 1), whole_number("seed", seed, 0)
        )
        self._roster = Roster()
        self._memory: Memory = {}
        self._level: dict[str, float] = {}  # the sources' consensus at the latest event
        self._entries: dict[str, Entry] = {}
        self._unlearned: dict[str, Entry] = {}  # entries with an outcome that has not been used yet
        self.origin: Any = None  # the state file's note on where this learner came from; never read here

    @property
    def problem(self) -> Problem:
        return self._pipeline.problem

    @property
    def engine(self) -> str:
        return self._pipeline.whole.engine

    @property
    def events(self) -> tuple[str, ...]:
        """Every event decided so far, in order."""
        return tuple(self._entries)

    @property
    def waiting(self) -> dict[str, tuple[str, ...]]:
        """The regions whose outcome is still missing, by event."""
        return {event: entry.missing for event, entry in self._entries.items() if entry.missing}

    @property
    def trust(self) -> "pd.DataFrame":
        """Today's trust, sources by regions. It is zero where a source has never covered a region."""
        import pandas as pd

        roster = self._roster
        trust = self.rule.propose(self._memory, Situation(roster.seen, 0.0)).trust if self._memory else None
        return pd.DataFrame(
            trust, pd.Index(roster.sources, name="source"), pd.Index(roster.regions, name="region")
        )

    def decide(
        self,
        forecast: Forecast,
        event: object = None,
        *,
        budget: float | None = None,
        whole_units: bool = False,
    ) -> Decision:
        """Make a decision with today's trust, and keep it until its outcome is observed.

        Parameters
        ----------
        forecast : Forecast
        event : optional
            A label, by default the decision's number. Deciding an event again replaces the earlier
            decision, as long as none of its outcome has been recorded.
        budget : float, optional
            Replaces the problem's budget for this event.
        whole_units : bool
            Return the best whole-number allocation within the budget.
        """
        if not isinstance(forecast, Forecast):
            raise InputError(f"decide takes a Forecast, got {type(forecast).__name__}")
        label = str(len(self._entries) + 1 if event is None else event)
        earlier = self._entries.get(label)
        if earlier is not None and (earlier.demand or earlier.waiting is None):
            raise InputError(f"event {label!r} has its outcome already, so it cannot be decided again")
        pipeline = self._pipeline
        if pipeline.regions is None and pipeline.needs_names:
            pipeline = Pipeline(self.problem, forecast.regions, self.engine, pipeline.samples, pipeline.seed)
        covered, fusion = pipeline.covered(forecast), self.fusion or default_fusion(forecast)
        roster = self._roster.including(covered)
        memory = (
            self._memory
            if roster.seen.shape == self._roster.seen.shape
            else self.rule.widen(self._memory, *roster.seen.shape)
        )
        level = consensus(covered)
        previous = earlier.waiting.previous_level if earlier and earlier.waiting else self._level
        proposal = self.rule.propose(
            memory, Situation(roster.spread(covered, covered.present), growth(previous, level))
        )
        budget = self.problem.budget if budget is None else nonnegative_number("budget", budget)
        waiting = Waiting(
            covered,
            np.array(list(level.values())),
            proposal,
            budget,
            np.zeros(0),
            np.zeros(len(covered.regions), bool),
            previous,
        )
        solved, samples = self._solve(waiting, pipeline, roster, fusion)
        problem, allocation = pipeline.layer(covered.regions).problem, solved[0].numpy().copy()
        if whole_units:
            if not isinstance(problem, AllocationProblem):
                raise InputError("whole units are only available for an AllocationProblem")
            allocation = engines.whole_units(replace(problem, budget=budget), samples, allocation)
        known = dict.fromkeys((*(pipeline.regions or ()), *roster.regions, *forecast.regions))
        uncovered = tuple(region for region in known if region not in level)
        if uncovered:
            message = f"no source covers {listing(uncovered)} at event {label!r}; left out of the allocation"
            warnings.warn(message, DataWarning, stacklevel=2)

        # Nothing above has changed the learner, so a failed decision leaves it as it was.
        self._pipeline, self._roster, self._memory, self.fusion = pipeline, roster, memory, fusion
        waiting.allocation, waiting.solved = allocation.copy(), solved
        position = earlier.position if earlier else len(self._entries)
        self._entries[label] = Entry(position, forecast.regions, {}, waiting)
        if position == len(self._entries) - 1:
            self._level = level
        self._learn_what_is_due()
        trust, scale = proposal.trust[cells := roster.cells(covered)], proposal.scale[cells[1]]
        return Decision(
            label,
            covered.sources,
            covered.regions,
            uncovered,
            allocation,
            trust,
            scale,
            samples,
            budget,
            problem,
        )

    def observe(self, demand: Any, event: object = None) -> Outcome:
        """Record what happened, and learn from it as soon as the delay allows.

        A number that was recorded before is never counted again; if it differs, it is reported as revised.

        Parameters
        ----------
        demand : array in the forecast's order of regions, or a mapping or Series by region
            NaN or a missing name leaves that region waiting.
        event : optional
            By default the oldest decision that has no outcome.
        """
        if event is None:
            event = next((name for name, entry in self._entries.items() if not entry.demand), None)
            if event is None:
                raise InputError(
                    "no decision is waiting for an outcome; call decide first, or name the event"
                )
        if (entry := self._entries.get(label := str(event))) is None:
            raise InputError(f"no decision was made for event {label!r}")
        given = entry.read(demand)
        if given and not set(given) & {*entry.regions, *self._roster.regions}:
            raise InputError(
                f"demand names {listing(given)}, but event {label!r} has {listing(entry.regions)}"
            )
        revised = {
            region: (kept, given[region])
            for region, kept in entry.demand.items()
            if not math.isclose(kept, given.get(region, kept), rel_tol=1e-12)
        }
        regions = () if entry.waiting is None else entry.waiting.forecast.regions
        new = {region: given[region] for region in entry.missing if region in given}
        if not new or entry.waiting is None:
            return Outcome(label, (), 0.0, revised)
        if not isinstance(self.problem, AllocationProblem) and len(new) < len(regions):
            raise InputError(
                f"a DROProblem needs the whole outcome; {listing(set(regions) - set(new))} is missing"
            )
        outcome = np.array([new.get(region, np.nan) for region in regions])
        loss = self._losses(regions, torch.from_numpy(entry.waiting.allocation), outcome).sum()
        entry.demand |= new
        self._unlearned[label] = entry
        self._learn_what_is_due()
        return Outcome(label, tuple(new), float(loss), revised)

    def set_problem(self, problem: Problem, regions: Sequence[str] | None = None) -> None:
        """Go on with other costs or more regions, keeping what was learned."""
        old = self._pipeline
        pipeline = Pipeline(
            problem,
            old.regions if regions is None else as_names("regions", regions),
            self.engine,
            old.samples,
            old.seed,
        )
        waiting = [entry.waiting for entry in self._entries.values() if entry.waiting is not None]
        if waiting and pipeline.regions is None and pipeline.needs_names:
            raise InputError("name the regions of the new problem")
        for decision in waiting:
            pipeline.covered(decision.forecast)
            decision.solved = None
        self._pipeline = pipeline

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on to a JSON file, atomically and under a lock.

        It refuses if another program has changed that file since this learner was loaded from it.
        """
        HOOKS["save"](path, self)

    @staticmethod
    def load(path: str | PathLike[str], problem: Problem | None = None) -> "TrustLearner":
        """Read a saved learner. A problem that holds functions is not stored, so pass it again."""
        return HOOKS["load"](path, problem)

    def _solve(
        self, waiting: Waiting, pipeline: Pipeline, roster: Roster, fusion: str
    ) -> tuple[tuple[torch.Tensor, Gradient], Array]:
        """Return the allocation with the way to its gradient, and the samples."""
        forecast, proposal = waiting.forecast, waiting.proposal
        blend, layer = pipeline.blend(forecast, fusion), pipeline.layer(forecast.regions)
        drawn: list[torch.Tensor] = []

        def decide(weights: torch.Tensor) -> torch.Tensor:
            samples = blend(weights)
            drawn[:] = [samples.detach()]
            return layer(samples, budget=waiting.budget)

        solved = self.gradient(
            decide, (proposal.scale * proposal.trust)[roster.cells(forecast)], forecast.present
        )
        return solved, layer.problem.project(drawn[0].numpy()).copy()

    def _losses(self, regions: tuple[str, ...], allocation: torch.Tensor, outcome: Array) -> torch.Tensor:
        known = ~np.isnan(outcome)
        problem = self._pipeline.layer(regions).problem
        return problem.block_loss(allocation, torch.from_numpy(outcome), None if known.all() else known)

    def _learn_what_is_due(self) -> None:
        for label, entry in sorted(self._unlearned.items(), key=lambda item: item[1].position):
            if entry.waiting is not None and entry.position + self.delay < len(self._entries):
                self._learn(entry, entry.waiting)
                del self._unlearned[label]

    def _learn(self, entry: Entry, waiting: Waiting) -> None:
        forecast, roster = waiting.forecast, self._roster
        outcome = np.where(waiting.learned, np.nan, entry.outcome(forecast.regions))
        known = ~np.isnan(outcome)
        solved, waiting.solved = waiting.solved, None
        allocation, gradient_of = solved or self._solve(waiting, self._pipeline, roster, self.fusion or "")[0]
        problem = self._pipeline.layer(forecast.regions).problem
        if isinstance(problem, AllocationProblem):
            # Where demand was met exactly, rounding must not decide on which side of the kink it lies.
            met = np.abs(allocation.numpy() - outcome) <= 1e-10 * (np.abs(outcome) + np.abs(waiting.level))
            outcome = np.where(met, allocation.numpy(), outcome)
        gradient = known * gradient_of(lambda x: self._losses(forecast.regions, x, outcome).sum())
        parts = {"present": forecast.present, "gradient": gradient, "size": known * 1.0, "miss": known * 0.0}
        if isinstance(problem, AllocationProblem):
            parts["loss"] = self._losses(forecast.regions, allocation, outcome).numpy()
            parts |= _surprise(problem, allocation.numpy(), outcome, waiting.level)
        spread = {name: roster.spread(forecast, values) for name, values in parts.items()}
        self._memory = self.rule.learn(self._memory, Feedback(waiting.proposal, self.delay, **spread))
        waiting.learned |= known
        if waiting.learned.all():
            entry.waiting = None


def _surprise(
    problem: AllocationProblem, allocation: Array, outcome: Array, level: Array
) -> dict[str, Array]:
    """The parts of the feedback that describe an allocation's outcome."""
    short, known = outcome > allocation, ~np.isnan(outcome)
    here, beyond = (np.where(side, problem.under_cost, problem.over_cost) for side in (short, ~short))
    size = np.where(known, np.abs(outcome) + np.abs(level), 0.0) / 2
    return {
        "rebound": divide(beyond, here),
        "size": size,
        "miss": divide(np.where(known, outcome - level, 0.0), size),
    }
