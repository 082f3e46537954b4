"""Reads the tables with a row for each region: its costs and limits, and its counted stock."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from trustdro.book.calendar import is_date
from trustdro.book.facts import filled
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.cells.events import read_events
from trustdro.io.cells.matching import match, suggestion
from trustdro.io.cells.numbers import MISSING, read_numbers
from trustdro.io.cells.respelling import is_foreign, respelled_days
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Table
from trustdro.io.layouts import REGIONS, STOCK
from trustdro.io.options import ReadOptions
from trustdro.io.side_tables import read_side_table
from trustdro.labels import event_key, listing, positions
from trustdro.online import divide
from trustdro.stock.counts import Count
from trustdro.validation import Array, by_region

DEFAULTS = {"usage": 1.0, "lower": 0.0, "upper": np.inf, "carry_over": 0.0}
DEFAULTS |= {"min_shipment": 0.0, "max_shipment": np.inf, "pack_size": 0.0}
COLUMNS = ("under_cost", "over_cost", *DEFAULTS, "lead_time")


class Preview(NamedTuple):
    """What a table of regions says about the horizons to read."""

    lead_times: set[int]  # none without that column
    regions: list[str]
    keeps_stock: bool
    capped: bool


def preview(source: hub.Source | None, options: ReadOptions) -> Preview:
    if source is None:
        return Preview(set(), [], keeps_stock=False, capped=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the table is read again, with the regions' names
        rows = _rows(read_side_table(source, REGIONS, options), options)
    excluded = match(options.exclude_regions, rows.labels["region"].names).values()
    numbers = rows.take(~rows.labels["region"].where(lambda name: name in excluded)).numbers
    leads = numbers["lead_time"]
    leads = leads if np.isnan(leads).all() else filled(leads, np.array(options.horizon, float))
    return Preview(
        {int(lead) for lead in leads if lead == lead},
        rows.labels["region"].names,
        keeps_stock=bool((numbers["carry_over"] > 0).any()),
        capped=bool(np.isfinite(numbers["max_shipment"]).any()),
    )


def read_regions(
    source: hub.Source,
    regions: Sequence[str],
    fallback: Mapping[str, Array | float | None],
    options: ReadOptions,
) -> tuple[list[str], dict[str, Any]]:
    """Return names, and the per-region arguments of an `AllocationProblem` for them.

    The names are ``regions``, and then the table's other regions, which may join later. ``fallback``
    fills the table's gaps, with a number or with values for the first of the names. A lead time becomes the
    ``extra_lead`` beyond the options' horizon.
    """
    table = read_side_table(source, REGIONS, options, regions)
    rows = _rows(table, options)
    listed = [rows.labels["region"][index] for index in range(len(rows))]
    name_of = match(regions, listed)
    accounted = {*name_of.values(), *match(options.exclude_regions, listed).values()}
    spare = [name for name in listed if name not in accounted]
    if lacking := [region for region in regions if region not in name_of]:
        if spare:
            raise InputError(
                f"{rows.place(listed.index(spare[0]))}: the forecasts have "
                f"no such region{suggestion(spare[0], lacking)}, "
                f"and their {listing(lacking)} has no row; use the same names in both"
            )
        warnings.warn(f"{table.name} has no row for {listing(lacking)}", DataWarning, stacklevel=2)
    elif spare:
        warnings.warn(
            f"{table.name}: no source covers {listing(spare, 60)}, so nothing is allocated there",
            DataWarning,
            stacklevel=2,
        )

    names = [*regions, *spare]
    index = positions([name_of.get(name, name) for name in names], listed)
    columns = {}
    for column in COLUMNS:
        values = np.append(rows.numbers[column], np.nan)[index]
        for backup in (fallback.get(column), DEFAULTS.get(column)):
            values = (
                values if backup is None else np.where(np.isnan(values), _stretch(backup, len(names)), values)
            )
        unused = column == "lead_time" and np.isnan(values).all()
        if not unused and (gaps := np.isnan(values[: len(regions)])).any():
            raise InputError(
                f"{table.name}: there is no {column} for {listing(np.array(regions)[gaps])}; add it, "
                f"or train with --{column.replace('lead_time', 'horizon').replace('_', '-')}"
            )
        columns[column] = values
    complete = ~np.isnan(columns["under_cost"] + columns["over_cost"])
    arguments: dict[str, Any] = {column: values[complete] for column, values in columns.items()}
    arguments["extra_lead"] = _extra_lead(
        arguments.pop("lead_time"), np.array(names)[complete], options, table.name
    )
    arguments["support"] = arguments.pop("lower"), arguments.pop("upper")
    return np.array(names)[complete].tolist(), arguments


def _extra_lead(leads: Array, names: Array, options: ReadOptions, place: str) -> Array:
    if options.horizon is None and not np.isnan(leads).all():
        raise InputError(f"{place} has a lead_time, but the state was trained without a horizon; train again")
    extra = np.nan_to_num(leads - (options.horizon or 0))
    if (extra < 0).any():
        raise InputError(
            f"{place}: the lead time of {listing(names[extra < 0])} is less than {options.horizon}, the "
            "shortest of training; train with a table that has it"
        )
    return extra


def _stretch(values: Array | float, length: int) -> Array:
    """Extend values to more regions, if they are all the same, and else leave those open."""
    values = np.atleast_1d(values)
    return np.append(
        values, np.full(length - len(values), values[0] if (values == values[0]).all() else np.nan)
    )


def _rows(table: Table, options: ReadOptions) -> Rows:
    numbers = read_numbers(table, COLUMNS, options.decimal, infinite=True)
    for column in ("under_cost", "over_cost", "usage", "min_shipment", "pack_size"):
        table.refuse(
            (numbers[column] < 0) | np.isinf(numbers[column]),
            column,
            "must be a finite number that is not negative",
        )
    table.refuse(numbers["usage"] == 0, "usage", "must be positive")
    table.refuse(
        numbers["under_cost"] + numbers["over_cost"] == 0, "under_cost", "and over_cost are both zero"
    )
    table.refuse(
        np.nan_to_num(numbers["lower"]) > numbers["upper"],
        "upper",
        "lies below the lower end, so the support is empty",
    )
    table.refuse(
        (numbers["carry_over"] < 0) | (numbers["carry_over"] > 1), "carry_over", "must be a share from 0 to 1"
    )
    leads = np.nan_to_num(numbers["lead_time"], posinf=0.5, neginf=0.5)
    table.refuse(leads % 1 != 0, "lead_time", "must be a whole number: the horizon to decide on")
    least, size = np.nan_to_num(numbers["min_shipment"]), np.nan_to_num(numbers["pack_size"])
    table.refuse(numbers["max_shipment"] < least, "max_shipment", "is less than the least shipment")
    least = np.ceil(np.round(divide(least, size), 9)) * size
    table.refuse(
        numbers["max_shipment"] * (1 + 1e-9) < least,
        "pack_size",
        "has no multiple between the least and the most",
    )
    return _one_each(table, numbers)


def _one_each(table: Table, numbers: dict[str, Array]) -> Rows:
    rows = Rows.of(table, {"region": table.names("region")}, numbers)
    rows = rows.take(rows.key("region").argsort(kind="stable"))
    same = np.diff(rows.key("region")) == 0
    for index in rows.conflicts(same, list(numbers))[:1].tolist():
        raise InputError(rows.conflict(index, list(numbers)))
    return rows.without_repeats(same)


def read_stock(
    source: hub.Source, regions: Sequence[str], options: ReadOptions, calendar: Sequence[str] = ()
) -> Count:
    """Each region's latest count. A region without one keeps its computed stock."""
    table = read_side_table(source, STOCK, options, regions)
    table, dates = _latest(table, options, calendar)
    numbers = read_numbers(table, ["stock", "on_order"], options.decimal)
    for column, values in numbers.items():
        table.refuse(values < 0, column, "is negative, which a count cannot be")
    rows = _one_each(table, numbers)
    listed = [rows.labels["region"][index] for index in range(len(rows))]
    name_of = rows.known_regions(regions, excluded=options.exclude_regions)
    stock, on_order = (
        {
            name_of[name]: v
            for name, v in by_region(column, rows.numbers[column], listed).items()
            if name in name_of
        }
        for column in ("stock", "on_order")
    )
    if "stock" in table and (lacking := [region for region in regions if region not in stock]):
        warnings.warn(
            f"{table.name} has no count for {listing(lacking)}, so the computed stock stands there",
            DataWarning,
            stacklevel=2,
        )
    return Count(stock, on_order, {name_of[name]: date for name, date in dates.items() if name in name_of})


def _latest(table: Table, options: ReadOptions, calendar: Sequence[str]) -> tuple[Table, dict[str, str]]:
    """Each region's rows of its last date, and that date. A row without one is of today."""
    dated = table.labels("counted_on").where(lambda cell: cell.casefold() not in MISSING)
    if not dated.any():
        return table, {}
    with_dates, dates = table.filter(dated), np.full(len(table), "", object)
    labels = respelled_days(read_events(with_dates, "counted_on", options.date_order), calendar)
    strange = labels.where(lambda date: is_foreign(date, calendar))
    are_only_dates = strange.all() and all(map(is_date, labels.names))
    if are_only_dates:
        message = f"{table.name}: its dates do not fit the event {calendar[-1]!r}, so it counts as today's"
        warnings.warn(message, DataWarning, stacklevel=3)
    elif strange.any():
        with_dates.refuse(
            strange, "counted_on", f"is not spelled like the event {calendar[-1]!r}; write it so"
        )
    dates[dated] = np.array(labels.names, object)[labels.codes]
    names = table.names("region")
    rows = [(names[index], date) for index, date in enumerate(dates)]
    last = dict(sorted(rows, key=lambda row: (not row[1], event_key(row[1]))))
    return table.filter(np.array([last[name] == date for name, date in rows])), {
        r: d for r, d in last.items() if d and not are_only_dates
    }
