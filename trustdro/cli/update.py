"""``trustdro update``."""

import warnings
from pathlib import Path
from typing import Any

from trustdro.cli.outputs import refresh
from trustdro.cli.terminal import say, show_json, show_table, show_trust
from trustdro.data import Report, timeline
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io import state as storage
from trustdro.io.observations import Observations
from trustdro.io.options import ReadOptions
from trustdro.io.outcome_files import read_observed
from trustdro.labels import amount, listing
from trustdro.trust import Outcome, TrustLearner


def run(
    notes: list[str], *, state: Path, observed: Path, revise: bool, as_json: bool, **reading: Any
) -> None:
    hub.locate(observed)
    with storage.editing(state) as saved:
        learner = saved.learner
        if not learner.events:
            raise InputError(f"{state} holds no decision yet; run `trustdro allocate` first")
        found, reports = _read(observed, saved.options.updated(**reading), learner)
        before, missing, revise = (
            dict(learner.ledger.records.latest),
            learner.waiting,
            revise or bool(found.versions),
        )
        outcomes = list(learner.follow(timeline([], reports, decided=learner.events), revise=revise))
    after = learner.ledger.records.latest
    changed = [event for event in learner.events if after.get(event) != before.get(event)]
    recorded = _recorded(learner, {event: missing[event] for event in changed if event in missing})
    revised = _revised([outcome for outcome in outcomes if isinstance(outcome, Outcome)], before)
    _warn(found, revised if not revise else [])
    say(read := f"Read {found.describe()}.", error=True)
    refresh(state, saved, changed, notes=notes, read=read)
    if as_json:
        show_json(
            {
                "recorded": recorded,
                "revised": revised,
                "waiting": learner.waiting,
                "trust": learner.trust.T.to_dict(),
            }
        )
    else:
        _show(learner, recorded, len(revised) if revise else 0, unchanged=after == before)


def _read(path: Path, options: ReadOptions, learner: TrustLearner) -> tuple[Observations, list[Report]]:
    """The file, and its reports on the events that were decided or that drew on the stock."""
    calendar, regions = learner.ledger.calendar, learner.roster.regions
    rows = read_observed(path, options, regions, timed=any("T" in event for event in calendar.events[-50:]))
    found = Observations(rows, options, learner.events, regions)
    reports = [
        report
        for report in found.versions or [Report(event, demand) for event, demand in found.demand.items()]
        if report.event in calendar.place
        or (learner.problem.keeps_stock and calendar.is_skipped(report.event))
    ]
    if not reports:
        found.require_overlap()
    found.check_names(learner.waiting)
    outlooks = (decision.plan.outlooks[-1] for decision in learner.ledger.open.values())
    expected = {
        item.event: dict(zip(item.forecast.regions, item.consensus, strict=True)) for item in outlooks
    }
    found.check_amounts(expected, calendar.step_before(len(calendar)))
    return found, reports


def _recorded(learner: TrustLearner, missing: dict[str, tuple[str, ...]]) -> dict[str, dict[str, Any]]:
    """By event, how many of the regions that were missing have their outcome now, and the loss in them."""
    recorded = {}
    for event, rows in (
        learner.allocation_table(missing).dropna(subset="demand").groupby("event", sort=False)
        if missing
        else ()
    ):
        if len(new := rows[rows["region"].isin(missing[event])]):
            recorded[event] = {"regions": len(new), "loss": float(new["loss"].sum())}
    return recorded


def _revised(outcomes: list[Outcome], before: dict[str, dict[str, float]]) -> list[dict[str, Any]]:
    """The values that were on record and for which the file ends on another."""
    last = {
        (outcome.event, region): new for outcome in outcomes for region, (_, new) in outcome.revised.items()
    }
    return [
        {"event": event, "region": region, "recorded": before[event][region], "revised": new}
        for (event, region), new in last.items()
        if before.get(event, {}).get(region, new) != new
    ]


def _warn(found: Observations, ignored: list[dict[str, Any]]) -> None:
    if ignored:
        examples = "; ".join(
            "{region!r} at {event} from {recorded:.10g} to {revised:.10g}".format(**r) for r in ignored[-3:]
        )
        message = (
            f"{len(ignored)} revised outcome(s) not counted again; the first value stands unless you pass "
            f"--revise: {examples}"
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    if found.later_events:
        message = (
            f"{found.place}: no decision was made for {listing(found.later_events, 3)}, so nothing is "
            "learned there"
        )
        warnings.warn(message, DataWarning, stacklevel=1)


def _show(
    learner: TrustLearner, recorded: dict[str, dict[str, Any]], revised: int, *, unchanged: bool
) -> None:
    if recorded:
        show_table(
            ["recorded", "regions", "loss"],
            ([event, str(row["regions"]), amount(row["loss"])] for event, row in recorded.items()),
        )
    if revised:
        say(f"Took {revised:,} revised value(s). Those of the last few events were learned again.")
    if unchanged:
        say("No new outcome, so nothing has changed.")
    else:
        show_trust(learner.trust)
    if early := [
        event
        for event in learner.events[len(learner.events) - learner.delay :]
        if event in learner.ledger.records.held
    ]:
        say(
            f"With delay {learner.delay}, the outcomes of {listing(early)} will count after further "
            "allocations."
        )
    if learner.waiting:
        say(f"Still waiting for outcomes of {listing(learner.waiting)}.")
