"""Finds forecasts that contradict themselves, that pool different things, or whose name is misspelled."""

import difflib
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache, partial
from pathlib import Path
from statistics import median_low

import numpy as np

from trustdro.book.calendar import DAY, instant
from trustdro.data.crossing import beyond_sorting, crossing, usual_sizes
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.matching import suggestion
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts.parsing import KINDS, QUANTILE, SAMPLE, item_key
from trustdro.io.forecasts.timing import combinations, strays
from trustdro.labels import counted, listing
from trustdro.validation import Array

LATE = 3.5 * DAY  # a submission's name and its date may differ by a weekend
DRAW_COUNTERS = ("chain", "draw", "iteration", "index", "id", "row")
MOST_WARNINGS = 5


class AllSkipped(InputError):
    """No sound submission is left. The message is the first fault."""


class Faults:
    """In a folder of submissions, a faulty file is skipped. In the user's own table a fault is an error."""

    def __init__(self, *, forgiving: bool) -> None:
        self.forgiving, self.skipped = forgiving, dict[str, str]()
        self.named_off = 0.0  # how long after the date in its name a sound submission is dated
        self.lost, self._told = "a submission is", 0

    def apart(self, what: str) -> "Faults":
        """A copy for another reading of the same files, in which a new fault leaves out only ``what``."""
        other = copy(self)
        other.skipped, other.lost = self.skipped.copy(), what
        return other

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
            raise AllSkipped(next(iter(self.skipped.values())))
        return rows

    def warn(self) -> None:
        """Of those that have not been told yet."""
        files, self._told = list(self.skipped)[self._told :], len(self.skipped)
        for message in map(self.skipped.__getitem__, files[:MOST_WARNINGS]):
            warnings.warn(f"{self.lost} skipped: {message.partition('; ')[0]}", DataWarning, stacklevel=2)
        if others := [Path(file).name for file in files[MOST_WARNINGS:]]:
            warnings.warn(
                f"{len(others)} more faulty submissions are skipped: {listing(others, 20)}",
                DataWarning,
                stacklevel=2,
            )


def named_off(rows: Rows, place: str) -> float:
    """How far a hub's dates lie from those in its files' names, if that is its way and no file's slip."""
    offsets = [offset for _, _, offset in _offsets(rows) if offset == offset]
    if not offsets or np.mean(np.abs(offsets) <= LATE) > 0.1:
        return 0.0
    usual = median_low(offsets)
    if np.mean(np.abs(np.subtract(offsets, usual)) <= LATE) <= 0.5:
        return 0.0
    warnings.warn(
        f"{place}: the files' names are dated {counted(round(abs(usual) / DAY), 'day')} "
        f"{'before' if usual > 0 else 'after'} the rounds in them, so the rounds go by their column",
        DataWarning,
        stacklevel=2,
    )
    return usual


def _offsets(rows: Rows) -> list[tuple[str, str, float]]:
    """Each file, the date of its round, and the time since the date in its name."""
    pairs = combinations(rows, "file", "issued")
    return [(file, date, instant(date) - instant(hub.round_of(Path(file)) or "")) for file, date in pairs]


def without_stale(rows: Rows, faults: Faults) -> Rows:
    """Skip submissions of another round than their name says, and forecasts with a mistyped date."""
    for file, date, offset in _offsets(rows) if faults.forgiving else ():
        if abs(offset) > LATE and abs(offset - faults.named_off) > LATE:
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
            f"{message(int(own.argmax()))}; left out: {counted(own.sum(), 'such row')}",
            DataWarning,
            stacklevel=2,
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
        f"the quantiles cross in {counted(sum(map(len, crossed)), 'forecast')}, and are sorted; the first "
        f"is at {rows.place(first)}",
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


def refuse_misspellings(rows: Rows, faults: Faults) -> None:
    """In the user's own table."""
    for column, other in () if faults.forgiving else (("region", "source"), ("source", "region")):
        _refuse_misspelling(rows, column, other)


def _refuse_misspelling(rows: Rows, column: str, other: str) -> None:
    """A rare name that is nearly another, and fills a hole in that one's rows, is a slip of the pen."""
    labels = rows.labels[column]
    items = cache(partial(item_key, rows, "event", other))
    for rare, usual in _look_alikes(labels.names, np.bincount(labels.codes)):
        own, theirs = labels.codes == rare, labels.codes == usual
        if np.isin(items()[own], items()[theirs]).any() or _stands_alone(
            rows.take(own), rows.take(theirs), other
        ):
            continue
        cells = rows.key("event", other)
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


def _stands_alone(own: Rows, theirs: Rows, other: str) -> bool:
    """Whether these are whole forecasts, of a kind or with levels or draws that the other name never has."""
    if not np.isin(own.numbers["kind"], theirs.numbers["kind"]).any():
        return True
    both = item_key(Rows.join([own, theirs]))
    if np.isin(both[: len(own)], both[len(own) :]).any():
        return False
    levels = own.numbers["level"]
    return len(own.firsts("event", other)) > 1 or levels.min() < 0.5 < levels.max()


def warn_of_strangers(rows: Rows, column: str, known: Sequence[str]) -> None:
    """At another horizon: a name that the chosen one lacks, where a like one of its own has no row."""
    labels, theirs = rows.labels[column], set(known)
    absent = sorted(theirs.difference(labels.names))
    for name in [name for name in labels.names if name not in theirs][:MOST_WARNINGS]:
        if hint := suggestion(name, absent):
            place = rows.place(int(labels.where(name.__eq__).argmax()))
            warnings.warn(
                f"{place}: the chosen horizon has no such {column}{hint}", DataWarning, stacklevel=2
            )


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _look_alikes(names: list[str], counts: Array) -> Iterator[tuple[int, int]]:
    letters = cache(_letters)
    for rare in np.argsort(counts, kind="stable")[:20].tolist():
        commoner = {
            letters(names[code]): code for code in np.flatnonzero(counts >= 2 * counts[rare]).tolist()
        }
        own = letters(names[rare])
        within = [name for name in commoner if len(name) > 2 and name in own][:3]
        for close in dict.fromkeys([*difflib.get_close_matches(own, commoner, 3, 0.66), *within]):
            yield rare, commoner[close]
