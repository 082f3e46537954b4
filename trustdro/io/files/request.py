"""What a reader is asked for, and what every format answers with."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from trustdro.io.cells.table import Table, clean_text
from trustdro.io.layouts import Found, Kind
from trustdro.io.layouts.base import Columns, Header
from trustdro.io.options import ReadOptions

BATCH_ROWS = 250_000
NAMING = {
    *("event", "source", "region", "place", "year", "target", "horizon", "issued", "cutoff", "as_of"),
    *("counted_on", "sample", "from", "to"),
}


@dataclass
class Request:
    kind: Kind
    options: ReadOptions
    known: Sequence[str] = ()  # text from the other inputs, which helps to tell a code page
    keep: Callable[[Table], Table] = lambda table: table


@dataclass
class Schema:
    """A table's header and layout. Its columns go by their roles, and the others by "#" and their number."""

    name: str
    header: Header
    columns: Columns
    fixed: Mapping[str, str] = field(default_factory=dict)  # the last columns, whose one value is in the path
    delimiter: str | None = None

    @classmethod
    def of(
        cls, name: str, found: Found, kind: Kind, fixed: Mapping[str, str], delimiter: str | None = None
    ) -> "Schema":
        return cls(name, found.header, kind.require(name, found), fixed, delimiter)

    @cached_property
    def keys(self) -> list[str]:
        role_of = {index: role for role, index in self.columns.roles.items()}
        return [role_of.get(index, f"#{index}") for index in range(len(self.header.names))]

    @property
    def width(self) -> int:
        """How many columns the file itself has."""
        return len(self.header.names) - len(self.fixed)

    def table(self, arrays: Sequence[Any], rows: np.ndarray) -> Table:
        constants = [pa.repeat(value, len(rows)) for value in self.fixed.values()]
        data = pa.table([*arrays, *constants], names=self.keys)
        return Table(
            self.name, data, rows, self.delimiter, dict(zip(self.keys, self.header.names, strict=True))
        )

    def from_batches(self, batches: Iterable[Any], first: int) -> Iterator[Table]:
        for batch in batches:
            yield self.table(batch.columns, np.arange(first, first + len(batch)))
            first += len(batch)

    def from_rows(self, rows: Iterator[tuple[int, Sequence[Any]]]) -> Iterator[Table]:
        while True:
            part = list(itertools.islice(rows, BATCH_ROWS))
            arrays = [
                pa.array([text(row[index]) if index < len(row) else "" for _, row in part], pa.string())
                for index, text in enumerate(map(self.as_text, range(self.width)))
            ]
            yield self.table(arrays, np.array([number for number, _ in part], int))
            if len(part) < BATCH_ROWS:
                return

    def as_text(self, index: int) -> Callable[[Any], str]:
        """What turns a typed cell of this column into text."""
        return _amount if index in self._used and self.keys[index] not in NAMING else clean_text

    @cached_property
    def _used(self) -> set[int]:
        return self.columns.used


def _amount(cell: Any) -> str:
    """The exponent keeps a real number from being read as thousands."""
    if isinstance(cell, float | int) and not isinstance(cell, bool) and cell == cell:
        text = repr(float(cell))
        return f"{text}e0" if re.fullmatch(r"-?[0-9]+\.[0-9]{3}", text) else text.removesuffix(".0")
    return clean_text(cell)
