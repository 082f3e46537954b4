"""The horizons beside the chosen one. Their cells are set aside, and read when a run needs them."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from trustdro.book.calendar import instant, usual_step
from trustdro.book.upcoming import events_between
from trustdro.data import Forecast
from trustdro.data.horizons import Unread
from trustdro.errors import DataWarning, InputError
from trustdro.io.account import Account
from trustdro.io.cells.events import require_order
from trustdro.io.cells.matching import match
from trustdro.io.cells.respelling import has_times
from trustdro.io.cells.rows import Rows
from trustdro.io.cells.table import Labels, Table
from trustdro.io.forecasts import checks, tasks, timing
from trustdro.io.forecasts.assembly import assemble, tidy
from trustdro.io.forecasts.parsing import horizons_of, parse, placed, round_dates
from trustdro.io.forecasts.preparing import Dating, is_wanted, with_one_spelling, without_excluded
from trustdro.io.layouts.base import Series
from trustdro.io.options import ReadOptions
from trustdro.labels import event_key

EARLIER, LATER = -1, 1
ByRound = dict[str, dict[str, Forecast]]


@dataclass(frozen=True)
class Aside:
    """Cells with what it takes to parse them. They are copies, so their file or frame may change."""

    table: Table
    series: list[Series]
    model: str
    date_order: str | None

    def of_target(self, target: str | None) -> "Aside":
        wanted = self.table.labels("target").where(lambda name: name in ("", target))
        return replace(self, table=self.table.filter(wanted))


@dataclass
class OtherHorizons:
    """A horizon that is read is held to the same checks as the chosen one."""

    unparsed: list[Aside]
    parsed: Rows | None  # where only parsing several files has shown the horizons
    chosen: Rows  # a row for each source, round and event
    regions: Sequence[str]
    dating: Dating
    options: ReadOptions
    faults: checks.Faults
    account: Account
    changes: list[Callable[[Forecast], Forecast]] = field(default_factory=list)  # for each, once it is read
    _read: dict[tuple[float, ...], ByRound] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.unparsed = [aside.of_target(self.options.target) for aside in self.unparsed]
        self.unparsed = [aside for aside in self.unparsed if len(aside.table)]
        met = {
            float(tasks.steps(name))
            for aside in self.unparsed
            for name in aside.table.labels("horizon").names
        }
        met.update(np.unique(self.parsed.numbers["horizon"]).tolist() if self.parsed else ())
        self._known = {"source": self.chosen.labels["source"].names, "region": self.regions}
        self._horizon = self.options.horizon or 0
        self._steps = sorted((horizon - self._horizon for horizon in met), key=abs)

    def unread(self, side: int, events: Sequence[str]) -> Sequence[Mapping[str, Forecast]]:
        """For each of these rounds, or for none if that side has no horizon."""
        read = partial(self.read, side)
        return [Unread(read, event) for event in events] if self._nearest(side, 1) else ()

    def read(self, side: int, count: float) -> ByRound:
        """The nearest so many horizons on one side, by the event that their round decides and their own."""
        steps = self._nearest(side, count)
        if steps not in self._read:
            chosen = self.faults  # what one reading skips must not depend on those before it
            self.faults = chosen.apart(f"a submission's {'later' if side > 0 else 'earlier'} horizons are")
            try:
                self._read[steps] = self._by_round(steps)
            finally:
                self.faults = chosen
        return self._read[steps]

    def change(self, change: Callable[[Forecast], Forecast]) -> None:
        self.changes.append(change)
        self._read = {
            steps: {arrival: {e: change(f) for e, f in own.items()} for arrival, own in rounds.items()}
            for steps, rounds in self._read.items()
        }

    def shorter_events(self) -> list[Rows]:
        """Rows that show which earlier events each round forecasts. No amount is looked at."""
        parts = [self.parsed.take(self.parsed.numbers["horizon"] < self._horizon)] if self.parsed else []
        for aside in self.unparsed:
            horizons = horizons_of(aside.table)
            few = tasks.one_of_each(
                aside.table, horizons < self._horizon, aside.table.labels("horizon").codes
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                for rows in self._placed(aside, aside.table.filter(few)):
                    for source in dict.fromkeys(item.source for item in aside.series) or [None]:
                        own = {"source": Labels.constant(source, len(rows))} if source else {}
                        parts.append(Rows(rows.labels | own, rows.numbers))
        return [self._in_known_names(self._unskipped(part), "source") for part in parts]

    def _nearest(self, side: int, count: float) -> tuple[float, ...]:
        steps = [step for step in self._steps if step * side > 0]
        return tuple(steps[: int(min(count, len(steps)))])

    def _options_for(self, aside: Aside, table: Table) -> ReadOptions:
        """This also refuses a round without a date, since the chosen horizon's rounds go by theirs."""
        options = replace(self.options, date_order=aside.date_order)
        if self.dating.keeps_dates:
            round_dates(table, options, timed=self._timed)
        return options

    @property
    def _timed(self) -> bool:
        return has_times(self.chosen.labels["event"].names) or has_times(self.dating.calendar)

    def _placed(self, aside: Aside, table: Table) -> Iterator[Rows]:
        """Those rows whose labels can be read. The others are an error only if their horizon is needed."""
        if not len(table):
            return
        try:
            yield self.dating(placed(table, aside.model, self._options_for(aside, table), timed=self._timed))
        except InputError:
            first_half = np.arange(len(table)) < len(table) // 2
            for half in (first_half, ~first_half) if len(table) > 1 else ():
                yield from self._placed(aside, table.filter(half))

    def _parsed(self, aside: Aside, table: Table) -> Iterator[Rows]:
        """Of several files, halves are tried until the one at fault stands alone."""
        if not len(table):
            return
        try:
            options = self._options_for(aside, table)
            yield self.dating(parse(table, aside.series, aside.model, options, timed=self._timed))
        except InputError as error:
            files = table.files or Labels.constant(table.name, len(table))
            if len(files.names) == 1:
                self.faults.add(files.names[0], str(error))
                return
            first_half = files.codes < len(files.names) // 2
            for half in (first_half, ~first_half):
                yield from self._parsed(aside, table.filter(half))

    def _unskipped(self, rows: Rows) -> Rows:
        return rows.take(~rows.labels["file"].where(self.faults.skipped.__contains__))

    def _in_known_names(self, rows: Rows, *columns: str) -> Rows:
        names = {
            key: rows.labels[key].renamed(match(rows.labels[key].names, self._known[key])) for key in columns
        }
        return Rows(rows.labels | names, rows.numbers)

    def _rows_at(self, steps: Sequence[float]) -> dict[float, Rows]:
        horizons = np.add(steps, self._horizon)
        parts = [self.parsed.take(np.isin(self.parsed.numbers["horizon"], horizons))] if self.parsed else []
        for aside in self.unparsed:
            parts += self._parsed(aside, aside.table.filter(np.isin(horizons_of(aside.table), horizons)))
        if not (parts := [part for part in map(self._unskipped, parts) if len(part)]):
            return {}
        rows = Rows.join(parts)
        del parts  # they are as large as the whole
        rows = rows.take(rows.labels["source"].where(partial(is_wanted, options=self.options)))
        rows = self._in_known_names(
            without_excluded(with_one_spelling(rows), self.options), "source", "region"
        )
        by_step = {step: rows.take(rows.numbers["horizon"] == step + self._horizon) for step in steps}
        return {step: part for step, part in by_step.items() if len(part)}

    def _by_round(self, steps: Sequence[float]) -> ByRound:
        parts = self._rows_at(steps) if steps else {}
        events = {event for part in (self.chosen, *parts.values()) for event in part.labels["event"].names}
        every_event = sorted(events, key=event_key)
        spacing = usual_step([*self.dating.calendar[-8:], *every_event])
        found: ByRound = {event: {} for event in self.chosen.labels["event"].names}
        reached = {event: (event, 0.0) for event in found}
        for step in sorted(parts):
            for arrival, event, forecast in self._forecasts(parts.pop(step), step, every_event):
                found[arrival][event] = forecast
                if step > 0:
                    between = _left_out(*reached[arrival], event, step, spacing)
                    found[arrival] |= dict.fromkeys(between, replace(forecast, cells=()))
                    reached[arrival] = event, step
        self.faults.warn()
        return found

    def _forecasts(
        self, rows: Rows, step: float, every_event: list[str]
    ) -> Iterator[tuple[str, str, Forecast]]:
        """At one horizon: the event that each round decides, the horizon's own, and its forecast."""
        if (checked := self._checked(rows, every_event)) is None:
            return
        forecasts = assemble(checked)
        for event, arrival in timing.arrivals(self.chosen, checked, every_event).items():
            if event != arrival and (event_key(event) < event_key(arrival)) == (step < 0):
                forecast = forecasts[event]
                for change in self.changes:
                    forecast = change(forecast)
                yield arrival, event, forecast

    def _of_chosen_rounds(self, rows: Rows, every_event: list[str]) -> Rows:
        if self.dating.keeps_dates:
            dates = set(self.chosen.labels["issued"].names)
            return rows.take(rows.labels["issued"].where(dates.__contains__))
        arrivals = timing.arrivals(self.chosen, rows, every_event)
        return rows.take(rows.labels["event"].where(arrivals.__contains__))

    def _checked(self, rows: Rows, every_event: list[str]) -> Rows | None:
        """The tidy rows of the rounds that were chosen, if any are left."""
        try:
            rows = checks.without_stale(rows, self.faults)
            require_order(rows)
            rows = self._of_chosen_rounds(rows, every_event)
            if np.isnan(rows.numbers["value"]).all():
                return None
            checks.refuse_misspellings(rows, self.faults)
            for column, known in self._known.items() if not self.faults.forgiving else ():
                checks.warn_of_strangers(rows, column, known)
            return tidy(timing.latest_only(rows), self.faults, self.account)
        except checks.AllSkipped:
            return None


def _left_out(last: str, reached: float, event: str, step: float, spacing: float) -> list[str]:
    """The events between two of a round, if both their horizons and their times show that there are any."""
    apart = (instant(event) - instant(last)) / spacing
    return events_between(last, event, round(apart)) if 1.5 < apart < step - reached + 0.5 else []
