"""What each event has cost, on the newest facts."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from trustdro.book.fold import Stock
from trustdro.errors import DataWarning
from trustdro.labels import positions
from trustdro.problem.base import newsvendor_loss
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd


def account(stock: Stock, event: str, *, keeps_stock: bool) -> dict[str, Array]:
    """An event's columns, each (K,). The loss is that of what was shipped, at the costs of its time.

    Where it sold out, nothing counts as left over.
    """
    book, costs = stock.book, stock.costs_at(event)
    demand, shipped = book.row("demand", event, costs.regions), book.shipped(event, costs.regions)
    on_hand = stock.on_hand(event) if keeps_stock else 0.0
    columns = {"allocation": book.advised(event, costs.regions), "demand": demand}
    sold_out = book.sold_out(event, costs.regions)
    short = least_shortage(demand - on_hand - shipped, sold_out)
    columns["loss"] = newsvendor_loss(short, costs.under_cost, costs.over_cost)
    columns |= {"stock": np.asarray(on_hand)} if keeps_stock else {}
    columns |= {"shipped": shipped} if book.of("shipment") or book.of("share") else {}
    return columns | ({"sold_out": sold_out} if book.sell_outs else {})


def least_shortage(shortage: Array, sold_out: Array) -> Array:
    """Demand less what was there, with a sold-out demand taken to be at least all of that."""
    return np.where(sold_out & (shortage < 0), 0.0, shortage)


def warn_if_capped(stock: Stock, cells: Mapping[str, Collection[str]], *, keeps_stock: bool) -> None:
    """Among these regions by event, of which nobody has said whether they sold out."""
    capped = []
    for event, regions in cells.items():
        columns = account(stock, event, keeps_stock=keeps_stock)
        there = columns.get("stock", 0) + columns.get("shipped", columns["allocation"])
        all_went = np.isclose(columns["demand"], there, rtol=1e-9, atol=0) & (there > 0)
        all_went &= ~stock.book.sold_out(event, stock.costs.regions)
        capped += [(event, region) for region in compress(stock.costs.regions, all_went) if region in regions]
    if capped:
        event, region = capped[-1]
        message = (
            f"{len(capped):,} outcome(s), such as {region!r} at {event}, equal all the stock there was, so "
            "they may be sales that were capped; say so with sold_out"
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def table_of(stock: Stock, events: Iterable[str], *, keeps_stock: bool) -> "pd.DataFrame":
    """The rows of these events. With stock, a region that has been served has one wherever it has a fact."""
    import pandas as pd

    book, wanted, served, parts = stock.book, set(events), set[str](), []
    for event in book.calendar.events:
        advised = book.arriving[event].regions if event in book.arriving else ()
        served.update(advised)
        if event in wanted:
            drawn = served & book.values("demand", event).keys() if keeps_stock else set()
            regions = (*advised, *sorted(drawn.union(book.sent(event)).difference(advised)))
            columns, rows = (
                account(stock, event, keeps_stock=keeps_stock),
                positions(regions, stock.costs.regions),
            )
            names = {"event": np.full(len(rows), event, object), "region": np.array(regions, object)}
            parts.append(names | {key: values[rows] for key, values in columns.items()})
    if not parts:
        return pd.DataFrame(columns=["event", "region", "allocation", "demand", "loss"])
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
