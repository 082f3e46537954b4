"""Reads CSV, TSV, xlsx and Parquet files and pandas frames into a `Table`, filtering as it goes."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from trustdro.errors import InputError
from trustdro.io.columns import NUMERIC, Layout
from trustdro.io.encoding import CHUNK, detect_encoding
from trustdro.io.limits import check_size
from trustdro.io.table import Table, clean_text
from trustdro.labels import listing
from trustdro.validation import Array

Filter: TypeAlias = Callable[[Table], Array]
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".arrow")
HEADER_WITHIN = 50  # rows
BATCH_ROWS = 250_000


def read_table(
    source: Path | pd.DataFrame, layout: Layout, keep: Filter, encoding: str | None, known: Sequence[str]
) -> Table:
    """Read the rows that are not blank and that ``keep`` selects. ``known`` helps to tell a code page."""
    if isinstance(source, pd.DataFrame):
        return _collect(_frame(source, layout), keep)
    try:
        check_size(source, source.stat().st_size, "bytes of input")
        with source.open("rb") as file:
            magic = file.read(6)
        if magic.startswith((b"PAR1", b"ARROW1")) or source.suffix.lower() == ".parquet":
            return _collect(_columnar(source, layout, magic == b"ARROW1"), keep)
        if magic.startswith(b"PK\x03\x04") or source.suffix.lower() == ".xlsx":
            return _collect(_workbook(source, layout), keep)
        if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError(
                f"{source}: old Excel files and compressed files are not read; save it as xlsx or CSV"
            )
        text = _Delimited(source, layout, detect_encoding(source, encoding, known))
        try:
            return _collect(text.regular(), keep)
        except pa.ArrowInvalid:
            return _collect(text.irregular(), keep)
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror or error})") from None
    except (pa.ArrowException, UnicodeError, csv.Error) as error:
        raise InputError(f"{source}: the file is damaged, or is not a table ({error})") from None


def _collect(batches: Iterable[Table], keep: Filter) -> Table:
    kept, count = [], 0
    for batch in batches:
        batch = batch.filter(keep(batch))
        blank = np.ones(len(batch), bool)
        for column in batch.data.column_names:
            if blank.any():
                blank &= batch.labels(column).where(lambda cell: not cell)
        kept.append(batch.filter(~blank))
        check_size(batch.name, count := count + len(batch), "rows after filtering")
    data = pa.concat_tables([batch.data for batch in kept])
    return Table(kept[0].name, data, np.concatenate([batch.rows for batch in kept]), kept[0].delimiter)


def _numbered(
    name: str, batches: Iterable[Any], columns: list[str], first: int, delimiter: str | None
) -> Iterator[Table]:
    for batch in batches:
        yield Table(
            name, pa.table(batch.columns, names=columns), np.arange(first, first + len(batch)), delimiter
        )
        first += len(batch)


def _text(column: str, cell: Any) -> str:
    """A typed cell as text. The exponent keeps a real number from being read as thousands."""
    if column in NUMERIC and isinstance(cell, float | int) and not isinstance(cell, bool) and cell == cell:
        text = repr(float(cell))
        return f"{text}e0" if re.fullmatch(r"-?[0-9]+\.[0-9]{3}", text) else text.removesuffix(".0")
    return clean_text(cell)


def _from_rows(
    name: str, found: dict[str, int], rows: Iterator[tuple[int, Sequence[Any]]], delimiter: str | None
) -> Iterator[Table]:
    while True:
        part = list(itertools.islice(rows, BATCH_ROWS))
        columns = {
            column: pa.array(
                [_text(column, row[index]) if index < len(row) else "" for _, row in part], pa.string()
            )
            for column, index in found.items()
        }
        yield Table(name, pa.table(columns), np.array([number for number, _ in part], int), delimiter)
        if len(part) < BATCH_ROWS:
            return


def _frame(frame: pd.DataFrame, layout: Layout) -> Iterator[Table]:
    name = f"the frame of {layout.what}"
    if not layout.fits(list(frame.columns)) and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = {}
    for column, index in layout.require(name, list(frame.columns)).items():
        values = frame.iloc[:, index]
        if values.dtype == object:
            values = values.map(lambda cell, column=column: "" if pd.isna(cell) else _text(column, cell))
        columns[column] = pa.array(values, from_pandas=True)
    yield Table(name, pa.table(columns), np.arange(1, len(frame) + 1))


def _columnar(path: Path, layout: Layout, is_arrow: bool) -> Iterator[Table]:
    if is_arrow:
        reader = pa.ipc.open_file(path)
        schema = reader.schema
    else:
        metadata = pyarrow.parquet.read_metadata(path)
        check_size(path, metadata.num_rows, "rows")
        schema = metadata.schema.to_arrow_schema()
    found = layout.require(str(path), schema.names)
    names = [schema.names[index] for index in found.values()]
    if is_arrow:
        batches = (reader.get_batch(index).select(names) for index in range(reader.num_record_batches))
    else:
        file = pyarrow.parquet.ParquetFile(path, read_dictionary=names)
        batches = file.iter_batches(BATCH_ROWS, columns=names)
        schema = file.schema_arrow
    yield from _numbered(
        str(path), itertools.chain([schema.empty_table().select(names)], batches), list(found), 1, None
    )


def _header(rows: Iterable[Sequence[Any]], layout: Layout) -> tuple[tuple[bool, int], int, Sequence[Any]]:
    """The row near the top that is most like a header: how good it is, its index, and its cells."""
    top = list(itertools.islice(rows, HEADER_WITHIN)) or [[]]
    scores = []
    for index, row in enumerate(top):
        if layout.fits(row):
            return (True, len(layout.match(row))), index, row
        scores.append(len(layout.match(row)))
    return (False, max(scores)), scores.index(max(scores)), top[scores.index(max(scores))]


def _workbook(path: Path, layout: Layout) -> Iterator[Table]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()), "bytes of unpacked workbook")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
        headers = {
            sheet.title: _header(sheet.iter_rows(values_only=True), layout) for sheet in book.worksheets
        }
        titles = [title for title, header in headers.items() if header[0][0]]
        if len(titles) > 1:  # forecasts with a 'value' column also pass as observations
            titles = [title for title in titles if title.casefold()[:6] == layout.what[:6]] or titles
        if len(titles) > 1:
            raise InputError(
                f"{path}: the sheets {listing(titles)} could all hold the {layout.what}; "
                f"name one {layout.what!r}"
            )
        title = titles[0] if titles else max(headers, key=lambda title: headers[title][0])
        name, (_, index, header) = f"{path} (sheet {title!r})", headers[title]
        rows = enumerate(book[title].iter_rows(min_row=index + 2, values_only=True), index + 2)
        yield from _from_rows(name, layout.require(name, header), rows, None)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable xlsx workbook ({error}); save it again") from None


class _Delimited:
    """A text table. The delimiter is the one under which some row near the top is a header."""

    def __init__(self, path: Path, layout: Layout, encoding: str) -> None:
        self.path, self.encoding = path, encoding
        with path.open(encoding=encoding, newline="") as file:
            lines = re.split(r"\r\n|\r|\n", file.read(CHUNK // 16).replace("\0", ""), maxsplit=HEADER_WITHIN)
        lines = lines[:HEADER_WITHIN]
        if not any(line.strip("\ufeff \t") for line in lines):
            raise InputError(f"{path}: the file is empty")
        trials = {}
        for mark in ",;\t|":
            trials[mark] = _header(
                (next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in lines),
                layout,
            )
            if trials[mark][0][0]:
                break
        self.delimiter = max(trials, key=lambda mark: trials[mark][0])
        _, index, header = trials[self.delimiter]
        self.found, self.skip, self.width = layout.require(str(path), header), index + 1, len(header)
        self.header = list(header)
        self.spaced = any(f'{self.delimiter} "' in line for line in lines)

    def regular(self) -> Iterator[Table]:
        """The fast way, for a file in which every row is as long as the header."""
        if self.spaced or self.header[-1] == "":
            raise pa.ArrowInvalid("needs the careful reader")
        wanted = [str(index) for index in self.found.values()]
        names = list(map(str, range(self.width)))
        reader = pyarrow.csv.open_csv(
            self.path,
            pyarrow.csv.ReadOptions(
                skip_rows=self.skip, column_names=names, encoding=self.encoding, block_size=8 * CHUNK
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
            ),
        )
        batches = itertools.chain([reader.schema.empty_table()], reader)
        yield from _numbered(str(self.path), batches, list(self.found), self.skip + 1, self.delimiter)

    def irregular(self) -> Iterator[Table]:
        with self.path.open(encoding=self.encoding, newline="") as file:
            lines = (line.rstrip("\x1a") for line in itertools.islice(file, self.skip, None))
            reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            yield from _from_rows(str(self.path), self.found, self._checked(reader), self.delimiter)

    def _checked(self, reader: Any) -> Iterator[tuple[int, list[str]]]:
        width = max(index for index, cell in enumerate(self.header) if cell.strip()) + 1
        for row in reader:
            number = self.skip + reader.line_num
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{self.path}, row {number}: more cells than the header has; "
                    f"put quotes around a number or name that contains {self.delimiter!r}"
                )
            if not (len(row) < width and row and row[0].startswith("#")):
                yield number, row
