"""Opens the small tables beside forecasts and observations: regions, stock, shipments, supply and roads."""

import warnings
from collections.abc import Sequence

from trustdro.errors import DataWarning
from trustdro.io import hub
from trustdro.io.cells.matching import suggestion
from trustdro.io.cells.table import Table
from trustdro.io.files import Request, read_sheet
from trustdro.io.layouts import Kind
from trustdro.io.layouts.base import UNNAMED, clean
from trustdro.io.options import ReadOptions

MOST_NAMED = 12


def read_side_table(source: hub.Source, kind: Kind, options: ReadOptions, known: Sequence[str] = ()) -> Table:
    """A column that goes unused is named, since a misspelled one would leave its default in force."""
    sheet = read_sheet(hub.locate(source), Request(kind, options, known))
    header, roles = sheet.schema.header, sheet.schema.columns.roles
    absent = [name for role, names in kind.aliases.items() if role not in roles for name in names]
    filters = set(map(clean, options.where))
    unused = [
        f"{name!r}{suggestion(cleaned, absent, cutoff=0.7)}"
        for index, (name, cleaned) in enumerate(zip(header.names, header.cleaned, strict=True))
        if index not in roles.values() and not UNNAMED.fullmatch(cleaned) and cleaned not in filters
    ]
    if unused:
        unused.sort(key=lambda text: not text.endswith("?)"))  # a near miss is never cut off
        named = ", ".join(unused[:MOST_NAMED]) + " and more" * (len(unused) > MOST_NAMED)
        subject = f"column {named} is" if len(unused) == 1 else f"columns {named} are"
        warnings.warn(f"{sheet.table.name}: the {subject} not used", DataWarning, stacklevel=3)
    return sheet.table
