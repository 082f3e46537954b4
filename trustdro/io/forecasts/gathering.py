"""Reads the files of one input into rows: only those that are needed, and many at a time."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from trustdro.book.calendar import DAY, instant
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.account import Account
from trustdro.io.cells.events import shown_order
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels, Table
from trustdro.io.files import Request, Sheet, read_many, read_sheet
from trustdro.io.files.limits import check_size
from trustdro.io.forecasts.checks import LATE, Faults
from trustdro.io.forecasts.others import Aside
from trustdro.io.forecasts.parsing import horizons_of, parse, placed
from trustdro.io.forecasts.preparing import Dating, is_wanted
from trustdro.io.forecasts.tasks import TaskPicker, one_of_each
from trustdro.io.forecasts.timing import times, with_horizons, with_usable_dates
from trustdro.io.layouts import FORECASTS
from trustdro.io.layouts.base import KEYS, clean
from trustdro.io.options import ReadOptions

File: TypeAlias = Path | pd.DataFrame
Progress = Callable[[Sequence[Any], str], Iterable[Any]]

GROUP_BYTES = 24_000_000  # of CSV files that are read as one table
LONGEST_HINDCAST = 62 * DAY  # no round is about events further back than this


@dataclass
class Gathering:
    """``back_to`` and ``up_to`` bound the events needed, so that a hub's other rounds stay unread."""

    source: hub.Source
    options: ReadOptions
    known: Sequence[str]
    earlier: bool
    later: bool
    timed: bool
    calendar: Sequence[str] = ()
    first_horizon: int = 1  # where horizons start if they have to be counted
    back_to: str | None = None
    up_to: str | None = None
    chosen: list[Rows] = field(default_factory=list)
    others: list[Aside] = field(default_factory=list)  # the cells at the other horizons
    counted: bool = False  # whether the horizons were counted, for want of a column
    sources: set[str] = field(default_factory=set)  # all that were met, wanted or not

    def __post_init__(self) -> None:
        self.account = Account(hub.describe(self.source, "forecasts"))
        self.files = hub.forecast_files(self.source)
        self.faults = Faults(forgiving=len(self.files) > 1)
        self.options = _with_round_column(self.options, hub.round_columns(self.source))
        self.picker = TaskPicker(self.options, earlier=self.earlier, later=self.later)
        self._request = Request(FORECASTS, self.options, self.known, self._keep)
        self._failure: InputError | None = None

    def run(self, progress: Progress | None) -> ReadOptions:
        """Read, and return the options with the target and horizon that were found."""
        place, oldest = self.account.place, -np.inf
        groups = list(self._groups())
        for number, (date, group) in enumerate(
            progress(groups, "Reading") if progress and len(groups) > 3 else groups
        ):
            if date < oldest:
                break
            before = len(self.chosen)
            self._read(group)
            check_size(place, sum(map(len, self.chosen)), "rows after filtering")
            if number >= 3 and len(self.picker.fitting) > 1:
                break  # the user has to choose, and need not wait for the rest
            if self.back_to is not None and oldest == -np.inf and self._reaches_back(self.chosen[before:]):
                oldest = date - LATE
        self.account.check_filters(self.options)
        settled = self.picker.settle(place)
        if self._failure is not None:
            raise self._failure
        return settled

    def _is_wanted(self, name: str) -> bool:
        return is_wanted(name, self.options)

    def _keep(self, table: Table) -> Table:
        if "source" in table and (self.options.sources is not None or self.options.exclude_sources):
            sources = table.labels("source")
            self.sources.update(filter(None, sources.names))
            table = table.filter(sources.where(lambda name: not name or self._is_wanted(name)))
        return self.picker(table)

    def _groups(self) -> Iterator[tuple[float, list[File]]]:
        """The files that can be read together, each with its round's date. The newest rounds come first."""
        dated: list[tuple[float, Any]] = []
        for file in self.files:
            date = instant(hub.round_of(file) or "")
            if hub.in_hub(file):
                self.sources.add(hub.model_of(file))
                if (
                    not self._is_wanted(hub.model_of(file))
                    or date > instant(self.up_to or "") + LONGEST_HINDCAST
                ):
                    continue
            dated.append((date if date == date else np.inf, file))
        dated.sort(key=lambda pair: -pair[0])
        # To stop at the right round, each is read alone. Otherwise more files make fewer tables.
        for date, pairs in itertools.groupby(dated, lambda pair: pair[0] if self.back_to else np.inf):
            alike: dict[Any, list[tuple[File, int]]] = {}
            for number, (_, file) in enumerate(pairs):
                header = _header(file) if self.faults.forgiving else None
                alike.setdefault(header or number, []).append((file, file.stat().st_size if header else 0))
            for files in alike.values():
                parts = np.cumsum([size for _, size in files]) // GROUP_BYTES
                for _, part in itertools.groupby(zip(parts, files, strict=True), lambda pair: pair[0]):
                    yield date, [file for _, (file, _) in part]

    def _read(self, group: list[Any]) -> None:
        if len(group) > 1:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", DataWarning)
                    sheet = read_many(group, self._request)
                    parts = self._parse(sheet, "")
            except (InputError, DataWarning):  # halve the group until the file at fault stands alone
                self._read(group[: len(group) // 2])
                self._read(group[len(group) // 2 :])
            else:
                self._add(sheet, *parts)
            return
        try:
            sheet = read_sheet(group[0], self._request)
            self._add(sheet, *self._parse(sheet, hub.model_of(group[0])))
        except InputError as error:
            if self.faults.forgiving and hub.in_hub(group[0]):
                self.faults.add(str(group[0]), str(error))
            else:  # it may be about a target that was never meant, so it waits until that is settled
                self._failure = self._failure or error

    def _parse(self, sheet: Sheet, model: str) -> tuple[Rows | None, Aside | None]:
        """The rows at the chosen horizon, and the cells at the others."""
        table, series, horizon = sheet.table, sheet.schema.columns.series, self.picker.options.horizon
        order = shown_order(table, ["event", "issued", "cutoff"]) or self.options.date_order
        options = replace(self.picker.options, date_order=order)
        if horizon is not None and len(self.files) == 1 and len(table):
            table = self._with_horizons(table, model, options)
        ahead = horizons_of(table) - (np.nan if horizon is None else horizon)
        other = np.abs(ahead) > 0
        chosen = (
            None if other.all() else parse(table.filter(~other), series, model, options, timed=self.timed)
        )
        return chosen, Aside(table.filter(other), series, model, order) if other.any() else None

    def _with_horizons(self, table: Table, model: str, options: ReadOptions) -> Table:
        """Count the horizons of a table that has only dates, and keep the rows of those that are wanted."""
        if "horizon" in table or "event" not in table or not ("cutoff" in table or "issued" in table):
            return table
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # parsing gives them
            rows = Dating(self.calendar, None)(placed(table, model, options, timed=self.timed))
            rows = with_usable_dates(rows, self.account.place)
        horizons = with_horizons(rows, options, self.account.place, first=self.first_horizon).numbers[
            "horizon"
        ]
        if np.isnan(horizons).all():
            return table
        self.counted, counts = True, (horizons - self.first_horizon).astype(np.int32)
        names = [str(self.first_horizon + count) for count in range(counts.max() + 1)]
        table, shorter = table.with_column("horizon", Labels(names, counts)), horizons < options.horizon
        kept = shorter if self.earlier else one_of_each(table, shorter, counts)
        return table.filter(kept | (horizons == options.horizon) | (self.later & ~shorter))

    def _add(self, sheet: Sheet, chosen: Rows | None, others: Aside | None) -> None:
        self.account.add(sheet, "value")
        self.others += [others] if others else []
        if chosen:
            self.sources.update(chosen.labels["source"].names)
            chosen = chosen.take(chosen.labels["source"].where(self._is_wanted))
            self.chosen += [chosen] if len(chosen) else []

    def _reaches_back(self, parts: list[Rows]) -> bool:
        """Whether these rows are of the oldest round needed.

        Without events yet, their date has to be that old.
        """
        for rows in parts:
            dates, events = times(rows.labels["issued"]), times(rows.labels["event"])
            named = np.array([instant(hub.round_of(Path(file)) or "") for file in rows.labels["file"].names])[
                rows.labels["file"].codes
            ]
            long_before = named < instant(self.back_to or "") - LONGEST_HINDCAST  # even a week off
            sound = ~(np.abs(named - dates) > LATE + 7 * DAY * long_before) & ~(
                named - events > LONGEST_HINDCAST
            )
            if sound.any() and np.where(np.isnan(events), dates, events)[sound].max() <= instant(
                self.back_to or ""
            ):
                return True
        return False


def _with_round_column(options: ReadOptions, columns: list[str]) -> ReadOptions:
    """A hub's own name for the round's date, unless one was given or it is the event's or the cutoff's."""
    own = [name for name in columns if clean(name) not in (*KEYS["event"], *KEYS["cutoff"])]
    if not own or options.column.keys() & {"issued", "cutoff"}:
        return options
    return replace(options, column=options.column | {"issued": own})


def _header(file: Any) -> bytes | None:
    """The first line of a CSV submission."""
    if not hub.in_hub(file) or file.suffix.lower() != ".csv" or "=" in str(file.parent):
        return None
    try:
        with file.open("rb") as opened:
            return opened.readline(4096).rstrip().replace(b'"', b"")
    except OSError:
        return None
