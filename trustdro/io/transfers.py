"""Reads the roads between regions: ``from,to,cost``."""

from collections.abc import Sequence

import numpy as np

from trustdro.errors import InputError
from trustdro.io import hub
from trustdro.io.cells.numbers import read_numbers
from trustdro.io.cells.rows import Rows
from trustdro.io.layouts import TRANSFERS
from trustdro.io.options import ReadOptions
from trustdro.io.side_tables import read_side_table
from trustdro.labels import positions
from trustdro.validation import Array

NO_ROAD = "correct it, or for no road, write inf"


def read_transfers(source: hub.Source, regions: Sequence[str], options: ReadOptions) -> Array:
    """The ``transfer_cost`` among these regions. A row is a road in one direction."""
    table = read_side_table(source, TRANSFERS, options, regions)
    if not len(table):
        raise InputError(f"{table.name}: there are no roads below the header")
    costs = read_numbers(table, ["cost"], options.decimal, infinite=True, mend=NO_ROAD)["cost"]
    table.refuse(~(costs >= 0), "cost", f"must be a number that is not negative; {NO_ROAD}")
    ends = {}
    for end in ("from", "to"):
        names = table.names(end)
        known = Rows.of(table, {"region": names}, {}).known_regions(regions, excluded=options.exclude_regions)
        ends[end] = positions([known.get(name, "") for name in names.names], regions)[names.codes]
    matrix = np.full((len(regions) + 1, len(regions) + 1), np.inf)  # the last is for excluded regions
    matrix[ends["from"], ends["to"]] = costs
    other = (matrix[ends["from"], ends["to"]] != costs) & (ends["from"] >= 0) & (ends["to"] >= 0)
    table.refuse(other, "cost", "differs from that of another row for the same road; keep one")
    return matrix[:-1, :-1]
