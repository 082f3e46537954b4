"""Turns forecast rows into one `Forecast` per event."""

import numpy as np

from trustdro.errors import InputError
from trustdro.data.forecasts import Cells, Forecast, crossing
from trustdro.io.events import require_order
from trustdro.io.forecast_rows import KINDS, NORMAL, QUANTILE, item_key
from trustdro.io.limits import check_size
from trustdro.io.rows import Rows
from trustdro.labels import event_key, natural_key
from trustdro.validation import Array


def assemble(rows: Rows) -> dict[str, Forecast]:
    """Return the forecasts in the order of their events. The order of the rows has no effect."""
    rows = _complete(_sorted(rows))
    events, sources, regions = (tuple(rows.labels[key].names) for key in ("event", "source", "region"))
    require_order(rows)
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


def _sorted(rows: Rows) -> Rows:
    """Sort by event, source, region, kind and level, without repeated rows."""
    for key, order in (("event", event_key), ("source", natural_key), ("region", natural_key)):
        rows.labels[key] = rows.labels[key].ordered(sorted(rows.labels[key].names, key=order))
    cells = np.prod([len(rows.labels[key].names) for key in ("event", "source", "region")], dtype=object)
    check_size(rows.labels["file"][0], cells, "events x sources x regions")
    items = item_key(rows, "event", "source", "region")
    order_of_rows = items.argsort(kind="stable")
    return rows.take(order_of_rows).without_repeats(np.diff(items[order_of_rows]) == 0, ("value", "std"))


def _complete(rows: Rows) -> Rows:
    """Drop forecasts with no number at all, and keep the best kind where a source gave several."""
    empty = np.isnan(rows.numbers["value"])
    starts, lengths = _runs(rows.key("event", "source", "region") * KINDS + rows.numbers["kind"])
    if (partly := empty & np.repeat(np.add.reduceat(~empty, starts) > 0, lengths)).any():
        raise InputError(
            f"{rows.place(int(partly.argmax()))}: the value is missing; fill it in or delete the row"
        )
    if empty.all():
        raise InputError(f"{rows.labels['file'][0]}: every forecast is empty")
    rows = rows.take(~empty)
    starts, lengths = _runs(rows.key("event", "source", "region"))
    return rows.take(rows.numbers["kind"] == np.repeat(rows.numbers["kind"][starts], lengths))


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
    if kind != QUANTILE:
        return "sample", np.sort(values)
    if (falls := crossing(values)).any():
        low = int(index[:, :-1][falls][0])
        first, second = (
            f"{rows.numbers['value'][i]:.10g} at level {rows.numbers['level'][i]:g}" for i in (low, low + 1)
        )
        raise InputError(
            f"{rows.place(low, low + 1)}: the quantiles cross, with {first} and {second}; "
            "correct them, or leave this source out with --sources"
        )
    return "quantile", values
