"""Finds forecasts that contradict themselves, that pool different things, or whose name is misspelled."""

import difflib
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from trustdro.book.calendar import DAY, instant
from trustdro.data.crossing import beyond_sorting, crossing, usual_sizes
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts.parsing import KINDS, QUANTILE, SAMPLE, item_key
from trustdro.io.forecasts.timing import combinations, strays
from trustdro.labels import listing
from trustdro.validation import Array

LATE = 3.5 * DAY  # a submission's name and its date may differ by a weekend
DRAW_COUNTERS = ("chain", "draw", "iteration", "index", "id", "row")
MOST_WARNINGS = 5


class Faults:
    """In a folder of submissions, a faulty file is skipped. In the user's own table a fault is an error."""

    def __init__(self, *, forgiving: bool) -> None:
        self.forgiving, self.skipped = forgiving, dict[str, str]()

    def add(self, file: str, message: str) -> None:
        if not (self.forgiving and hub.in_hub(Path(file))):
            raise InputError(message)
        self.skipped.setdefault(file, message)

    def among(self, rows: Rows, faulty: Array, message: Callable[[int], str]) -> Rows:
        """Note the files of the rows with these indices, and return the rows of the other files."""
        files = rows.labels["file"]
        for index in faulty[np.sort(np.unique(files.codes[faulty], return_index=True)[1])]:
            self.add(files[index], message(int(index)))
        return self.without_skipped(rows) if len(faulty) else rows

    def without_skipped(self, rows: Rows) -> Rows:
        rows = rows.take(~rows.labels["file"].where(self.skipped.__contains__))
        if not len(rows) and self.skipped:
            raise InputError(next(iter(self.skipped.values())))
        return rows

    def warn(self) -> None:
        for message in list(self.skipped.values())[:MOST_WARNINGS]:
            warnings.warn(f"a submission is skipped: {message.partition('; ')[0]}", DataWarning, stacklevel=2)
        if others := [Path(file).name for file in self.skipped][MOST_WARNINGS:]:
            warnings.warn(
                f"{len(others)} more faulty submissions are skipped: {listing(others, 20)}",
                DataWarning,
                stacklevel=2,
            )


def without_stale(rows: Rows, faults: Faults) -> Rows:
    """Skip submissions of another round than their name says, and forecasts with a mistyped date."""
    for file, date in combinations(rows, "file", "issued") if faults.forgiving else ():
        if abs(instant(hub.round_of(Path(file)) or "") - instant(date)) > LATE:
            faults.add(file, f"{file}: its forecasts are dated {date}, which is not the round in its name")
    rows = faults.without_skipped(rows)
    if not (stray := strays(rows)).any():
        return rows

    def message(index: int) -> str:
        return (
            f"{rows.place(index)}: the date {rows.labels['issued'][index]} and the horizon do not lead to "
            "this event"
        )

    submitted = rows.labels["file"].where(lambda file: faults.forgiving and hub.in_hub(Path(file)))
    if (own := stray & ~submitted).any():
        cell = rows.key("event", "source", "region")
        if np.isin(cell[own], cell[~stray]).any():
            raise InputError(
                f"{message(int(own.argmax()))}, which this source has forecast already; correct it"
            )
        warnings.warn(
            f"{message(int(own.argmax()))}; {own.sum():,} such row(s) are left out", DataWarning, stacklevel=2
        )
    for index in np.flatnonzero(stray & submitted)[
        np.unique(rows.labels["file"].codes[stray & submitted], return_index=True)[1]
    ]:
        faults.add(rows.labels["file"][index], message(int(index)))
    return faults.without_skipped(rows.take(~stray))


def consistent(rows: Rows, faults: Faults, account: Account) -> Rows:
    """Take sorted rows.

    Return them without repeats or empty forecasts, with one kind for each forecast, and with ascending
    quantiles.
    """
    rows = _without_conflicts(rows, faults, account)
    empty, kinds = (
        np.isnan(rows.numbers["value"]),
        rows.key("event", "source", "region") * KINDS + rows.numbers["kind"],
    )
    if empty.all():
        raise InputError(f"{rows.labels['file'][0]}: every forecast is empty")
    if empty.any():
        partly = np.flatnonzero(empty & np.isin(kinds, kinds[~empty]))
        rows = faults.among(
            rows,
            partly,
            lambda index: f"{rows.place(index)}: the value is missing; fill it in or delete the row",
        )
        rows = rows.take(~np.isnan(rows.numbers["value"]))
    first = np.diff(rows.key("event", "source", "region"), prepend=-1) != 0
    rows = rows.take(rows.numbers["kind"] == rows.numbers["kind"][first][first.cumsum() - 1])
    _refuse_pooled_samples(rows, account)
    return _uncrossed(faults.among(rows, _far_crossings(rows), lambda index: _crossing(rows, index)))


def _without_conflicts(rows: Rows, faults: Faults, account: Account) -> Rows:
    values, files = ("value", "std"), rows.labels["file"]
    if not (same := np.diff(item_key(rows, "event", "source", "region")) == 0).any():
        return rows
    conflicts = rows.conflicts(same, values)
    for index in conflicts[np.sort(np.unique(files.codes[conflicts + 1], return_index=True)[1])].tolist():
        message = rows.conflict(index, values, account.mend_for(rows, index))
        if "--where" in message:
            raise InputError(message)
        faults.add(max(files[index], files[index + 1]), message)  # the first submission stands
    rows = faults.without_skipped(rows)
    return rows.without_repeats(np.diff(item_key(rows, "event", "source", "region")) == 0)


def _crossed_forecasts(rows: Rows) -> list[Array]:
    """The forecasts whose quantiles cross: for each number of levels, row indices of shape (forecasts, Q)."""
    cell = rows.key("event", "source", "region")
    following = (np.diff(cell) == 0) & (rows.numbers["kind"][1:] == QUANTILE)
    crossed = np.unique(cell[1:][following & crossing(rows.numbers["value"][None])[0]])
    starts = np.searchsorted(cell, crossed)
    lengths = np.searchsorted(cell, crossed, "right") - starts
    return [starts[lengths == length, None] + np.arange(length) for length in np.unique(lengths)]


def _far_crossings(rows: Rows) -> Array:
    """In each forecast that sorting cannot mend, the row before its steepest fall."""
    values, found = rows.numbers["value"], [np.zeros(0, np.intp)]
    for index in _crossed_forecasts(rows):
        usual = usual_sizes(values, rows.labels["region"].codes)[index[:, 0]]
        index = index[beyond_sorting(values[index], usual)]
        found.append(index[:, 0] + np.diff(values[index]).argmin(1))
    return np.sort(np.concatenate(found))


def _uncrossed(rows: Rows) -> Rows:
    if not (crossed := _crossed_forecasts(rows)):
        return rows
    values = rows.numbers["value"].copy()
    for index in crossed:
        values[index] = np.sort(values[index])
    first = min(int(index[0, 0]) for index in crossed)
    warnings.warn(
        f"the quantiles cross in {sum(map(len, crossed)):,} forecast(s), and are sorted; the first is at "
        f"{rows.place(first)}",
        DataWarning,
        stacklevel=2,
    )
    return Rows(rows.labels, rows.numbers | {"value": values})


def _crossing(rows: Rows, index: int) -> str:
    first, second = (
        f"{rows.numbers['value'][i]:.10g} at level {rows.numbers['level'][i]:g}" for i in (index, index + 1)
    )
    return (
        f"{rows.place(index, index + 1)}: the quantiles cross too far to be sorted, with {first} and "
        f"{second}; correct them, or leave this source out with --exclude-sources"
    )


def _refuse_pooled_samples(rows: Rows, account: Account) -> None:
    """Samples with their own numbers do not conflict, even if they are of different things."""
    if not account.ignored or not (sampled := rows.numbers["kind"] == SAMPLE).any():
        return
    rows = rows.take(sampled)
    cell = rows.key("event", "source", "region")
    for title, labels in account.other_columns(rows).items():
        changes = (np.diff(cell) == 0) & (np.diff(labels.codes) != 0)
        groups = len(np.unique(cell * len(labels.names) + labels.codes))
        if changes.any() and 2 * groups <= len(rows) and title.casefold().strip(".") not in DRAW_COUNTERS:
            index = int(changes.argmax())
            raise InputError(
                f"{rows.place(index, index + 1)}: these samples are of different things; "
                f"{account.ask_for(title, labels)}"
            )


def refuse_misspelling(rows: Rows, column: str, other: str) -> None:
    """A rare name that is nearly another, and fills a hole in that one's rows, is a slip of the pen."""
    labels = rows.labels[column]
    for rare, usual in _look_alikes(labels.names, np.bincount(labels.codes)):
        own, theirs = labels.codes == rare, labels.codes == usual
        items, cells = item_key(rows, "event", other), rows.key("event", other)
        if np.isin(items[own], items[theirs]).any():
            continue
        message = (
            f"{rows.place(int(own.argmax()))}: this {column} looks like a misspelling of "
            f"{labels.names[usual]!r}"
        )
        if np.isin(cells[own], cells[theirs]).any() or _letters(labels.names[rare]) == _letters(
            labels.names[usual]
        ):
            raise InputError(f"{message}; correct it, or leave it out with --exclude-{column}s")
        if len(np.unique(cells[own])) == 1:
            warnings.warn(f"{message}, and is read as another {column}", DataWarning, stacklevel=2)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _look_alikes(names: list[str], counts: Array) -> Iterator[tuple[int, int]]:
    for rare in np.argsort(counts, kind="stable")[:20].tolist():
        commoner = {
            _letters(names[code]): code for code in np.flatnonzero(counts >= 2 * counts[rare]).tolist()
        }
        own = _letters(names[rare])
        within = [name for name in commoner if len(name) > 2 and name in own][:3]
        for close in dict.fromkeys([*difflib.get_close_matches(own, commoner, 3, 0.66), *within]):
            yield rare, commoner[close]
