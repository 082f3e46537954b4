"""What to take from the files, and how to read what they leave ambiguous."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from trustdro.errors import InputError
from trustdro.labels import as_names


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

    def __post_init__(self) -> None:
        if self.sources is not None:
            object.__setattr__(self, "sources", as_names("sources", self.sources))
        object.__setattr__(self, "exclude_regions", as_names("exclude_regions", self.exclude_regions))
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"the date order must be 'dmy' or 'mdy', got {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}; try a name such as cp1252") from None

    def updated(self, **given: Any) -> "ReadOptions":
        """These options with the ``given`` ones that are not None. Exclusions add up."""
        changes = {name: value for name, value in given.items() if value is not None}
        excluded = dict.fromkeys([*self.exclude_regions, *changes.pop("exclude_regions", ())])
        return replace(self, **changes, exclude_regions=tuple(excluded))
