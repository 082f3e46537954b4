"""The online loop: decide, observe, learn."""

import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from trustdro.book.accounts import account, capped_in, say_capped, table_of, warn_if_capped
from trustdro.book.calendar import spelled_in
from trustdro.book.costs import FormerCosts
from trustdro.book.facts import EVER, Book
from trustdro.book.fold import Memo, Stock
from trustdro.book.gaps import fits, is_gap
from trustdro.book.recording import news_in
from trustdro.book.supply import Supply
from trustdro.book.timeline import Moment, moment_of
from trustdro.corrections import Correction
from trustdro.data import Forecast, Issue, Report, Round
from trustdro.data.horizons import nearest
from trustdro.errors import DataWarning, InputError
from trustdro.fusion import Fusion, chosen_fusion, default_fusion
from trustdro.hooks import HOOKS
from trustdro.labels import as_names, counted, listing, name_of, positions
from trustdro.problem import Problem
from trustdro.stock import counts
from trustdro.stock.depot import left_in_depot, reweighed, supplied
from trustdro.stock.position import Schedule, enter, enter_without_stock, position_of
from trustdro.stock.season import season_of
from trustdro.stock.stagger import Stagger
from trustdro.trust import arguments
from trustdro.trust.advising import advice_of, allocation_for, decision_of, look_ahead, need_of, warn_of
from trustdro.trust.decision import Decision, Outcome
from trustdro.trust.evidence import Evidence
from trustdro.trust.gradients import Estimator, JointEstimator
from trustdro.trust.initial import InitialTrust, Shares
from trustdro.trust.model import Learned, Model
from trustdro.trust.parts import chosen_corrections, chosen_estimator, chosen_rule
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import FormerProblem, Horizon, Plan, horizons_before
from trustdro.trust.replay import REVISABLE, Open, Replay
from trustdro.trust.roster import Roster
from trustdro.trust.rules import Updater
from trustdro.trust.text import as_html
from trustdro.validation import Array, by_region, nonnegative_number, whole_number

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
    fusion : {"normal", "quantile", "robust-quantile", "mixture"} or a `Fusion`, optional
        By default "normal" if the first forecast is Normal, and "robust-quantile" otherwise.
    rule : a name, a function ``rule(trust, evidence)``, a `Rule` or a `PaperRule`
        The names are "adaptive", "trust-only", "paper", "fixed", "projected", "exponentiated", "hedge",
        "fixed-share" and "adam". A function is called as `Rule.update` is, without the memory.
    corrections : list of names or of corrections, optional
        What is done to the fused samples, in order. By default "level" and "spread" with the adaptive rule
        and an `AllocationProblem`, and else nothing.
    gradient : {"analytic", "finite-difference"}, a `FiniteDifference` or an `Estimator`, optional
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
        For the noise in pairing the regions' samples, which only transfers, ``cvar`` and a `DROProblem` need,
        and for the draws of an `Estimator`.
    initial_trust : shape (H, K) or (H,), a mapping by source, or a DataFrame like `trust`, optional
        The trust of the first decision; by default it is equal. An array is in the first forecast's order
        of sources, and in that of ``regions``. Sources that a mapping leaves out share the rest equally.

    Examples
    --------
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
    >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
    >>> learner.decide(forecast, "2025-01-11").allocation.round(2).tolist()
    [120.0]
    >>> learner.events, learner.waiting
    (('2025-01-11',), {'2025-01-11': ('north',)})
    >>> round(learner.observe([102]).loss, 2)
    18.0
    >>> learner.trust["north"].idxmax()
    'model'
    >>> learner.rule.name, learner.gradient.name, learner.fusion, learner.engine
    ('trust-only', 'analytic', 'robust-quantile', 'exact')
    """

    def __init__(
        self,
        problem: Problem,
        *,
        regions: Sequence[str] | None = None,
        fusion: str | Fusion | None = None,
        rule: str | Updater | Callable[[Array, Evidence], Array] = "adaptive",
        corrections: Sequence[str | Correction] | None = None,
        gradient: str | JointEstimator | Estimator | None = None,
        engine: str = "auto",
        samples: int = 200,
        delay: int = 0,
        carry_over: Any = None,
        seed: int = 0,
        initial_trust: Shares | None = None,
    ) -> None:
        if fusion is not None:
            chosen_fusion(fusion)
        pipeline = Pipeline(
            problem=problem if carry_over is None else problem.with_carry_over(carry_over),
            regions=None if regions is None else as_names("regions", regions),
            fusion=fusion,
            engine=engine,
            samples=whole_number("samples", samples, 1),
            seed=whole_number("seed", seed, 0),
        )
        chosen = chosen_rule(rule)
        self.model = Model(
            pipeline=pipeline,
            rule=chosen,
            corrections=chosen_corrections(corrections, chosen, problem),
            estimator=chosen_estimator(chosen.gradient if gradient is None else gradient),
            initial=None if initial_trust is None else InitialTrust.of(initial_trust),
        )
        self.delay = whole_number("delay", delay, 0)
        self.roster, self.book, self.replay = Roster(), Book(), Replay()
        self.consensus: dict[str, float] = {}  # at the last event
        self._memos = {"decisions": Memo(), "accounts": Memo(), "trust": Memo()}
        self.origin: Any = None  # the state file's note on where this learner came from; never read here

    def __repr__(self) -> str:
        settings = {
            "rule": self.rule.name,
            "step_size": getattr(self.rule, "step_size", None),
            "gradient": self.gradient.name,
            "fusion": self.fusion,
            "delay": self.delay,
        }
        parts = ", ".join(f"{name}={value!r}" for name, value in settings.items() if value)
        sizes = map(counted, (len(self.events), *self.roster.seen.shape), ("event", "source", "region"))
        return f"<TrustLearner of {self.problem!r}: {parts}; {', '.join(sizes)}>"

    def _repr_html_(self) -> str:
        return as_html(repr(self), Trust=self.trust)

    @property
    def problem(self) -> Problem:
        """The problem in force, with any ``carry_over`` that the learner was given."""
        return self.model.pipeline.problem

    @property
    def engine(self) -> str:
        """The engine in use: "exact" or "cvxpylayers"."""
        return self.model.pipeline.engine

    @property
    def fusion(self) -> str | None:
        """The fusion's name. If none was asked for, it is None until the first forecast settles it."""
        fusion = self.model.pipeline.fusion
        return name_of(fusion) if callable(fusion) else fusion

    @property
    def rule(self) -> Updater:
        """The update rule, such as a `PaperRule`. Each has a ``name``."""
        return self.model.rule

    @property
    def gradient(self) -> JointEstimator:
        """The gradient's estimator, such as `Analytic` or `FiniteDifference`."""
        return self.model.estimator

    @property
    def events(self) -> tuple[str, ...]:
        """Every event decided so far, in order."""
        return tuple(self.book.calendar.rounds)

    @property
    def waiting(self) -> dict[str, tuple[str, ...]]:
        """The regions whose outcome is still missing, by event."""
        events = self.book.calendar.events if self.book.senders else self.events
        return {event: missing for event in events if (missing := self.book.missing(event))}

    @property
    def depot(self) -> float | None:
        """What is left of the supply after the last round's shipment, if there is one."""
        if self.book.supply is None:
            return None
        usage = self.model.pipeline.usage(self.roster.regions)
        return left_in_depot(self.book, self.book.supply, usage, delay=self.delay)

    @property
    def trust(self) -> "pd.DataFrame":
        """Today's trust: a DataFrame of H sources by K regions.

        It is zero where a source has never covered a region.
        """
        import pandas as pd

        roster, trust = self.roster, None
        if roster.sources:
            known = self._known(moment_of(self.book.calendar, None, None, delay=self.delay))
            replay = self.replay.including(known, decided=len(self.events), shape=roster.seen.shape)
            learned = replay.memories(self.model, roster, known)[-1]
            trust = self.model.proposal(learned, roster, roster.seen).trust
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
        on_order: Any = None,
        counted_on: Any = None,
        later: Mapping[str, Forecast] | None = None,
        review: int | None = None,
        supply: Any = None,
        season_end: object = None,
    ) -> Decision:
        """Make a decision from the outcomes known by now, and keep it until its own is observed.

        The decision is assumed to have been shipped, until `record_shipment` or ``on_order`` says otherwise.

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
        on_order : like ``stock``, optional
            All that is on its way. It replaces the advice that was assumed to have gone.
        counted_on : a date or event, or a mapping of them by region, optional
            When these two were taken; by default when the round was made. An event's own date means before
            its shipment and demand.
        later : mapping of event to Forecast, optional
            This round's forecasts for the events after ``event``, with none left out. They serve to look
            ahead, to price a supply, and for regions with an ``extra_lead``.
        review : int, optional
            How many events the shipment has to last for. By default the gaps between the rounds tell.
        supply, season_end : optional
            As for `set_supply`. An amount is what the depot has when this shipment leaves.

        Returns
        -------
        A `Decision`.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> learner.decide(forecast, budget=100, whole_units=True).allocation.sum().item()
        100.0

        With stock, 150 on hand and 80 on order leave 70 to send for three events of 100:

        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only", carry_over=1)
        >>> forecast = td.Forecast.from_points([[100]])
        >>> earlier = {1: forecast, 2: forecast}
        >>> decision = learner.decide(forecast, 3, earlier=earlier, stock=[150], on_order=[80])
        >>> decision.allocation.round(2).tolist()
        [70.0]
        """
        label = spelled_in(self.book.calendar.events, len(self.book.advice) + 1 if event is None else event)
        current = arguments.round_of(label, forecast, issue, earlier=earlier, later=later, review=review)
        model = self._model_for(current)
        pipeline, book = model.pipeline, self.book.copy()
        (forecast,) = pipeline.stagger.forecasts(current, 1)
        covered = pipeline.covered(forecast)
        roster = self.roster.including(covered)
        count = arguments.count_of(stock, on_order, counted_on, listed=forecast.regions, known=roster.regions)
        budget = self.problem.budget if budget is None else nonnegative_number("budget", budget)

        schedule = self._entered(
            book, current, count, pipeline.stagger, from_depot=(book.supply or supply) is not None
        )
        book.supply = self._supplied(book, supply, season_end, schedule)
        usage = pipeline.usage(roster.regions) if book.supply else {}
        season = season_of(book, schedule, usage, keeps_stock=self.problem.keeps_stock)
        moment = moment_of(book.calendar, label, issue, delay=self.delay)
        known = Stock(book, pipeline.costs(roster.regions), moment, self._memos["decisions"])
        replay, learned = self._caught_up(model, roster, known, decided=book.calendar.number[label])
        arrival = Horizon(label, covered, arrivals=pipeline.stagger.arrivals(current, covered.regions))
        plan = self._plan(
            model, learned, roster, known, current=current, arrival=arrival, schedule=schedule, budget=budget
        )
        run = model.run(plan, roster)
        need = look_ahead(
            plan, run, pipeline, current, review=schedule.review, season=season, whole_units=whole_units
        )
        book.advise(
            advice_of(plan, allocation_for(plan, run, need), roster, forecast.regions, issue, schedule)
        )
        warn_of(decision := decision_of(plan, need, model, roster, known))

        self.model, self.roster, self.book = model, roster, book
        self.replay = replace(replay, open=replay.open | {label: Open(plan)})
        if label == book.calendar.rounds[-1]:
            self.consensus = dict(zip(covered.regions, plan.horizons[-1].consensus.tolist(), strict=True))
        return decision

    def observe(
        self,
        demand: Any,
        event: object = None,
        *,
        revise: bool = False,
        as_of: str | None = None,
        sold_out: Any = None,
    ) -> Outcome:
        """Record what happened. It teaches the first decision that may know it.

        An event is never counted twice. A number that differs from the recorded one is reported as revised.

        Parameters
        ----------
        demand : array in the forecast's order of regions, or a mapping or Series by region
            NaN or a missing name leaves that region waiting.
        event : optional
            By default the oldest decision that has no outcome. With stock it may be one that had no round.
        revise : bool
            Let a revised number replace the recorded one. A recent event is then learned again from it.
        as_of : str, optional
            The ISO date on which these numbers were published. It implies ``revise``.
        sold_out : bool, or booleans like ``demand``, optional
            Where true, these are sales that emptied the shelf, and demand was at least as much. Without
            it, demand that equals all the stock there was gives a warning.

        Returns
        -------
        An `Outcome`.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> decision = learner.decide(forecast, event=1)
        >>> round(learner.observe({"north": 104}, event=1).loss, 2), learner.waiting
        (20.0, {'1': ('south',)})
        """
        label = self._event_for(event)
        listed = self._listed(label)
        given = by_region("demand", demand, listed)
        if given and given.keys().isdisjoint((*listed, *self.roster.regions)):
            raise InputError(f"demand names {listing(given)}, but event {label!r} has {listing(listed)}")
        if label not in self.book.calendar.place and not fits(self.book.calendar.events, label):
            message = (
                f"{label!r} lies between the steps of the calendar, and draws on the stock as a new event"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        marked = arguments.marked("sold_out", sold_out, listed=listed, among=given)
        report = Report(label, given, None if as_of is None else str(as_of), sold_out=marked)
        return self._record(report, revise=revise, may_be_capped=sold_out is None)

    def record_shipment(self, shipped: Any, event: object) -> dict[str, float]:
        """Record what was really sent to arrive for an event. It replaces the advice in stock and losses.

        ``shipped`` is like the ``demand`` of `observe`. Where it has no number, the advice still stands in.
        Returns the amounts that were not on record yet.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> decision = learner.decide(forecast, event=1)
        >>> learner.record_shipment({"north": 96}, event=1)
        {'north': 96.0}
        >>> round(learner.observe([104, 45]).loss, 2)  # 8 short of 96, and 5 spare of the advised 50
        45.0
        """
        _check_by_region(self.problem, "has shipments")
        label = self._event_for(str(event))
        listed = self._listed(label)
        amounts = arguments.amounts("shipped", shipped, listed=listed, known=self.roster.regions)
        return counts.record_shipment(self.book, label, amounts)

    def set_supply(self, supply: Any = None, season_end: object = None) -> None:
        """Ship from a depot from now on, or say what has changed about it.

        Parameters
        ----------
        supply : number, or a mapping or Series by event, optional
            What the depot has now, or what it receives at these events, in the budget's unit. A delivery
            replaces one that is on record for its event.
        season_end : optional
            The last event that the supply has to cover.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> learner.set_supply(1000, season_end=4)
        >>> decision = learner.decide(forecast, event=1)
        >>> round(learner.depot, 2)
        850.0
        """
        self.book.supply = self._supplied(self.book, supply, season_end, None)

    def accepts(self, event: str) -> bool:
        """Whether facts about an event can be recorded: it was decided, or it draws on the stock."""
        return event in self.book.arriving or (self.problem.keeps_stock and self.book.calendar.reaches(event))

    def follow(
        self, items: Iterable[Round | Report], *, revise: bool = False, **options: Any
    ) -> Iterator[Decision | Outcome]:
        """Decide each `Round` of a `timeline` and observe each `Report`, and yield the results as it goes.

        ``revise`` is as for `observe`, and ``options`` are for `decide`.

        Examples
        --------
        >>> from trustdro.data import timeline
        >>> history, learner = td.simulate_wildfire(2), td.TrustLearner(td.AllocationProblem(5, 1))
        >>> results = learner.follow(timeline(history.rounds(), history.reports()))
        >>> [type(result).__name__ for result in results]
        ['Decision', 'Outcome', 'Decision', 'Outcome']
        """
        for item in items:
            if isinstance(item, Round):
                uses_other_horizons = (
                    self.problem.keeps_stock or self.problem.staggered or "supply" in options
                )
                given = {name: getattr(item, name) for name in ("issue", "earlier", "later", "review")}
                if not (uses_other_horizons or self.book.supply):
                    given |= {name: nearest(given[name], 0) for name in ("earlier", "later")}
                yield self.decide(item.forecast, item.event, **given | options)
            else:
                demand = by_region("demand", item.demand, ()) if len(item.demand) else {}
                report = replace(item, event=self._event_for(item.event), demand=demand)
                yield self._record(report, revise=revise)

    def allocation_table(self, events: Iterable[str] | None = None) -> "pd.DataFrame":
        """A DataFrame with a row for each of these events and its regions, as in ``allocations.csv``.

        The columns are "event", "region", "allocation", "demand" and "loss", and where they apply "received",
        "stock", "shipped" and "sold_out". By default it has all events, and with stock also those that had
        no round.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> _ = learner.decide(forecast), learner.observe([104, 45])
        >>> learner.allocation_table().round(2)
          event region  allocation  demand  loss
        0     1  north       100.0   104.0  20.0
        1     1  south        50.0    45.0   5.0
        """
        _check_by_region(self.problem, "has a table by region")
        events = self.book.calendar.events if events is None else events
        return table_of(self._known(EVER), events, keeps_stock=self._has_kept_stock)

    def warn_if_capped(self, cells: Mapping[str, Collection[str]]) -> None:
        """Warn where demand, in these regions by event, is just all the stock that there was."""
        warn_if_capped(self._known(EVER), cells, keeps_stock=self._has_kept_stock)

    def latest_decision(self) -> Decision | None:
        """The last event's decision, worked out again from the book. A state of version 1 may lack it."""
        if not self.events or (event := self.events[-1]) not in self.replay.open:
            return None
        plan = self.replay.open[event].plan
        need = need_of(plan, self.model.run(plan, self.roster))
        return decision_of(plan, need, self.model, self.roster, self._known_at_last())

    def set_problem(self, problem: Problem, regions: Sequence[str] | None = None) -> None:
        """Go on with other costs or more regions, keeping what was learned.

        The new costs apply after the last event that has an outcome, and a new share of carry-over no later
        than after the last outcome that the next round knows. A decision that is still waiting teaches by the
        problem that it was made with.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> learner.set_problem(learner.problem.with_budget(120))
        >>> learner.decide(forecast).allocation.round(2).tolist()
        [80.0, 40.0]
        """
        old, book, replay = self.model.pipeline, self.book.copy(), self.replay
        names = old.regions if regions is None else as_names("regions", regions)
        engine = old.engine if problem.joint == old.problem.joint else "auto"
        pipeline = replace(old, problem=problem, regions=names, engine=engine)
        if replay.open and pipeline.regions is None and pipeline.needs_names:
            raise InputError("name the regions of the new problem")
        if (pipeline.stagger.of(self.roster.regions) < old.stagger.of(self.roster.regions)).any():
            raise InputError(
                "with a shorter lead time a shipment would overtake those on their way; train again"
            )
        changed = bool(self.events) and not pipeline.is_like(old, self.roster.regions)
        for decision in replay.open.values():
            if not changed or len(decision.taught) < len(decision.plan.forecast.regions):
                pipeline.covered(decision.plan.forecast)
        if changed:
            known = self._known_at_last()
            replay = replay.settling(replay.memories(self.model, self.roster, known), known, up_to=np.inf)
            replay = replay.made_with(FormerProblem(old.problem, old.regions, old.engine))
            for advice in [advice for advice in book.advice.values() if advice.parameter_values]:
                book.advise(replace(advice, parameter_values={}))  # they do not fit the new problem
            if observed := max(book.of("demand"), key=book.calendar.place.__getitem__, default=None):
                book.former_costs += (FormerCosts(known.costs, priced=observed, kept=observed),)
        if book.supply is not None:
            _check_supplies(problem)
            book.supply = reweighed(
                book, book.supply, *(p.usage(self.roster.regions) for p in (old, pipeline))
            )
        self.model, self.book, self.replay = replace(self.model, pipeline=pipeline), book, replay

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on to a JSON file, atomically and under a lock.

        It refuses if another program has changed that file since this learner was loaded from it.

        Examples
        --------
        >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="trust-only")
        >>> forecast = td.Forecast.from_points([[100, 50]], regions=["north", "south"])
        >>> decision = learner.decide(forecast, "2025-01-11")
        >>> learner.save("state.json")
        >>> td.TrustLearner.load("state.json").waiting
        {'2025-01-11': ('north', 'south')}
        """
        HOOKS["save"](path, self)

    @staticmethod
    def load(
        path: str | PathLike[str],
        problem: Problem | None = None,
        *,
        rule: Updater | Callable[[Array, Evidence], Array] | None = None,
        fusion: Fusion | None = None,
        gradient: Estimator | None = None,
    ) -> "TrustLearner":
        """Read a saved learner. A state file holds no code, so pass again whatever is or holds a function.

        That goes for such a problem, and for a rule, fusion or estimator of your own. A `Rule` whose
        settings are numbers, text, lists and dicts by name needs only to be defined. What you pass for a part
        of your own replaces it, and learns from the last few outcomes again.

        Examples
        --------
        >>> def keep(trust, evidence):
        ...     return trust
        >>> td.TrustLearner(td.AllocationProblem(5, 1), rule=keep).save("state.json")
        >>> td.TrustLearner.load("state.json", rule=keep).rule.name
        'keep'
        """
        return HOOKS["load"](path, problem, {"rule": rule, "fusion": fusion, "gradient": gradient})

    @property
    def _has_kept_stock(self) -> bool:
        return self.problem.keeps_stock or any(old.costs.carry_over.any() for old in self.book.former_costs)

    def _known(self, moment: Moment) -> Stock:
        memo = self._memos["accounts" if moment is EVER else "trust"]
        return Stock(self.book, self.model.pipeline.costs(self.roster.regions), moment, memo)

    def _known_at_last(self) -> Stock:
        last = self.book.advice[self.book.calendar.rounds[-1]]
        return self._known(moment_of(self.book.calendar, last.event, last.issue, delay=self.delay))

    def _model_for(self, current: Round) -> Model:
        """Check a round, and settle what the first one settles: the names and the fusion."""
        label, book, pipeline = current.event, self.book, self.model.pipeline
        if label in book.advice and (label in book.of("demand") or label not in self.replay.open):
            raise InputError(f"event {label!r} has its outcome already, so it cannot be decided again")
        if pipeline.regions is None and pipeline.needs_names:
            pipeline = replace(pipeline, regions=current.forecast.regions)
        if pipeline.fusion is None:
            pipeline = replace(pipeline, fusion=default_fusion(current.forecast))
        model = self.model if pipeline is self.model.pipeline else replace(self.model, pipeline=pipeline)
        if model.initial is not None and not self.roster.sources:
            model = replace(model, initial=model.initial.named(current.forecast, pipeline.regions))
        return model

    def _entered(
        self, draft: Book, current: Round, count: counts.Count, stagger: Stagger, *, from_depot: bool
    ) -> Schedule:
        if not self.problem.keeps_stock:
            if count.regions or current.review not in (None, 1):
                what = "a count of stock" if count.regions else "a shipment that lasts for several events"
                raise InputError(f"{what} needs a carry-over above 0; train with --carry-over")
            return enter_without_stock(draft, current, delay=self.delay, from_depot=from_depot)
        schedule = enter(
            draft, current, delay=self.delay, counted=bool(count.regions), extra_lead=stagger.longest
        )
        counts.record(draft, count, schedule, dated=current.issue is not None, stagger=stagger)
        return schedule

    def _supplied(self, book: Book, given: Any, end: object, schedule: Schedule | None) -> Supply | None:
        if given is not None:
            _check_supplies(self.problem)
        return supplied(book, arguments.supply_of(given), arguments.label_of(end), schedule, delay=self.delay)

    def _listed(self, event: str) -> tuple[str, ...]:
        return self.book.arriving[event].listed if event in self.book.arriving else self.roster.regions

    def _caught_up(
        self, model: Model, roster: Roster, known: Stock, *, decided: int
    ) -> tuple[Replay, Learned]:
        replay = self.replay.including(known, decided=decided, shape=self.roster.seen.shape)
        memories = replay.memories(model, roster, known)
        return replay.settling(memories, known, up_to=decided - REVISABLE), memories[-1]

    def _plan(
        self,
        model: Model,
        learned: Learned,
        roster: Roster,
        known: Stock,
        *,
        current: Round,
        arrival: Horizon,
        schedule: Schedule,
        budget: float | None,
    ) -> Plan:
        covered, still_open = arrival.forecast, self.replay.open
        before = {} if is_gap(self.book.calendar.rounds, current.event, 3.5) else self.consensus
        before = still_open[current.event].plan.before if current.event in still_open else before
        if not self.problem.keeps_stock:
            return model.plan(learned, roster, [arrival], before=before, budget=budget, position=None)
        extra_lead = model.pipeline.stagger.of(covered.regions)
        position = position_of(known, schedule, covered.regions, delay=self.delay, extra_lead=extra_lead)
        decided_on = {e: still_open[e].plan.forecast for e in position.events if e in still_open}
        horizons = [*horizons_before(position.events, current, covered, decided_on), arrival]
        return model.plan(learned, roster, horizons, before=before, budget=budget, position=position)

    def _event_for(self, event: object) -> str:
        """The event that a fact is about."""
        if event is None:
            event = next((name for name in self.replay.open if name not in self.book.of("demand")), None)
            if event is None:
                raise InputError(
                    "no decision is waiting for an outcome; call decide first, or name the event"
                )
        label = spelled_in(self.book.calendar.events, event)
        if not self.accepts(label):
            raise InputError(f"no decision was made for event {label!r}")
        return label

    def _record(self, report: Report, *, revise: bool, may_be_capped: bool = False) -> Outcome:
        """With stock, demand draws on it even where nothing was allocated."""
        event, missing = report.event, self.book.missing(report.event)
        regions = self.roster.regions if self.problem.keeps_stock else self.book.arriving[event].regions
        if report.sold_out:
            _check_by_region(self.problem, "can sell out")
        news = news_in(self.book, report, set(regions), revise=revise)
        new = tuple(filter(news.first.__contains__, missing))
        if not self.problem.by_region and 0 < len(new) < len(missing):
            raise InputError(
                f"a DROProblem needs the whole outcome; {listing(set(missing) - set(new))} is missing"
            )
        loss, columns = 0.0, {}
        if new and not self.problem.by_region:
            loss = self._general_loss(event, [news.first[region] for region in new])
        known, keeps_stock = self._known(EVER), self._has_kept_stock
        if may_be_capped:  # a warning may have been made an error
            known = replace(known, book=self.book.copy())
        linked = bool(new) and known.costs_at(event).has_transfers
        if linked:  # the news changes the transfers among the other regions too
            loss = -float(np.nansum(account(known, event, keeps_stock=keeps_stock)["loss"]))
        for fact in news.facts:
            known.book.add(fact)
        if new and self.problem.by_region:
            columns = account(known, event, keeps_stock=keeps_stock)
            losses = columns["loss"] if linked else columns["loss"][positions(new, self.roster.regions)]
            loss += float(losses.sum(where=losses == losses))
            say_capped(capped_in(columns, known, event, new) if may_be_capped else [])
        self.book = known.book
        gradient = None
        if new and (plan := self._plan_of(event)) and not self.problem.staggered:
            on_hand = columns.get("stock", np.zeros(len(self.roster.regions)))
            gradient = partial(self.model.gradient_at, plan, self.roster, news.facts[0], new, on_hand)
        return Outcome(event, new, loss, news.revised, gradient)

    def _general_loss(self, event: str, outcome: list[float]) -> float:
        """That of a `DROProblem`, as it was when the event was decided."""
        advice, plan = self.book.advice[event], self._plan_of(event)
        problem = plan.former.problem if plan and plan.former else self.problem
        held = problem.bound_to((plan or advice).parameter_values, len(outcome))
        return float(problem.loss(advice.allocation, outcome, parameters=held))

    def _plan_of(self, event: str) -> Plan | None:
        return self.replay.open[event].plan if event in self.replay.open else None


def _check_by_region(problem: Problem, what: str) -> None:
    if not problem.by_region:
        raise InputError(f"only an AllocationProblem {what}: a DROProblem's decision is no amount by region")


def _check_supplies(problem: Problem) -> None:
    if not problem.divisible or problem.joint:
        raise InputError("a supply needs an AllocationProblem without extra constraints, transfers or cvar")
