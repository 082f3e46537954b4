"""Gives parsed rows of any horizon their events and names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from trustdro.io.cells.matching import loose, match, merge_spellings
from trustdro.io.cells.respelling import fitted, respelled
from trustdro.io.cells.rows import Rows
from trustdro.io.forecasts import timing
from trustdro.io.forecasts.parsing import item_key
from trustdro.io.options import ReadOptions


def is_wanted(source: str, options: ReadOptions) -> bool:
    listed = options.sources is None or loose(source) in map(loose, options.sources)
    return listed and loose(source) not in map(loose, options.exclude_sources)


@dataclass(frozen=True)
class Dating:
    """How the chosen horizon got its events, so that the others get theirs in the same way."""

    calendar: Sequence[str]  # the events that were decided before
    unit: str | None
    keeps_dates: bool = True

    def __call__(self, rows: Rows) -> Rows:
        rows = timing.with_days(rows, self.calendar)
        if "" in rows.labels["event"].names:
            rows = timing.with_events(rows, self.unit or "week", self.calendar)
        rows = fitted(rows, self.calendar)
        rows.labels["issued"] = respelled(rows.labels["issued"], self.calendar)
        return rows if self.keeps_dates else timing.without_dates(rows)


def with_one_spelling(rows: Rows) -> Rows:
    """Join the spellings of each name."""
    rows = Rows(dict(rows.labels), rows.numbers)
    for column, other in (("region", "source"), ("source", "region")):
        rows.labels[column] = merge_spellings(rows.labels[column], partial(item_key, rows, "event", other))
    return rows


def without_excluded(rows: Rows, options: ReadOptions) -> Rows:
    regions = rows.labels["region"]
    excluded = set(match(options.exclude_regions, regions.names).values())
    return rows.take(~regions.where(excluded.__contains__))
