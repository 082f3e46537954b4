"""An xlsx workbook: the sheet that holds the table."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from trustdro.errors import InputError
from trustdro.io.cells.table import Table
from trustdro.io.files.limits import check_size
from trustdro.io.files.request import Request, Schema
from trustdro.io.layouts import SAMPLE_ROWS, Found
from trustdro.labels import listing


def read_workbook(path: Path, request: Request, fixed: Mapping[str, str]) -> tuple[Schema, list[Table]]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()), "bytes of unpacked workbook")
        values, formulas = _open(path, data_only=True), _open(path, data_only=False)
        tops = {
            sheet.title: list(itertools.islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS))
            for sheet in values.worksheets
        }
        found = {
            title: request.kind.search(rows, request.options, list(fixed)) for title, rows in tops.items()
        }
        title = _choose(path, found, request.kind.what)
        schema = Schema.of(f"{path} (sheet {title!r})", found[title], request.kind, fixed)
        return schema, list(
            schema.from_rows(_rows(schema, values[title], formulas[title], found[title].row + 2))
        )
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable xlsx workbook ({error}); save it again") from None


def _open(path: Path, *, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones
    return book


def _choose(path: Path, found: dict[str, Found], what: str) -> str:
    best = max(found, key=lambda title: found[title].rank)
    fitting = [title for title in found if found[title].columns]
    named = [title for title in fitting if title.casefold()[:6] == what[:6]]
    titles = named or [title for title in fitting if found[title].rank[0] == found[best].rank[0]]
    if len(titles) > 1:  # a table with all of its keys goes before one that merely fits
        keyed = [title for title in titles if found[title].header.find({"region": ("region", "location")})]
        whole = [
            title
            for title in keyed
            if (what == "forecasts")
            == bool(found[title].header.find({"source": ("source", "model_id", "model")}))
        ]
        titles = whole or keyed or titles
    if len(titles) > 1:
        raise InputError(f"{path}: the sheets {listing(titles)} could all hold the {what}; name one {what!r}")
    return titles[0] if titles else best


def _rows(schema: Schema, values: Any, formulas: Any, first: int) -> Iterator[tuple[int, list[Any]]]:
    """A program that writes formulas does not work them out, and their cells would look empty."""
    pairs = zip(values.iter_rows(min_row=first), formulas.iter_rows(min_row=first), strict=True)
    for number, (row, written) in enumerate(pairs, first):
        for index in schema.columns.used:
            if (
                index < len(row)
                and row[index].value is None
                and row[index].data_type == "n"
                and written[index].data_type == "f"
            ):
                raise InputError(
                    f"{schema.name}, row {number}, column {schema.header.names[index]!r}: the formula has no "
                    "stored "
                    "value; open the workbook in a spreadsheet program and save it again"
                )
        yield number, [cell.value for cell in row]
