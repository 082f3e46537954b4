"""Checks what a user gives to the learner."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from trustdro.book.calendar import iso
from trustdro.data import Forecast, Issue, Round
from trustdro.errors import InputError
from trustdro.labels import event_key, listing
from trustdro.stock.counts import Count
from trustdro.validation import by_region, nonnegative_number, whole_number

ByEvent = Mapping[str, Forecast] | None


def round_of(
    event: str,
    forecast: Forecast,
    issue: Issue | None,
    *,
    earlier: ByEvent,
    later: ByEvent,
    review: int | None,
) -> Round:
    if not all(given is None or hasattr(given, "items") for given in (earlier, later)):
        raise InputError("earlier and later must map each event to its Forecast")
    before, after = ({str(name): item for name, item in (given or {}).items()} for given in (earlier, later))
    for item in (forecast, *before.values(), *after.values()):
        if not isinstance(item, Forecast):
            raise InputError(f"decide takes a Forecast, got {type(item).__name__}")
    if not isinstance(issue, Issue | None):
        raise InputError(f"issue must be an Issue, got {type(issue).__name__}")
    if misplaced := [name for name in after if event_key(name) <= event_key(event)]:
        raise InputError(f"later has {listing(misplaced)}, which does not come after event {event!r}")
    review = None if review is None else whole_number("review", review, 1)
    return Round(event, forecast, issue, before, later=after, review=review)


def amounts(name: str, given: Any, *, listed: Sequence[str], known: Sequence[str]) -> dict[str, float]:
    """By region, from an array in the ``listed`` order or a mapping. Only ``known`` regions are kept."""
    values, regions = {} if given is None else by_region(name, given, listed), set(known)
    if unknown := values.keys() - regions - set(listed):
        raise InputError(f"{name} names {listing(sorted(unknown))}, which no forecast has")
    if min(values.values(), default=0) < 0:
        raise InputError(f"{name} must not be negative, got {min(values.values()):g}")
    return {region: value for region, value in values.items() if region in regions}


def marked(name: str, given: Any, *, listed: Sequence[str], among: Collection[str]) -> list[str] | None:
    """The regions ``among`` these for which ``given`` is true. One value goes for all."""
    if given is None:
        return None
    marks = (
        dict.fromkeys(among, float(given))
        if isinstance(given, bool | np.bool_)
        else by_region(name, given, listed)
    )
    if unknown := marks.keys() - {*listed, *among}:
        raise InputError(f"{name} names {listing(sorted(unknown))}, which no forecast has")
    if not set(marks.values()) <= {0, 1}:
        raise InputError(f"{name} must be true or false in each region")
    return [region for region in among if marks.get(region)]


def count_of(stock: Any, on_order: Any, dates: Any, *, listed: Sequence[str], known: Sequence[str]) -> Count:
    count = Count(
        amounts("stock", stock, listed=listed, known=known),
        amounts("on_order", on_order, listed=listed, known=known),
    )
    if dates is None:
        return count
    dates = dates if hasattr(dates, "keys") else dict.fromkeys(count.regions, dates)
    labels = {str(region): _label(date) for region, date in dates.items()}
    return Count(count.stock, count.on_order, labels)


def supply_of(given: Any) -> float | dict[str, float] | None:
    """An amount, or deliveries by event."""
    if not hasattr(given, "keys"):
        return None if given is None else nonnegative_number("supply", given)
    return {iso(_label(event)): nonnegative_number("a delivery", value) for event, value in given.items()}


def label_of(event: object) -> str | None:
    return None if event is None else iso(_label(event))


def _label(date: object) -> str:
    return date.isoformat().removesuffix("T00:00:00") if isinstance(date, datetime) else str(date)
