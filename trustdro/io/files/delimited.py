"""A text table. The delimiter is the one under which some row near the top is a header."""

import csv
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv

from trustdro.errors import InputError
from trustdro.io.cells.encoding import CHUNK, detect_encoding
from trustdro.io.cells.table import Table
from trustdro.io.files.request import NAMING, Request, Schema
from trustdro.io.layouts import SAMPLE_ROWS, Found


class Delimited:
    def __init__(self, path: Path, request: Request, fixed: Mapping[str, str]) -> None:
        self.path, self.encoding = path, detect_encoding(path, request.options.encoding, request.known)
        with path.open(encoding=self.encoding, newline="") as file:
            head = file.read(CHUNK // 16) + file.readline() + file.readline() + file.readline()
        lines = re.split(r"\r\n|\r|\n", head.replace("\0", ""), maxsplit=SAMPLE_ROWS)[:SAMPLE_ROWS]
        if not any(line.strip("\ufeff \t") for line in lines):
            raise InputError(f"{path}: the file is empty")
        trials: dict[str, Found] = {}
        for mark in ",;\t|":
            rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in lines]
            trials[mark] = request.kind.search(rows, request.options, list(fixed))
            if trials[mark].rank[0] == 3:
                break
        self.delimiter = max(trials, key=lambda mark: trials[mark].rank)
        self.schema = Schema.of(str(path), trials[self.delimiter], request.kind, fixed, self.delimiter)
        self.skip = trials[self.delimiter].row + 1
        spaced = any(f'{self.delimiter} "' in line for line in lines)
        self.is_plain = not spaced and self.schema.header.names[self.schema.width - 1] != ""

    def arrow_options(self, *, whole: bool = False) -> tuple[Any, Any, Any]:
        """With the columns of names as dictionaries. A ``whole`` small file is read in one thread."""
        names, few = list(map(str, range(self.schema.width))), pa.dictionary(pa.int32(), pa.string())
        types = {
            name: few if key in {*NAMING, "output_type"} else pa.string()
            for name, key in zip(names, self.schema.keys, strict=False)
        }
        return (
            pyarrow.csv.ReadOptions(
                skip_rows=self.skip,
                column_names=names,
                encoding=self.encoding,
                block_size=8 * CHUNK,
                use_threads=not whole,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=not whole, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=types),
        )

    def regular(self) -> Iterator[Table]:
        """The fast way, for a file in which every row is as long as the header."""
        if not self.is_plain:
            raise pa.ArrowInvalid("needs the careful reader")
        reader = pyarrow.csv.open_csv(self.path, *self.arrow_options())
        yield from self.schema.from_batches(
            itertools.chain([reader.schema.empty_table()], reader), self.skip + 1
        )

    def irregular(self) -> Iterator[Table]:
        with self.path.open(encoding=self.encoding, newline="") as file:
            lines = (line.rstrip("\x1a") for line in itertools.islice(file, self.skip, None))
            yield from self.schema.from_rows(
                self._checked(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True))
            )

    def _checked(self, reader: Any) -> Iterator[tuple[int, list[str]]]:
        width = (
            max(index for index, name in enumerate(self.schema.header.names[: self.schema.width]) if name) + 1
        )
        for row in reader:
            number = self.skip + reader.line_num
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{self.path}, row {number}: more cells than the header has; "
                    f"put quotes around a number or name that contains {self.delimiter!r}"
                )
            if not (len(row) < width and row and row[0].startswith("#")):
                yield number, row
