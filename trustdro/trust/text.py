"""An allocation as text for people, which the terminal and the report share."""

import html
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from trustdro.labels import amount, listing
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd

    from trustdro.trust.decision import Decision

MANY = 100  # regions, above which only those that matter get a row
EACH = 10  # so many of the flagged ones, of the largest shipments and of the largest expected shortages
DIGITS = 3  # of a row's largest number; the others have as many decimals
DUST = 1e-9  # of the table's largest number
BAND = {"low": "forecast 5%", "median": "median", "high": "95%"}


class AllocationText:
    """``places`` has the names that people know the regions by."""

    def __init__(self, decision: "Decision", places: Mapping[str, str]) -> None:
        self._decision, self._places, self._titles = decision, places, _titles(decision)
        table = decision.table()
        self._columns = {key: table[key].to_numpy() for key in self._titles}
        self._values = decision.problem.per_region(len(decision.regions))
        self._dust = DUST * max(np.abs(column).max() for column in self._columns.values())

    @property
    def header(self) -> list[str]:
        return ["region", *self._titles.values(), *["arrives for"] * bool(self._decision.arrivals)]

    @property
    def rows(self) -> list[list[str]]:
        """A band of no width that nothing bears out is a "?", and a flagged region has a "(!)"."""
        rows, uncovered = [self._row(k) for k in self._shown], self._decision.uncovered
        if len(others := np.setdiff1d(range(len(self._decision.regions)), self._shown)):
            rows.append(self._sum(f"{len(others):,} other regions", others))
        if len(uncovered) > EACH:
            return [*rows, [f"{len(uncovered):,} regions", "no forecast"]]
        return rows + [[self._place(name), "no forecast"] for name in uncovered]

    @property
    def total(self) -> list[str]:
        """Empty for a single region."""
        count = len(self._decision.regions)
        return self._sum("total", np.arange(count)) if count > 1 else []

    @property
    def footnotes(self) -> list[str]:
        """The reason for each "(!)"."""
        flags, shown = self._decision.flags, {self._decision.regions[k] for k in self._shown}
        notes = [
            f"(!) {self._place(region)}: {reason}." for region, reason in flags.items() if region in shown
        ]
        others = [self._place(region) for region in flags if region not in shown]
        return notes + [f"(!) Also flagged: {listing(others)}."] * bool(others)

    @property
    def selection(self) -> str:
        """Says which regions have a row, unless all have."""
        if len(self._shown) == len(self._decision.regions):
            return ""
        flagged = "flagged regions, and " * bool(self._decision.flags)
        return f"The rows are {flagged}the regions with the largest shipments or expected shortages."

    @property
    def spending(self) -> str:
        """What the allocation takes, and why that is not its total."""
        decision, usage = self._decision, self._values.usage
        sent = self._total_of(decision.allocation.sum())
        used = (
            self._total_of(decision.budget_used) if decision.budget is None else amount(decision.budget_used)
        )
        if decision.budget is None:
            said = f"This takes {used}. There is no budget."
        else:
            said = f"This takes {used} of the budget of {amount(decision.budget)}."
        if (usage == 1).all() or sent == self._total_of(decision.budget_used):
            return said
        each = " to ".join(dict.fromkeys(map(amount, (usage.min(), usage.max()))))
        return f"{said} The {sent} units sent take {used} because each counts with its usage of {each}."

    @cached_property
    def _shown(self) -> Array:
        decision, sent = self._decision, self._decision.allocation
        if len(sent) <= MANY:
            return np.arange(len(sent))
        flagged = np.flatnonzero([region in decision.flags for region in decision.regions])
        shortage = decision.expected_shortage * self._values.under_cost
        chosen = np.unique([*flagged[_largest(sent[flagged])], *_largest(sent), *_largest(shortage)])
        return chosen[np.argsort(-sent[chosen], kind="stable")]

    def _place(self, region: str) -> str:
        return self._places.get(region, region)

    def _row(self, k: int) -> list[str]:
        region, numbers = self._decision.regions[k], {key: own[k] for key, own in self._columns.items()}
        cells = self._cells(numbers, in_packs=self._values.pack_size[k] > 0)
        if self._is_blind[k]:
            cells |= dict.fromkeys(("low", "high", "expected_shortage"), "?")
        name = self._place(region) + " (!)" * (region in self._decision.flags)
        return [name, *cells.values(), *self._decision.arrivals[k : k + 1]]

    def _sum(self, name: str, regions: Array) -> list[str]:
        """Quantiles do not add up, so they are left out."""
        sums = {key: own[regions].sum() for key, own in self._columns.items() if key not in BAND}
        cells = self._cells(sums, in_packs=self._values.pack_size[regions].all())
        cells |= {"expected_shortage": "?"} if self._is_blind[regions].any() else {}
        return [name, *(cells.get(key, "") for key in self._titles), *[""] * bool(self._decision.arrivals)]

    def _total_of(self, number: float) -> str:
        return self._cells({"allocation": number}, in_packs=self._values.pack_size.all())["allocation"]

    @cached_property
    def _is_blind(self) -> Array:
        return (self._columns["low"] == self._columns["high"]) & (not self._decision.spread_known)

    def _cells(self, numbers: Mapping[str, float], *, in_packs: bool | np.bool) -> dict[str, str]:
        size = max(map(abs, numbers.values()))
        decimals = max(DIGITS - 1 - math.floor(math.log10(size)), 0) if size > self._dust else 0
        cells = {key: _rounded(number, decimals) for key, number in numbers.items()}
        return cells | ({"allocation": f"{numbers['allocation']:,.12g}"} if in_packs else {})


def _titles(decision: "Decision") -> dict[str, str]:
    titles = {"allocation": "allocation"}
    if decision.on_hand is not None:
        titles = {"on_hand": "on hand", "on_the_way": "on the way", "allocation": "to send"}
    if decision.for_later is not None:
        titles["for_later"] = "of that for later"
    return titles | BAND | {"expected_shortage": "expected shortage"}


def _largest(values: Array) -> Array:
    return np.argsort(-values, kind="stable")[:EACH]


def _rounded(number: float, decimals: int) -> str:
    return f"{number:,.{decimals}f}" if round(number, decimals) else "0"


def as_html(title: str, **tables: "pd.DataFrame") -> str:
    """For Jupyter: a line of text, and each table under its name."""
    parts = (f"<p>{name}</p>{table.to_html(max_rows=30, max_cols=20)}" for name, table in tables.items())
    return f"<p><code>{html.escape(title)}</code></p>{''.join(parts)}"
