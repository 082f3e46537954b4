"""The result of a backtest: every method's shipments, and the figures that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median_low

import numpy as np
import pandas as pd

from trustdro.book.accounts import Realised, realised, table_of
from trustdro.book.facts import Advice
from trustdro.book.fold import Stock
from trustdro.data import History
from trustdro.data.horizons import of_sources
from trustdro.errors import InputError
from trustdro.evaluation.gain import FEWEST_EVENTS, Gain, measure_gain
from trustdro.evaluation.remarks import WARM_UP, remarks_on
from trustdro.evaluation.simulator import POLICIES, Runs, policy_names
from trustdro.evaluation.trial import Trial
from trustdro.evaluation.verdict import Match, on_source, verdict
from trustdro.evaluation.walk import Walk
from trustdro.labels import positions
from trustdro.online import divide
from trustdro.trust import TrustLearner
from trustdro.validation import Array, portion

RIVALS = ("equal", "textbook", "median", "benchmark")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    learner : TrustLearner
        Ready for the next event.
    history : History
        The events that were decided, without the benchmark.
    allocations, region_losses : arrays, shape (M, K)
        NaN where a region was not covered, and the loss where it was not scored.
    trust : array, shape (M, H, K)
        The trust that each decision was made with.
    losses : DataFrame
        A row for each event with an outcome, and with stock also for those without a round.
        The columns are "learned"; "equal"; "textbook"; "median", the sources' median as stated;
        "benchmark", if there is one; "trust_alone", the learned trust without its corrections, if there are
        any; "hindsight", the best fixed trust found after the fact; and "floor", the perfect-information
        bound, with demand known.
    source_losses : DataFrame
        The same rows for each source alone. Equal trust in the others fills a source's gaps.
    coverage : Series
        The share of the scored forecasts that each source made itself.
    gain, gain_over_best : Gain
        Over equal trust and over the baseline named by ``rival``: ``value``, ``interval`` and ``verdict``.
    gain_latest_half : Gain
        Over the baseline that was best in the latest half of the events.
    better_source : str or None
        A source that would have done clearly better alone.
    band_coverage : float
        How often demand lay within the stated 5% to 95% band, after the first ten events if there are more.
    service : DataFrame
        By method: the fill rate ``met``, and the units ``short`` and ``spare`` per event.
    flags : DataFrame
        The ``event``, ``region``, ``allocation`` and ``reason`` of each flagged decision.
    policies : Series
        With stock: which of "net demand" and "order-up-to" served each method and source better. With a
        supply, that comes with "first come first served" or "even split".
    depot : DataFrame
        With a supply: what each method had left in the depot after each round's shipment.
    floor_is_bound : bool
        False if the floor looks at one event at a time, as it does above a size or with extra constraints.
    benchmark : str or None

    Examples
    --------
    >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
    >>> history = td.History([forecast] * 2, demand=[[110], [90]])
    >>> result = td.backtest(td.AllocationProblem(5, 1), history, rule="trust-only")
    >>> result.history, result.learner.events, result.benchmark
    (History(2 events, 2 sources, 1 regions), ('1', '2'), None)
    >>> result.allocations.shape, result.region_losses.shape, result.trust.shape, result.final_trust.shape
    ((2, 1), (2, 1), (2, 2, 1), (2, 1))
    >>> result.timing, result.delay, result.replay
    ('delay', 0, 'newest')

    Equal trust sends 120 each time:

    >>> result.losses["equal"].round(2).tolist(), result.source_losses["model"].round(2).tolist()
    ([10.0, 30.0], [50.0, 10.0])
    >>> result.service.loc["equal"].round(2).to_dict()
    {'met': 1.0, 'short': 0.0, 'spare': 20.0}
    >>> result.tail_losses(0.5).round(2).to_dict()["equal"], result.coverage.tolist()
    (30.0, [1.0, 1.0])

    Two events are too few for an interval, or to name a better source:

    >>> result.gain.interval, result.gain_over_best.interval, result.gain_latest_half.interval
    (None, None, None)
    >>> result.rival, result.better_source, len(result.flags), result.floor_is_bound
    ('textbook', None, 0, True)

    Uncorrected points have no band for demand to lie in:

    >>> result.band_coverage, result.calibration(np.array([0.5, 0.9])).shape
    (0.0, (2,))

    With a depot:

    >>> result = td.backtest(td.AllocationProblem(5, 1), history, supply=300)
    >>> result.depot["equal"].round(2).tolist(), result.policies["learned"]
    ([180.0, 60.0], 'net demand, priced')
    """

    learner: TrustLearner
    trial: Trial
    walk: Walk
    methods: tuple[str, ...]
    runs: Runs  # of the methods and then the sources
    benchmark: str | None
    advised: Walk  # the learner's decisions on the real shipments; without any, or without stock, the walk
    as_left: Stock  # a copy of its book, which later steps do not change
    floor_is_bound: bool
    _offered: History  # with the horizons that the run did not need

    def __repr__(self) -> str:
        return f"Backtest({len(self.losses)} events. {self.gain.verdict})"

    @cached_property
    def history(self) -> History:
        used, offered = self.trial.history, self._offered
        earlier, later = (
            [of_sources(side[row], used.sources) for row in positions(used.events, offered.events)]
            if side
            else ()
            for side in (offered.earlier, offered.later)
        )
        return replace(used, earlier=earlier, later=later)

    @property
    def allocations(self) -> Array:
        return self.walk.allocations

    @property
    def trust(self) -> Array:
        return self.walk.trust

    @property
    def shipments(self) -> Array:
        """At each round's event, shape (methods and then sources, M, K)."""
        return np.where(self.trial.covered, self.trial.by_round(self.runs.shipments), np.nan)

    @property
    def stock(self) -> Array:
        """On hand before each of the `shipments`."""
        return self.trial.by_round(self.runs.stock)

    @property
    def policies(self) -> pd.Series:
        names = [*self.methods, *(f"{source} alone" for source in self.history.sources)]
        policies = pd.Series(np.array(policy_names(self.trial))[self.runs.policy].tolist(), names)
        if self.trial.supply:
            policies["learned"], policies["floor"] = f"{POLICIES[0]}, priced", "planned with demand known"
        return policies

    @cached_property
    def depot(self) -> pd.DataFrame:
        if self.trial.supply is None:
            raise InputError("this backtest has no depot; give it a supply")
        drawn = np.nansum(self.shipments[: len(self.methods)] * self.trial.values.usage, -1).cumsum(-1)
        left = self.walk.received - drawn
        left = np.where(left > 1e-9 * self.walk.received, left, 0.0)
        return pd.DataFrame(left.T, pd.Index(self.history.events, name="event"), list(self.methods))

    @cached_property
    def flags(self) -> pd.DataFrame:
        flags = pd.DataFrame(self.walk.flags, columns=["event", "region", "reason"])
        cells = (
            positions(flags["event"], self.history.events),
            positions(flags["region"], self.history.regions),
        )
        flags.insert(2, "allocation", self.allocations[cells])
        return flags

    @property
    def replay(self) -> str:
        """Which demand the decisions saw: "as-known" for the versions of their time, or else "newest"."""
        return self.trial.replay

    @cached_property
    def delay(self) -> int:
        """How many later decisions were usually made before an outcome was known."""
        dated = self.history.issues or self.replay == "as-known"
        return self.history.usual_delay(self.replay, self.trial.delay) if dated else self.trial.delay

    @property
    def latest_advice(self) -> list[Advice]:
        """The first rounds have too few events before them to show their lead time."""
        return list(self.as_left.book.advice.values())[len(self.history) // 2 :]

    @property
    def lead_time(self) -> int | None:
        """With stock: how many events usually passed before a shipment arrived."""
        return (
            median_low(item.lead_time for item in self.latest_advice)
            if self.trial.problem.keeps_stock
            else None
        )

    @property
    def timing(self) -> str:
        """The rule that said what was known: "versions", "cutoff", "dates" or "delay"."""
        if self.replay == "as-known":
            return "versions"
        return "delay" if not self.history.issues else "cutoff" if self.history.issues[0].cutoff else "dates"

    @cached_property
    def _realised(self) -> Realised:
        trial, costs = self.trial, self.trial.pipeline.costs(self.history.regions)
        return realised(self.runs.shipments, trial.demand - self.runs.stock, trial.sold_out, costs)

    @property
    def shortage(self) -> Array:
        """Demand less what was there, at every scored event of each run. A negative one is a leftover."""
        return self._realised.shortage

    @property
    def _cell_losses(self) -> Array:
        return self._realised.loss

    @cached_property
    def _scored(self) -> Array:
        return ~np.isnan(self.trial.demand)

    @property
    def region_losses(self) -> Array:
        return self.trial.by_round(self._cell_losses[0])

    def _by_event(self, losses: Array, names: tuple[str, ...]) -> pd.DataFrame:
        index = pd.Index(self.trial.events, name="event")
        return pd.DataFrame(np.nansum(losses, 2).T, index, list(names))[self._scored.any(1)]

    @cached_property
    def losses(self) -> pd.DataFrame:
        return self._by_event(self._cell_losses[: len(self.methods)], self.methods)

    @cached_property
    def source_losses(self) -> pd.DataFrame:
        return self._by_event(self._cell_losses[len(self.methods) :], self.history.sources)

    @cached_property
    def _present(self) -> Array:
        return np.stack([forecast.present for forecast in self.history.forecasts])

    @cached_property
    def _own_cells(self) -> Array:
        """The scored events and regions that each source's own forecast served, with the sources first."""
        return (
            self._present.swapaxes(0, 1)[:, self.trial.serving, np.arange(self._scored.shape[1])]
            & self._scored
        )

    @cached_property
    def coverage(self) -> pd.Series:
        scored = self.trial.scored
        return pd.Series((self._present & scored[:, None]).sum((0, 2)) / scored.sum(), self.history.sources)

    @cached_property
    def negligible(self) -> float:
        """A mean loss up to this is rounding, and gives no ratios."""
        return self.trial.rounding_loss / len(self.losses)

    @property
    def latest_losses(self) -> pd.DataFrame:
        """The latest half of ``losses``: what to expect from now on."""
        return self.losses.iloc[len(self.losses) // 2 :]

    def tail_losses(self, share: float | None = None) -> pd.Series:
        """Each method's mean loss over its worst ``share`` of the events, by default the problem's cvar."""
        events = len(self.losses) * (self.trial.problem.cvar if share is None else portion("share", share))
        weights = np.clip(events - np.arange(len(self.losses)), 0, 1) / events
        tails = weights @ -np.sort(-self.losses.to_numpy(), 0)
        return pd.Series(tails * (tails > self.negligible), self.losses.columns)

    def _match(self, ours: Array, theirs: Array, *, rival: str, title: str) -> Match:
        gain = measure_gain(ours, theirs, delay=self.delay, negligible=self.negligible)
        learned, baseline = (float(mean * (mean > self.negligible)) for mean in (ours.mean(), theirs.mean()))
        return Match(rival, title, len(ours), learned, baseline, gain)

    def _against_best(self, losses: pd.DataFrame) -> Match:
        totals = losses.sum()[[name for name in RIVALS if name in self.methods]]
        rival = totals.index[totals <= totals.min() + self.negligible][0]  # rounding breaks no tie
        title = self.titles[rival] if rival == "equal" else f"the {self.titles[rival]}"
        return self._match(losses["learned"].to_numpy(), losses[rival].to_numpy(), rival=rival, title=title)

    @cached_property
    def whole(self) -> Match:
        return self._against_best(self.losses)

    @cached_property
    def latest(self) -> Match:
        return self._against_best(self.latest_losses)

    @property
    def rival(self) -> str:
        """The best of "equal", "textbook", "median" and "benchmark"."""
        return self.whole.rival

    @cached_property
    def _better_source(self) -> Match | None:
        """The source that saves most on its own forecasts, among those that clearly beat the learner."""
        matches, sources = [], self._cell_losses[len(self.methods) :]
        for name, losses, own in zip(self.history.sources, sources, self._own_cells, strict=True):
            events = own.any(1)
            if events.sum() >= FEWEST_EVENTS and self.coverage[name] >= 0.5:
                ours, theirs = (np.sum(part, 1, where=own)[events] for part in (self._cell_losses[0], losses))
                matches.append(self._match(ours, theirs, rival=name, title=repr(name)))
        clear = [match for match in matches if match.clearly_lost]
        return min(clear, key=lambda match: match.baseline / match.learned, default=None)

    @property
    def better_source(self) -> str | None:
        return self._better_source.rival if self._better_source else None

    @cached_property
    def _verdict(self) -> str:
        said = verdict(self.whole, self.latest if len(self.losses) > 1 else None)
        said = f"{said} {on_source(self._better_source)}" if self._better_source else said
        return said + " Sold-out outcomes hide part of each loss, so this may mislead." * bool(self.sold_out)

    @property
    def gain_over_best(self) -> Gain:
        return replace(self.whole.gain, verdict=self._verdict)

    @property
    def gain_latest_half(self) -> Gain:
        return replace(self.latest.gain, verdict=self._verdict)

    @cached_property
    def gain(self) -> Gain:
        ours, theirs = (self.losses[name].to_numpy() for name in ("learned", "equal"))
        gain = measure_gain(ours, theirs, delay=self.delay, negligible=self.negligible)
        return replace(gain, verdict=self._verdict)

    @cached_property
    def _judged(self) -> Array:
        late = self.trial.scored & (np.arange(len(self.history)) >= WARM_UP)[:, None]
        return late if late.any() else self.trial.scored

    @cached_property
    def band_coverage(self) -> float:
        demand, (low, _, high) = self.history.demand, self.walk.band.transpose(1, 0, 2)
        slack = 1e-12 * np.abs(demand)
        return float(
            (((low <= demand + slack) | self.trial.sold_out_by_round) & (demand - slack <= high))[
                self._judged
            ].mean()
        )

    def calibration(self, widths: Array) -> Array:
        """How often demand lay within the stated central bands of these widths, such as 0.9.

        ``widths`` and the result have shape (W,). The first ten events are left out if there are more.
        """
        below, up_to = (ranks[self._judged][:, None] for ranks in self.walk.ranks.transpose(1, 0, 2))
        return ((up_to >= (1 - widths) / 2) & (below <= (1 + widths) / 2)).mean(0)

    @cached_property
    def service(self) -> pd.DataFrame:
        shortage = self.shortage[: len(self.methods), self._scored]
        after_transfers = self.runs.stock + self.runs.shipments + self._realised.received
        there = after_transfers[: len(self.methods), self._scored]
        short, spare = (np.maximum(side, 0).sum(1) for side in (shortage, -shortage))
        columns = {
            "met": 1 - divide(short, (there + shortage).sum(1)),
            "short": short / len(self.losses),
            "spare": spare / len(self.losses),
        }
        return pd.DataFrame(columns, list(self.methods))

    @property
    def titles(self) -> dict[str, str]:
        """What each method is called in tables and figures."""
        return {
            "learned": "learned trust and corrections" if "trust_alone" in self.methods else "learned trust",
            "equal": "equal trust",
            "textbook": "textbook rule",
            "median": "sources' median as stated",
            "benchmark": f"benchmark {self.benchmark}",
            "trust_alone": "learned trust, uncorrected",
            "hindsight": "best fixed trust in hindsight",
            "floor": "perfect foresight" if self.floor_is_bound else "foresight, one event at a time",
        }

    @property
    def sold_out(self) -> int:
        """How many of the scored outcomes are lower bounds. With any, the fill rate is an upper one."""
        return int((self.trial.sold_out & self._scored).sum())

    @property
    def remarks(self) -> dict[str, str]:
        """Sentences on what was known ("timing"), the gain's "shares", the "band", and on any "stock",
        "supply", "transfers", "tail" and events that "sold_out".
        """
        return remarks_on(self)

    @property
    def final_trust(self) -> pd.DataFrame:
        """The learner's trust: a DataFrame of sources by regions, in the history's order."""
        trust, history = self.learner.trust, self.history
        return trust.loc[
            [s for s in history.sources if s in trust.index], [r for r in history.regions if r in trust]
        ]

    def allocation_table(self) -> pd.DataFrame:
        """A row for each event and region that was served: allocation, demand, loss, any stock and shipments.

        It is the learner's book as the backtest left it, so real shipments count here.

        The result is a DataFrame with the columns of `TrustLearner.allocation_table`.

        Examples
        --------
        >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
        >>> history = td.History([forecast] * 2, demand=[[110], [90]])
        >>> result = td.backtest(td.AllocationProblem(5, 1), history, rule="trust-only")
        >>> result.allocation_table().round(2).head(1)
          event region  allocation  demand  loss
        0     1  north       120.0   110.0  10.0
        """
        return table_of(self.as_left, self.trial.events, keeps_stock=self.trial.problem.keeps_stock)

    def trust_table(self) -> pd.DataFrame:
        """A row for each event, source and region that had a forecast, with the trust that it got.

        The result is a DataFrame, as in ``trust.csv``.

        Examples
        --------
        >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
        >>> history = td.History([forecast] * 2, demand=[[110], [90]])
        >>> result = td.backtest(td.AllocationProblem(5, 1), history, rule="trust-only")
        >>> result.trust_table().round(2).head(2)
          event  source region  trust
        0     1   model  north    0.5
        1     1  survey  north    0.5
        """
        history = self.history
        index = pd.MultiIndex.from_product(
            [history.events, history.sources, history.regions], names=["event", "source", "region"]
        )
        return pd.DataFrame({"trust": self.advised.trust.ravel()}, index)[self._present.ravel()].reset_index()

    def comparison(self) -> pd.DataFrame:
        """Each method's mean loss, its ratio to equal trust, and the coverage of single sources.

        Examples
        --------
        >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
        >>> history = td.History([forecast] * 2, demand=[[110], [90]])
        >>> result = td.backtest(td.AllocationProblem(5, 1), history, rule="trust-only")
        >>> result.comparison().loc[["equal trust", "model alone"]].round(2)
                     mean_loss  over_equal  coverage
        method
        equal trust       20.0         1.0       NaN
        model alone       30.0         1.5       1.0
        """
        means = pd.concat(
            [self.losses.mean().rename(self.titles), self.source_losses.mean().add_suffix(" alone")]
        )
        coverage = [np.nan] * len(self.methods) + list(self.coverage)
        return pd.DataFrame(
            {"mean_loss": means, "over_equal": means / self.yardstick("equal"), "coverage": coverage}
        ).rename_axis("method")

    def yardstick(self, method: str) -> float:
        """A method's mean loss, or NaN if that is too small to divide by."""
        mean = float(self.losses[method].mean())
        return mean if mean > self.negligible else np.nan

    def ranking(self) -> pd.DataFrame:
        """The sources, best first, by their loss over that of equal trust on their own forecasts.

        The result is a DataFrame by source, with "over_equal", "coverage" and the mean final "trust".

        Examples
        --------
        >>> forecast = td.Forecast.from_points([[100], [140]], ["model", "survey"], ["north"])
        >>> history = td.History([forecast] * 2, demand=[[110], [90]])
        >>> result = td.backtest(td.AllocationProblem(5, 1), history, rule="trust-only")
        >>> result.ranking()["over_equal"].round(2).to_dict()
        {'model': 1.5, 'survey': 2.0}
        """
        own, equal = self._cell_losses[len(self.methods) :], self._cell_losses[self.methods.index("equal")]
        ours, theirs = (np.sum(losses + 0 * own, (1, 2), where=self._own_cells) for losses in (own, equal))
        ratio = ours / np.where(theirs > self.negligible, theirs, np.nan)
        trust = self.learner.trust.mean(axis=1).reindex(self.history.sources)
        table = pd.DataFrame({"over_equal": ratio, "coverage": self.coverage, "trust": trust})
        return table.rename_axis("source").sort_values("over_equal", kind="stable")
