"""The layouts that a table may have, one file each, and the search for its header."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from trustdro.errors import InputError
from trustdro.io.layouts import (
    by_region,
    hubverse,
    nixtla,
    observed,
    old_hub,
    plain,
    prophet,
    quantile_columns,
    scoringutils,
    shipped,
    sktime,
    spreadsheet,
)
from trustdro.io.layouts.base import KEYS, Aliases, Columns, Header, Layout
from trustdro.io.options import ReadOptions
from trustdro.labels import listing

HEADER_WITHIN = 50  # rows
SAMPLE_ROWS = 300  # that a layout sees
NO_FORECASTS = (
    "If you have sales and no forecasts, make some with statsforecast's cross_validation; the recipe is "
    "under 'Sales and no forecasts' in docs/files.md"
)


@dataclass
class Found:
    """The row that is the header, or failing that the one most like it. A higher ``rank`` is more certain."""

    rank: tuple[int, int]
    row: int
    header: Header
    columns: Columns | None


@dataclass(frozen=True)
class Kind:
    """A kind of table.

    The ``loose`` layouts fit almost anything, so they are tried when no other fits any row. A table beside
    the forecasts and observations has ``aliases``, to suggest for a column that goes unused.
    """

    what: str
    layouts: Sequence[Layout]
    loose: Sequence[Layout]
    lacks: Callable[[Header], str]
    aliases: Aliases = field(default_factory=dict)

    def search(
        self,
        rows: Sequence[Sequence[Any]],
        options: ReadOptions,
        fixed: Sequence[str] = (),
        *,
        within: int = HEADER_WITHIN,
    ) -> Found:
        """Find the header among the first rows. ``fixed`` names further columns that lie outside the file."""
        rows = sktime.unstacked(rows or [[]]) if within > 1 else rows or [[]]
        headers = [
            Header([*cells, *fixed], rows[row + 1 :], options) for row, cells in enumerate(rows[:within])
        ]
        filled = [sum(cell not in (None, "") for cell in cells) for cells in rows[:within]]
        first = next(
            row for row, count in enumerate(filled) if count >= min(max(max(filled) - 1, 2), max(filled))
        )
        top = next((row for row, count in enumerate(filled) if count), 0)
        first = top if _has_unnamed_index(rows[top:]) else first
        by_content = {first: Header(headers[first].cells, headers[first].below, options, by_content=True)}
        full = {row: header for row, header in enumerate(headers) if filled[row] > 1}
        for rank, layouts, candidates in (
            (3, self.layouts, full),
            (2, self.loose, full),
            (1, [*self.layouts, *self.loose], by_content),
        ):
            for row, header in candidates.items():
                if columns := next(filter(None, (layout(header) for layout in layouts)), None):
                    return Found((rank, len(columns.used)), row, header, columns)
        score, row = max(
            (len(header.find(KEYS)) + (row == first), -row) for row, header in enumerate(headers)
        )
        return Found((0, 100 * score + filled[-row]), -row, headers[-row], None)

    def require(self, place: str, found: Found) -> Columns:
        header, columns = found.header, found.columns
        if columns is None:
            have = listing([name[:30] for name in header.names if name], 12) or "no header"
            only_sales = self.what == "forecasts" and plain.holds_only_sales(header)
            raise InputError(
                f"{place}: a table of {self.what} needs {self.lacks(header)}; found {have}"
                + f". {NO_FORECASTS}" * only_sales
            )
        names = header.names if columns.series else header.cleaned
        counts = Counter(filter(None, names))
        if twice := [names[index] for index in sorted(columns.used) if counts[names[index]] > 1]:
            raise InputError(f"{place}: the column {twice[0]!r} appears twice; remove or rename one")
        return columns


def _has_unnamed_index(rows: Sequence[Sequence[Any]]) -> bool:
    """Whether the first row is a header as pandas writes one: empty over the index, and then filled."""
    filled = [cell not in (None, "") for cell in rows[0]]
    as_wide = len(rows) > 1 and len(rows[1]) == len(filled) > 1 and rows[1][0] not in (None, "")
    return as_wide and filled == sorted(filled) and filled[-1] and not filled[0]


FORECASTS = Kind(
    "forecasts",
    [
        layout.recognise
        for layout in (hubverse, old_hub, sktime, scoringutils, prophet, quantile_columns, plain, nixtla)
    ],
    [spreadsheet.recognise],
    plain.lacks,
)
OBSERVATIONS = Kind("observations", [observed.recognise], [observed.recognise_wide], observed.lacks)
REGIONS = Kind("regions", [by_region.recognise_costs], [], by_region.costs_lack, by_region.VALUES)
SHIPMENTS = Kind("shipments", [shipped.SENT.recognise], [], shipped.SENT.lacks, shipped.SENT.keys)
DELIVERIES = Kind(
    "deliveries", [shipped.RECEIVED.recognise], [], shipped.RECEIVED.lacks, shipped.RECEIVED.keys
)
STOCK = Kind("stock", [by_region.recognise_stock], [], by_region.stock_lacks, by_region.COUNT)
TRANSFERS = Kind("transfers", [by_region.recognise_roads], [], by_region.roads_lack, by_region.ROAD)
