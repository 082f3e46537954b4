"""Writes files so that a crash cannot leave half of one, and names cannot become formulas."""

import contextlib
import io
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import pandas as pd


def write_atomically(path: Path, text: str) -> None:
    """Afterwards, and at any moment in between, the file holds either its old text or all of the new."""
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.tmp")
    temporary.unlink(missing_ok=True)  # a killed writer's, which may be a colleague's
    try:
        with temporary.open("x", encoding="utf-8", newline="") as file:
            share_like(path, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def share_like(model: Path, path: Path) -> None:
    """Give ``path`` the owner, group and permissions of ``model``, as far as this user may."""
    if not model.exists():
        return
    status = model.stat()
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, owner, status.st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(model, path)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network drives cannot, and need not."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _inert(cell: object) -> object:
    """A spreadsheet shows text that starts with an apostrophe, and never runs it."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-[0-9.]+", cell):
        return f"'{cell}"
    return cell


def csv_text(table: pd.DataFrame) -> str:
    text_columns = table.select_dtypes(exclude="number").columns
    safe = table.assign(**{column: table[column].map(_inert) for column in text_columns})
    return safe.to_csv(index=False, lineterminator="\n")


def with_events_replaced(text: str, rows: pd.DataFrame, order: Sequence[str]) -> str:
    """A written table in which ``rows`` replace or join those of the same events.

    The others keep their text.
    """
    header, _, added = csv_text(rows).partition("\n")
    last = text[text.rfind("\n", 0, -1) + 1 :].partition(",")[0]
    if (
        text.startswith(f"{header}\n")
        and text.endswith("\n")
        and last in order[: order.index(rows["event"].iloc[0])]
    ):
        return text + added  # the usual week
    old, new = (
        pd.read_csv(io.StringIO(table), dtype=str, keep_default_na=False) for table in (text, csv_text(rows))
    )
    place = {_inert(event): index for index, event in enumerate(order)}
    if not set(new) - {"stock"} <= set(old) or not old["event"].isin(place).all():
        raise ValueError("it is not the table that trustdro wrote")
    replaced = old["event"].isin(new["event"])
    if "allocation" in new and (unknown := new["allocation"] == "").any():  # from before the state kept them
        new = pd.concat([new[~unknown], old[replaced & old["event"].isin(new["event"][unknown])]])
    joined = pd.concat([old[~replaced], new]).sort_values(
        "event", key=lambda events: events.map(place), kind="stable"
    )
    return joined.to_csv(index=False, lineterminator="\n")
