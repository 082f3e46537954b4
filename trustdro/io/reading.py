"""Puts forecasts and observations together."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from trustdro.book.calendar import instant, is_date, usual_step
from trustdro.data import Forecast, History, Report, Round
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import check_named_columns
from trustdro.io.cells.encoding import peek
from trustdro.io.cells.matching import match
from trustdro.io.forecasts import Forecasts, read_rounds
from trustdro.io.forecasts.gathering import Progress
from trustdro.io.forecasts.reader import on_all_names, renamed, transposed
from trustdro.io.forecasts.timing import UNIT_LENGTHS
from trustdro.io.layouts.spreadsheet import EITHER
from trustdro.io.observations import Observations
from trustdro.io.options import ReadOptions
from trustdro.io.outcome_files import read_observed
from trustdro.io.shipments import read_shipments
from trustdro.labels import event_key, natural_key
from trustdro.validation import Array


@dataclass
class Reading:
    history: History
    options: ReadOptions  # with the target and horizon that were read
    line: str  # what was read
    places: dict[str, str]
    first_horizon: int | None = None


def read_forecasts(forecasts: hub.Source, **options: Any) -> dict[str, Forecast]:
    """Read forecasts alone, by event and in order. The arguments are those of `read_history`."""
    found = read_rounds(forecasts, ReadOptions(**options), earlier=False)
    check_named_columns(found.options, [found.account])
    return {item.event: item.forecast for item in found.rounds}


def read_history(
    forecasts: hub.Source,
    observed: hub.Source,
    *,
    shipments: hub.Source | None = None,
    later: bool = True,
    **options: Any,
) -> History:
    """Read forecasts and observations from files, hub folders or pandas frames.

    Parameters
    ----------
    forecasts, observed : path or DataFrame
        CSV, TSV, xlsx or Parquet in any of the known layouts, or a hub's folder. One table may be both.
    shipments : path or DataFrame, optional
        What was really sent: ``event,region,shipped``, by the event that it arrived for.
    later : bool
        Read the longer horizons too, which a backtest looks ahead with. False saves time and memory.
    target : str, optional
    horizon : int, optional
        Needed when the forecasts have several. Without dates, the horizon becomes the history's ``delay``.
    horizon_unit : {"hour", "day", "week", "month"}, optional
        For a table with the round's date and a horizon, but no event.
    sources : list of str, optional
        Read only these.
    exclude_regions, exclude_sources : list of str
    since, until : optional
        The first and the last event to read.
    where : mapping of a column to a value or a list of them
        Keep only these rows, in each table that has the column.
    column : mapping of a role to a column or a list of them
        Such as ``{"region": "store", "demand": "sold"}``.
    interval : float, optional
        What a lower and an upper column cover.
    date_order : {"dmy", "mdy"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
        These three settle what a file leaves ambiguous. What a file shows by itself goes first.
    """
    return load_history(forecasts, observed, ReadOptions(**options), shipments=shipments, later=later).history


def load_history(
    forecasts: hub.Source,
    observed: hub.Source,
    options: ReadOptions,
    *,
    shipments: hub.Source | None = None,
    earlier: bool = True,
    later: bool = False,
    staggered: bool = False,
    review: int | None = None,
    progress: Progress | None = None,
) -> Reading:
    for path in (observed,) if shipments is None else (observed, shipments):
        hub.locate(path)  # a wrong path should not wait for the forecasts to be read
    known = [peek(observed)]
    found = read_rounds(forecasts, options, known=known, earlier=earlier, later=later, progress=progress)
    found.rounds = on_all_names(found.rounds) if staggered else found.rounds
    events, first = [item.event for item in found.rounds], found.rounds[0].forecast
    table = read_observed(
        observed, found.options, [*first.regions, *first.sources], timed=any("T" in event for event in events)
    )
    check_named_columns(options, [found.account, table.account])
    names = table.rows.labels["region"].names
    source = hub.model_of(hub.forecast_files(forecasts)[0]) if EITHER in found.account.layouts else ""
    rounds = oriented(found, names, source)
    observations = Observations(table, found.options, events, rounds[0].forecast.regions)
    _check(found, rounds, observations, same=_is_same(forecasts, observed))
    if _is_same(forecasts, observed):
        table.account.ignored.clear()  # its other columns are the forecasts
    history = _history(rounds, observations, found.options)
    if earlier and not later and (review or max(history.reviews)) > 1:  # the shipments have to last
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they were given on the first reading
            again = read_rounds(forecasts, options, known=known, later=True, progress=progress)
            history = _history(oriented(again, names, source), observations, found.options)
    if shipments is not None:
        sent = read_shipments(shipments, options, events=history.calendar.events, regions=history.regions)
        rows = {event: [amounts.get(r, np.nan) for r in history.regions] for event, amounts in sent.items()}
        history = replace(history, shipments={event: np.array(row) for event, row in rows.items()})
    warn_of_totals(history.demand, history.regions)
    places = {
        observations.spelling.get(region, region): place
        for region, place in (found.account.places | observations.places).items()
    }
    places = {region: places[region] for region in history.regions if region in places}
    line = f"Read {found.describe()}. Read {observations.describe()}."
    return Reading(history, found.options, line, places, found.first_horizon)


def oriented(found: Forecasts, regions: Sequence[str], source: str) -> list[Round]:
    """In a sheet without a column for either, the columns are sources unless they are known ``regions``."""
    if EITHER in found.account.layouts:
        by_region = bool(match(found.rounds[0].forecast.sources, regions))
        found.account.layouts = {f"a column per {'region' if by_region else 'source'}": None}
        found.rounds = [transposed(item, source) for item in found.rounds] if by_region else found.rounds
    return found.rounds


def _is_same(forecasts: hub.Source, observed: hub.Source) -> bool:
    first, second = hub.locate(forecasts), hub.locate(observed)
    return (
        first.is_file() and first.samefile(second)
        if isinstance(first, Path) and isinstance(second, Path)
        else first is second
    )


def _check(found: Forecasts, rounds: list[Round], observations: Observations, *, same: bool) -> None:
    ours, theirs, unit = found.account.roles, observations.account.roles, found.options.horizon_unit
    if same and (both := theirs["demand"].keys() & ours.get("value", {}).keys()):
        raise InputError(
            f"{observations.place}: the column {both.pop()!r} would be both the forecast and the demand; "
            "name the demand's column with --column demand=NAME"
        )
    if found.unit_guessed and abs(observations.step / UNIT_LENGTHS[unit or ""] - 1) > 0.1:
        raise InputError(
            f"{found.account.place}: there is no target_end_date, and nothing says what unit the horizon is "
            "in; pass --horizon-unit"
        )
    observations.require_overlap()
    observations.check_names({item.event: item.forecast.covering[1] for item in rounds})
    some = rounds[:: max(1, len(rounds) // 40)]
    expected = {
        item.event: dict(zip(item.forecast.regions, item.forecast.consensus()[:, 0], strict=True))
        for item in some
    }
    observations.check_amounts(expected, usual_step(item.event for item in rounds))


def _history(rounds: list[Round], observations: Observations, options: ReadOptions) -> History:
    ours, spelling = rounds[0].forecast.regions, observations.spelling
    regions = sorted(ours, key=lambda region: natural_key(spelling.get(region) or region))
    names, events = [spelling.get(region, region) for region in regions], [item.event for item in rounds]
    rounds = [renamed(item, {}, spelling) for item in rounds]

    def row(event: str) -> Array:
        return np.array([observations.demand.get(event, {}).get(region, np.nan) for region in regions])

    last, decided = event_key(events[-1]), set(events)
    unused = decided.union(observations.placeholders(after=events[-1]))
    skipped = [
        e for e in observations.demand if e not in unused and (options.until is None or event_key(e) < last)
    ]
    history = History(
        forecasts=[item.forecast.select(regions=names) for item in rounds],
        demand=list(map(row, events)),
        events=events,
        delay=max(options.horizon or 0, 0),
        issues=[item.issue for item in rounds if item.issue],
        versions=[
            Report(
                report.event,
                {spelling[r]: value for r, value in report.demand.items() if r in spelling},
                report.as_of,
                sold_out=report.sold_out and [spelling[r] for r in report.sold_out if r in spelling],
            )
            for report in _usable(observations, rounds)
        ],
        earlier=[item.earlier for item in rounds] if any(item.earlier for item in rounds) else (),
        later=[item.later for item in rounds] if any(item.later for item in rounds) else (),
        skipped={event: row(event) for event in skipped},
        sold_out={event: np.isin(regions, list(marked)) for event, marked in observations.sold_out.items()},
    )
    return replace(history, delay=history.usual_delay("newest")) if history.issues else history


def _usable(observations: Observations, rounds: list[Round]) -> list[Report]:
    """The versions, unless they cannot say what was known at any round."""
    dates = sorted({report.as_of or "" for report in observations.versions})
    first, last = ((item.issue.date if item.issue else item.event) for item in (rounds[0], rounds[-1]))
    if not dates:
        return []
    if not all(map(is_date, [*dates, last])) or instant(dates[0]) > instant(last):
        if len(dates) > 1:
            message = (
                f"{observations.place}: no version is dated before a round, so decisions see the newest "
                "values"
            )
            warnings.warn(message, DataWarning, stacklevel=4)
        return []
    if (
        blind := sum(
            instant(item.issue.date if item.issue else item.event) < instant(dates[0]) for item in rounds
        )
    ) > 5 + len(rounds) / 5:
        message = (
            f"{observations.place}: the first version is of {dates[0]}, so the {blind} rounds from {first} "
            "until then "
            "had no outcome to learn from; see --since and --replay newest"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return observations.versions


def warn_of_totals(amounts: Array, regions: Sequence[str], tolerance: float = 0.03) -> None:
    """Warn if one region is about the sum of the others at most events. ``amounts`` is (events, regions)."""
    amounts = np.nan_to_num(amounts)
    largest = int(amounts.sum(0).argmax())
    amounts = amounts[(amounts[:, largest] > 0) & ((amounts > 0).sum(1) > 2)]
    total = amounts[:, largest]
    if len(total) and np.mean(np.abs(amounts.sum(1) - 2 * total) <= tolerance * total) > 0.75:
        name = regions[largest]
        message = (
            f"region {name!r} looks like the total of the others; if it is, "
            f"leave it out with --exclude-regions {name}"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
