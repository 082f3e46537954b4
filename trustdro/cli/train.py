"""``trustdro train``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trustdro.cli.terminal import progress, say, show_json, show_table, show_trust
from trustdro.data.history import History, within_reach
from trustdro.data.horizons import Reach
from trustdro.errors import InputError
from trustdro.evaluation import Backtest, backtest
from trustdro.fusion import FUSIONS
from trustdro.io import hub, state
from trustdro.io.cells.matching import match
from trustdro.io.csv_text import csv_text
from trustdro.io.layouts import NO_FORECASTS
from trustdro.io.options import ReadOptions
from trustdro.io.reading import Reading, load_history
from trustdro.io.regions import Preview, preview, read_regions
from trustdro.io.supply import amount_or_path, read_supply
from trustdro.io.transfers import read_transfers
from trustdro.io.writing import write_together
from trustdro.labels import amount, as_names, listing
from trustdro.problem import AllocationProblem
from trustdro.studies import wildfire
from trustdro.trust.rules import RULES
from trustdro.trust.terms import looks_ahead
from trustdro.validation import choose

MODEL = ("under_cost", "over_cost", "budget", "radius", "order", "carry_over", "cvar")
READING = [field.name for field in fields(ReadOptions)]


@dataclass
class TrainFlags:
    forecasts: Path | None
    observed: Path | None
    shipments: Path | None
    supply: str | None
    season_end: str | None
    review: int | None
    regions: Path | None
    transfers: Path | None
    cvar: float | None
    under_cost: float | None
    over_cost: float | None
    budget: float | None
    carry_over: float | None
    radius: float | None
    order: int
    samples: int
    seed: int
    events: int | None
    simulated_sources: int | None
    simulated_regions: int | None
    engine: str | None
    gradient: str | None
    rule: str
    step_size: float | None
    initial_trust: tuple[str, ...] | None
    fusion: str | None
    target: str | None
    horizon: int | None
    sources: tuple[str, ...] | None
    exclude_regions: tuple[str, ...] | None
    exclude_sources: tuple[str, ...] | None
    horizon_unit: str | None
    since: str | None
    until: str | None
    missing_demand: str | None
    interval: float | None
    where: tuple[str, ...] | None
    column: tuple[str, ...] | None
    benchmark: str | None
    delay: int | None
    replay: str
    date_order: str | None
    decimal: str | None
    encoding: str | None
    out: Path | None
    force: bool
    as_json: bool

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def learning(self) -> dict[str, Any]:
        """The rule with its step, and the first trust."""
        rule = choose("rule", self.rule, RULES)
        if self.step_size is not None and not hasattr(rule, "step_size"):
            stepped = ", ".join(name for name, other in RULES.items() if hasattr(other, "step_size"))
            raise InputError(f"the {self.rule} rule has no --step-size; choose a --rule from {stepped}")
        shares = self.initial_trust and _shares(self.initial_trust)
        return {"rule": rule(**self.given("step_size")), "initial_trust": shares}

    def check(self) -> None:
        """Refuse what can be refused before any work is done."""
        self.learning()
        choose("fusion", self.fusion or "normal", FUSIONS)
        if (self.forecasts is None) != (self.observed is None):
            raise InputError(
                "--forecasts and --observed go together; give both, or neither for the simulation. "
                + NO_FORECASTS
            )
        simulated = self.given("events", "simulated_sources", "simulated_regions")
        misplaced = (
            simulated
            if self.forecasts
            else self.given(
                "benchmark", "shipments", *sorted(set(READING) - {"date_order", "decimal", "encoding"})
            )
        )
        for name in misplaced:
            use = "the simulation, and does not go with" if self.forecasts else "your own files, and needs"
            raise InputError(f"--{name.replace('_', '-')} is for {use} --forecasts")
        if self.forecasts and not self.regions and None in (self.under_cost, self.over_cost):
            raise InputError(
                "with files, give --under-cost and --over-cost, or a --regions table that has them"
            )
        replace(AllocationProblem(1, 1, transfer_cost=1 if self.transfers else None), **self.given(*MODEL))
        for path in filter(None, (self.regions, self.transfers)):
            hub.locate(path)
        if self.supply:
            amount_or_path(self.supply)
        self.check_out()

    def check_out(self) -> None:
        if self.out is not None and self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out} is a file, but --out names a folder")
        if self.out is not None and (self.out / "state.json").exists() and not self.force:
            raise InputError(
                f"{self.out / 'state.json'} exists and holds what was learned; "
                "choose another --out, or pass --force"
            )

    def simulate(self, events: int, test: bool = False) -> History:
        sources, regions = self.simulated_sources or 2, self.simulated_regions or 3
        return wildfire.simulate_wildfire(events, sources=sources, regions=regions, seed=self.seed, test=test)


def _shares(given: tuple[str, ...]) -> dict[str, float]:
    pairs = [text.rpartition("=") for text in given]
    sources = as_names("the sources of --initial-trust", [source.strip() for source, _, _ in pairs])
    with suppress(ValueError):
        shares = {source: float(pair[2]) for source, pair in zip(sources, pairs, strict=True)}
        if all(source and 0 <= share <= 1 for source, share in shares.items()):
            return shares
    raise InputError(f"--initial-trust takes a share from 0 to 1, as in drone=0.8; got {listing(given)}")


def run(flags: TrainFlags, notes: list[str]) -> None:
    flags.check()
    reading, model = _read(flags), flags.given(*MODEL)
    history = reading.history
    if not flags.forecasts:
        baseline = wildfire.wildfire_problem(len(history.regions))
        model = {
            name: getattr(baseline, name) for name in ("under_cost", "over_cost", "budget", "radius")
        } | model
    names, per_region = None, dict[str, Any]()
    if flags.regions:
        fallback = model | {"lead_time": flags.horizon}
        names, per_region = read_regions(flags.regions, history.regions, fallback, reading.options)
    if flags.transfers:
        ends = names or history.regions
        per_region["transfer_cost"] = read_transfers(flags.transfers, ends, reading.options)
    whole = AllocationProblem(**model | per_region)
    problem = whole.select(np.arange(len(history.regions)))
    far, review = bool(flags.supply) or looks_ahead(problem), flags.review or max(history.reviews)
    reading.history = history = within_reach(history, Reach.of(problem, far=far, review=review))

    method = flags.given("fusion", "gradient", "samples", "delay", "seed", "benchmark", "replay", "review")
    method |= flags.learning()
    method |= read_supply(flags.supply, flags.season_end, reading.options, history.calendar.events)
    engine = flags.engine or ("auto" if flags.forecasts else "cvxpylayers")
    result = backtest(problem, history, progress=progress, engine=engine, **method)
    result.learner.set_problem(whole, names)  # with the costs of regions that may join later
    test_loss = None
    if flags.forecasts:
        say(reading.line, error=True)
    elif not (result.trial.is_sequential or problem.joint):
        fresh, learner = flags.simulate(wildfire.TEST_EVENTS, test=True), result.learner
        test_loss = wildfire.out_of_sample(
            problem, fresh, learner.trust, fusion=learner.fusion, samples=flags.samples
        )
    summary = _summary(result, test_loss) if flags.as_json else {}  # before any file is written
    if flags.out:
        _write(flags, flags.out, result, reading, notes)
    if flags.as_json:
        show_json(summary)
    else:
        _show(result, test_loss)
    if flags.forecasts:
        say(result.remarks["timing"], error=flags.as_json)
    for remark in filter(None, map(result.remarks.get, ("stock", "supply", "transfers", "tail", "sold_out"))):
        say(remark, error=flags.as_json)
    if flags.out:
        say(
            f"Wrote allocations.csv, trust.csv, state.json and report.html to {flags.out}",
            error=flags.as_json,
        )


def _read(flags: TrainFlags) -> Reading:
    options = ReadOptions(**flags.given(*READING))
    if not flags.forecasts or not flags.observed:
        return Reading(flags.simulate(flags.events or 50), options, "The data are simulated wildfires.", {})
    if options.sources and flags.benchmark:
        options = replace(options, sources=tuple(dict.fromkeys([*options.sources, flags.benchmark])))
    table = preview(flags.regions, options)
    leads = {lead for lead in (*table.lead_times, flags.horizon) if lead is not None}
    extra_lead = max(leads, default=0) - min(leads, default=0)
    needs_others = bool(flags.carry_over or table.keeps_stock or flags.supply or extra_lead)
    load = partial(
        load_history,
        flags.forecasts,
        flags.observed,
        shipments=flags.shipments,
        earlier=needs_others,
        later=needs_others,
        extra_lead=extra_lead,
        progress=progress,
    )
    return _at_shortest_lead(load, options, table) if table.lead_times else load(options)


def _at_shortest_lead(
    load: Callable[[ReadOptions], Reading], options: ReadOptions, table: Preview
) -> Reading:
    """The options' horizon counts too if a region has no row, which only the forecasts can show."""
    shortest = min(table.lead_times)
    if options.horizon is not None and options.horizon < shortest:
        with suppress(InputError):
            reading = load(options)
            if len(match(reading.history.regions, table.regions)) < len(reading.history.regions):
                return reading
    try:
        return load(replace(options, horizon=shortest))
    except InputError as error:
        if "nothing has that target and horizon" in str(error):
            raise InputError(f"the shortest lead_time of --regions is {shortest}, but in {error}") from None
        raise


def _summary(result: Backtest, test_loss: dict[str, Any] | None) -> dict[str, Any]:
    learner, gain, best = result.learner, result.gain, result.gain_over_best
    depots = result.advised.depots
    return {
        "engine": learner.engine,
        "fusion": learner.fusion,
        "rule": learner.rule.name,
        "corrections": [correction.name for correction in learner.model.corrections],
        "gradient": learner.gradient.name,
        "delay": result.delay,
        "timing": result.timing,
        "replay": result.replay,
        "events": len(result.losses),
        "lead_time": result.lead_time,
        "policies": result.policies.to_dict() if learner.problem.keeps_stock or depots else None,
        "depot": {"supply": result.walk.received[-1], **vars(depots[-1])} if depots else None,
        "floor_is_bound": result.floor_is_bound,
        "sold_out": result.sold_out,
        "mean_loss": result.losses.mean().to_dict() | {"sources": result.source_losses.mean().to_dict()},
        **({"tail_loss": result.tail_losses().to_dict()} if learner.problem.cvar < 1 else {}),
        **({} if test_loss is None else {"test_loss": test_loss}),
        "gain_over_equal": {"value": gain.value, "interval": gain.interval},
        "gain_over_best": {"baseline": result.rival, "value": best.value, "interval": best.interval},
        "latest_half": {
            "events": result.latest.events,
            "mean_loss": result.latest_losses.mean().to_dict(),
            "baseline": result.latest.rival,
            "value": result.latest.gain.value,
            "interval": result.latest.gain.interval,
        },
        "better_source": result.better_source,
        "verdict": gain.verdict,
        "band_coverage": result.band_coverage,
        "flags": result.flags.to_dict("records"),
        "service": result.service.T.to_dict(),
        "coverage": result.coverage.to_dict(),
        "trust": result.final_trust.T.to_dict(),
    }


def _show(result: Backtest, test_loss: dict[str, Any] | None) -> None:
    learner, table = result.learner, result.comparison()
    say(
        f"{len(result.losses)} events; {learner.fusion} fusion, {learner.rule.name} rule, {learner.engine} "
        f"engine, delay {result.delay}"
    )
    say()
    show_trust(result.final_trust)
    ranking = result.ranking().rename("{} alone".format)
    table = table.reindex([*table.index[: len(result.methods)], *ranking.index])
    table.loc[table["coverage"] < 1, "mean_loss"] = np.nan  # a source is not scored on its stand-ins
    columns = {"mean loss": table["mean_loss"].mask(table["mean_loss"] <= result.negligible, 0).map(amount)}
    latest = result.latest_losses.mean().rename(result.titles)
    columns["latest half"] = latest.mask(latest <= result.negligible, 0).map(amount)
    if (share := learner.problem.cvar) < 1:
        columns[f"worst {100 * share:g}%"] = result.tail_losses().rename(result.titles).map(amount)
    for rival in ("equal", "textbook", "benchmark"):
        if rival in result.methods and (yardstick := result.yardstick(rival)) > 0:
            ratios = (table["mean_loss"] / yardstick).fillna(
                ranking["over_equal"] if rival == "equal" else np.nan
            )
            columns[f"/ {rival}"] = ratios.map("{:.3f}".format, "ignore")
    columns["demand met" + ", at most" * bool(result.sold_out)] = (
        result.service["met"].rename(result.titles).map("{:.1%}".format)
    )
    if result.trial.supply:
        columns["left in depot"] = result.depot.iloc[-1].rename(result.titles).map(amount)
    if result.coverage.min() < 1:
        columns["own forecasts"] = table["coverage"].map("{:.0%}".format, "ignore")
    if test_loss is not None:  # the test holds trust fixed, and has no corrections
        row_of = {
            "learned": "trust_alone" if "trust_alone" in result.methods else "learned",
            "equal": "equal",
        }
        tested = {result.titles[row]: test_loss[key] for key, row in row_of.items()}
        tested |= {f"{source} alone": loss for source, loss in test_loss["sources"].items()}
        columns[f"on {wildfire.TEST_EVENTS} fresh events"] = pd.Series(tested).map(amount)
    show_table(
        ["method", *columns], pd.DataFrame(columns, table.index).astype(object).fillna("").itertuples()
    )
    for sentence in filter(None, (result.gain.verdict, result.remarks["shares"], result.remarks["band"])):
        say(sentence)


def _report(result: Backtest, reading: Reading, notes: list[str]) -> str:
    from trustdro.report import render_report  # Matplotlib is slow to import

    task = {"Target": reading.options.target, "Horizon": reading.options.horizon}
    return render_report(
        result,
        notes,
        facts={name: str(v) for name, v in task.items() if v is not None},
        read=reading.line,
        places=reading.places,
    )


def _write(flags: TrainFlags, folder: Path, result: Backtest, reading: Reading, notes: list[str]) -> None:
    saved = state.State(result.learner, reading.options, flags.benchmark, reading.places, len(result.history))
    saved.replay, saved.review, saved.first_horizon = flags.replay, flags.review, reading.first_horizon
    texts = {
        "allocations.csv": csv_text(result.allocation_table()),
        "trust.csv": csv_text(result.trust_table()),
        "report.html": _report(result, reading, notes),
        "state.json": state.dumps(saved),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with state.locked(folder / "state.json"):
        flags.check_out()  # another run may have finished meanwhile
        write_together({folder / name: text for name, text in texts.items()})
