"""Reads what happened into rows: from a table, a folder of them, or the right one of a hub's target files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from trustdro.errors import InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.events import read_events
from trustdro.io.cells.matching import match
from trustdro.io.cells.numbers import MISSING, read_numbers
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels, Table
from trustdro.io.files import SUFFIXES, Request, Sheet, read_sheet
from trustdro.io.forecasts.parsing import ONE_REGION
from trustdro.io.forecasts.tasks import states_amount
from trustdro.io.layouts import OBSERVATIONS
from trustdro.io.options import ReadOptions
from trustdro.labels import listing
from trustdro.validation import Array

STANDARD = ("time-series", "oracle-output", "target-hospital-admissions")
YES = ("1", "true", "t", "yes", "y", "x", "sold out", "sold_out", "wahr", "ja", "vrai", "oui", "verdadero")
NO = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso", *MISSING)
AGREEING = 0.1  # two files hold the same target if their values usually differ by less than this share


@dataclass
class Observed:
    """The labels of the rows are "event", "region" and "as_of", and their numbers "demand" and "sold_out"."""

    rows: Rows
    account: Account
    names_target: bool


def read_observed(source: hub.Source, options: ReadOptions, known: Sequence[str], *, timed: bool) -> Observed:
    path = hub.locate(source)
    if (column := hub.configuration(source, "target-data").get("date_col")) and "event" not in options.column:
        options = replace(options, column=options.column | {"event": str(column)})

    def read(part: Path | pd.DataFrame) -> Observed:
        files = hub.tables(part) if isinstance(part, Path) and part.is_dir() else [part]
        return _read(files, hub.describe(part, "observations"), options, known, timed)

    if isinstance(path, pd.DataFrame) or not path.is_dir():
        return read(path)
    folder = next((path / name for name in ("target-data", "data-truth") if (path / name).is_dir()), path)
    parts = sorted(
        p
        for p in folder.iterdir()
        if (p.is_dir() or p.suffix.lower() in SUFFIXES) and not p.name.startswith((".", "~$"))
    )
    if folder == path and path.name != "target-data" and not any(part.stem in STANDARD for part in parts):
        if hub.submissions(path):
            raise InputError(
                f"{path}: this hub has no folder target-data; name the file of observations itself"
            )
        return read(path)
    found, failures = dict[str, Observed](), []
    for group in (
        [p for p in parts if p.stem in STANDARD[:2]],
        [p for p in parts if p.stem not in STANDARD[:2]],
    ):
        for part in group if not found else ():
            try:
                found[part.stem] = read(part)
            except InputError as error:
                failures.append(error)
    if not found:
        raise (
            failures[0]
            if failures
            else InputError(f"{folder} holds no table; name the file of observations itself")
        )
    return _choose(found, folder, options.target)


def _choose(found: dict[str, Observed], folder: Path, target: str | None) -> Observed:
    """The oracle holds the target itself.

    The time series has the versions, but may be what it is derived from.
    """
    series, oracle = found.get("time-series"), found.get("oracle-output")
    if series and oracle:
        return (
            series
            if _agree(series.rows, oracle.rows, unless_apart=series.names_target or not oracle.names_target)
            else oracle
        )
    words = set(re.findall(r"[a-z]{3,}", (target or "").casefold()))
    scores = {
        name: (
            item.names_target,
            sum(word in name.casefold() for word in words),
            "as_of" in item.account.roles,
            name in STANDARD,
        )
        for name, item in found.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{folder}: {listing(best)} could all hold the observations; name the file itself")
    return found[best[0]]


def _agree(series: Rows, oracle: Rows, *, unless_apart: bool) -> bool:
    """Whether the newest values are alike where both have one.

    With none in common, the answer is ``unless_apart``.
    """
    ours, theirs = (
        pd.DataFrame(
            {
                key: np.array(labels.names)[labels.codes]
                for key, labels in rows.labels.items()
                if key != "file"
            }
            | {"demand": rows.numbers["demand"]}
        )
        .sort_values("as_of")
        .groupby(["event", "region"])["demand"]
        .last()
        for rows in (series, oracle)
    )
    ours = ours.rename(
        match(list(ours.index.unique("region")), list(theirs.index.unique("region"))), level="region"
    )
    apart = ((ours - theirs).abs() / np.maximum(*(side.abs() for side in ours.align(theirs)))).dropna()
    return bool(apart.median() < AGREEING) if len(apart) else unless_apart


def _read(
    files: Sequence[Path | pd.DataFrame], place: str, options: ReadOptions, known: Sequence[str], timed: bool
) -> Observed:
    targets: set[str] = set()
    wanted = options.target and {options.target, options.target.partition(" ahead ")[2]}

    def keep(table: Table) -> Table:
        labels, amounts = table.labels("target"), states_amount(table)
        targets.update(filter(None, labels.take(amounts).names))
        return table.filter(
            amounts
            & labels.where(
                lambda name: not name or not wanted or re.sub(r"^-?\d+ (?=\w+ ahead )", "", name) in wanted
            )
        )

    account, parts = Account(place), []
    for file in files:
        sheet = read_sheet(file, Request(OBSERVATIONS, options, known, keep))
        account.add(sheet, "demand")
        parts += _parse(sheet, options, timed) if len(sheet.table) else []
    account.check_filters(options)
    if targets and (not parts if wanted else len(targets) > 1):
        trouble = (
            f"has no target {options.target!r}" if wanted else "has several targets; choose with --target"
        )
        raise InputError(f"{place} {trouble}. There is: {listing(sorted(targets), 20)}")
    if not parts:
        raise InputError(f"{place}: there are no observations below the header")
    return Observed(Rows.join(parts), account, bool(targets))


def _parse(sheet: Sheet, options: ReadOptions, timed: bool) -> list[Rows]:
    table, series = sheet.table, sheet.schema.columns.series
    labels = {
        "event": read_events(table, "event", options.date_order, timed=timed),
        "region": table.names("region") if "region" in table else Labels.constant(ONE_REGION, len(table)),
        "as_of": read_events(table, "as_of", options.date_order)
        if "as_of" in table
        else Labels.constant("", len(table)),
    }
    marks = {"sold_out": _sold_out(table)}
    if not series:
        return [Rows.of(table, labels, read_numbers(table, ["demand"], options.decimal) | marks)]
    if len(series) > 1 and "sold_out" in table:
        raise InputError(f"{table.name}: sold_out does not say which region it means; give each its own row")
    numbers = read_numbers(table, [f"#{item.index}" for item in series], options.decimal)
    return [
        Rows.of(
            table,
            labels | {"region": Labels.constant(item.region or "", len(table))},
            {"demand": numbers[f"#{item.index}"]} | marks,
        )
        for item in series
    ]


def _sold_out(table: Table) -> Array:
    """1 or 0, and NaN without the column. An empty cell is a no."""
    if "sold_out" not in table:
        return np.full(len(table), np.nan)
    cells = table.labels("sold_out")
    yes, no = (cells.where(partial(_is_among, words)) for words in (YES, NO))
    table.refuse(~yes & ~no, "sold_out", "is neither yes nor no; write 1 or 0")
    return 1.0 * yes


def _is_among(words: Sequence[str], cell: str) -> bool:
    return re.sub(r"[.,]0+$", "", cell.casefold()) in words
