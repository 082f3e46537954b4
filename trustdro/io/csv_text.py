"""Tables as CSV text, a column at a time, and with names that cannot become formulas."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

TEXT = pa.large_string()
ROWS_AT_ONCE = 200_000


def inert(name: str) -> str:
    """A spreadsheet shows text that starts with an apostrophe, and never runs it."""
    runs = re.match(r"\s*[=+\-@]|[\t\r]", name) and not re.fullmatch(r"-[0-9.]+", name)
    return f"'{name}" if runs else name


def csv_text(table: pd.DataFrame, *, verbatim: bool = False) -> str:
    """Numbers have the fewest digits that read back exactly. Text is made `inert`, unless ``verbatim``."""
    parts = [",".join(map(_quoted, table.columns)) + "\n"]
    for start in range(0, len(table), ROWS_AT_ONCE):
        rows = table.iloc[start : start + ROWS_AT_ONCE]
        columns = (_cells(column, verbatim=verbatim) for _, column in rows.items())
        lines = _joined(_joined(*columns, between=","), pa.scalar("", TEXT), between="\n")
        whole = pa.LargeListArray.from_arrays([0, len(lines)], lines)
        parts.append(pc.binary_join(whole, pa.scalar("", TEXT))[0].as_py())
    return "".join(parts)


def text_cells(text: str) -> pd.DataFrame:
    """CSV text as a table of text."""
    text = text.lstrip("\r\n")
    names = pd.read_csv(io.StringIO(text[:100_000]), nrows=0).columns  # made distinct
    try:
        return csv.read_csv(
            pa.py_buffer(text.encode()),
            read_options=csv.ReadOptions(column_names=list(names), skip_rows_after_names=1),
            parse_options=csv.ParseOptions(newlines_in_values=True),
            convert_options=csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT)),
        ).to_pandas()
    except pa.ArrowInvalid:  # pandas is slower, but fills rows that were typed short
        return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False).fillna("")


def _joined(*parts: pa.Array, between: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(between, TEXT), null_handling="replace")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\n\r]', text) else text


def _cells(column: pd.Series, *, verbatim: bool) -> pa.Array:
    if column.dtype.kind == "f":
        return _decimals(column.to_numpy())
    if verbatim and not pc.any(pc.match_substring_regex(plain := _texts(column), r'[",\n\r]')).as_py():
        return plain
    codes, names = column.factorize()  # each name is spelled once
    spelled = [_quoted(name if verbatim else inert(str(name))) for name in names]
    return pa.array(spelled, TEXT).take(pa.array(codes, mask=codes < 0))


def _texts(column: pd.Series) -> pa.Array:
    return pa.chunked_array(pa.array(column, TEXT)).combine_chunks()


def _decimals(values: np.ndarray) -> pa.Array:
    """A whole number ends in ".0", so that a column's type does not depend on its values."""
    digits = pa.array(values, from_pandas=True).cast(TEXT)
    whole = (values == np.floor(values)) & (np.abs(values) < 1e10)  # larger ones have an exponent
    return _joined(digits, pa.array(["", ".0"], TEXT).take(whole.view(np.int8)), between="")
