"""What each event has cost, on the newest facts."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from trustdro.book.fold import Stock
from trustdro.labels import positions
from trustdro.problem.base import newsvendor_loss
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd


def account(stock: Stock, event: str, *, keeps_stock: bool) -> dict[str, Array]:
    """An event's columns, each (K,). The loss is that of what was shipped, at the costs of its time."""
    book, costs = stock.book, stock.costs_at(event)
    demand, shipped = book.row("demand", event, costs.regions), book.shipped(event, costs.regions)
    on_hand = stock.on_hand(event) if keeps_stock else 0.0
    columns = {"allocation": book.advised(event, costs.regions), "demand": demand}
    columns["loss"] = newsvendor_loss(demand - on_hand - shipped, costs.under_cost, costs.over_cost)
    columns |= {"stock": np.asarray(on_hand)} if keeps_stock else {}
    return columns | ({"shipped": shipped} if book.of("shipment") or book.of("share") else {})


def table_of(stock: Stock, events: Iterable[str], *, keeps_stock: bool) -> "pd.DataFrame":
    """The rows of these events. With stock, a region that has been served has one wherever it has a fact."""
    import pandas as pd

    book, wanted, served, parts = stock.book, set(events), set[str](), []
    for event in book.calendar.events:
        advised = book.advice[event].regions if event in book.advice else ()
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
