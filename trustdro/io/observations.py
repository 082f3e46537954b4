"""Reads what happened: plain tables, and a hub's target file, time series or oracle output."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io.columns import OBSERVATIONS
from trustdro.io.events import read_events, require_order
from trustdro.io.files import read_table
from trustdro.io.matching import fullest, match, merge_spellings, suggestion
from trustdro.io.numbers import read_numbers
from trustdro.io.options import ReadOptions
from trustdro.io.rows import Rows
from trustdro.io.table import Labels, Table
from trustdro.labels import event_key, listing
from trustdro.validation import Array


class Observations:
    """The demand at some events, with the file's names matched to the expected events and regions.

    Attributes
    ----------
    demand : dict
        By event and region. Regions that were not expected keep the file's name.
    spelling : dict
        For each expected region that was found, the fuller of the two spellings.
    later_events : list
        The file's events that come after all those expected.
    """

    def __init__(
        self, source: hub.Source, options: ReadOptions, events: Sequence[str], regions: Sequence[str]
    ) -> None:
        self.place = hub.describe(source, "observations")
        rows = _read(source, options, regions)
        theirs = sorted(rows.labels["event"].names, key=event_key)
        require_order(rows)
        event_of = match(theirs, events)
        if not event_of:
            raise InputError(
                f"{self.place}: none of its events ({theirs[0]!r} to {theirs[-1]!r}) is among those "
                f"forecast or decided ({events[0]!r} to {events[-1]!r}); check the event column"
            )
        self.later_events = [e for e in theirs if e not in event_of and event_key(e) > event_key(events[-1])]
        rows.labels["region"] = merge_spellings(rows.labels["region"], lambda: rows.key("event", "as_of"))
        names = rows.labels["region"].names
        region_of = match(names, regions)
        excluded = set(match(options.exclude_regions, names).values()) - set(region_of)
        wanted = rows.labels["event"].where(event_of.__contains__) & ~rows.labels["region"].where(
            excluded.__contains__
        )
        rows = _latest(rows.take(wanted))
        if (negative := rows.numbers["demand"] < 0).any():
            raise InputError(
                f"{rows.place(int(negative.argmax()))}: demand is negative; "
                "correct it, or leave it empty if unknown"
            )
        self._rows, self._event_of, self._region_of = rows, event_of, region_of
        rows = rows.take(~np.isnan(rows.numbers["demand"]))
        self.spelling = {
            ours: fullest([ours, name]) if ours.casefold() != name.casefold() else ours
            for name, ours in region_of.items()
        }
        self._strangers = [name for name in rows.labels["region"].names if name not in region_of]
        self.demand: dict[str, dict[str, float]] = {}
        for index, value in enumerate(rows.numbers["demand"].tolist()):
            region = rows.labels["region"][index]
            self.demand.setdefault(event_of[rows.labels["event"][index]], {})[
                region_of.get(region, region)
            ] = value

    def check_names(self, expected: Mapping[str, Sequence[str]]) -> None:
        """Refuse a likely misspelling: an unknown region that only occurs where an expected one does not."""
        rows = self._rows
        region, event = rows.labels["region"], rows.labels["event"]
        for stranger in self._strangers:
            own = np.flatnonzero(region.where(stranger.__eq__))
            beside = region.take(np.isin(event.codes, event.codes[own])).names
            listed = {self._region_of.get(name) for name in beside}
            if lacking := [
                name for name in expected.get(self._event_of[event[own[0]]], ()) if name not in listed
            ]:
                raise InputError(
                    f"{rows.place(int(own[0]))}: the forecasts have no such "
                    f"region{suggestion(stranger, lacking)}, and "
                    f"their {listing(lacking)} has no row; use the same names in both, or --exclude-regions"
                )
        if self._strangers:
            message = (
                f"{self.place}: no source covers {listing(self._strangers, 60)}, "
                "so nothing is allocated or scored there"
            )
            warnings.warn(message, DataWarning, stacklevel=3)


def _read(source: hub.Source, options: ReadOptions, known: Sequence[str]) -> Rows:
    targets: set[str] = set()

    def keep(table: Table) -> Array:
        labels, amounts = table.labels("target"), hub.states_amount(table)
        targets.update(filter(None, labels.take(amounts).names))
        return amounts & labels.where(lambda name: not name or options.target in (None, name))

    parts = []
    for file in hub.observation_files(source):
        fixed = hub.partitions(file)
        if fixed.get("output_type", "mean") not in hub.OUTPUT_TYPES:
            continue
        targets.update([fixed["target"]] if "target" in fixed else [])
        if options.target not in (None, fixed.get("target", options.target)):
            continue
        if len(table := read_table(file, OBSERVATIONS, keep, options.encoding, known)):
            same_for_all = Labels.constant(fixed.get("as_of", ""), len(table))
            labels = {
                "event": read_events(table, "event", options.date_order),
                "region": table.names("region"),
                "as_of": read_events(table, "as_of", options.date_order)
                if "as_of" in table
                else same_for_all,
            }
            parts.append(Rows.of(table, labels, read_numbers(table, ["demand"], options.decimal)))
    place = hub.describe(source, "observations")
    if targets and (options.target not in targets if options.target else len(targets) > 1):
        trouble = (
            f"has no target {options.target!r}"
            if options.target
            else "has several targets; choose with --target"
        )
        raise InputError(f"{place} {trouble}. There is: {listing(sorted(targets), 20)}")
    if not parts:
        raise InputError(f"{place}: there are no observations below the header")
    return Rows.join(parts)


def _latest(rows: Rows) -> Rows:
    """Keep the newest version of each observation."""
    rows.labels["as_of"] = rows.labels["as_of"].ordered(sorted(rows.labels["as_of"].names, key=event_key))
    key = rows.key("event", "region", "as_of")
    order = key.argsort(kind="stable")
    rows = rows.take(order).without_repeats(np.diff(key[order]) == 0, ("demand",))
    return rows.take(np.diff(rows.key("event", "region"), append=-1) != 0)
