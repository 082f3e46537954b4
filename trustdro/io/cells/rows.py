"""Parsed rows from one file or many, held column by column."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from trustdro.errors import InputError
from trustdro.io.cells.matching import match, suggestion
from trustdro.io.cells.table import Labels, Table
from trustdro.validation import Array


def first_of_each(key: Array) -> Array:
    """Where each distinct key first occurs, in the keys' order. Small keys need no sorting."""
    if not len(key) or key.max() > 4 * len(key):
        return np.unique(key, return_index=True)[1]
    starts = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    first = np.full(key.max() + 1, len(key))
    np.minimum.at(first, key[starts], starts)
    return first[first < len(key)]


@dataclass
class Rows:
    """Columns of text and of numbers. Among them, "file" and "row" say where each row stood."""

    labels: dict[str, Labels]
    numbers: dict[str, Array]

    @classmethod
    def of(cls, table: Table, labels: dict[str, Labels], numbers: dict[str, Array]) -> "Rows":
        file = table.files or Labels.constant(table.name, len(table))
        return cls(labels | {"file": file}, numbers | {"row": table.rows})

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        labels = {key: Labels.join([part.labels[key] for part in parts]) for key in parts[0].labels}
        return cls(
            labels, {key: np.concatenate([part.numbers[key] for part in parts]) for key in parts[0].numbers}
        )

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def take(self, index: Array) -> "Rows":
        if index.dtype == bool and index.all():
            return self
        index = np.flatnonzero(index) if index.dtype == bool else index
        labels = {key: column.take(index) for key, column in self.labels.items()}
        return Rows(labels, {key: column[index] for key, column in self.numbers.items()})

    def key(self, *columns: str) -> Array:
        """One integer for each combination of these text columns, in their codes' order."""
        key = np.zeros(len(self), np.int64)
        for column in columns:
            key *= len(self.labels[column].names)
            key += self.labels[column].codes
        return key

    def runs(self, *columns: str) -> list[slice]:
        """The stretches of neighbouring rows that agree in these columns."""
        starts = np.flatnonzero(np.diff(self.key(*columns), prepend=-1)).tolist()
        return [slice(start, stop) for start, stop in pairwise([*starts, len(self)])]

    def firsts(self, *columns: str) -> Array:
        """The first row of each combination of these text columns, in their codes' order."""
        return first_of_each(self.key(*columns))

    def place(self, *indices: int) -> str:
        """Name the file, the rows, and what they are about."""
        files, rows = [self.labels["file"][i] for i in indices], [self.numbers["row"][i] for i in indices]
        where = " and ".join(f"{file}, row {row}" for file, row in zip(files, rows, strict=True))
        if len(indices) == 2 and files[0] == files[1]:
            where = f"{files[0]}, rows {min(rows)} and {max(rows)}"
        about = (
            f"{key} {self.labels[key][indices[0]]!r}"
            for key in ("event", "source", "region")
            if key in self.labels
        )
        return f"{where} ({', '.join(about)})"

    def known_regions(self, regions: Sequence[str], *, excluded: Sequence[str]) -> dict[str, str]:
        """The known region that each name stands for. One that is neither known nor excluded is refused."""
        labels = self.labels["region"]
        known, left_out = match(labels.names, regions), match(labels.names, excluded)
        if (strange := labels.where(lambda name: name not in known and name not in left_out)).any():
            row = int(strange.argmax())
            hint = suggestion(labels[row], regions)
            raise InputError(f"{self.place(row)}: there is no such region{hint}; use the forecasts' names")
        return known

    def conflicts(self, same: Array, values: Sequence[str]) -> Array:
        """The rows whose next row is the ``same`` item with other values."""
        differs = np.zeros(len(same), bool)
        for column in values if same.any() else ():
            before, after = self.numbers[column][:-1], self.numbers[column][1:]
            differs |= same & (before != after) & ~(np.isnan(before) & np.isnan(after))
        return np.flatnonzero(differs)

    def conflict(self, index: int, values: Sequence[str], mend: str = "keep one") -> str:
        """What to say of this row and the next."""
        pairs = [self.numbers[column][index : index + 2] for column in values]
        before, after = next(pair for pair in pairs if not np.array_equal(pair[0], pair[1], equal_nan=True))
        return (
            f"{self.place(index, index + 1)}: duplicate rows conflict, {before:.10g} against {after:.10g}; "
            f"{mend}"
        )

    def without_repeats(self, same: Array) -> "Rows":
        """Drop each row that is the ``same`` item as the row before it."""
        return self.take(np.concatenate([[True], ~same])[: len(self)])
