"""The stages that learn: they propose a plan from what has been learned, and learn from what became of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from trustdro.contest import Memory, Score, divide, padded
from trustdro.corrections import CORRECTIONS, Correction, Situation
from trustdro.corrections import Feedback as CorrectionFeedback
from trustdro.errors import InputError
from trustdro.labels import as_names
from trustdro.problem import Problem
from trustdro.trust.conformance import checked_changes, checked_setting
from trustdro.trust.gradients import Estimator, Parameters
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import Outlook, Plan
from trustdro.trust.roster import Roster
from trustdro.trust.rules import Feedback, Rule
from trustdro.trust.run import Run, parameter_name
from trustdro.validation import Array, choose

MET = 1e-10  # an allocation this near demand has met it, and rounding must not pick a side of the kink


@dataclass(frozen=True, eq=False)
class Learned:
    """The memory of the rule, for a roster of ``shape``, and that of each correction at each lead."""

    shape: tuple[int, ...] = (0, 0)
    rule: Memory = field(default_factory=dict)
    corrections: dict[str, Memory] = field(default_factory=dict)


def memory_name(correction: str, ahead: int) -> str:
    return f"{correction}, {ahead} before" if ahead else correction


@dataclass(frozen=True, eq=False)
class Model:
    pipeline: Pipeline
    rule: Rule
    corrections: tuple[Correction, ...]
    estimator: Estimator

    def widened(self, learned: Learned, roster: Roster) -> Learned:
        shape = roster.seen.shape
        return (
            learned
            if shape == learned.shape
            else replace(learned, shape=shape, rule=self.rule.widen(learned.rule, *shape))
        )

    def plan(
        self,
        learned: Learned,
        roster: Roster,
        outlooks: list[Outlook],
        *,
        before: dict[str, float],
        budget: float | None,
    ) -> Plan:
        forecast, learned = outlooks[-1].forecast, self.widened(learned, roster)
        columns, growth = roster.cells(forecast)[1], _growth(before, outlooks[-1])
        for outlook in outlooks:
            situation = Situation(outlook.forecast, outlook.consensus, growth, self.pipeline.samples)
            for correction in self.corrections:
                memory = _on_regions(correction, _memory(learned, correction, outlook), columns)
                setting = correction.propose(memory, situation)
                outlook.settings[correction.name] = checked_setting(correction, setting, len(columns))
        return Plan(
            outlooks,
            self.rule.propose(learned.rule, roster.spread(forecast, forecast.present)),
            before,
            budget,
        )

    def run(self, plan: Plan, roster: Roster) -> Run:
        if plan.run is None:
            trust = plan.proposal.trust[roster.cells(plan.forecast)]
            plan.run = Run(
                plan, trust, pipeline=self.pipeline, corrections=self.corrections, estimator=self.estimator
            )
        return plan.run

    def learn(
        self, learned: Learned, plan: Plan, roster: Roster, *, demands: list[Array], net: Array, delay: int
    ) -> Learned:
        """``demands`` has the outcome of each outlook, and ``net`` the last less the stock that was there."""
        forecast, run, learned = plan.forecast, self.run(plan, roster), self.widened(learned, roster)
        score, net = _score(run, net, demands[-1], plan.outlooks[-1].consensus, delay)
        gradient = run.gradient(net)

        def spread(values: Array | None) -> Array:
            return None if values is None else roster.spread(forecast, values)  # type: ignore[return-value]

        wide = Score(spread(score.size), delay, spread(score.loss), spread(score.rebound))
        in_trust = spread(gradient["trust"] * ~np.isnan(net))
        rule = self.rule.learn(
            learned.rule,
            Feedback(
                plan.proposal, spread(forecast.present), in_trust, wide, spread(_uncorrected(plan, gradient))
            ),
        )
        memories, columns = dict(learned.corrections), roster.cells(forecast)[1]
        for outlook, demand in zip(plan.outlooks, demands, strict=True):
            for correction in self.corrections:
                if outlook.teaches and correction.name in outlook.settings:
                    memory = _memory(learned, correction, outlook)
                    feedback = self._feedback(
                        run, outlook, correction.name, gradient=gradient, demand=demand, score=score
                    )
                    given = _on_regions(correction, memory, columns)
                    changes = checked_changes(correction, correction.learn(given, feedback), given)
                    memories[memory_name(correction.name, outlook.ahead)] = _merged(
                        correction, memory, changes, columns
                    )
        return Learned(learned.shape, rule, memories)

    def _feedback(
        self,
        run: Run,
        outlook: Outlook,
        correction: str,
        *,
        gradient: Parameters,
        demand: Array,
        score: Score,
    ) -> CorrectionFeedback:
        setting = outlook.settings[correction]
        values = self.pipeline.layer(outlook.forecast.regions).problem.per_region(len(demand))
        return CorrectionFeedback(
            setting=setting,
            gradient={
                name: gradient[parameter_name(outlook, correction, name)] for name in setting.parameters
            },
            samples=run.given[outlook.event, correction],
            demand=demand,
            consensus=outlook.consensus,
            score=score,
            critical=values.critical,
            lower=values.lower,
        )


def chosen_part(what: str, given: Any, table: Mapping[str, Any]) -> Any:
    """An object with the interface, or the default one of that name."""
    return given if hasattr(given, "learn") or callable(given) else choose(what, given, table)()


def chosen_corrections(
    given: Sequence[str | Correction] | None, rule: Rule, problem: Problem
) -> tuple[Correction, ...]:
    if given is None:
        given = rule.corrections if problem.by_region else ()
    if isinstance(given, str) or (given and not problem.by_region):
        raise InputError("corrections must be a list, and go with an AllocationProblem only")
    corrections = tuple(chosen_part("correction", item, CORRECTIONS) for item in given)
    as_names("corrections", [correction.name for correction in corrections])
    return corrections


def _growth(before: dict[str, float], outlook: Outlook) -> float:
    """The logarithm of the ratio of two events' totals, over the regions that both have."""
    now = dict(zip(outlook.forecast.regions, outlook.consensus.tolist(), strict=True))
    old, new = (math.fsum(level[region] for region in before.keys() & now.keys()) for level in (before, now))
    change = math.log(new / old) if old > 0 and new > 0 else 0.0
    return change if abs(change) > 1e-9 else 0.0


def _score(run: Run, net: Array, demand: Array, consensus: Array, delay: int) -> tuple[Score, Array]:
    """How the decision fared, and the outcome to differentiate its loss at."""
    known, problem, allocation = ~np.isnan(net), run.layer.problem, run.allocation.numpy()
    if not problem.by_region:
        return Score(known * 1.0, delay), net
    size = np.where(known, np.abs(demand) + np.abs(consensus), 0.0) / 2
    net = np.where(np.abs(allocation - net) <= 2 * MET * size, allocation, net)
    short, values = net > allocation, problem.per_region(len(net))
    here, beyond = (np.where(side, values.under_cost, values.over_cost) for side in (short, ~short))
    return Score(
        size, delay, here * np.where(known, np.abs(net - allocation), 0.0), divide(beyond, here)
    ), net


def _uncorrected(plan: Plan, gradient: Parameters) -> Array:
    """By region, to first order: what the loss would have changed by with the corrections at neutral."""
    change = np.zeros(len(plan.forecast.regions))
    for outlook in plan.outlooks:
        for correction, setting in outlook.settings.items():
            for name, neutral in setting.neutral.items():
                change += gradient[parameter_name(outlook, correction, name)] * (
                    neutral - setting.parameters[name]
                )
    return change


def _memory(learned: Learned, correction: Correction, outlook: Outlook) -> Memory:
    """A correction's memory for an outlook's lead, spanning the roster."""
    regions = learned.shape[1]
    if (memory := learned.corrections.get(memory_name(correction.name, outlook.ahead))) is None:
        shapes = correction.shared | {name: (*shape, regions) for name, shape in correction.regional.items()}
        return {name: np.zeros(shape) for name, shape in shapes.items()}
    return memory | {name: padded(memory[name], regions) for name in correction.regional}


def _on_regions(correction: Correction, memory: Memory, columns: Array) -> Memory:
    return memory | {name: memory[name][..., columns] for name in correction.regional}


def _merged(correction: Correction, memory: Memory, changes: Memory, columns: Array) -> Memory:
    merged = memory | changes
    for name in changes.keys() & correction.regional.keys():
        merged[name] = memory[name].copy()
        merged[name][..., columns] = changes[name]
    return merged
