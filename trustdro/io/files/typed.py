"""Tables whose columns have types: Parquet and Arrow files, and pandas frames."""

import itertools
import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from trustdro.book.periods import refuse_fiscal
from trustdro.io.cells.table import Table
from trustdro.io.files.limits import check_size
from trustdro.io.files.request import BATCH_ROWS, Request, Schema
from trustdro.io.layouts import SAMPLE_ROWS
from trustdro.io.layouts.base import KEYS, clean

PERIOD = re.compile(r"period\[(.+)\]")


def read_frame(frame: pd.DataFrame, request: Request) -> tuple[Schema, list[Table]]:
    named = [*_index_columns(frame), *frame.items()]
    tops = (values.head(SAMPLE_ROWS).astype(object).tolist() for _, values in named)
    rows = [[name for name, _ in named], *zip(*tops, strict=True)]
    schema = Schema.of(
        f"the frame of {request.kind.what}",
        request.kind.search(rows, request.options, within=1),
        request.kind,
        {},
    )
    arrays = [_as_arrow(values, schema.as_text(index)) for index, (_, values) in enumerate(named)]
    return schema, [schema.table(arrays, np.arange(1, len(frame) + 1))]


def _index_columns(frame: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    """The levels that have a name. Unnamed ones stand in for the event and region that no column gives."""
    levels = [frame.index.get_level_values(number) for number in range(frame.index.nlevels)]
    names, columns = list(frame.index.names), set(map(clean, frame.columns))
    has_times = names[-1] is None and isinstance(levels[-1], pd.DatetimeIndex | pd.PeriodIndex)
    if has_times and (len(names) == 1 or columns.isdisjoint(KEYS["event"])):
        names[-1] = "date"
        if names == [None, "date"] and columns.isdisjoint(KEYS["region"]):
            names[0] = "unique_id"
    return [
        (name, pd.Series(level))
        for name, level in zip(names, levels, strict=True)
        if name is not None and name not in frame.columns
    ]


def _as_arrow(values: pd.Series, text: Callable[[Any], str]) -> pa.Array:
    """Objects and periods become text, each distinct one once."""
    kind = values.dtype.categories.dtype if isinstance(values.dtype, pd.CategoricalDtype) else values.dtype
    if not pd.api.types.is_object_dtype(kind) and not isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        return pa.array(values, from_pandas=True)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells that are lists
        codes, distinct = pd.factorize(values.map(str))
    if len(distinct) and isinstance(distinct[0], pd.Period):
        refuse_fiscal(distinct[0].freqstr)
    names = pa.array([*map(text, distinct), ""], pa.string())
    return pa.DictionaryArray.from_arrays(np.where(codes < 0, len(distinct), codes).astype(np.int32), names)


def _frequencies(schema: pa.Schema) -> dict[int, str]:
    """By column, the frequency of those that hold pandas periods. A file stores these as their ordinals."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    types = {column.get("field_name"): str(column.get("numpy_type")) for column in described}
    found = {}
    for index, field in enumerate(schema):
        marks = field.metadata or {}
        if getattr(field.type, "extension_name", None) == "pandas.period":
            found[index] = field.type.freq
        elif marks.get(b"ARROW:extension:name") == b"pandas.period":
            found[index] = json.loads(marks[b"ARROW:extension:metadata"])["freq"]
        elif pa.types.is_int64(field.type) and (match := PERIOD.fullmatch(types.get(field.name, ""))):
            found[index] = match[1]
    return found


def _with_periods(batch: Any, frequencies: Mapping[int, str]) -> Any:
    """With those columns as the periods' text."""
    if not frequencies or not len(batch):
        return batch
    columns = list(batch.columns)
    for index, frequency in frequencies.items():
        refuse_fiscal(frequency)
        ordinals = getattr(columns[index], "storage", columns[index]).dictionary_encode()
        frequency = re.sub(r"^A(?=-|$)", "Y", {"H": "h", "T": "min", "S": "s"}.get(frequency, frequency))
        names = [str(pd.Period(ordinal=number, freq=frequency)) for number in ordinals.dictionary.to_pylist()]
        columns[index] = pa.DictionaryArray.from_arrays(ordinals.indices, pa.array(names, pa.string()))
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


def read_columnar(
    path: Path, request: Request, fixed: Mapping[str, str], *, is_arrow: bool
) -> tuple[Schema, Iterator[Table]]:
    if is_arrow:
        reader = pa.ipc.open_file(path)
        schema, batches = reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    else:
        metadata = pyarrow.parquet.read_metadata(path)
        check_size(path, metadata.num_rows, "rows")
        file = pyarrow.parquet.ParquetFile(path, read_dictionary=metadata.schema.names)
        schema, batches = file.schema_arrow, file.iter_batches(BATCH_ROWS)
    batches = map(partial(_with_periods, frequencies=_frequencies(schema)), batches)
    first = next(batches, schema.empty_table())
    rows = [
        schema.names,
        *zip(*(column.to_pylist() for column in first.slice(0, SAMPLE_ROWS).columns), strict=True),
    ]
    fixed = {name: value for name, value in fixed.items() if name not in schema.names}
    schema = Schema.of(
        str(path), request.kind.search(rows, request.options, list(fixed), within=1), request.kind, fixed
    )
    return schema, schema.from_batches(itertools.chain([first], batches), 1)
