"""A table as it was read, which still knows where each row came from."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trustdro.errors import InputError
from trustdro.validation import Array

PLAIN = re.compile(r"[0-9A-Za-z][!-~]*( [!-~]+)*")  # text that needs no cleaning


@dataclass
class Labels:
    """A column of text: row i holds ``names[codes[i]]``. The names are distinct."""

    names: list[str]
    codes: Array

    @classmethod
    def of(cls, names: Sequence[str], codes: Array) -> "Labels":
        """Build from names that may repeat."""
        index: dict[str, int] = {}
        recode = np.array([index.setdefault(name, len(index)) for name in names], np.int32)
        return cls(
            list(index),
            codes.astype(np.int32, copy=False) if len(index) == len(names) else recode.take(codes),
        )

    @classmethod
    def constant(cls, name: str, rows: int) -> "Labels":
        return cls([name], np.broadcast_to(np.int32(0), rows))

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        if all(part.names == parts[0].names[:1] for part in parts):
            return (
                cls.constant(parts[0].names[0], sum(len(part.codes) for part in parts))
                if parts[0].names
                else parts[0]
            )
        starts = np.cumsum([0] + [len(part.names) for part in parts], dtype=np.int32)
        codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=False)])
        return cls.of([name for part in parts for name in part.names], codes)

    def __getitem__(self, row: int) -> str:
        return self.names[self.codes[row]]

    def spelled(self, spelling: Mapping[str, str]) -> Array:
        """Each row's name as an object, in another spelling if it has one."""
        return np.array([spelling.get(name, name) for name in self.names], object)[self.codes]

    def renamed(self, spelling: Mapping[str, str]) -> "Labels":
        return Labels.of([spelling.get(name, name) for name in self.names], self.codes)

    def where(self, test: Callable[[str], bool]) -> Array:
        passed = np.array([test(name) for name in self.names], bool)
        return (
            passed.take(self.codes)
            if passed.any() and not passed.all()
            else np.full(len(self.codes), passed.any())
        )

    def take(self, rows: Array | slice) -> "Labels":
        """These rows, and only the names that they use."""
        codes, used = self.codes[rows], np.zeros(len(self.names), bool)
        if len(used) == 1 and len(codes):
            return Labels.constant(self.names[0], len(codes))
        used[codes] = True
        names = [name for name, kept in zip(self.names, used, strict=True) if kept]
        return Labels(names, codes if used.all() else (used.cumsum(dtype=np.int32) - 1).take(codes))

    def ordered(self, names: Sequence[str]) -> "Labels":
        index = {name: position for position, name in enumerate(names)}
        return Labels(list(names), np.array([index[name] for name in self.names], np.int32)[self.codes])


def clean_text(value: object) -> str:
    """A cell as a name: trimmed and composed, with a whole number written as one."""
    if isinstance(value, str) and PLAIN.fullmatch(value):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = " ".join(
        unicodedata.normalize("NFC", str(value)).replace("\ufeff", "").replace("\u200b", "").split()
    )
    if text.startswith('="') and text.endswith('"'):  # a spreadsheet's way to keep leading zeros
        return text[2:-1]
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text  # as the CSV writer protects them


@dataclass
class Table:
    """The cells under the names of their roles, and each row's number in its file."""

    name: str
    data: pa.Table
    rows: Array
    delimiter: str | None = None
    titles: Mapping[str, str] = field(default_factory=dict)  # each column's name in the file
    files: Labels | None = None  # of each row, where several files were read as one

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    @cached_property
    def _columns(self) -> frozenset[str]:
        return frozenset(self.data.column_names)

    def __len__(self) -> int:
        return len(self.rows)

    def labels(self, column: str) -> Labels:
        """A column as text. A column that the table lacks is empty text."""
        if column not in self or not len(self) or pa.types.is_null(self.data[column].type):
            return Labels.constant("", len(self))
        chunks = self.data[column]
        values = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
        encoded = values if pa.types.is_dictionary(values.type) else pc.dictionary_encode(values)
        names, codes = list(map(clean_text, encoded.dictionary.to_pylist())), encoded.indices.cast(pa.int32())
        if codes.null_count:
            names, codes = [*names, ""], codes.fill_null(len(names))
        return Labels.of(names, codes.to_numpy()).take(slice(None))

    def names(self, column: str) -> Labels:
        """A column of text in which no cell may be empty."""
        labels = self.labels(column)
        self.refuse(labels.where(lambda name: not name), column, "is empty; fill it in or delete the row")
        return labels

    def filter(self, keep: Array) -> "Table":
        if keep.all():
            return self
        return replace(
            self,
            data=self.data.filter(keep),
            rows=self.rows[keep],
            files=self.files and self.files.take(keep),
        )

    def with_column(self, column: str, labels: Labels) -> "Table":
        """Add or replace a column of text."""
        values = pa.DictionaryArray.from_arrays(
            pa.array(labels.codes, pa.int32()), pa.array(labels.names, pa.string())
        )
        others = self.data.drop_columns([column]) if column in self else self.data
        return replace(self, data=others.append_column(column, values))

    def refuse(self, faulty: Array, column: str, fault: str) -> None:
        """Raise for the first faulty row, if there is one."""
        if faulty.any():
            self.fail(int(faulty.argmax()), column, fault)

    def fail(self, index: int, column: str, fault: str) -> NoReturn:
        cell = clean_text(self.data[column][index].as_py())[:60] if column in self else ""
        file = self.files[index] if self.files else self.name
        value = f"{cell!r} " if cell else "the cell "
        raise InputError(
            f"{file}, row {self.rows[index]}, column {self.titles.get(column, column)!r}: {value}{fault}"
        )
