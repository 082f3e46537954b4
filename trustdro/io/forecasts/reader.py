"""Reads one input of forecasts into rounds."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trustdro.book.calendar import instant, usual_step
from trustdro.book.upcoming import events_between
from trustdro.data import Forecast, Round
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.events import require_order, spell_event
from trustdro.io.cells.matching import loose, match, merge_spellings, suggestion
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts import checks, timing
from trustdro.io.forecasts.assembly import assemble, tidy
from trustdro.io.forecasts.gathering import Gathering, Progress
from trustdro.io.forecasts.parsing import item_key
from trustdro.io.options import ReadOptions
from trustdro.labels import event_key, listing


@dataclass
class Forecasts:
    rounds: list[Round]
    options: ReadOptions  # with the target, the horizon and its unit as they were found
    account: Account
    unit_guessed: bool
    first_horizon: int | None  # that of a round's nearest event, if the input tells

    def describe(self) -> str:
        first, last = self.rounds[0], self.rounds[-1]
        counts = (
            f"{len(self.rounds):,} event(s) from {first.event} to {last.event}, "
            f"{len(first.forecast.sources)} source(s), {len(first.forecast.regions):,} region(s)"
        )
        return self.account.describe(counts)


def read_rounds(
    source: hub.Source,
    options: ReadOptions,
    *,
    known: Sequence[str] = (),
    strict: bool = True,
    earlier: bool = True,
    later: bool = False,
    first_horizon: int | None = None,
    decided: Sequence[str] = (),
    asked: str | None = None,
    progress: Progress | None = None,
) -> Forecasts:
    """Return the selected rounds in order.

    With ``strict``, every name in the options is expected to occur. ``earlier`` keeps the shorter horizons,
    and ``later`` the longer. Where there is no column for them, they count from ``first_horizon``, or 1.
    After the events ``decided``, a hub is read only as far back as the last of them, or the one ``asked``.
    """
    timed = any("T" in event for event in decided[-50:])
    since, until = (
        bound if bound is None else spell_event(bound, options.date_order, timed=timed)
        for bound in (options.since, options.until)
    )
    back_to = asked or (decided[-1] if decided else since)
    gathering = Gathering(
        source, options, known, earlier, later, timed, back_to=back_to, up_to=asked or until
    )
    options, account, faults = gathering.run(progress), gathering.account, gathering.faults
    _check_sources(gathering, strict)
    if not gathering.chosen:
        raise InputError(
            next(
                iter(faults.skipped.values()),
                f"{account.place}: there are no forecasts of an amount (Normal, quantile, sample or point) "
                "to read",
            )
        )

    rows = Rows.join([*gathering.chosen, *gathering.others])
    gathering.chosen, gathering.others = [], []
    rows = rows.take(rows.labels["target"].where(lambda target: target in ("", options.target)))
    unit_guessed = False
    if "" in rows.labels["event"].names:
        units = hub.time_units(source)
        unit = (
            options.horizon_unit
            or units.get(options.target or "")
            or units.get("")
            or timing.unit_in_name(options.target)
        )
        options, unit_guessed = replace(options, horizon_unit=unit or timing.unit_of_rounds(rows)), not unit
        rows = timing.with_events(rows, options.horizon_unit or "")
    rows = _named(timing.with_usable_dates(rows, account.place), options, account.place, strict)
    uncounted, start = np.isnan(rows.numbers["horizon"]).all(), 1 if first_horizon is None else first_horizon
    rows = timing.with_horizons(rows, options, account.place, first=start)
    counted = uncounted and not np.isnan(rows.numbers["horizon"]).all()
    first_horizon = gathering.picker.first_horizon(options.target)
    if first_horizon is None and (counted or "cutoff" in account.roles):
        first_horizon = start
    horizon = rows.numbers["horizon"] - (np.nan if options.horizon is None else options.horizon)
    chosen = rows.take(~(np.abs(horizon) > 0))
    others = {
        step: rows.take(horizon == step)
        for step in np.unique(horizon[(horizon < 0) | (later & (horizon > 0))])
    }
    del rows  # it is as large as its parts
    chosen = checks.without_stale(_between(chosen, since, until), faults)
    require_order(chosen)
    for column, other in (("region", "source"), ("source", "region")) if not faults.forgiving else ():
        checks.refuse_misspelling(chosen, column, other)
    chosen = tidy(timing.latest_only(chosen), faults, account)
    others = {
        step: part.take(~part.labels["file"].where(faults.skipped.__contains__))
        for step, part in others.items()
    }
    faults.warn()
    rounds = _rounds(
        chosen,
        {step: part for step, part in others.items() if len(part)},
        account,
        earlier=earlier,
        decided=decided,
    )
    return Forecasts(rounds, options, account, unit_guessed, first_horizon)


def _check_sources(gathering: Gathering, strict: bool) -> None:
    options, place, met = gathering.options, gathering.account.place, sorted(gathering.sources)
    for name in options.sources or () if strict else ():
        if loose(name) not in map(loose, met):
            raise InputError(f"{place}: there is no source {name!r}; the sources are {listing(met, 40)}")
    for name in options.exclude_sources if strict else ():
        if loose(name) not in map(loose, met):
            warnings.warn(
                f"{place} has no source {name!r} to exclude{suggestion(name, met)}", DataWarning, stacklevel=3
            )


def _named(rows: Rows, options: ReadOptions, place: str, strict: bool) -> Rows:
    """Join the spellings of a name, and leave out the excluded regions."""
    for column, other in (("region", "source"), ("source", "region")):
        rows.labels[column] = merge_spellings(rows.labels[column], partial(item_key, rows, "event", other))
    regions = rows.labels["region"]
    excluded = match(options.exclude_regions, regions.names)
    for name in options.exclude_regions:
        if strict and name not in excluded:
            warnings.warn(
                f"{place} has no region {name!r} to exclude{suggestion(name, regions.names)}",
                DataWarning,
                stacklevel=3,
            )
    rows = rows.take(regions.where(lambda name: name not in excluded.values()))
    if not len(rows):
        raise InputError(f"{place}: every region is excluded")
    return rows


def _between(rows: Rows, since: str | None, until: str | None) -> Rows:
    events = sorted(rows.labels["event"].names, key=event_key)
    first, last = event_key(since or events[0]), event_key(until or events[-1])
    if until is not None and "T" not in until:  # a day includes its hours
        last = max([last, *(event_key(event) for event in events if event.startswith(f"{until}T"))])
    kept = rows.take(rows.labels["event"].where(lambda event: first <= event_key(event) <= last))
    if not len(kept):
        raise InputError(
            f"{rows.labels['file'][0]}: no event lies between --since and --until; there are {events[0]!r} "
            f"to {events[-1]!r}"
        )
    return kept


def _rounds(
    chosen: Rows, others: dict[float, Rows], account: Account, *, earlier: bool, decided: Sequence[str]
) -> list[Round]:
    """``others`` go by how far their horizon lies after the chosen one."""
    shorter = [part for step, part in others.items() if step < 0]
    forecasts, issues = assemble(chosen), timing.issues(chosen, shorter, cutoff="cutoff" in account.roles)
    before, after = ({event: dict[str, Forecast]() for event in forecasts} for _ in range(2))
    every_event = sorted(
        {event for part in (chosen, *others.values()) for event in part.labels["event"].names}, key=event_key
    )
    spacing, reached = usual_step([*decided[-8:], *every_event]), {event: (event, 0.0) for event in forecasts}
    for step, part in others.items() if earlier else ():
        try:
            part = tidy(
                timing.latest_only(part.take(~timing.strays(part))), checks.Faults(forgiving=True), account
            )
        except InputError as error:
            if step > 0:  # without an earlier horizon, the decision itself says what stands in
                warnings.warn(f"{error}; this longer horizon is left out", DataWarning, stacklevel=3)
            continue
        own = assemble(part)
        for event, arrival in timing.arrivals(chosen, part, every_event).items():
            if (
                arrival in forecasts
                and event != arrival
                and (event_key(event) < event_key(arrival)) == (step < 0)
            ):
                (before if step < 0 else after)[arrival][event] = own[event]
                if step > 0:
                    empty = replace(own[event], cells=())
                    after[arrival] |= dict.fromkeys(_left_out(*reached[arrival], event, step, spacing), empty)
                    reached[arrival] = event, step
    return [Round(e, forecast, issues.get(e), before[e], later=after[e]) for e, forecast in forecasts.items()]


def _left_out(last: str, reached: float, event: str, step: float, spacing: float) -> list[str]:
    """The events between two of a round, if both their horizons and their times show that there are any."""
    apart = (instant(event) - instant(last)) / spacing
    return events_between(last, event, round(apart)) if 1.5 < apart < step - reached + 0.5 else []


def on_all_names(rounds: list[Round]) -> list[Round]:
    """With the sources and regions that only the longer horizons have."""
    every = [forecast for item in rounds for forecast in (item.forecast, *item.later.values())]
    sources = list(dict.fromkeys(name for names in dict.fromkeys(f.sources for f in every) for name in names))
    regions = list(dict.fromkeys(name for names in dict.fromkeys(f.regions for f in every) for name in names))
    return [replace(item, forecast=item.forecast.select(sources, regions)) for item in rounds]


def changed(item: Round, change: Callable[[Forecast], Forecast]) -> Round:
    """A round with each of its forecasts changed."""
    earlier, later = ({e: change(f) for e, f in others.items()} for others in (item.earlier, item.later))
    return replace(item, forecast=change(item.forecast), earlier=earlier, later=later)


def renamed(item: Round, sources: dict[str, str], regions: dict[str, str]) -> Round:
    """A round with some names spelled otherwise."""

    def rename(forecast: Forecast) -> Forecast:
        new = [
            tuple(names.get(name, name) for name in own)
            for names, own in ((sources, forecast.sources), (regions, forecast.regions))
        ]
        return (
            forecast
            if new == [forecast.sources, forecast.regions]
            else Forecast(new[0], new[1], forecast.cells)
        )

    return changed(item, rename)


def transposed(item: Round, source: str) -> Round:
    """A round whose sources turn out to be the regions of one source."""

    def turn(forecast: Forecast) -> Forecast:
        cells = tuple(replace(part, source=part.region, region=part.source) for part in forecast.cells)
        return Forecast((source,), forecast.sources, cells)

    return changed(item, turn)
