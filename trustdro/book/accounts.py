"""What each event has cost, on the newest facts."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from trustdro.book.costs import Costs
from trustdro.book.fold import Stock
from trustdro.errors import DataWarning
from trustdro.labels import counted, positions
from trustdro.problem.base import newsvendor_loss
from trustdro.problem.transfers import best_transfers
from trustdro.validation import Array

if TYPE_CHECKING:
    import pandas as pd


class Realised(NamedTuple):
    """By region, after the best transfers. A region pays for those that it receives."""

    shortage: Array  # a negative one is a leftover
    loss: Array
    received: Array  # less what it passed on


def realised(shipped: Array, net_demand: Array, sold_out: Array, costs: Costs) -> Realised:
    """For shape (..., K). Where it sold out, nothing counts as left over."""
    received = paid = np.zeros(len(costs.regions))
    if costs.has_transfers:
        over = costs.over_cost * ~sold_out
        received, paid = best_transfers(
            costs.transfer_cost, shipped, net_demand, under=costs.under_cost, over=over
        )
    shortage = least_shortage(net_demand - shipped - received, sold_out)
    return Realised(shortage, newsvendor_loss(shortage, costs.under_cost, costs.over_cost) + paid, received)


def account(stock: Stock, event: str, *, keeps_stock: bool) -> dict[str, Array]:
    """An event's columns, each (K,). The loss is that of what was shipped, at the costs of its time."""
    book, costs = stock.book, stock.costs_at(event)
    demand, shipped = book.row("demand", event, costs.regions), book.shipped(event, costs.regions)
    on_hand = stock.on_hand(event) if keeps_stock else 0.0
    columns = {"allocation": book.advised(event, costs.regions), "demand": demand}
    sold_out = book.sold_out(event, costs.regions)
    _, columns["loss"], received = realised(shipped, demand - on_hand, sold_out, costs)
    if stock.costs.has_transfers or any(old.costs.has_transfers for old in book.former_costs):
        columns["received"] = np.where(np.isnan(demand), np.nan, received)
    columns |= {"stock": np.asarray(on_hand)} if keeps_stock else {}
    columns |= {"shipped": shipped} if book.of("shipment") or book.of("share") else {}
    return columns | ({"sold_out": sold_out} if book.sell_outs else {})


def least_shortage(shortage: Array, sold_out: Array) -> Array:
    """Demand less what was there, with a sold-out demand taken to be at least all of that."""
    return np.where(sold_out & (shortage < 0), 0.0, shortage) if sold_out.any() else shortage


def warn_if_capped(stock: Stock, cells: Mapping[str, Collection[str]], *, keeps_stock: bool) -> None:
    """Among these regions by event, of which nobody has said whether they sold out."""
    accounts = {event: account(stock, event, keeps_stock=keeps_stock) for event in cells}
    say_capped([cell for event in cells for cell in capped_in(accounts[event], stock, event, cells[event])])


def capped_in(
    columns: Mapping[str, Array], stock: Stock, event: str, regions: Collection[str]
) -> list[tuple[str, str]]:
    """The event with each of these regions whose demand, by its `account`, is just all that was there."""
    there = columns.get("stock", 0) + columns.get("shipped", columns["allocation"])
    if not (all_went := np.abs(columns["demand"] - there) < 1e-9 * there).any():
        return []
    all_went &= ~stock.book.sold_out(event, stock.costs.regions)
    among = set(regions)
    return [(event, region) for region in compress(stock.costs.regions, all_went) if region in among]


def say_capped(capped: list[tuple[str, str]]) -> None:
    if capped:
        event, region = capped[-1]
        message = (
            f"demand equals all the stock there was in {counted(len(capped), 'outcome')}, such as "
            f"{region!r} at {event}, which may be sales that were capped; say so with sold_out"
        )
        warnings.warn(message, DataWarning, stacklevel=4)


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
