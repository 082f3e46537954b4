"""Opens a file of any format, and keeps the rows that are asked for as it goes."""

import csv
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from trustdro.errors import InputError
from trustdro.io.cells.matching import loose
from trustdro.io.cells.table import Labels, Table
from trustdro.io.files.delimited import Delimited
from trustdro.io.files.limits import check_size
from trustdro.io.files.request import Request, Schema
from trustdro.io.files.typed import read_columnar, read_frame
from trustdro.io.files.workbook import read_workbook
from trustdro.io.layouts.base import clean

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".arrow")  # of the tables in a folder


@dataclass
class Sheet:
    """The rows that were kept, how to read them, and the values met in each column of ``--where``."""

    schema: Schema
    table: Table
    met: dict[str, set[str]]


def partitions(path: Path) -> dict[str, str]:
    """The columns that a partitioned data set keeps in its folders' names, as in ``as_of=2025-01-11``."""
    pairs = (part.split("=", 1) for part in path.parts[:-1] if "=" in part)
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs
    }


def read_sheet(source: Path | pd.DataFrame, request: Request) -> Sheet:
    """Read the rows that are not blank, that ``--where`` selects and that the request keeps."""
    if isinstance(source, pd.DataFrame):
        return _collect(*read_frame(source, request), request)
    try:
        check_size(source, source.stat().st_size, "bytes of input")
        with source.open("rb") as file:
            head = file.read(4096)
        fixed = partitions(source)
        if head.startswith((b"PAR1", b"ARROW1")) or source.suffix.lower() == ".parquet":
            return _collect(
                *read_columnar(source, request, fixed, is_arrow=head.startswith(b"ARROW1")), request
            )
        if head.startswith(b"PK\x03\x04") or source.suffix.lower() == ".xlsx":
            return _collect(*read_workbook(source, request, fixed), request)
        if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError(
                f"{source}: old Excel files and compressed files are not read; save it as xlsx or CSV"
            )
        names = head.partition(b"\n")[0].strip().replace(b'"', b"").split(b",")
        text = Delimited(
            source, request, {key: value for key, value in fixed.items() if key.encode() not in names}
        )
        try:
            return _collect(text.schema, text.regular(), request)
        except pa.ArrowInvalid:
            return _collect(text.schema, text.irregular(), request)
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror or error})") from None
    except (pa.ArrowException, UnicodeError, csv.Error) as error:
        raise InputError(f"{source}: the file is damaged, or is not a table ({error})") from None


def read_many(paths: Sequence[Path], request: Request) -> Sheet:
    """Read plain UTF-8 CSV files with one header as one table, which is much faster than one by one."""
    try:
        text = Delimited(paths[0], request, {})
        if not text.is_plain or text.encoding != "utf-8" or text.skip != 1:
            raise InputError(f"{paths[0]} needs the careful reader")
        options = text.arrow_options(whole=True)
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            parts = list(pool.map(lambda path: pyarrow.csv.read_csv(path, *options), paths))
    except (OSError, pa.ArrowException, UnicodeError, csv.Error) as error:
        raise InputError(str(error)) from None
    lengths = list(map(len, parts))
    table = text.schema.table(
        pa.concat_tables(parts).combine_chunks().columns,
        np.concatenate([np.arange(2, length + 2) for length in lengths]),
    )
    files = Labels(list(map(str, paths)), np.repeat(np.arange(len(paths), dtype=np.int32), lengths))
    return _collect(text.schema, [replace(table, files=files)], request)


def _collect(schema: Schema, batches: Iterable[Table], request: Request) -> Sheet:
    kept, count, met = [], 0, dict[str, set[str]]()
    used = [
        schema.keys[index]
        for index in sorted(schema.columns.used, key=lambda index: (schema.keys[index][0] == "#", index))
        if index < schema.width
    ]
    for batch in batches:
        batch = request.keep(_where(batch, schema, request, met))
        blank = np.ones(len(batch), bool)
        for column in used:
            if blank.any():
                blank[blank] = batch.filter(blank).labels(column).where(lambda cell: not cell)
        kept.append(batch.filter(~blank))
        check_size(batch.name, count := count + len(batch), "rows after filtering")
    kept = [batch for batch in kept if len(batch)] or kept[:1]
    data = pa.concat_tables([batch.data for batch in kept])
    return Sheet(
        schema, replace(kept[0], data=data, rows=np.concatenate([batch.rows for batch in kept])), met
    )


def _where(table: Table, schema: Schema, request: Request, met: dict[str, set[str]]) -> Table:
    for name, values in request.options.where.items():
        if clean(name) in schema.header.cleaned:
            labels, wanted = (
                table.labels(schema.keys[schema.header.cleaned.index(clean(name))]),
                set(map(loose, values)),
            )
            met.setdefault(name, set()).update(labels.names)
            table = table.filter(
                np.array([loose(cell) in wanted for cell in labels.names], bool)[labels.codes]
            )
    return table
