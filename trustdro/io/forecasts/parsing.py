"""Turns the cells of any layout into rows of one form.

The labels are "event", "source", "region", "target", "issued" and a sample's "draw". The numbers are
"kind", "value", "std", a quantile's "level" and "horizon".
"""

import warnings
from pathlib import Path

import numpy as np

from trustdro.book.calendar import instant
from trustdro.book.periods import Period
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.cells.events import read_events
from trustdro.io.cells.matching import loose
from trustdro.io.cells.numbers import MISSING, read_numbers
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels, Table
from trustdro.io.forecasts.tasks import OUTPUT_TYPES, steps
from trustdro.io.layouts.base import Series
from trustdro.io.options import ReadOptions
from trustdro.validation import Array

# Where a source gives several kinds for one region and event, the first of these is used.
NORMAL, QUANTILE, SAMPLE, MEAN, MEDIAN, POINT = range(KINDS := 6)
LEVEL_DIGITS = 7  # so that 0.15 and 0.15000000000000002, or its single-precision form, are one level
OUTERMOST = 1e-6  # levels 0 and 1 are read as this far inside
ONE_REGION = "all"  # the name of the region of a table without any


def item_key(rows: Rows, *columns: str) -> Array:
    """An integer that orders rows by these columns, then by kind, then by level or draw."""
    kind, level, key = rows.numbers["kind"], rows.numbers["level"], rows.key(*columns)
    key *= KINDS
    key += kind
    if not ((kind == QUANTILE) | (kind == SAMPLE)).any():
        return key
    levels = np.round(level * 10**LEVEL_DIGITS).astype(np.int64)
    within = np.where(kind == SAMPLE, rows.labels["draw"].codes, levels)
    return key * (int(within.max()) + 1) + within


def parse(table: Table, series: list[Series], model: str, options: ReadOptions, *, timed: bool) -> Rows:
    """``model`` is the source if the table names none. Without a column of events, those are left empty."""
    rows = placed(table, model, options, timed=timed)
    return _wide(table, rows, series, options) if series else _long(table, rows, options)


def placed(table: Table, model: str, options: ReadOptions, *, timed: bool) -> Rows:
    """The rows with their labels and horizon, and no look at their amounts."""
    if table.files is not None and "source" not in table:
        source = Labels.of([hub.model_of(Path(name)) for name in table.files.names], table.files.codes)
    else:
        source = table.names("source") if "source" in table else Labels.constant(model, len(table))
    blank, horizon = Labels.constant("", len(table)), horizons_of(table)
    labels = {
        "event": read_events(table, "event", options.date_order, timed=timed) if "event" in table else blank,
        "source": source,
        "region": table.names("region") if "region" in table else Labels.constant(ONE_REGION, len(table)),
        "target": table.labels("target"),
        "issued": _issued(table, options, timed),
        "draw": blank,
    }
    if "event" not in table:
        table.refuse(
            np.isnan(horizon), "horizon", "must be a whole number, since there is no target_end_date"
        )
    return Rows.of(table, labels, {"horizon": horizon})


def horizons_of(table: Table) -> Array:
    horizons = table.labels("horizon")
    return np.array(list(map(steps, horizons.names)), np.float32)[horizons.codes]


def round_dates(table: Table, options: ReadOptions, *, timed: bool) -> Labels | None:
    """The column that says when each forecast was made, if there is one."""
    if (column := "cutoff" if "cutoff" in table else "issued") not in table:
        return None
    dates = read_events(table, column, options.date_order, timed=timed)
    table.refuse(
        dates.where(lambda date: np.isnan(instant(date)) and not Period.of(date)), column, "is not a date"
    )
    return dates


def _issued(table: Table, options: ReadOptions, timed: bool) -> Labels:
    """When each forecast was made.

    A column that does not tell is left out, unless the events follow from it. With neither that nor a
    horizon, a hub's submission was made on the date in its name.
    """
    try:
        if dates := round_dates(table, options, timed=timed):
            return dates
    except InputError as error:
        if "event" not in table:
            raise
        warnings.warn(f"{error}. Without that column, --delay says what was known", DataWarning, stacklevel=2)
    if "horizon" in table:
        return Labels.constant("", len(table))
    files = table.files or Labels.constant(table.name, len(table))
    return Labels.of([hub.round_of(Path(name)) or "" for name in files.names], files.codes)


def _level(values: Array) -> Array:
    return np.clip(np.round(values, LEVEL_DIGITS), OUTERMOST, 1 - OUTERMOST)


def _long(table: Table, rows: Rows, options: ReadOptions) -> Rows:
    level_column, draw_column = ("output_type_id",) * 2 if "output_type" in table else ("quantile", "sample")
    kind = _hub_kinds(table) if "output_type" in table else _plain_kinds(table)
    numbers = read_numbers(
        table, ["value", "mean", "std", level_column], options.decimal, only={level_column: kind == QUANTILE}
    )
    value, std, level = (
        np.where(kind == NORMAL, numbers["mean"], numbers["value"]),
        numbers["std"],
        numbers[level_column],
    )
    table.refuse(
        (kind == NORMAL) & np.isnan(std) & ~np.isnan(value), "std", "is missing; a point forecast has std 0"
    )
    table.refuse(
        (kind == NORMAL) & np.isnan(value) & ~np.isnan(std), "mean", "is missing, although there is a std"
    )
    table.refuse(std < 0, "std", "is negative, which a standard deviation cannot be")
    unlevelled = (kind == QUANTILE) & ~((level >= 0) & (level <= 1))
    table.refuse(
        unlevelled & ~(np.isnan(level) & np.isnan(value)),
        level_column,
        "must be a level from 0 to 1, such as 0.95",
    )
    if (kind == SAMPLE).any():
        rows.labels["draw"] = table.labels(draw_column)
    rows.numbers |= {
        "kind": kind,
        "value": value,
        "std": std,
        "level": np.where(kind == QUANTILE, _level(level), 0.0),
    }
    return rows.take(~unlevelled)  # scoringutils has such rows for outcomes without a forecast


def _wide(table: Table, rows: Rows, series: list[Series], options: ReadOptions) -> Rows:
    numbers, parts = read_numbers(table, [f"#{item.index}" for item in series], options.decimal), []
    of_source: dict[str | None, list[Series]] = {}
    for item in series:
        of_source.setdefault(item.source, []).append(item)
    for item in series:
        value = numbers[f"#{item.index}"]
        for other in of_source[item.source] if item.centre else ():
            if other.level not in (None, 0.5):  # a mean may lie beyond a quantile, and is then no median
                value = np.where(
                    (value - numbers[f"#{other.index}"]) * ((other.level or 0) - 0.5) > 0, np.nan, value
                )
        alone = item.level is None or len(of_source[item.source]) == 1
        named = {
            key: Labels.constant(name, len(rows))
            for key, name in (("source", item.source), ("region", item.region))
            if name
        }
        constants = {
            "kind": np.int8(POINT if alone else QUANTILE),
            "std": np.nan,
            "level": 0.0 if alone else _level(np.array(item.level)),
        }
        part = Rows(
            rows.labels | named,
            rows.numbers | {"value": value} | {key: np.full(len(rows), c) for key, c in constants.items()},
        )
        parts.append(part.take(~np.isnan(value)))
    return Rows.join(parts)


def _hub_kinds(table: Table) -> Array:
    types = table.names("output_type")
    return np.array([QUANTILE + OUTPUT_TYPES.index(loose(name)) for name in types.names], np.int8)[
        types.codes
    ]


def _plain_kinds(table: Table) -> Array:
    """Each row is of the kind whose cells it fills, so one table may mix kinds."""
    offered = [
        (kind, column)
        for kind, column in ((NORMAL, "mean"), (QUANTILE, "quantile"), (SAMPLE, "sample"))
        if column in table
    ]
    if len(offered) == 1 and (offered[0][0] != NORMAL or "value" not in table):
        return np.full(len(table), offered[0][0], np.int8)
    kind = np.full(len(table), POINT, np.int8)
    for candidate, column in offered:
        kind[table.labels(column).where(lambda cell: cell.casefold() not in MISSING)] = candidate
    return kind
