"""``trustdro train``."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trustdro.cli.terminal import progress, say, show_json, show_table, show_trust
from trustdro.errors import InputError
from trustdro.fusion import FUSIONS
from trustdro.data.history import History
from trustdro.io import state
from trustdro.io.options import ReadOptions
from trustdro.io.reading import load_history
from trustdro.io.regions import read_regions
from trustdro.io.writing import csv_text, write_atomically
from trustdro.labels import amount
from trustdro.problem import AllocationProblem
from trustdro.studies import Backtest, backtest, wildfire
from trustdro.trust.rules import RULES
from trustdro.validation import choose

REVISIONS = (
    "Losses use the observations as given. If those were revised later, "
    "they are better than what was known at the time."
)
READING = [field.name for field in fields(ReadOptions)]


@dataclass
class TrainFlags:
    forecasts: Path | None
    observed: Path | None
    regions: Path | None
    under_cost: float | None
    over_cost: float | None
    budget: float | None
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
    fusion: str | None
    target: str | None
    horizon: int | None
    sources: tuple[str, ...] | None
    exclude_regions: tuple[str, ...] | None
    benchmark: str | None
    delay: int | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    out: Path | None
    force: bool
    as_json: bool

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def check(self) -> None:
        """Refuse what can be refused before any work is done."""
        choose("rule", self.rule, RULES)
        choose("fusion", self.fusion or "normal", FUSIONS)
        if (self.forecasts is None) != (self.observed is None):
            raise InputError(
                "--forecasts and --observed go together; give both, or neither for the simulation"
            )
        simulated = self.given("events", "simulated_sources", "simulated_regions")
        misplaced = (
            simulated
            if self.forecasts
            else self.given("target", "horizon", "sources", "exclude_regions", "benchmark")
        )
        for name in misplaced:
            use = "the simulation, and does not go with" if self.forecasts else "your own files, and needs"
            raise InputError(f"--{name.replace('_', '-')} is for {use} --forecasts")
        if self.forecasts and not self.regions and None in (self.under_cost, self.over_cost):
            raise InputError(
                "with files, give --under-cost and --over-cost, or a --regions table that has them"
            )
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


def run(flags: TrainFlags, notes: list[str]) -> None:
    flags.check()
    options = ReadOptions(**flags.given(*READING))
    model = flags.given("under_cost", "over_cost", "budget", "radius", "order")
    if flags.forecasts and flags.observed:
        if options.sources and flags.benchmark:
            options = replace(options, sources=tuple(dict.fromkeys([*options.sources, flags.benchmark])))
        history, options = load_history(flags.forecasts, flags.observed, options)
    else:
        history = flags.simulate(flags.events or 50)
        baseline = wildfire.wildfire_problem(len(history.regions))
        model = {
            name: getattr(baseline, name) for name in ("under_cost", "over_cost", "budget", "radius")
        } | model
    names, per_region = (
        read_regions(flags.regions, history.regions, model, options) if flags.regions else (None, {})
    )
    whole = AllocationProblem(**model | per_region)
    problem = whole.select(np.arange(len(history.regions)))

    method = flags.given("fusion", "rule", "gradient", "samples", "delay", "seed")
    engine = flags.engine or ("auto" if flags.forecasts else "cvxpylayers")
    result = backtest(problem, history, benchmark=flags.benchmark, progress=progress, engine=engine, **method)
    result.learner.set_problem(whole, names)  # with the costs of regions that may join later
    test_loss = None
    if not flags.forecasts:
        fresh, learner = flags.simulate(wildfire.TEST_EVENTS, test=True), result.learner
        test_loss = wildfire.out_of_sample(
            problem, fresh, learner.trust, fusion=learner.fusion, samples=flags.samples
        )
    remarks = [REVISIONS] if flags.forecasts else []
    if flags.out:
        _write(flags, flags.out, result, options, notes + remarks)
    if flags.as_json:
        show_json(_summary(result, test_loss))
    else:
        _show(result, test_loss)
    for remark in remarks + (
        [f"Wrote allocations.csv, trust.csv, state.json and report.html to {flags.out}"] if flags.out else []
    ):
        say(remark, error=flags.as_json)


def _summary(result: Backtest, test_loss: dict[str, Any] | None) -> dict[str, Any]:
    learner = result.learner
    return {
        "engine": learner.engine,
        "fusion": learner.fusion,
        "rule": learner.rule.name,
        "gradient": learner.gradient.name,
        "delay": learner.delay,
        "events": len(result.losses),
        "mean_loss": result.losses.mean().to_dict() | {"sources": result.source_losses.mean().to_dict()},
        **({} if test_loss is None else {"test_loss": test_loss}),
        "gain_over_equal": {"value": result.gain.value, "interval": result.gain.interval},
        "verdict": result.gain.verdict,
        "coverage": result.coverage.to_dict(),
        "trust": result.final_trust.T.to_dict(),
    }


def _show(result: Backtest, test_loss: dict[str, Any] | None) -> None:
    learner = result.learner
    say(
        f"{len(result.losses)} events; {learner.fusion} fusion, {learner.rule.name} rule, "
        f"{learner.engine} engine, delay {learner.delay}"
    )
    say()
    show_trust(result.final_trust)
    table = result.comparison()
    columns = {
        "mean loss": table["mean_loss"].map(amount),
        "/ equal": table["over_equal"].map("{:.3f}".format, "ignore"),
    }
    if result.benchmark is not None and (benchmark := result.losses["benchmark"].mean()):
        columns["/ benchmark"] = (table["mean_loss"] / benchmark).map("{:.3f}".format)
    if result.coverage.min() < 1:
        columns["own forecasts"] = table["coverage"].map("{:.0%}".format, "ignore")
    if test_loss is not None:
        tested = [test_loss.get(method, np.nan) for method in result.losses] + list(
            test_loss["sources"].values()
        )
        columns[f"on {wildfire.TEST_EVENTS} fresh events"] = pd.Series(map(amount, tested), table.index)
    show_table(["method", *columns], pd.DataFrame(columns).astype(object).fillna("").itertuples())
    say(result.gain.verdict)


def _report(result: Backtest, notes: list[str]) -> str:
    from trustdro.report import render_report  # Matplotlib is slow to import

    return render_report(result, notes)


def _write(flags: TrainFlags, folder: Path, result: Backtest, options: ReadOptions, notes: list[str]) -> None:
    texts = {
        "allocations.csv": csv_text(result.allocation_table()),
        "trust.csv": csv_text(result.trust_table()),
        "report.html": _report(result, notes),
        "state.json": state.dumps(state.State(result.learner, options, flags.benchmark)),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with state.locked(folder / "state.json"):
        flags.check_out()  # another run may have finished meanwhile
        for name, text in texts.items():
            write_atomically(folder / name, text)
