"""Reads numbers as people write them, and refuses to guess what ``1.234`` means."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trustdro.io.cells.table import Table
from trustdro.validation import Array

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "\u2013", "\u2014"]


def _pattern(decimal: str, thousands: str) -> str:
    groups = rf"[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+|[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    plain = rf"((\d+|{groups})([{decimal}]\d*)?|[{decimal}]\d+)%?"
    scientific = rf"(\d+[{decimal}]?\d*|[{decimal}]\d+)e[+-]?\d+"
    return rf"^[+-]?({plain}|{scientific}|inf(inity)?)$"


class _Text:
    """A column of text, with the decimal marks under which each cell is a number."""

    def __init__(self, values: pa.Array) -> None:
        text = pc.utf8_lower(pc.utf8_normalize(values.fill_null(""), "NFKC"))
        text = pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), "\u2019", "'")
        self.text = pc.utf8_trim(text, " \t'$€£¥")
        self.missing = np.asarray(pc.is_in(self.text, pa.array(MISSING, self.text.type)))
        self.point, self.comma = self.has(_pattern(".", ",")), self.has(_pattern(",", "."))
        self.either = self.point & self.comma & self.has("[.,]")

    def has(self, pattern: str) -> Array:
        return np.asarray(pc.match_substring_regex(self.text, pattern))

    def evidence(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        typed = self.has("e0$")
        shown = {".": self.point & ~self.comma & ~typed, ",": self.comma & ~self.point}
        return {mark for mark, cells in shown.items() if cells.any()}

    def likely(self, delimiter: str | None) -> str | None:
        """The decimal mark when no cell shows it, if the column and the delimiter leave no real doubt."""
        marks = {mark for mark in ".," if (self.either & self.has(f"[{mark}]")).any()}
        if len(marks) != 1:
            return "." if delimiter == "," else None
        mark, sizes, whole = marks.pop(), np.abs(self.values(".")), self.has(r"^[+-]?[1-9]\d*$")
        if (sizes[whole] >= 1000).any():
            return mark  # thousands are not marked here
        if delimiter == ",":
            return "."
        if whole.sum() < 0.1 * self.either.sum():  # as is natural for numbers with three decimals
            return mark if (mark == ",") == (delimiter == ";") else None
        # Counts that run up to a thousand and go on with a mark.
        if np.abs(self.values("." if mark == "," else ","))[self.either].min() <= 20 * sizes[whole].max():
            return "." if mark == "," else ","
        return None

    def values(self, decimal: str | None) -> Array:
        with_comma = pa.array(self.comma & (~self.point | (decimal == ",")))
        swapped = pc.replace_substring(pc.replace_substring(self.text, ".", ""), ",", ".")
        plain = pc.replace_substring_regex(pc.if_else(with_comma, swapped, self.text), "[, '%+]", "")
        numbers = (
            pc.if_else(pa.array(self.missing), None, plain).cast(pa.float64()).to_numpy(zero_copy_only=False)
        )
        return np.where(self.has("%$"), numbers / 100, numbers)


def read_numbers(
    table: Table,
    columns: Sequence[str],
    decimal: str | None,
    *,
    only: dict[str, Array] | None = None,
    infinite: bool = False,
    mend: str = "correct it, or leave it empty",
) -> dict[str, Array]:
    """Return floats, with NaN for an empty cell, a missing column or a row outside ``only``."""
    numbers, texts = {}, {}
    for column in columns:
        if column not in table:
            numbers[column] = np.full(len(table), np.nan)
            continue
        values = table.data[column].combine_chunks()
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if only and column in only:
            values = pc.if_else(pa.array(only[column]), values, None)
        if (
            pa.types.is_integer(values.type)
            or pa.types.is_floating(values.type)
            or pa.types.is_null(values.type)
        ):
            numbers[column] = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        elif (
            plain := _plain(values := values.cast(pa.large_string()), table.delimiter, decimal, column)
        ) is not None:
            numbers[column] = plain
        else:
            texts[column] = _Text(values)

    in_file = set().union(*(text.evidence() for text in texts.values()))
    for column, text in texts.items():
        table.refuse(
            ~(text.point | text.comma | text.missing),
            column,
            f"is not a number; {mend}",
        )
        shown = text.evidence() or in_file
        mark = (
            next(iter(shown))
            if len(shown) == 1
            else decimal or (None if shown else text.likely(table.delimiter))
        )
        if mark is None:
            table.refuse(
                text.either, column, "could be a decimal or thousands; pass --decimal . or --decimal ,"
            )
        numbers[column] = text.values(mark)
    if not infinite:
        for column, values in numbers.items():
            table.refuse(np.isinf(values), column, "is not a finite number")
    return numbers


def _plain(values: pa.Array, delimiter: str | None, decimal: str | None, column: str) -> Array | None:
    """The quick way, where a point can only be a decimal point."""
    if column != "output_type_id" and (delimiter != "," or decimal == ","):
        return None
    try:
        return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
