"""Tables whose columns have types: Parquet and Arrow files, and pandas frames."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from trustdro.io.cells.table import Table
from trustdro.io.files.limits import check_size
from trustdro.io.files.request import BATCH_ROWS, Request, Schema
from trustdro.io.layouts import SAMPLE_ROWS


def read_frame(frame: pd.DataFrame, request: Request) -> tuple[Schema, list[Table]]:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    rows = [list(frame.columns), *frame.head(SAMPLE_ROWS).astype(object).to_numpy().tolist()]
    schema = Schema.of(
        f"the frame of {request.kind.what}",
        request.kind.search(rows, request.options, within=1),
        request.kind,
        {},
    )
    arrays = []
    for index in range(schema.width):
        values, text = frame.iloc[:, index], schema.as_text(index)
        if values.dtype == object or isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
            values = values.astype(object).map(
                lambda cell, text=text: "" if pd.isna(cell) is True else text(cell)
            )
        arrays.append(pa.array(values, from_pandas=True))
    return schema, [schema.table(arrays, np.arange(1, len(frame) + 1))]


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
