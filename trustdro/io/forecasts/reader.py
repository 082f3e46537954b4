"""Reads one input of forecasts into rounds."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trustdro.data import Forecast, Round
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.events import require_order, spell_event
from trustdro.io.cells.matching import loose, match, suggestion
from trustdro.io.cells.respelling import bound_of, has_times
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts import checks, timing
from trustdro.io.forecasts.assembly import assemble, tidy
from trustdro.io.forecasts.gathering import Gathering, Progress
from trustdro.io.forecasts.others import OtherHorizons
from trustdro.io.forecasts.preparing import Dating, with_one_spelling, without_excluded
from trustdro.io.options import ReadOptions
from trustdro.labels import counted, event_key, listing


@dataclass
class Forecasts:
    rounds: list[Round]  # at the chosen horizon alone
    others: OtherHorizons
    options: ReadOptions  # with the target, the horizon and its unit as they were found
    account: Account
    unit_guessed: bool
    first_horizon: int | None  # that of a round's nearest event, if the input tells

    def describe(self) -> str:
        """What follows the word "Read"."""
        first, last = self.rounds[0], self.rounds[-1]
        events = first.event
        if last is not first:
            events = f"{counted(len(self.rounds), 'event')} from {first.event} to {last.event}"
        sources, regions = map(len, (first.forecast.sources, first.forecast.regions))
        return self.account.describe(
            f"forecasts by {counted(sources, 'source')} for {counted(regions, 'region')} at {events}"
        )

    def change(self, change: Callable[[Forecast], Forecast]) -> None:
        """Change each forecast, at every horizon."""
        self.rounds = [changed(item, change) for item in self.rounds]
        self.others.change(change)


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

    With ``strict``, every name in the options is expected to occur. ``earlier`` sets the shorter horizons
    aside, and ``later`` the longer. Where there is no column for them, they count from ``first_horizon``,
    or 1. After the events ``decided``, a hub is read only as far back as the last of them, or the one
    ``asked``.
    """
    timed, start = has_times(decided), 1 if first_horizon is None else first_horizon
    since, until = (
        bound if bound is None else spell_event(bound, options.date_order, timed=timed)
        for bound in (options.since, options.until)
    )
    back_to = asked or (decided[-1] if decided else since)
    gathering = Gathering(
        source, options, known, earlier, later, timed, decided, start, back_to=back_to, up_to=asked or until
    )
    options, account, faults = gathering.run(progress), gathering.account, gathering.faults
    _check_sources(gathering, strict)
    rows = _joined(gathering, options.target)
    options, unit_guessed = _with_unit(options, rows, source, decided)
    dating = Dating(decided, options.horizon_unit)
    rows = _named(timing.with_usable_dates(dating(rows), account.place), options, account.place, strict)
    dating = replace(dating, keeps_dates=rows.labels["issued"].names != [""])

    uncounted = np.isnan(rows.numbers["horizon"]).all()
    rows = timing.with_horizons(rows, options, account.place, first=start)
    were_counted = gathering.counted or (uncounted and not np.isnan(rows.numbers["horizon"]).all())
    first_horizon = gathering.picker.first_horizon(options.target)
    if first_horizon is None and (were_counted or "cutoff" in account.roles):
        first_horizon = start
    ahead = rows.numbers["horizon"] - (np.nan if options.horizon is None else options.horizon)
    beside = rows.take((ahead < 0) | (later & (ahead > 0)))
    rows = rows.take(~(np.abs(ahead) > 0))

    faults.named_off = checks.named_off(rows, account.place) if faults.forgiving else 0.0
    rows = checks.without_stale(_between(rows, options), faults)
    require_order(rows)
    checks.refuse_misspellings(rows, faults)
    rows = tidy(timing.latest_only(rows), faults, account)
    faults.warn()
    few, regions = rows.take(rows.firsts("event", "source", "issued")), rows.labels["region"].names
    others = OtherHorizons(gathering.others, beside or None, few, regions, dating, options, faults, account)
    issues = timing.issues(few, others.shorter_events(), cutoff="cutoff" in account.roles)
    rounds = [Round(event, forecast, issues.get(event)) for event, forecast in assemble(rows).items()]
    return Forecasts(rounds, others, options, account, unit_guessed, first_horizon)


def _joined(gathering: Gathering, target: str | None) -> Rows:
    if not gathering.chosen:
        nothing = "there are no forecasts of an amount (Normal, quantile, sample or point) to read"
        raise InputError(
            next(iter(gathering.faults.skipped.values()), f"{gathering.account.place}: {nothing}")
        )
    rows, gathering.chosen = Rows.join(gathering.chosen), []
    return rows.take(rows.labels["target"].where(lambda name: name in ("", target)))


def _with_unit(
    options: ReadOptions, rows: Rows, source: hub.Source, decided: Sequence[str]
) -> tuple[ReadOptions, bool]:
    """With the horizon's unit if the events follow from it, and whether that is a guess."""
    if "" not in rows.labels["event"].names:
        return options, False
    units = hub.time_units(source)
    unit = (
        options.horizon_unit
        or units.get(options.target or "")
        or units.get("")
        or timing.unit_in_name(options.target)
    )
    found = unit or timing.unit_of_rounds(timing.with_days(rows, decided))
    return replace(options, horizon_unit=found), not unit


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
    rows = with_one_spelling(rows)
    regions = rows.labels["region"]
    excluded = match(options.exclude_regions, regions.names)
    for name in options.exclude_regions:
        if strict and name not in excluded:
            warnings.warn(
                f"{place} has no region {name!r} to exclude{suggestion(name, regions.names)}",
                DataWarning,
                stacklevel=3,
            )
    rows = without_excluded(rows, options)
    if not len(rows):
        raise InputError(f"{place}: every region is excluded")
    return rows


def _between(rows: Rows, options: ReadOptions) -> Rows:
    events = sorted(rows.labels["event"].names, key=event_key)
    since, until = (
        None if bound is None else bound_of(bound, options.date_order, events)
        for bound in (options.since, options.until)
    )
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


def changed(item: Round, change: Callable[[Forecast], Forecast]) -> Round:
    """A round with each of its forecasts changed."""
    earlier, later = ({e: change(f) for e, f in others.items()} for others in (item.earlier, item.later))
    return replace(item, forecast=change(item.forecast), earlier=earlier, later=later)


def renaming(sources: Mapping[str, str], regions: Mapping[str, str]) -> Callable[[Forecast], Forecast]:
    """What spells some of a forecast's names otherwise."""
    sources, regions = ({old: new for old, new in own.items() if old != new} for own in (sources, regions))
    return partial(_renamed, sources, regions)


def _renamed(sources: Mapping[str, str], regions: Mapping[str, str], forecast: Forecast) -> Forecast:
    if not sources and not regions:
        return forecast
    return Forecast(
        tuple(map(sources.get, forecast.sources, forecast.sources)),
        tuple(map(regions.get, forecast.regions, forecast.regions)),
        forecast.cells,
    )


def transposed(source: str, forecast: Forecast) -> Forecast:
    """A forecast whose sources turn out to be the regions of one source."""
    cells = tuple(replace(part, source=part.region, region=part.source) for part in forecast.cells)
    return Forecast((source,), forecast.sources, cells)
