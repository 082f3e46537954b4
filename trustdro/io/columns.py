"""The columns of each kind of table, and the names that they go by."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from trustdro.errors import InputError
from trustdro.labels import listing

NUMERIC = {
    "value",
    "mean",
    "std",
    "quantile",
    "output_type_id",
    "demand",
    "under_cost",
    "over_cost",
    "usage",
    "lower",
    "upper",
}
EVENT = ("event", "target_end_date", "target_date", "date")
REGION = ("region", "location")


@dataclass(frozen=True)
class Layout:
    """``names`` lists each column's headers, best first. ``lacks`` says what some columns still need."""

    what: str
    names: Mapping[str, tuple[str, ...]]
    lacks: Callable[[set[str]], list[str]]

    def match(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each column that this header has."""
        clean = [_clean(cell) for cell in header]
        found = {column: next((n for n in names if n in clean), None) for column, names in self.names.items()}
        return {column: clean.index(name) for column, name in found.items() if name}

    def fits(self, header: Sequence[Any]) -> bool:
        return not self.lacks(set(self.match(header)))

    def require(self, place: str, header: Sequence[Any]) -> dict[str, int]:
        found, clean = self.match(header), [_clean(cell) for cell in header]
        if lacking := self.lacks(set(found)):
            have = listing([str(cell)[:30] for cell in header if cell not in (None, "")], 12) or "no header"
            raise InputError(
                f"{place}: a table of {self.what} needs the column {' and '.join(lacking)}; found {have}"
            )
        if twice := [clean[index] for index in found.values() if clean.count(clean[index]) > 1]:
            raise InputError(f"{place}: the column {twice[0]!r} appears twice; remove or rename one")
        return found


def _clean(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_.-]+", "_", text.strip().strip('"').casefold())


def _missing(found: set[str], *columns: str) -> list[str]:
    return [repr(column) for column in columns if column not in found]


def _forecasts_lack(found: set[str]) -> list[str]:
    if "output_type" in found:  # a hub's file may leave the source to its name
        return _missing(found, "event", "region", "output_type_id", "value")
    lacking = _missing(found, "event", "source", "region")
    if found & {"mean", "std"}:
        lacking += _missing(found, "mean", "std")
    if found & {"quantile", "sample"}:
        return lacking + _missing(found, "value")
    return lacking if found & {"mean", "std", "value"} else [*lacking, "'value' (or 'mean' and 'std')"]


def _own(*columns: str) -> dict[str, tuple[str, ...]]:
    return {column: (column,) for column in columns}


FORECASTS = Layout(
    "forecasts",
    {
        "event": EVENT,
        "source": ("source", "model_id", "model"),
        "region": REGION,
        "std": ("std", "sd"),
        "quantile": ("quantile", "quantile_level", "quantiles", "level"),
        **_own("mean", "sample", "value", "output_type", "output_type_id", "target", "horizon"),
    },
    _forecasts_lack,
)
OBSERVATIONS = Layout(
    "observations",
    {
        "event": EVENT,
        "region": REGION,
        "demand": ("demand", "observation", "oracle_value", "observed", "value"),
        **_own("target", "as_of", "output_type"),
    },
    lambda found: _missing(found, "event", "region", "demand"),
)
REGIONS = Layout(
    "regions",
    {
        "region": REGION,
        "lower": ("lower", "support_lower", "support_min", "min_demand"),
        "upper": ("upper", "support_upper", "support_max", "max_demand"),
        **_own("under_cost", "over_cost", "usage"),
    },
    lambda found: (
        _missing(found, "region")
        or ([] if len(found) > 1 else ["'under_cost', 'over_cost', 'usage', 'lower' or 'upper'"])
    ),
)
