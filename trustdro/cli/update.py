"""``trustdro update``."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

from trustdro.book.calendar import last_step
from trustdro.book.facts import Book
from trustdro.book.gaps import fits
from trustdro.book.recording import differing
from trustdro.book.rounds import Fact
from trustdro.book.timeline import stamped
from trustdro.cli.outputs import refresh
from trustdro.cli.terminal import say, show_json, show_table, show_trust
from trustdro.data import Report, timeline
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io import state as storage
from trustdro.io.cells.respelling import has_times, is_far
from trustdro.io.observations import Observations
from trustdro.io.options import ReadOptions
from trustdro.io.outcome_files import read_observed
from trustdro.io.shipments import record_shipments
from trustdro.io.supply import read_supply
from trustdro.io.zeros import add_zeros
from trustdro.labels import amount, counted, listing
from trustdro.trust import TrustLearner


def run(
    notes: list[str],
    *,
    state: Path,
    observed: Path | None,
    shipments: Path | None,
    supply: str | None,
    season_end: str | None,
    revise: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    for path in filter(None, (observed, shipments)):
        hub.locate(path)
    read: list[str] = []
    with storage.editing(
        state, then=lambda saved: refresh(state, saved, notes=notes, read=" ".join(read))
    ) as saved:
        learner, options, before = saved.learner, saved.options.updated(**reading), saved.learner.book.copy()
        if not learner.events:
            raise InputError(f"{state} holds no decision yet; run `trustdro allocate` first")
        revised: list[dict[str, Any]] = []
        said: Collection[str] = ()
        if observed is not None:
            found = _read(observed, options, learner)
            revise, said = revise or bool(found.versions), found.sold_out
            items = timeline([], _reports(found, saved), decided=learner.events)
            revised = _revised(list(learner.follow(items, revise=revise)), before)
            _warn(found, revised if not revise else [])
            _warn_of_marks(found, learner.book)
            new_events = learner.book.calendar.place.keys() - before.calendar.place.keys()
            read.append(f"Read {found.describe(also=new_events)}.")
        shipped = record_shipments(learner, shipments, options) if shipments else {}
        if supply or season_end:
            learner.set_supply(**read_supply(supply, season_end, options, learner.book.calendar.events))
        learner.warn_if_capped(
            {e: regions for e, regions in _news(learner.book, before).items() if e not in said}
        )
        summary = {
            "recorded": _recorded(learner, before),
            "revised": revised,
            "shipped": shipped,
            "waiting": learner.waiting,
            **({"depot": {"left": learner.depot}} if learner.book.supply else {}),
        }
        trust, changed = learner.trust, learner.book.of("demand") != before.of("demand")
    for line in read:
        say(line, error=True)
    if as_json:
        show_json(summary | {"trust": trust.T.to_dict()})
    else:
        _show(
            learner,
            summary | {"revised": revised if revise else []},
            trust,
            changed=changed,
            supplied=learner.book.supply != before.supply,
            suggest_zeros=options.missing_demand is None,
        )


def _read(path: Path, options: ReadOptions, learner: TrustLearner) -> Observations:
    calendar, regions = learner.book.calendar, learner.roster.regions
    rows = read_observed(path, options, regions, timed=has_times(calendar.events))
    found = Observations(rows, options, calendar.events, regions)
    found.check_names(learner.waiting)
    horizons = (decision.plan.horizons[-1] for decision in learner.replay.open.values())
    expected = {
        item.event: dict(zip(item.forecast.regions, item.consensus, strict=True)) for item in horizons
    }
    found.check_amounts(expected, last_step(calendar.rounds))
    if options.missing_demand == "zero":
        add_zeros(found, calendar.events, partial(_unrecorded, learner))
    return found


def _unrecorded(learner: TrustLearner, event: str) -> Iterable[str]:
    """A row that is left out never replaces a value on record."""
    if not learner.problem.keeps_stock:
        return learner.book.missing(event) if learner.accepts(event) else ()
    recorded = learner.book.values("demand", event)
    return (region for region in learner.roster.regions if region not in recorded)


def _reports(found: Observations, saved: storage.State) -> list[Report]:
    """The reports on the events that were decided or that draw on the stock, read as in training."""
    learner, calendar = saved.learner, saved.learner.book.calendar
    own_step = found.step if any(event in calendar.place for event in found.demand) else None
    accepted = {e for e in found.demand if learner.accepts(e) and not is_far(e, calendar.events)}
    if zeros := [event for event in found.placeholders(after=calendar.rounds[-1]) if event in accepted]:
        message = f"{found.place}: the zeros for {listing(zeros, 3)} are taken as placeholders, and left out"
        warnings.warn(message, DataWarning, stacklevel=1)
        accepted.difference_update(zeros)
    strays = sorted(e for e in accepted if e not in calendar.place and not fits(calendar.events, e, own_step))
    if not accepted.difference(strays):
        found.require_overlap()
    if strays:
        message = f"{found.place}: {listing(strays, 3)} lies between the calendar's events, and is left out"
        warnings.warn(message, DataWarning, stacklevel=1)
    reports = [
        Report(event, demand, sold_out=found.sold_out.get(event)) for event, demand in found.demand.items()
    ]
    if found.versions and saved.replay == "as-known":
        inherited = set(learner.events[: saved.inherited])
        reports = [
            _unless_newest(report, found.demand, learner.book) if report.event in inherited else report
            for report in stamped(found.versions)
        ]
    return [report for report in reports if report.event in accepted and report.event not in strays]


def _unless_newest(report: Report, newest: Mapping[str, Mapping[str, float]], book: Book) -> Report:
    """An older state may have replayed the newest values. Where it has one, the others are no news."""
    plain = [fact.values for fact in book.of("demand").get(report.event, ()) if fact.as_of is None]
    recorded = book.values("demand", report.event)
    settled = set().union(*plain) - differing(recorded, newest.get(report.event, {})).keys()
    return replace(report, demand={r: value for r, value in report.demand.items() if r not in settled})


def _news(book: Book, before: Book) -> dict[str, set[str]]:
    """By event, the regions that have a new outcome or shipment."""
    news: dict[str, set[str]] = {}
    for entry in book.log[len(before.log) :]:
        if isinstance(entry, Fact) and entry.kind in ("demand", "shipment"):
            news.setdefault(entry.event, set()).update(entry.values)
    return news


def _recorded(learner: TrustLearner, before: Book) -> dict[str, dict[str, Any]]:
    """By event, how many regions have their first outcome now, and their loss. With transfers it is whole."""
    recorded, touched = {}, {entry.event for entry in learner.book.log[len(before.log) :]}
    for event, rows in learner.allocation_table(touched).dropna(subset="demand").groupby("event", sort=False):
        if len(new := rows[~rows["region"].isin(list(before.values("demand", event)))]):
            losses = (rows if "received" in rows else new)["loss"]
            recorded[event] = {"regions": len(new), "loss": float(losses.sum())}
    return recorded


def _revised(outcomes: list[Any], before: Book) -> list[dict[str, Any]]:
    """The values that were on record and for which the file ends on another."""
    last = {(item.event, region): new for item in outcomes for region, (_, new) in item.revised.items()}
    recorded = {event: before.values("demand", event) for event, _ in last}
    return [
        {"event": event, "region": region, "recorded": recorded[event][region], "revised": new}
        for (event, region), new in last.items()
        if recorded[event].get(region, new) != new
    ]


def _warn(found: Observations, ignored: list[dict[str, Any]]) -> None:
    if ignored:
        examples = "; ".join(
            "{region!r} at {event} from {recorded:.10g} to {revised:.10g}".format(**r) for r in ignored[-3:]
        )
        message = (
            f"{counted(len(ignored), 'revised outcome')} not counted again; the first value stands unless "
            f"you pass --revise: {examples}"
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    if found.later_events:
        message = (
            f"{found.place}: no decision was made for {listing(found.later_events, 3)}, so nothing is "
            "learned there"
        )
        warnings.warn(message, DataWarning, stacklevel=1)


def _warn_of_marks(found: Observations, book: Book) -> None:
    for event in sorted(book.sell_outs & found.sold_out.keys()) if not found.versions else ():
        unmarked = tuple(region for region in found.demand[event] if region not in found.sold_out[event])
        if kept := list(compress(unmarked, book.sold_out(event, unmarked))):
            message = (
                f"{listing(kept)} at {event} is on record as sold out, and stays so unless you pass --revise"
            )
            warnings.warn(message, DataWarning, stacklevel=1)


def _show(
    learner: TrustLearner,
    summary: dict[str, Any],
    trust: Any,
    *,
    changed: bool,
    supplied: bool,
    suggest_zeros: bool,
) -> None:
    recorded, revised, shipped = summary["recorded"], summary["revised"], summary["shipped"]
    if recorded:
        show_table(
            ["recorded", "regions", "loss"],
            ([event, str(row["regions"]), amount(row["loss"])] for event, row in recorded.items()),
        )
    if shipped:
        total = sum(sum(amounts.values()) for amounts in shipped.values())
        say(f"Recorded shipments of {amount(total)} for {listing(shipped, 3)}.")
    if revised:
        say(
            f"Took {counted(len(revised), 'revised value')}. Those of the last few events were learned again."
        )
    if changed and not recorded and not revised:
        say("No outcome is new to the decisions, but the book has more versions, regions or marks now.")
    if changed:
        show_trust(trust)
    elif not (shipped or supplied):
        say("No new outcome, so nothing has changed.")
    if learner.book.supply:
        left, end = summary["depot"]["left"], learner.book.supply.season_end
        say(f"The depot has {amount(left)} after the last shipment, for the season until {end}.")
    delayed = learner.events[max(len(learner.events) - learner.delay, 0) :]
    if early := [event for event in delayed if event in learner.book.of("demand")]:
        say(
            f"With delay {learner.delay}, the outcomes of {listing(early)} will count after further "
            "allocations."
        )
    if learner.waiting:
        say(f"Still waiting for outcomes of {listing(learner.waiting)}.")
    if suggest_zeros and recorded.keys() & learner.waiting.keys():
        say("If a region without a row sold nothing, pass --missing-demand zero.")
