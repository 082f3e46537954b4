"""The online loop: decide, observe, learn."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from trustdro.corrections import Correction
from trustdro.data import Forecast, Issue, Report, Round
from trustdro.data.timeline import Moment
from trustdro.errors import InputError
from trustdro.fusion import FUSIONS, default_fusion
from trustdro.hooks import HOOKS
from trustdro.labels import as_names, event_key, listing
from trustdro.problem import Problem
from trustdro.stock.inventory import Inventory
from trustdro.trust import teaching
from trustdro.trust.decision import Decision, Outcome, decision_of
from trustdro.trust.depot import Depot, outlooks_before
from trustdro.trust.gradients import ESTIMATORS, Estimator
from trustdro.trust.ledger import Entry, Ledger
from trustdro.trust.magnitude import RECENT_EVENTS
from trustdro.trust.model import Learned, Model, chosen_corrections, chosen_part
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import Outlook, Plan
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RULES, Rule
from trustdro.trust.scores import Scores
from trustdro.validation import by_region, choose, nonnegative_number, whole_number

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
    corrections : list of names or of corrections, optional
        What is done to the fused samples, in order. By default "level" and "spread" with the adaptive rule
        and an `AllocationProblem`, and else nothing.
    gradient : {"analytic", "finite-difference"} or an estimator from `trustdro.trust`, optional
        By default analytic, except with the paper's rule.
    engine : {"auto", "exact", "cvxpylayers"}
    samples : int
        N, the number of samples in the fused forecast.
    delay : int
        An outcome is learned from once ``delay`` later decisions have been made, even if it is observed
        sooner. So a backtest and a live run agree.
    carry_over : number or shape (K,), optional
        Replaces the problem's share of leftover stock that is still there at the next event.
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
        corrections: Sequence[str | Correction] | None = None,
        gradient: str | Estimator | None = None,
        engine: str = "auto",
        samples: int = 200,
        delay: int = 0,
        carry_over: Any = None,
        seed: int = 0,
    ) -> None:
        if fusion is not None:
            choose("fusion", fusion, FUSIONS)
        pipeline = Pipeline(
            problem=problem if carry_over is None else problem.with_carry_over(carry_over),
            regions=None if regions is None else as_names("regions", regions),
            fusion=fusion,
            engine=engine,
            samples=whole_number("samples", samples, 1),
            seed=whole_number("seed", seed, 0),
        )
        chosen: Rule = chosen_part("rule", rule, RULES)
        self.model = Model(
            pipeline=pipeline,
            rule=chosen,
            corrections=chosen_corrections(corrections, chosen, problem),
            estimator=chosen_part("gradient", chosen.gradient if gradient is None else gradient, ESTIMATORS),
        )
        self.delay = whole_number("delay", delay, 0)
        self.roster, self.ledger, self.inventory = Roster(), Ledger(), Inventory()
        self.origin: Any = None  # the state file's note on where this learner came from; never read here

    @property
    def problem(self) -> Problem:
        return self.model.pipeline.problem

    @property
    def engine(self) -> str:
        return self.model.pipeline.engine

    @property
    def fusion(self) -> str | None:
        return self.model.pipeline.fusion

    @property
    def rule(self) -> Rule:
        return self.model.rule

    @property
    def gradient(self) -> Estimator:
        return self.model.estimator

    @property
    def events(self) -> tuple[str, ...]:
        """Every event decided so far, in order."""
        return tuple(self.ledger.entries)

    @property
    def waiting(self) -> dict[str, tuple[str, ...]]:
        """The regions whose outcome is still missing, by event."""
        return {event: missing for event in self.ledger.entries if (missing := self.ledger.missing(event))}

    @property
    def trust(self) -> "pd.DataFrame":
        """Today's trust, sources by regions. It is zero where a source has never covered a region."""
        import pandas as pd

        roster, trust = self.roster, None
        if roster.sources:
            learned = teaching.preview(
                self.model, self.ledger, roster, self._depot(self.model, roster), self.delay
            )
            trust = self.rule.propose(self.model.widened(learned, roster).rule, roster.seen).trust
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
        issue: Issue | None = None,
        earlier: Mapping[str, Forecast] | None = None,
        stock: Any = None,
    ) -> Decision:
        """Make a decision from the outcomes known by now, and keep it until its own is observed.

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
        issue : Issue, optional
            When the forecast was made. Outcomes that were not known by then are held back.
        earlier : mapping of event to Forecast, optional
            With stock: this round's forecasts for the events before the shipment arrives.
        stock : array in the forecast's order of regions, or a mapping or Series by region, optional
            Counted stock. It replaces the computed stock.
        """
        label = str(len(self.ledger.entries) + 1 if event is None else event)
        current = Round(label, forecast, issue, {str(name): f for name, f in (earlier or {}).items()})
        model = self._model_for(current)
        covered = model.pipeline.covered(forecast)
        roster, counted = self.roster.including(covered), self._counted(stock, forecast)
        budget = self.problem.budget if budget is None else nonnegative_number("budget", budget)
        moment = Moment(self.ledger.calendar, self.delay, label, issue)
        learned = teaching.catch_up(
            self.model, self.ledger, self.roster, self._depot(self.model, self.roster), moment
        )

        depot = self._depot(model, roster)
        depot = depot and replace(depot, inventory=depot.inventory.copy())  # a failed decision ships nothing
        plan = self._plan(
            current,
            covered,
            model=model,
            learned=learned,
            roster=roster,
            depot=depot,
            counted=counted,
            budget=budget,
        )
        outcomes = self.ledger.recent_outcomes(RECENT_EVENTS)
        decision = decision_of(current, plan, model, roster, outcomes=outcomes, whole_units=whole_units)
        self.ledger.record(label, Entry(forecast.regions, decision.regions, decision.allocation.copy()), plan)
        self.model, self.roster = model, roster
        if depot is not None:
            depot.ship(plan.outlooks, decision.allocation)
            self.inventory = depot.inventory
        return decision

    def observe(
        self, demand: Any, event: object = None, *, revise: bool = False, as_of: str | None = None
    ) -> Outcome:
        """Record what happened. It teaches the first decision that may know it.

        An event is never counted twice. A number that differs from the recorded one is reported as revised.

        Parameters
        ----------
        demand : array in the forecast's order of regions, or a mapping or Series by region
            NaN or a missing name leaves that region waiting.
        event : optional
            By default the oldest decision that has no outcome. With stock it may be one that was skipped.
        revise : bool
            Let a revised number replace the recorded one. A recent event is then learned again from it.
        as_of : str, optional
            The ISO date on which these numbers were published. It implies ``revise``.
        """
        ledger, label = self.ledger, self._observed_event(event)
        entry, records = ledger.entries.get(label), ledger.records
        listed = entry.listed if entry else self.roster.regions
        given = by_region("demand", demand, listed)
        if given and not set(given) & {*listed, *self.roster.regions}:
            raise InputError(f"demand names {listing(given)}, but event {label!r} has {listing(listed)}")
        as_of = None if as_of is None else str(as_of)
        if as_of is not None and event_key(as_of) < event_key(records.as_of.get(label, as_of)):
            return Outcome(label, (), 0.0, {})  # a newer version has been taken
        revised, missing = records.differing(Report(label, given)), ledger.missing(label) if entry else ()
        new = {region: given[region] for region in missing if region in given}
        if not self.problem.by_region and 0 < len(new) < len(missing):
            raise InputError(
                f"a DROProblem needs the whole outcome; {listing(set(missing) - set(new))} is missing"
            )
        taken = new | {region: now for region, (_, now) in revised.items() if revise or as_of}
        if self.problem.keeps_stock:  # demand draws on stock even where nothing was allocated
            taken |= {
                r: given[r]
                for r in self.roster.regions
                if r in given and r not in records.latest.get(label, ())
            }
        records.add(Report(label, taken, as_of))
        return Outcome(label, tuple(new), self._scores().loss(label, new) if new else 0.0, revised)

    def follow(
        self, items: Iterable[Round | Report], *, revise: bool = False, **options: Any
    ) -> Iterator[Decision | Outcome]:
        """Decide each round of a timeline and observe each report. ``options`` are for `decide`."""
        for item in items:
            if isinstance(item, Round):
                yield self.decide(
                    item.forecast, item.event, issue=item.issue, earlier=item.earlier, **options
                )
            else:
                known = {
                    region: item.demand[region] for region in self.roster.regions if region in item.demand
                }
                yield self.observe(known, item.event, revise=revise, as_of=item.as_of)

    def allocation_table(self, events: Iterable[str]) -> "pd.DataFrame":
        """A row for each of these events and its regions: allocation, demand, loss and any stock."""
        import pandas as pd

        return pd.concat([pd.DataFrame(self._scores().columns(event)) for event in events], ignore_index=True)

    def set_problem(self, problem: Problem, regions: Sequence[str] | None = None) -> None:
        """Go on with other costs or more regions, keeping what was learned."""
        old, ledger, known = self.model.pipeline, self.ledger, self.roster.regions
        pipeline = replace(
            old, problem=problem, regions=old.regions if regions is None else as_names("regions", regions)
        )
        if ledger.open and pipeline.regions is None and pipeline.needs_names:
            raise InputError("name the regions of the new problem")
        changed = not pipeline.is_like(old, known)
        for event, decision in ledger.open.items():
            if not changed or len(decision.taught) < len(ledger.entries[event].regions):
                pipeline.covered(decision.plan.forecast)
        if changed:  # what was learned and what was left over stay as they were under the old problem
            depot = self._depot(self.model, self.roster)
            teaching.replay(self.model, ledger, self.roster, depot, ledger.lessons)
            ledger.settle(age=0)
            if depot is not None:
                depot.close_books()
        for decision in ledger.open.values():
            decision.plan.run = None
        self.model = replace(self.model, pipeline=pipeline)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on to a JSON file, atomically and under a lock.

        It refuses if another program has changed that file since this learner was loaded from it.
        """
        HOOKS["save"](path, self)

    @staticmethod
    def load(path: str | PathLike[str], problem: Problem | None = None) -> "TrustLearner":
        """Read a saved learner. A problem that holds functions is not stored, so pass it again."""
        return HOOKS["load"](path, problem)

    def _model_for(self, current: Round) -> Model:
        """Check a round, and settle what the first one settles: the regions' names and the fusion."""
        for forecast in (current.forecast, *current.earlier.values()):
            if not isinstance(forecast, Forecast):
                raise InputError(f"decide takes a Forecast, got {type(forecast).__name__}")
        label, ledger, pipeline = current.event, self.ledger, self.model.pipeline
        if label in ledger.entries and (ledger.records.latest.get(label) or label not in ledger.open):
            raise InputError(f"event {label!r} has its outcome already, so it cannot be decided again")
        if pipeline.regions is None and pipeline.needs_names:
            pipeline = replace(pipeline, regions=current.forecast.regions)
        if pipeline.fusion is None:
            pipeline = replace(pipeline, fusion=default_fusion(current.forecast))
        return self.model if pipeline is self.model.pipeline else replace(self.model, pipeline=pipeline)

    def _counted(self, stock: Any, forecast: Forecast) -> dict[str, float]:
        if stock is None:
            return {}
        if not self.problem.keeps_stock:
            raise InputError("a count of stock needs a carry-over above 0; train with --carry-over")
        counted = by_region("stock", stock, forecast.regions)
        if unknown := counted.keys() - {*self.roster.regions, *forecast.regions}:
            raise InputError(f"stock names {listing(sorted(unknown))}, which no forecast has")
        if min(counted.values(), default=0) < 0:
            raise InputError(f"stock must not be negative, got {min(counted.values()):g}")
        return counted

    def _depot(self, model: Model, roster: Roster) -> Depot | None:
        if not self.problem.keeps_stock:
            return None
        share = model.pipeline.carry_over(roster.regions)
        return Depot(self.inventory, self.ledger.records, self.ledger.calendar, roster.regions, share)

    def _plan(
        self,
        current: Round,
        covered: Forecast,
        *,
        model: Model,
        learned: Learned,
        roster: Roster,
        depot: Depot | None,
        counted: dict[str, float],
        budget: float | None,
    ) -> Plan:
        ledger, outlooks, supply = (
            self.ledger,
            [Outlook(current.event, covered, covered.consensus()[:, 0])],
            None,
        )
        if depot is not None:
            supply = depot.open(current, covered.regions, counted=counted, delay=self.delay)
            decided_on = {
                event: ledger.open[event].plan.forecast for event in supply.events if event in ledger.open
            }
            outlooks = outlooks_before(supply, current, covered, decided_on) + outlooks
        before = ledger.open[current.event].plan.before if current.event in ledger.open else ledger.consensus
        if current.event not in ledger.open and ledger.calendar.has_gap_before(current.event):
            before = {}
        return model.plan(learned, roster, outlooks, before=before, budget=budget, supply=supply)

    def _observed_event(self, event: object) -> str:
        ledger = self.ledger
        if event is None:
            event = next((name for name in ledger.open if not ledger.records.latest.get(name)), None)
            if event is None:
                raise InputError(
                    "no decision is waiting for an outcome; call decide first, or name the event"
                )
        label = str(event)
        if label not in ledger.entries and not (
            self.problem.keeps_stock and ledger.calendar.is_skipped(label)
        ):
            raise InputError(f"no decision was made for event {label!r}")
        return label

    def _scores(self) -> Scores:
        depot = self._depot(self.model, self.roster)
        return Scores(self.ledger, self.model.pipeline, depot and depot.with_all_reports())
