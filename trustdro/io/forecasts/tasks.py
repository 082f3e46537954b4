"""Picks one target and horizon from the rows, as they are read."""

import re
from dataclasses import replace

import numpy as np

from trustdro.errors import InputError
from trustdro.io.cells.matching import loose, suggestion
from trustdro.io.cells.numbers import MISSING
from trustdro.io.cells.rows import first_of_each
from trustdro.io.cells.table import Labels, Table
from trustdro.io.options import ReadOptions
from trustdro.labels import event_key
from trustdro.validation import Array

OUTPUT_TYPES = (
    "quantile",
    "sample",
    "mean",
    "median",
    "point",
)  # those that state an amount, most informative first
AHEAD = re.compile(r"(-?\d+) (day|wk|week|month)s? ahead (.+)")  # as the older hubs name a target


def states_amount(table: Table) -> Array:
    """The rows whose output type is an amount, and not a probability."""
    types = table.labels("output_type")
    misspelled = types.where(
        lambda kind: loose(kind) not in OUTPUT_TYPES and bool(suggestion(loose(kind), OUTPUT_TYPES))
    )
    table.refuse(misspelled, "output_type", f"is not one of {', '.join(OUTPUT_TYPES)}; correct it")
    return types.where(lambda kind: loose(kind) in (*OUTPUT_TYPES, ""))


def steps(horizon: str) -> float:
    """A horizon as a number, or NaN."""
    return int(match[1]) if (match := re.fullmatch(r"(-?[0-9]+)(\.0*)?", horizon)) else np.nan


class TaskPicker:
    """A row filter that keeps one target and horizon, and remembers which others it met.

    It keeps the shorter horizons too: whole with ``earlier``, and else a row of each, which shows its event.
    With ``later`` it keeps the longer ones.
    """

    def __init__(self, options: ReadOptions, *, earlier: bool, later: bool) -> None:
        self.options, self.earlier, self.later = options, earlier, later
        self.met: set[tuple[str, str]] = set()
        self.fitting: dict[tuple[str, str], None] = {}
        if options.horizon is None and (match := AHEAD.fullmatch(options.target or "")):
            self.options = replace(options, horizon=int(match[1]))

    def __call__(self, table: Table) -> Table:
        keep = states_amount(table)
        if "target" not in table and "horizon" not in table:
            return table.filter(keep)
        targets, horizons = table.labels("target"), table.labels("horizon")
        if "horizon" not in table and any(matches := [AHEAD.fullmatch(name) for name in targets.names]):
            horizons = Labels.of([match[1] if match else "" for match in matches], targets.codes)
            names = [
                f"{match[2]} ahead {match[3]}" if match else name
                for match, name in zip(matches, targets.names, strict=True)
            ]
            targets = Labels.of(names, targets.codes)
            table = table.with_column("horizon", horizons).with_column("target", targets)
        pairs = targets.codes.astype(np.int64) * len(horizons.names) + horizons.codes
        chosen, other = np.zeros((2, len(targets.names) * len(horizons.names)), bool)
        numbered = not np.isnan(list(map(steps, horizons.names))).all()
        for pair in np.flatnonzero(np.bincount(pairs[keep])):
            target, horizon = (
                targets.names[pair // len(horizons.names)],
                horizons.names[pair % len(horizons.names)],
            )
            if (
                target or horizon or table.filter(pairs == pair).labels("event").where(bool).any()
            ):  # not a blank row
                horizon = "" if horizon.casefold() in MISSING else loose(horizon)
                if horizon and np.isnan(steps(horizon)) and numbered and self._is_of_target(table, target):
                    table.refuse(keep & (pairs == pair), "horizon", "is not a whole number; correct it")
                chosen[pair], other[pair] = self._judge(table, target, horizon)
        beside = keep & other[pairs]
        return table.filter(
            (keep & chosen[pairs]) | (beside if self.earlier else one_of_each(table, beside, pairs))
        )

    def _is_of_target(self, table: Table, target: str) -> bool:
        wanted = self.options.target
        short_name = re.sub(r"^-?\d+ (?=\w+ ahead )", "", wanted or "")
        named = wanted in (None, target, target.partition(" ahead ")[2]) or short_name == target
        return named or "target" not in table

    def _judge(self, table: Table, target: str, horizon: str) -> tuple[bool, bool]:
        """Whether a task is the one wanted, and whether it is that target at another horizon to keep."""
        wanted, task = self.options, (target, horizon)
        self.met.add(task)
        if not self._is_of_target(table, target):
            return False, False
        if "horizon" in table and wanted.horizon is not None and steps(horizon) != wanted.horizon:
            return False, steps(horizon) < wanted.horizon or (self.later and steps(horizon) > wanted.horizon)
        self.fitting[task] = None
        return task == next(iter(self.fitting)), False  # a second task is an error, so its rows can go

    def first_horizon(self, target: str | None) -> int | None:
        """Where a round's horizons start, if it has several."""
        met = {steps(horizon) for name, horizon in self.met if name in ("", target)}
        return int(min(numbers)) if len(numbers := [h for h in met if h == h]) > 1 else None

    def settle(self, place: str) -> ReadOptions:
        """Return the options with the target and horizon filled in, or ask for them."""
        targets, horizons = ({task[side] for task in self.fitting} for side in (0, 1))
        if self.met and (len(targets) != 1 or len(horizons) != 1):
            offer = "; ".join(
                f"{repr(target) + ' at ' if target else ''}horizon "
                + ", ".join(sorted((h or "none" for t, h in self.met if t == target), key=event_key))
                for target in sorted({target for target, _ in self.met})
            )
            flags = [
                flag for flag, found in (("--target", targets), ("--horizon", horizons)) if len(found) != 1
            ]
            trouble = (
                "several targets or horizons are present"
                if self.fitting
                else "nothing has that target and horizon"
            )
            raise InputError(f"{place}: {trouble}; choose with {' and '.join(flags)}. There is: {offer}")
        target, horizon = next(iter(self.fitting), ("", ""))
        number = self.options.horizon if np.isnan(steps(horizon)) else int(steps(horizon))
        return replace(self.options, target=target or self.options.target, horizon=number)


def one_of_each(table: Table, rows: Array, tasks: Array) -> Array:
    """Among these rows, the first for each task, source and date."""
    kept = np.zeros(len(rows), bool)
    if rows.any() and "issued" in table:
        key = tasks.astype(np.int64)
        for labels in filter(None, (table.files, table.labels("source"), table.labels("issued"))):
            key = key * len(labels.names) + labels.codes
        kept[np.flatnonzero(rows)[first_of_each(key[rows])]] = True
    return kept
