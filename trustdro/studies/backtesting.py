"""Runs a learner through a history, each decision before its outcome, beside the baselines."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from trustdro.errors import DataWarning, InputError
from trustdro.data.forecasts import positions
from trustdro.data.history import History
from trustdro.labels import listing
from trustdro.problem import AllocationProblem
from trustdro.studies.baselines import Batch, best_fixed_trust
from trustdro.studies.gain import Gain, measure_gain
from trustdro.trust import TrustLearner
from trustdro.validation import Array

Progress: TypeAlias = Callable[[Sequence[Any], str], Iterable[Any]]

# Events x sources x regions x samples. The fused forecasts of all events are held at 8 bytes a value.
MAX_VALUES = 1_000_000_000
BATCH_VALUES = 2_000_000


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
        NaN where a region was not covered, and the loss also where it was not observed.
    trust : array, shape (M, H, K)
        The trust that each decision was made with.
    losses : DataFrame
        A row for each event with an outcome. The columns are "learned"; "equal"; "benchmark", if there
        is one; "hindsight", the best fixed trust found after the fact; and "floor", with demand known.
    source_losses : DataFrame
        The same rows for each source alone. Equal trust in the others fills a source's gaps.
    coverage : Series
        The share of the scored forecasts that each source made itself.
    gain : Gain
        Over equal trust: ``value``, ``interval`` and ``verdict``.
    benchmark : str or None
    """

    learner: TrustLearner
    history: History
    allocations: Array
    region_losses: Array
    trust: Array
    losses: pd.DataFrame
    source_losses: pd.DataFrame
    coverage: pd.Series
    gain: Gain
    benchmark: str | None

    def __repr__(self) -> str:
        return f"Backtest({len(self.losses)} events. {self.gain.verdict})"

    @property
    def final_trust(self) -> pd.DataFrame:
        """The learner's trust, in the history's order of sources and regions."""
        trust, history = self.learner.trust, self.history
        return trust.loc[
            [s for s in history.sources if s in trust.index], [r for r in history.regions if r in trust]
        ]

    def allocation_table(self) -> pd.DataFrame:
        """A row for each event and region that was allocated to, with its demand and loss."""
        index = pd.MultiIndex.from_product(
            [self.history.events, self.history.regions], names=["event", "region"]
        )
        columns = {"allocation": self.allocations, "demand": self.history.demand, "loss": self.region_losses}
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        return table.dropna(subset="allocation").reset_index()

    def trust_table(self) -> pd.DataFrame:
        """A row for each event, source and region that had a forecast, with the trust that it got."""
        history = self.history
        index = pd.MultiIndex.from_product(
            [history.events, history.sources, history.regions], names=["event", "source", "region"]
        )
        present = np.stack([forecast.present for forecast in history.forecasts])
        return pd.DataFrame({"trust": self.trust.ravel()}, index)[present.ravel()].reset_index()

    def comparison(self) -> pd.DataFrame:
        """Each method's mean loss, its ratio to equal trust, and the coverage of single sources."""
        titles = {
            "learned": "learned trust",
            "equal": "equal trust",
            "benchmark": f"benchmark {self.benchmark}",
            "hindsight": "best fixed trust in hindsight",
            "floor": "perfect foresight",
        }
        means = pd.concat([self.losses.mean().rename(titles), self.source_losses.mean().add_suffix(" alone")])
        ratio = means / (self.losses["equal"].mean() or np.nan)
        coverage = [np.nan] * self.losses.shape[1] + list(self.coverage)
        return pd.DataFrame({"mean_loss": means, "over_equal": ratio, "coverage": coverage}).rename_axis(
            "method"
        )


def backtest(
    problem: AllocationProblem,
    history: History,
    *,
    benchmark: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Learn through a history, and score the learner and the baselines on the same events and regions.

    Parameters
    ----------
    problem : AllocationProblem
        Per-region values are in the order of ``history.regions``.
    benchmark : str, optional
        A source that is scored alone and kept out of the fusion. Only what it covers is decided.
    progress : callable, optional
        Wraps the long loops: ``progress(items, description)`` must yield the items.
    **options
        For `TrustLearner`. ``delay`` defaults to the history's.
    """
    if not isinstance(problem, AllocationProblem) or not isinstance(history, History):
        raise InputError("backtest takes an AllocationProblem and a History")
    track = progress or (lambda items, _: items)
    named = {"regions": history.regions} if problem.dimensions or problem.constraints else {}
    learner = TrustLearner(problem, **{"delay": history.delay, **named, **options})
    values = history.demand.size * len(history.sources) * learner._pipeline.samples
    if values > MAX_VALUES:
        raise InputError(
            f"events x sources x regions x samples is {values:,}, above the limit of {MAX_VALUES:,}; "
            "use fewer sources or samples"
        )
    history, reference = _separate(history, benchmark)
    scored = _scored(history)

    allocations = np.full(history.demand.shape, np.nan)
    trust = np.zeros((len(history), len(history.sources), len(history.regions)))
    covered: dict[tuple[str, ...], list[int]] = defaultdict(list)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no source covers", DataWarning)  # said once, by _scored
        for row in track(range(len(history)), "Learning"):
            decision = learner.decide(history.forecasts[row], history.events[row])
            learner.observe(history.demand[row], history.events[row])
            columns = positions(decision.regions, history.regions)
            allocations[row, columns] = decision.allocation
            trust[row, positions(decision.sources, history.sources)[:, None], columns] = decision.trust
            if scored[row].any():
                covered[decision.regions].append(row)
    ordered = learner._pipeline.layer(history.regions).problem
    region_losses = ordered.block_loss(torch.tensor(allocations), torch.tensor(history.demand), None).numpy()

    batches = list(_batches(learner, history, covered))
    table, alone = _compare(batches, history, reference, track)
    table.insert(0, "learned", np.nansum(region_losses, 1))
    table, alone = table[scored.any(1)], alone[scored.any(1)]
    made = sum(
        (forecast.present & row).sum(1) for forecast, row in zip(history.forecasts, scored, strict=True)
    )
    coverage = pd.Series(made / scored.sum(), index=history.sources)
    gain = measure_gain(
        table["learned"].to_numpy(), table["equal"].to_numpy(), learner.delay, learner._pipeline.seed
    )
    return Backtest(
        learner, history, allocations, region_losses, trust, table, alone, coverage, gain, benchmark
    )


def _separate(history: History, benchmark: str | None) -> tuple[History, History | None]:
    """Split off the benchmark, and drop the events that cannot be decided."""
    if benchmark is not None and benchmark not in history.sources:
        raise InputError(
            f"the benchmark {benchmark!r} is not among the sources: {listing(history.sources, 40)}"
        )
    sources = [source for source in history.sources if source != benchmark]
    if not sources:
        raise InputError(f"the benchmark {benchmark!r} is the only source, so there is nothing to fuse")
    rows, forecasts, references, empty, skipped = [], [], [], [], set()
    for row, whole in enumerate(history.forecasts):
        forecast = whole.select(sources)
        if benchmark is not None:
            reference = whole.select([benchmark])
            if not (regions := reference.covering[1]):
                continue
            skipped |= set(forecast.covering[1]) - set(regions)
            forecast = forecast.select(regions=regions).select(regions=history.regions)
        if not forecast.present.any():
            empty.append(history.events[row])
            continue
        rows.append(row)
        forecasts.append(forecast)
        references += [] if benchmark is None else [reference]
    if not rows:
        raise InputError(
            "no event has forecasts" + (" from both the benchmark and another source" if benchmark else "")
        )
    if empty:
        warnings.warn(f"no source forecasts the events {listing(empty)}; left out", DataWarning, stacklevel=3)
    if skipped:
        message = (
            f"the benchmark skips {listing(sorted(skipped))} at some events; there they are left out for all"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    rest = history.demand[rows], [history.events[row] for row in rows], history.delay
    return History(forecasts, *rest), None if benchmark is None else History(references, *rest)


def _scored(history: History) -> Array:
    """Which events and regions have both a forecast and an outcome. The gaps are reported."""
    covered, observed = np.stack([f.present.any(0) for f in history.forecasts]), ~np.isnan(history.demand)
    if not (covered & observed).any():
        raise InputError("no event has both a forecast and an observation for the same region")
    for gaps, what in (
        (observed & ~covered, "no source covers {}, so nothing is allocated or scored there"),
        (covered & ~observed, "there is no observation for {}, so nothing is scored or learned there"),
    ):
        if gaps.any():
            regions, events = np.array(history.regions)[gaps.any(0)], np.array(history.events)[gaps.any(1)]
            warnings.warn(
                what.format(f"{listing(regions, 60)} at event {listing(events, 3)}"),
                DataWarning,
                stacklevel=3,
            )
    return covered & observed


def _batches(
    learner: TrustLearner, history: History, covered: dict[tuple[str, ...], list[int]]
) -> Iterator[Batch]:
    pipeline = learner._pipeline
    for regions, all_rows in covered.items():
        problem, columns = pipeline.layer(regions).problem, positions(regions, history.regions)
        assert isinstance(problem, AllocationProblem) and learner.fusion is not None
        length = max(1, BATCH_VALUES // (len(regions) * len(history.sources) * pipeline.samples))
        for start in range(0, len(all_rows), length):
            rows = all_rows[start : start + length]
            forecasts = [history.forecasts[row].select(regions=regions) for row in rows]
            blends = [pipeline.blend(forecast, learner.fusion) for forecast in forecasts]
            yield Batch(
                problem, rows, columns, forecasts, blends, history.demand[rows][:, columns], pipeline.samples
            )


def _compare(
    batches: list[Batch], history: History, reference: History | None, track: Progress
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The baselines' losses by event, and those of the single sources."""
    columns: dict[str, Array] = defaultdict(lambda: np.zeros(len(history)))
    alone = np.zeros((len(history), len(history.sources)))
    best = torch.from_numpy(best_fixed_trust(batches, history.forecasts[0].present.shape))
    for batch in track(batches, "Comparing"):
        equal = batch.equal_samples()
        columns["equal"][batch.rows] = batch.losses(equal).sum(1).numpy()
        if reference is not None:
            own = [reference.forecasts[row].select(regions=batch.forecasts[0].regions) for row in batch.rows]
            columns["benchmark"][batch.rows] = batch.alone(own, equal)[0]
        columns["hindsight"][batch.rows] = batch.losses(batch.fused(best[:, batch.columns])).sum(1).numpy()
        columns["floor"][batch.rows] = batch.floor()
        alone[batch.rows] = batch.alone(batch.forecasts, equal).T
    index = pd.Index(history.events, name="event")
    return pd.DataFrame(dict(columns), index), pd.DataFrame(alone, index, history.sources)
