"""Names of events, sources and regions: their order, and how to list them in a message."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trustdro.errors import InputError

MONTH_DOT_YEAR = re.compile(r"(0?[1-9]|[1-4][0-9]|5[0-3])\.(19|20)[0-9][0-9]")  # or a week; not a decimal


def natural_key(name: str) -> tuple[Any, ...]:
    """Order names as people do, with ``2`` before ``10``."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def event_key(event: str) -> tuple[Any, ...]:
    """Order events: numbers by value, and ISO dates and labels such as ``W5 2024`` by year first."""
    if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", event) and not MONTH_DOT_YEAR.fullmatch(event):
        return 0, float(event), [], event
    numbers = re.findall(r"[0-9]+", event)
    years = [int(number) for number in numbers if len(number) == 4 and len(numbers) > 1]
    return 1, years[0] if years else 0, [int(number) for number in numbers], event


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 event" or "1,200 events"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_names(what: str, names: Iterable[object] | None, count: int | None = None) -> tuple[str, ...]:
    """Return distinct names as text. Without names, they are "0", "1" and so on."""
    if isinstance(names, str):
        raise InputError(f"{what} must be a list of names, not the single text {names!r}")
    text = tuple(map(str, range(count or 0) if names is None else names))
    if count is not None and len(text) != count:
        raise InputError(f"there are {len(text)} names for {count} {what}")
    if len(set(text)) < len(text):
        raise InputError(
            f"{what} must be distinct: {listing(n for n, c in Counter(text).items() if c > 1)} repeats"
        )
    return text


def positions(names: Iterable[str], among: Iterable[str]) -> NDArray[np.intp]:
    """The index of each name, or -1."""
    if isinstance(names, tuple) and isinstance(among, tuple) and names == among:
        return np.arange(len(names))
    index = {name: position for position, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in names], dtype=np.intp)


def name_of(function: object) -> str:
    """That of a function, or of a callable object's class."""
    return getattr(function, "__name__", type(function).__name__)


def printable(name: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal or break a figure."""
    return "".join(c if c.isprintable() or c == " " else c.encode("unicode_escape").decode() for c in name)


def amount(value: float) -> str:
    """A number with about four significant digits and no exponent in the everyday range."""
    if value != value:
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
