"""What a layout sees of a table, and what it answers."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias

from trustdro.io.cells.numbers import MISSING
from trustdro.io.cells.table import clean_text
from trustdro.io.options import ReadOptions

Aliases: TypeAlias = Mapping[str, tuple[str, ...]]

# The names that each role's column goes by, best first.
WHEN_AND_WHERE: Aliases = {
    "event": (
        *("event", "target_end_date", "target_date", "date", "ds", "timestamp", "truth_date", "time_idx"),
        *("time_index", "week_end_date", "week_ending", "datetime", "time", "period", "week", "month", "day"),
    ),
    "region": ("region", "location", "unique_id", "item_id"),
    "place": ("location_name", "region_name"),
    "year": ("year",),
    "target": ("target",),
}
KEYS: Aliases = {
    **WHEN_AND_WHERE,
    "source": ("source", "model_id", "model"),
    "cutoff": ("cutoff",),
    "issued": ("reference_date", "origin_date", "forecast_date", "issued"),
    "horizon": ("horizon",),
}
DEMAND = (
    "demand",
    "observation",
    "oracle_value",
    "observed",
    "actual",
    "actuals",
    "truth",
    "true_value",
    "y",
    "y_true",
)
UNNAMED = re.compile(r"|unnamed.*|index|level_\d|_?index_level_\d+_?")  # as pandas saves an index
BOOKKEEPING = re.compile(
    rf"{UNNAMED.pattern}|id|row|notes?|comments?|remarks?|as_of|sold_?out|week|month|day"
)
DAY = r"\d{4}-\d\d-\d\d.*|\d\d?([./])\d\d?\1\d{4}"
DATE = rf"{DAY}|\d{{4}}(-\d\d|q[1-4])"  # or a period
UPPER_LEVEL = re.compile(r"\('(.*?)'(?:, '')+\)")  # a plain name among columns of several levels
ENOUGH = 25  # cells show whether a column holds numbers or dates


def clean(name: Any) -> str:
    """A column's name without its case and spacing."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_.-]+", "_", text.strip().strip('"').casefold())


@dataclass(frozen=True)
class Series:
    """A column of amounts whose name says what they are. None is left to the table's other columns."""

    index: int
    source: str | None = None
    region: str | None = None
    level: float | None = None  # of a quantile; without one the amounts are points
    centre: bool = False  # a point forecast that stands for the median between other quantiles


@dataclass
class Columns:
    """How to read a table: each role's column, and in a wide table the series."""

    layout: str
    roles: dict[str, int]
    series: list[Series] = field(default_factory=list)
    remark: str = ""  # a warning about this reading

    @property
    def used(self) -> set[int]:
        return {*self.roles.values(), *(series.index for series in self.series)}


@dataclass
class Header:
    """A row that may be the header, and some of the rows below it."""

    cells: Sequence[Any]
    below: Sequence[Sequence[Any]]
    options: ReadOptions
    by_content: bool = False  # whether a column of dates may be the event whatever its name

    @cached_property
    def names(self) -> list[str]:
        names = map(clean_text, self.cells)
        return [match[1] if (match := UPPER_LEVEL.fullmatch(name)) else name for name in names]

    @cached_property
    def cleaned(self) -> list[str]:
        return list(map(clean, self.names))

    def given(self, role: str) -> list[int]:
        """The columns that ``--column`` names for a role. Commas part several, unless a name has one."""
        texts = self.options.column.get(role, ())
        names = (
            clean(name)
            for text in texts
            for name in ([text] if clean(text) in self.cleaned else text.split(","))
        )
        return [self.cleaned.index(name) for name in names if name in self.cleaned]

    def find(self, aliases: Aliases) -> dict[str, int]:
        """The column of each role that this header has.

        ``--column`` goes first, and no column serves twice.
        """
        found = {role: given[0] for role in aliases if len(given := self.given(role)) == 1}
        taken = {index for role in self.options.column for index in self.given(role)}
        for role, names in aliases.items():
            free = (self.cleaned.index(name) for name in names if name in self.cleaned)
            if (
                not self.given(role)
                and (index := next((i for i in free if i not in taken), None)) is not None
            ):
                found[role] = index
                taken.add(index)
        if "event" in aliases and "event" not in found and self.by_content:
            found |= self._dated(found, with_region="region" in aliases and "region" not in found)
        return found

    def _dated(self, found: Mapping[str, int], *, with_region: bool) -> dict[str, int]:
        """The one column of dates or periods. In an unnamed index, the level before it is the region."""
        rest = self.rest(found)
        unnamed = [index for index in rest if UNNAMED.fullmatch(self.cleaned[index])]
        dated = [index for index in rest if self._mostly(index, DAY)]
        dated = dated or [index for index in rest if self._mostly(index, DATE)]
        dated = dated or [index for index in unnamed if self._mostly(index, r"(19|20)\d\d")]
        if len(dated) != 1 or re.fullmatch(
            DATE, self.names[dated[0]].casefold()
        ):  # a row of data is no header
            return {}
        in_panel = with_region and unnamed == [dated[0] - 1, dated[0]]
        return {"event": dated[0], "region": unnamed[0]} if in_panel else {"event": dated[0]}

    def keys(self, **more: tuple[str, ...]) -> dict[str, int] | None:
        """The columns that place a forecast, and ``more``. None unless they tell its event."""
        found = self.find({**KEYS, "demand": DEMAND, **more})
        if "event" in found or ("issued" in found and "horizon" in found):
            return found
        if (
            "issued" in found and self.cleaned[found["issued"]] == "forecast_date"
        ):  # the only date is the event's
            return {"event": found.pop("issued"), **found}
        return None

    def rest(self, found: Mapping[str, int]) -> list[int]:
        return [index for index in range(len(self.cells)) if index not in found.values()]

    def amounts(self, found: Mapping[str, int]) -> list[int]:
        """The other columns that hold numbers, or so far nothing, and do not filter or count rows."""
        filters = set(map(clean, self.options.where))
        return [
            index
            for index in self.rest(found)
            if not BOOKKEEPING.fullmatch(self.cleaned[index])
            and self.cleaned[index] not in filters
            and (
                not any(self._filled(index))
                or self._mostly(index, r"[-+$€£¥\s]*[\d.,][\d.,'\u2019\s]*(e[-+]?\d+)?[%$€£¥\s]*")
            )
        ]

    def column(self, index: int) -> list[str]:
        """The cells below that are not empty."""
        return list(self._filled(index))

    def _filled(self, index: int) -> Iterator[str]:
        cells = (clean_text(row[index]).casefold() for row in self.below if index < len(row))
        return (cell for cell in cells if cell not in MISSING)

    def _mostly(self, index: int, pattern: str) -> bool:
        cells = list(islice(self._filled(index), ENOUGH))
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)


Layout: TypeAlias = Callable[[Header], Columns | None]
"""Says how to read a table with this header, or None if it is of another kind."""


def interval(level: float, lower: int, upper: int, source: str | None = None) -> list[Series]:
    """The two quantiles at the ends of a central interval that covers ``level``."""
    return [Series(lower, source, level=(1 - level) / 2), Series(upper, source, level=(1 + level) / 2)]
