"""Writes files so that a crash cannot leave half of one, and names cannot become formulas."""

import os
import re
import shutil
from pathlib import Path

import pandas as pd


def write_atomically(path: Path, text: str) -> None:
    """Afterwards, and at any moment in between, the file holds either its old text or all of the new."""
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("w", encoding="utf-8", newline="") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _inert(cell: object) -> object:
    """A spreadsheet shows text that starts with an apostrophe, and never runs it."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-[0-9.]+", cell):
        return f"'{cell}"
    return cell


def csv_text(table: pd.DataFrame) -> str:
    text_columns = table.select_dtypes(exclude="number").columns
    safe = table.assign(**{column: table[column].map(_inert) for column in text_columns})
    return safe.to_csv(index=False, lineterminator="\n")
