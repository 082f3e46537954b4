"""Reads plain and hubverse forecast tables into rows of one form."""

import warnings
from collections.abc import Sequence

import numpy as np

from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.columns import FORECASTS
from trustdro.io.events import read_events
from trustdro.io.files import read_table
from trustdro.io.limits import check_size
from trustdro.io.matching import loose, match, merge_spellings, suggestion
from trustdro.io.numbers import MISSING, read_numbers
from trustdro.io.options import ReadOptions
from trustdro.io.rows import Rows
from trustdro.io.table import Labels, Table
from trustdro.labels import listing
from trustdro.validation import Array

# Where a source gives several kinds for one region and event, the first of these is used.
NORMAL, QUANTILE, SAMPLE, MEAN, MEDIAN = range(KINDS := 5)
LEVEL_DIGITS = 7  # so that 0.15 and 0.15000000000000002, or its single-precision form, are one level
OUTERMOST = 1e-6  # levels 0 and 1 are read as this far inside


def read_forecast_rows(
    source: hub.Source, options: ReadOptions, known: Sequence[str], *, strict: bool
) -> tuple[Rows, ReadOptions]:
    """Return the selected rows, and the options with the target and horizon that they have.

    The numbers are "kind", "value", "std" and a quantile's "level"; a sample has the label "draw".
    With ``strict``, every name in the options is expected to occur.
    """
    place, picker = hub.describe(source, "forecasts"), hub.TaskPicker(options)
    wanted = None if options.sources is None else {loose(name) for name in options.sources}
    met: set[str] = set()

    def keep(table: Table) -> Array:
        if "source" not in table or wanted is None:
            return picker(table)
        sources = table.labels("source")
        met.update(filter(None, sources.names))
        rows = sources.where(lambda name: not name or loose(name) in wanted)
        rows[rows] = picker(table.filter(rows))
        return rows

    parts: list[Rows] = []
    files, count, failure = hub.forecast_files(source), 0, None
    for file in files:
        model = hub.model_of(file)
        met.update([model] if model and len(files) > 1 else [])
        if wanted is not None and model and loose(model) not in wanted and hub.in_hub(file):
            continue
        table = read_table(file, FORECASTS, keep, options.encoding, known)
        if len(table) and failure is None:
            check_size(place, count := count + len(table), "rows after filtering")
            try:
                parts.append(_parse(table, model, options))
            except InputError as error:  # it may be about a target that was never meant
                failure = error
    settled = picker.settle(place)
    if failure is not None:
        raise failure
    met.update(name for part in parts for name in part.labels["source"].names)
    if strict and (
        unknown := [name for name in options.sources or () if loose(name) not in set(map(loose, met))]
    ):
        raise InputError(
            f"{place}: there is no source {unknown[0]!r}; the sources are {listing(sorted(met), 40)}"
        )
    if not parts:
        raise InputError(
            f"{place}: there are no forecasts of an amount (Normal, quantile, sample or point) to read"
        )

    rows = Rows.join(parts)
    rows.labels["region"] = merge_spellings(rows.labels["region"], lambda: item_key(rows, "event", "source"))
    rows.labels["source"] = merge_spellings(rows.labels["source"], lambda: item_key(rows, "event", "region"))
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
    return rows, settled


def item_key(rows: Rows, *columns: str) -> Array:
    """An integer that orders rows by these columns, then by kind, then by level or draw."""
    kind = rows.numbers["kind"]
    levels = np.round(rows.numbers["level"] * 10**LEVEL_DIGITS).astype(np.int64)
    within = np.where(kind == SAMPLE, rows.labels["draw"].codes, levels)
    return (rows.key(*columns) * KINDS + kind) * (int(within.max()) + 1) + within


def _parse(table: Table, model: str | None, options: ReadOptions) -> Rows:
    if "source" not in table and model is None:
        raise InputError(
            f"{table.name}: add a 'model_id' column, or name the file <date>-<model_id> as a hub does"
        )
    source = table.names("source") if "source" in table else Labels.constant(model or "", len(table))
    labels = {
        "event": read_events(table, "event", options.date_order),
        "source": source,
        "region": table.names("region"),
    }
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
    table.refuse(
        (kind == QUANTILE) & ~((level >= 0) & (level <= 1)),
        level_column,
        "must be a level from 0 to 1, such as 0.95",
    )
    level = np.where(kind == QUANTILE, np.clip(np.round(level, LEVEL_DIGITS), OUTERMOST, 1 - OUTERMOST), 0.0)
    draws = table.labels(draw_column) if (kind == SAMPLE).any() else Labels.constant("", len(table))
    return Rows.of(
        table, labels | {"draw": draws}, {"kind": kind, "value": value, "std": std, "level": level}
    )


def _hub_kinds(table: Table) -> Array:
    types = table.names("output_type")
    return np.array([QUANTILE + hub.OUTPUT_TYPES.index(name.casefold()) for name in types.names], np.int8)[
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
    kind = np.full(len(table), MEAN, np.int8)
    for candidate, column in offered:
        kind[table.labels(column).where(lambda cell: cell.casefold() not in MISSING)] = candidate
    return kind
