"""Turns forecast rows into one `Forecast` per event."""

import numpy as np

from trustdro.data.forecasts import Cells, Forecast
from trustdro.io.account import Account
from trustdro.io.cells.rows import Rows
from trustdro.io.files.limits import check_size
from trustdro.io.forecasts.checks import Faults, consistent
from trustdro.io.forecasts.parsing import KINDS, NORMAL, QUANTILE, item_key
from trustdro.labels import event_key, natural_key
from trustdro.validation import Array


def tidy(rows: Rows, faults: Faults, account: Account) -> Rows:
    """Sort by event, source, region, kind and level, and check. The order of the rows has no effect."""
    labels = dict(rows.labels)
    for key, order in (("event", event_key), ("source", natural_key), ("region", natural_key)):
        labels[key] = labels[key].ordered(sorted(labels[key].names, key=order))
    cells = np.prod([len(labels[key].names) for key in ("event", "source", "region")], dtype=object)
    check_size(account.place, cells, "events x sources x regions")
    rows = Rows(labels, rows.numbers)
    return consistent(
        rows.take(item_key(rows, "event", "source", "region").argsort(kind="stable")), faults, account
    )


def assemble(rows: Rows) -> dict[str, Forecast]:
    """Take tidy rows, and return the forecasts in the order of their events."""
    events, sources, regions = (tuple(rows.labels[key].names) for key in ("event", "source", "region"))
    starts, lengths = _runs(rows.key("event", "source", "region"))
    kinds = rows.numbers["kind"][starts]
    by_event: list[list[Cells]] = [[] for _ in events]
    for shape in np.unique(shapes := lengths * KINDS + kinds):
        length, kind = divmod(int(shape), KINDS)
        index = starts[shapes == shape, None] + np.arange(length)
        for levels, part in _by_levels(rows.numbers["level"], index) if kind == QUANTILE else [((), index)]:
            name, values = _values(rows, kind, part)
            event, source, region = (
                rows.labels[key].codes[part[:, 0]] for key in ("event", "source", "region")
            )
            for start, count in zip(*_runs(event), strict=True):
                span = slice(start, start + count)
                by_event[event[start]].append(Cells(name, source[span], region[span], values[span], levels))
    return {
        event: Forecast(sources, regions, tuple(cells)) for event, cells in zip(events, by_event, strict=True)
    }


def _runs(key: Array) -> tuple[Array, Array]:
    """The start and length of each run of equal keys."""
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    return starts, np.diff(starts, append=len(key))


def _by_levels(level: Array, index: Array) -> list[tuple[tuple[float, ...], Array]]:
    levels = level[index]
    if (levels == levels[0]).all():
        return [(tuple(levels[0].tolist()), index)]
    distinct, which = np.unique(levels, axis=0, return_inverse=True)
    order = which.ravel().argsort(kind="stable")
    groups = np.split(index[order], _runs(which.ravel()[order])[0][1:])
    return [(tuple(row.tolist()), group) for row, group in zip(distinct, groups, strict=True)]


def _values(rows: Rows, kind: int, index: Array) -> tuple[str, Array]:
    values = rows.numbers["value"][index]
    if kind == NORMAL:
        return "normal", np.column_stack([values, rows.numbers["std"][index]])
    return ("quantile", values) if kind == QUANTILE else ("sample", np.sort(values))
