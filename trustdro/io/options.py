"""What to take from the files, and how to read what they leave ambiguous."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from trustdro.errors import InputError
from trustdro.labels import as_names
from trustdro.validation import choose

OF_SIDE_TABLES = ("stock", "on_order", "counted_on", "shipped", "amount", "from", "to", "cost")
ROLES = (
    *("event", "source", "region", "value", "mean", "std", "quantile", "sample", "lower", "upper", "demand"),
    *("issued", "cutoff", "horizon", "target", "as_of", "year", "place", "sold_out", *OF_SIDE_TABLES),
)
UNITS = ("hour", "day", "week", "month")


def _pairs(flag: str, given: Any) -> dict[str, tuple[str, ...]]:
    """Take a mapping to one value or several, or texts of the form ``KEY=VALUE``."""
    if isinstance(given, Mapping):
        return {
            str(key): tuple(map(str, v if isinstance(v, list | tuple | set) else [v]))
            for key, v in given.items()
        }
    pairs: dict[str, tuple[str, ...]] = {}
    for text in [given] if isinstance(given, str) else given or ():
        key, equals, value = (part.strip() for part in str(text).partition("="))
        if not key or not equals:
            raise InputError(
                f"--{flag} takes {'ROLE=NAME' if flag == 'column' else 'COLUMN=VALUE'}, got {text!r}"
            )
        pairs[key] = (*pairs.get(key, ()), value)
    return pairs


@dataclass(frozen=True)
class ReadOptions:
    """See `read_history`."""

    target: str | None = None
    horizon: int | None = None
    sources: Sequence[str] | None = None
    exclude_regions: Sequence[str] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    column: Any = ()  # by role, the names of its columns
    where: Any = ()  # by column, the values to keep
    interval: float | None = None
    horizon_unit: str | None = None
    exclude_sources: Sequence[str] = ()
    since: Any = None
    until: Any = None
    missing_demand: str | None = None

    def __post_init__(self) -> None:
        if self.sources is not None:
            object.__setattr__(self, "sources", as_names("sources", self.sources))
        for name in ("exclude_regions", "exclude_sources"):
            object.__setattr__(self, name, as_names(name, getattr(self, name)))
        for name in ("column", "where"):
            object.__setattr__(self, name, _pairs(name, getattr(self, name)))
        for role in self.column:
            choose("role of a column", role, dict.fromkeys(ROLES))
        if self.horizon_unit is not None:
            choose("horizon unit", self.horizon_unit, dict.fromkeys(UNITS))
        if self.missing_demand is not None:
            choose("meaning of missing demand", self.missing_demand, dict.fromkeys(("unknown", "zero")))
        if self.interval is not None and not 0 < self.interval < 1:
            raise InputError(f"the interval must lie between 0 and 1, such as 0.8; got {self.interval}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"the date order must be 'dmy' or 'mdy', got {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}; try a name such as cp1252") from None

    def updated(self, **given: Any) -> "ReadOptions":
        """These options with the ``given`` ones that are not None. Exclusions, columns and filters add up."""
        new = ReadOptions(**{name: value for name, value in given.items() if value is not None})
        changes = {name: getattr(new, name) for name, value in given.items() if value is not None}
        for name in ("exclude_regions", "exclude_sources"):
            changes[name] = tuple(dict.fromkeys([*getattr(self, name), *getattr(new, name)]))
        return replace(
            self, **changes | {"column": self.column | new.column, "where": self.where | new.where}
        )
