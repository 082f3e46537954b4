"""Puts forecasts and observations together."""

import warnings
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress, repeat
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
from trustdro.io.cells.respelling import has_times
from trustdro.io.forecasts import Forecasts, read_rounds
from trustdro.io.forecasts.gathering import Progress
from trustdro.io.forecasts.others import EARLIER, LATER, ByRound
from trustdro.io.forecasts.reader import renaming, transposed
from trustdro.io.forecasts.timing import UNIT_LENGTHS
from trustdro.io.layouts import NO_FORECASTS
from trustdro.io.layouts.spreadsheet import EITHER
from trustdro.io.observations import Observations
from trustdro.io.options import ReadOptions
from trustdro.io.outcome_files import read_observed
from trustdro.io.shipments import read_shipments
from trustdro.io.zeros import add_zeros
from trustdro.labels import event_key, listing, natural_key, positions
from trustdro.validation import Array


@dataclass
class Reading:
    history: History
    options: ReadOptions  # with the target and horizon that were read
    line: str  # what was read
    places: dict[str, str]
    first_horizon: int | None = None


def read_forecasts(forecasts: hub.Source, **options: Any) -> dict[str, Forecast]:
    """Read forecasts alone, at one horizon.

    Parameters
    ----------
    forecasts : path or DataFrame
        A table in any of the known layouts, or a hub's folder.
    **options
        As for `read_history`.

    Returns
    -------
    dict of str to Forecast
        By event, in the order of time. Each has the same H sources and K regions.

    Examples
    --------
    >>> from trustdro.io import read_forecasts
    >>> table = pd.DataFrame({"event": "2025-03-08", "source": ["ets", "team"], "value": [90, 110]})
    >>> forecasts = read_forecasts(table.assign(region="north"))
    >>> forecasts
    {'2025-03-08': Forecast(2 sources, 1 regions)}
    >>> forecasts["2025-03-08"].consensus().tolist()
    [[100.0]]
    """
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
        Keep the longer horizons, which a backtest with stock looks ahead with. False saves memory.
    target : str, optional
    horizon : int, optional
        Needed when the forecasts have several. Without dates, the horizon becomes the history's ``delay``.
    horizon_unit : {"hour", "day", "week", "month"}, optional
        For a table with the round's date and a horizon, but no event.
    missing_demand : {"unknown", "zero"}, optional
        "zero" if ``observed`` leaves out the periods without sales, between its first and last event.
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

    Returns
    -------
    History
        With M events, H sources and K regions. The other horizons' cells are copied, and are checked and
        turned into ``earlier`` and ``later`` only when a run looks at them.

    Raises
    ------
    InputError
        It names the table, the row or column, and the mend.

    Examples
    --------
    >>> weeks = ["2025-03-01", "2025-03-08", "2025-03-15"]
    >>> forecasts = pd.DataFrame({"event": weeks, "region": "north", "ets": [4, 2, 5], "team": [6, 1, 4]})
    >>> sales = pd.DataFrame({"event": weeks[::2], "region": "north", "demand": [5, 3]})
    >>> history = td.read_history(forecasts, sales, missing_demand="zero")
    >>> history.sources
    ('ets', 'team')
    >>> history.demand.tolist()
    [[5.0], [0.0], [3.0]]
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
    extra_lead: int = 0,
    progress: Progress | None = None,
) -> Reading:
    """The ``earlier`` and ``later`` horizons are set aside, and read when the history's user looks at them.

    A region or source counts too if only the next ``extra_lead`` horizons have it.
    """
    for path in (observed,) if shipments is None else (observed, shipments):
        hub.locate(path)  # a wrong path should not wait for the forecasts to be read
    known = [peek(observed)]
    found = read_rounds(forecasts, options, known=known, earlier=earlier, later=later, progress=progress)
    if extra_lead:
        found.rounds = _on_all_names(found.rounds, found.others.read(LATER, extra_lead))
    events, first = [item.event for item in found.rounds], found.rounds[0].forecast
    same = _is_same(forecasts, observed)
    try:
        table = read_observed(
            observed, found.options, [*first.regions, *first.sources], timed=has_times(events)
        )
    except InputError as error:
        if same and len(first.sources) == 1 and "needs the column 'demand'" in str(error):
            raise InputError(f"{error}. {NO_FORECASTS}") from None
        raise
    check_named_columns(options, [found.account, table.account])
    source = hub.model_of(hub.forecast_files(forecasts)[0]) if EITHER in found.account.layouts else ""
    rounds = oriented(found, table.rows.labels["region"].names, source)
    observations = Observations(table, found.options, events, rounds[0].forecast.regions)
    _check(found, rounds, observations, same=same)
    if same:
        table.account.ignored.clear()  # its other columns are the forecasts
    if options.missing_demand == "zero":
        _add_zeros(observations, rounds)
    history = _history(found, observations, earlier=earlier)
    if shipments is not None:
        sent = read_shipments(shipments, options, events=history.calendar.events, regions=history.regions)
        rows = {event: list(map(own.get, history.regions, repeat(np.nan))) for event, own in sent.items()}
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
        if by_region:
            found.change(partial(transposed, source))
    return found.rounds


def _on_all_names(rounds: list[Round], later: ByRound) -> list[Round]:
    """With the sources and regions that only these longer horizons have."""
    every = [forecast for item in rounds for forecast in (item.forecast, *later[item.event].values())]
    sources = list(dict.fromkeys(chain(*dict.fromkeys(forecast.sources for forecast in every))))
    regions = list(dict.fromkeys(chain(*dict.fromkeys(forecast.regions for forecast in every))))
    return [replace(item, forecast=item.forecast.select(sources, regions)) for item in rounds]


def _add_zeros(observations: Observations, rounds: list[Round]) -> None:
    """A region is due from its first forecast on."""
    events, regions = [item.event for item in rounds], rounds[0].forecast.regions
    begun = np.logical_or.accumulate([item.forecast.present.any(0) for item in rounds])
    begun |= ~begun[-1]  # those that only a longer horizon has

    def due(event: str) -> Iterable[str]:
        return compress(regions, begun[bisect(events, event_key(event), key=event_key) - 1].tolist())

    if unsold := [region for region in regions if region not in observations.spelling]:
        message = f"{observations.place} has no row at all for {listing(unsold)}, so all demand there is zero"
        warnings.warn(message, DataWarning, stacklevel=4)
    add_zeros(observations, events, due)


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
            f"name the demand's column with --column demand=NAME. {NO_FORECASTS}"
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
        item.event: dict(zip(item.forecast.regions, item.forecast.consensus()[:, 0].tolist(), strict=True))
        for item in some
    }
    observations.check_amounts(expected, usual_step(item.event for item in rounds))


def _history(found: Forecasts, observations: Observations, *, earlier: bool) -> History:
    ours, spelling, options = found.rounds[0].forecast.regions, observations.spelling, found.options
    regions = sorted(ours, key=lambda region: natural_key(spelling.get(region) or region))
    found.change(renaming({}, spelling))
    rounds, row = found.rounds, partial(observations.row, regions=regions)
    names, events = [spelling.get(region, region) for region in regions], [item.event for item in rounds]
    last, decided = event_key(events[-1]), set(events)
    unused = decided.union(observations.placeholders(after=events[-1]))
    skipped = [
        e for e in observations.demand if e not in unused and (options.until is None or event_key(e) < last)
    ]
    respelled = dict(zip(regions, names, strict=True))
    history = History(
        forecasts=[item.forecast.select(regions=names) for item in rounds],
        demand=list(map(row, events)),
        events=events,
        delay=max(options.horizon or 0, 0),
        issues=[item.issue for item in rounds if item.issue],
        versions=[_spelled(report, respelled) for report in _usable(observations, rounds)],
        earlier=found.others.unread(EARLIER, events) if earlier else (),
        later=found.others.unread(LATER, events),
        skipped={event: row(event) for event in skipped},
        sold_out={event: positions(regions, marked) >= 0 for event, marked in observations.sold_out.items()},
    )
    return replace(history, delay=history.usual_delay("newest")) if history.issues else history


def _spelled(report: Report, spelling: dict[str, str]) -> Report:
    """Only for the regions that have a spelling."""
    demand = {spelling[region]: value for region, value in report.demand.items() if region in spelling}
    sold_out = report.sold_out and [spelling[region] for region in report.sold_out if region in spelling]
    return Report(report.event, demand, report.as_of, sold_out=sold_out)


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
