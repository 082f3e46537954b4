"""The stages that learn: they propose a plan from what has been learned, and learn from what became of it."""

import math
from collections.abc import Collection
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TypeAlias

import numpy as np

from trustdro.book.rounds import Fact
from trustdro.corrections import Correction, Feedback, Level, Situation, Spread
from trustdro.fusion.pairing import REMEMBERED, outcome_levels, schaake_shuffle
from trustdro.labels import positions
from trustdro.online import Memory, Score, padded
from trustdro.stock.position import Position
from trustdro.trust import simplex
from trustdro.trust.conformance import checked_changes, checked_setting
from trustdro.trust.direct import DirectRun
from trustdro.trust.feedback import rule_feedback, score_of
from trustdro.trust.gradients import JointEstimator, OwnEstimator, Parameters
from trustdro.trust.initial import InitialTrust
from trustdro.trust.magnitude import UNCONFIRMED, Amounts, Magnitude
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import Horizon, Plan
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RULES, Proposal, Updater
from trustdro.trust.run import Run, parameter_name
from trustdro.validation import Array

Columns: TypeAlias = Array | slice


@dataclass(frozen=True, eq=False)
class Learned:
    """The memory of the rule, for a roster of ``shape``, and that of each correction at each lead."""

    shape: tuple[int, ...] = (0, 0)
    rule: Memory = field(default_factory=dict)
    corrections: dict[str, Memory] = field(default_factory=dict)
    magnitude: Magnitude = field(default_factory=Magnitude)
    levels: tuple[tuple[str, Array], ...] = ()  # by event, where each outcome fell in its forecast, or 0

    def with_levels(self, event: str, levels: Array) -> "Learned":
        by_event = dict(self.levels)
        by_event[event] = np.maximum(levels, padded(by_event.get(event, levels), len(levels)))
        return replace(self, levels=tuple(by_event.items())[-REMEMBERED:])

    def at(self, magnitude: Magnitude) -> "Learned":
        """After a leap in magnitude, up or down, learning starts afresh."""
        leapt = magnitude.dwarfs(self.magnitude.usual) or self.magnitude.dwarfs(magnitude.usual)
        return replace(Learned() if leapt else self, magnitude=magnitude)


def memory_name(correction: str, ahead: int) -> str:
    return f"{correction}, {ahead} before" if ahead else correction


@dataclass(frozen=True, eq=False)
class Model:
    pipeline: Pipeline
    rule: Updater
    corrections: tuple[Correction, ...]
    estimator: JointEstimator
    initial: InitialTrust | None

    def widened(self, learned: Learned, roster: Roster) -> Learned:
        if (shape := roster.seen.shape) == learned.shape:
            return learned
        start = {} if self.initial is None else {"initial": self.initial.on(roster)}
        return replace(learned, shape=shape, rule=self.rule.widen(learned.rule, shape[0], shape[1], **start))

    def proposal(self, learned: Learned, roster: Roster, present: Array) -> Proposal:
        proposal = self.rule.propose(self.widened(learned, roster).rule, present)
        if type(self.rule) not in RULES.values():  # ours are spared the time
            simplex.checked(f"the trust from the rule {self.rule.name!r}", proposal.trust, present)
        return proposal

    def plan(
        self,
        learned: Learned,
        roster: Roster,
        horizons: list[Horizon],
        *,
        before: dict[str, float],
        budget: float | None,
        position: Position | None,
    ) -> Plan:
        """What is learned has no say in a region that dwarfs all that it was learned from."""
        forecast, learned = horizons[-1].forecast, self.widened(learned, roster)
        growth, columns = _growth(before, horizons[-1], learned.magnitude), roster.cells(forecast)[1]
        corrected = [self._with_settings(horizon, learned, growth, columns) for horizon in horizons]
        present = roster.spread(forecast, forecast.present)
        proposal = self.proposal(learned, roster, present)
        plan = Plan(corrected, proposal, before, budget, position, learned.magnitude.usual)
        plan.parameter_values = self.pipeline.problem.held_values(len(forecast.regions))
        if self.pipeline.problem.joint:
            past = [padded(levels, len(roster.regions))[columns] for _, levels in learned.levels]
            count, seed = self.pipeline.samples, self.pipeline.seed
            plan.pairing = schaake_shuffle(
                np.reshape(past, (-1, len(forecast.regions))), count=count, seed=seed
            )
        demand = self.run(plan, roster).demand
        foreign = learned.magnitude.is_foreign(np.maximum(demand[-1], -demand[0]))
        if not foreign.any():
            return plan
        trust = np.where(
            roster.spread(forecast, foreign), simplex.renormalise(1.0 * present, present), proposal.trust
        )
        return replace(plan, proposal=replace(proposal, trust=trust), uncorrected=foreign)

    def _with_settings(self, horizon: Horizon, learned: Learned, growth: float, columns: Columns) -> Horizon:
        situation, settings = (
            Situation(horizon.forecast, horizon.consensus, growth, self.pipeline.samples),
            {},
        )
        for correction in self.corrections:
            memory = _on_regions(correction, _memory(learned, correction, horizon), columns)
            setting = correction.propose(memory, situation)
            settings[correction.name] = checked_setting(correction, setting, len(horizon.forecast.regions))
        corrected = copy(horizon)  # with what it has worked out
        corrected.settings = settings
        return corrected

    def run(self, plan: Plan, roster: Roster) -> Run:
        if plan.run is None:
            trust = plan.proposal.trust[roster.cells(plan.forecast)]
            pipeline = replace(self.pipeline, **vars(plan.former)) if plan.former else self.pipeline
            estimator = self.estimator
            if isinstance(estimator, OwnEstimator):
                estimator = replace(estimator, seed=(pipeline.seed, *plan.event.encode()))
            plan.run = DirectRun(
                plan, trust, pipeline=pipeline, corrections=self.corrections, estimator=estimator
            )
        return plan.run

    def learn(
        self, learned: Learned, plan: Plan, roster: Roster, *, demands: list[Array], net: Array, delay: int
    ) -> Learned:
        """``demands`` has the outcome of each horizon, and ``net`` the last less the stock that was there."""
        run, resolution = self.run(plan, roster), 0.0
        if getattr(self.rule, "unit_free", False):  # a rule of the user's own need not say
            amounts = Amounts.of(demands[-1], plan.horizons[-1].consensus, run.demand)
            learned = learned.at(learned.magnitude.including(amounts))
            planned_on_dust = learned.magnitude.dwarfs(plan.usual)
            if planned_on_dust or learned.magnitude.is_outlier(amounts.seen):
                return learned
            resolution = learned.magnitude.resolution(amounts.seen)
        learned = self.widened(learned, roster)
        if self.pipeline.problem.joint:
            levels = outcome_levels(demands[-1], run.demand, event=plan.event)
            learned = learned.with_levels(plan.event, roster.spread(plan.forecast, levels))
        score, net = score_of(run, net, plan.horizons[-1], demands[-1], delay=delay, resolution=resolution)
        gradient = run.gradient(net)
        feedback = rule_feedback(run, plan, roster, score, demand=demands[-1], net=net)
        corrections = self._corrections_after(
            learned, plan, roster, score, gradient=gradient, demands=demands
        )
        rule = self.rule.learn(learned.rule, feedback) if plan.teaches_trust else learned.rule
        return replace(learned, rule=rule, corrections=corrections)

    def gradient_at(
        self, plan: Plan, roster: Roster, fact: Fact, new: Collection[str], on_hand: Array
    ) -> Array:
        """dL/dt for the loss in the ``new`` regions of a fact of demand. ``on_hand`` spans the roster."""
        run, regions = self.run(plan, roster), plan.forecast.regions
        seen = np.where(positions(regions, new) >= 0, fact.row(regions), np.nan)
        net = seen - on_hand[roster.cells(plan.forecast)[1]] if plan.position else seen
        if fact.sold_out:  # nothing counts as left over there
            net = np.where(positions(regions, fact.sold_out) >= 0, np.maximum(net, run.allocation), net)
        _, net = score_of(run, net, plan.horizons[-1], seen, delay=0, resolution=0.0)
        return run.gradient(net)["trust"].copy()

    def _corrections_after(
        self,
        learned: Learned,
        plan: Plan,
        roster: Roster,
        score: Score,
        *,
        gradient: Parameters,
        demands: list[Array],
    ) -> dict[str, Memory]:
        run, forecast = self.run(plan, roster), plan.forecast
        memories, columns = dict(learned.corrections), roster.cells(forecast)[1]
        for horizon, demand in zip(plan.horizons, demands, strict=True):
            if not horizon.teaches or np.isnan(demand).all():
                continue
            for correction in self.corrections:
                if correction.name in horizon.settings:
                    memory = _memory(learned, correction, horizon)
                    feedback = self._feedback(
                        run, horizon, correction.name, gradient=gradient, demand=demand, score=score
                    )
                    given = _on_regions(correction, memory, columns)
                    changes = checked_changes(correction, correction.learn(given, feedback), given)
                    memories[memory_name(correction.name, horizon.ahead)] = _merged(
                        correction, memory, changes, columns
                    )
        return memories

    def _feedback(
        self,
        run: Run,
        horizon: Horizon,
        correction: str,
        *,
        gradient: Parameters,
        demand: Array,
        score: Score,
    ) -> Feedback:
        setting = horizon.settings[correction]
        return Feedback(
            setting=setting,
            gradient={
                name: gradient[parameter_name(horizon, correction, name)] for name in setting.parameters
            },
            samples=run.given[horizon.key, correction],
            demand=demand,
            consensus=horizon.consensus,
            score=score,
            critical=run.values.critical,
            lower=run.values.lower,
        )


def _growth(before: dict[str, float], horizon: Horizon, magnitude: Magnitude) -> float:
    """The logarithm of the ratio of two events' totals, over the regions that both have."""
    shared = list(map(before.__contains__, horizon.forecast.regions))
    old = max(math.fsum(map(before.__getitem__, compress(horizon.forecast.regions, shared))), 0.0)
    new = max(math.fsum(compress(horizon.consensus.tolist(), shared)), 0.0)
    said = float(np.fmax.reduce(np.abs(horizon.medians), None))
    least = magnitude.resolution(max(old, new, UNCONFIRMED * said))  # one source's word may be wild
    return math.log(max(new, least) / max(old, least)) if least else 0.0


def _memory(learned: Learned, correction: Correction, horizon: Horizon) -> Memory:
    """A correction's memory for a horizon's lead, spanning the roster."""
    regions = learned.shape[1]
    if (memory := learned.corrections.get(memory_name(correction.name, horizon.ahead))) is None:
        shapes = correction.shared | {name: (*shape, regions) for name, shape in correction.regional.items()}
        return {name: np.zeros(shape) for name, shape in shapes.items()}
    return memory | {name: padded(memory[name], regions) for name in correction.regional}


def _on_regions(correction: Correction, memory: Memory, columns: Columns) -> Memory:
    """A user's own correction gets copies, in case it changes them."""
    if isinstance(columns, slice) and type(correction) in (Level, Spread):
        return memory
    return memory | {name: memory[name][..., columns].copy() for name in correction.regional}


def _merged(correction: Correction, memory: Memory, changes: Memory, columns: Columns) -> Memory:
    merged = memory | changes
    if isinstance(columns, slice):
        return merged
    for name in changes.keys() & correction.regional.keys():
        merged[name] = memory[name].copy()
        merged[name][..., columns] = changes[name]
    return merged
