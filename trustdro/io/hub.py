"""Finds the files in a hubverse folder, and picks one target and horizon from them."""

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from trustdro.errors import InputError
from trustdro.io.files import SUFFIXES
from trustdro.io.limits import check_size
from trustdro.io.matching import loose
from trustdro.io.numbers import MISSING
from trustdro.io.options import ReadOptions
from trustdro.io.table import Table
from trustdro.labels import event_key, listing
from trustdro.validation import Array

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
OUTPUT_TYPES = ("quantile", "sample", "mean", "median")  # those that state an amount, most informative first
TARGET_DATA = ("time-series", "oracle-output", "target-hospital-admissions")


def describe(source: Source, what: str) -> str:
    return f"the frame of {what}" if isinstance(source, pd.DataFrame) else str(source)


def locate(source: Source) -> Path | pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected a path or a pandas DataFrame, got {type(source).__name__}")
    if not (path := Path(source).expanduser()).exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_file() and not path.is_dir():
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it as a file")
    return path


def forecast_files(source: Source) -> list[Path | pd.DataFrame]:
    """A file, or the tables under a folder: a hub's root, its ``model-output``, or one model's folder."""
    path = locate(source)
    if isinstance(path, pd.DataFrame) or not path.is_dir():
        return [path]
    return _tables(path / "model-output" if (path / "model-output").is_dir() else path)


def observation_files(source: Source) -> list[Path | pd.DataFrame]:
    """A file, or a hub's target data: the time series if it has one, and else the oracle output."""
    path = locate(source)
    if isinstance(path, pd.DataFrame) or not path.is_dir():
        return [path]
    folder = path / "target-data" if (path / "target-data").is_dir() else path
    for stem in TARGET_DATA:
        for candidate in (folder / f"{stem}.csv", folder / f"{stem}.parquet", folder / stem):
            if candidate.exists():
                return _tables(candidate) if candidate.is_dir() else [candidate]
    if (path / "model-output").is_dir():
        raise InputError(
            f"{path}: this hub has none of {listing(TARGET_DATA)} in target-data; name the file itself"
        )
    return _tables(folder)


def _tables(folder: Path) -> list[Path | pd.DataFrame]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES
        and path.suffix.lower() != ".txt"
        and not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        and path.is_file()
    ]
    if not files:
        raise InputError(f"{folder}: the folder holds no CSV, TSV, xlsx or Parquet file")
    check_size(folder, sum(path.stat().st_size for path in files), "bytes of input")
    return list(files)


def in_hub(file: Path | pd.DataFrame) -> bool:
    """Whether a file lies in its model's folder, so that it holds that model's forecasts only."""
    if isinstance(file, pd.DataFrame):
        return False
    folder = file.absolute().parent
    return file.stem.endswith(f"-{folder.name}") or folder.parent.name == "model-output"


def model_of(file: Path | pd.DataFrame) -> str | None:
    """The source that a hub's file name, ``<round>-<model_id>``, stands for."""
    if isinstance(file, pd.DataFrame):
        return None
    if in_hub(file):
        return file.absolute().parent.name
    match = re.fullmatch(r"\d{4}-\d\d-\d\d-(.+)", file.stem)
    return match[1] if match else None


def partitions(file: Path | pd.DataFrame) -> dict[str, str]:
    """The columns that a partitioned data set keeps in its folders' names, as in ``as_of=2025-01-11``."""
    parts = () if isinstance(file, pd.DataFrame) else file.parts[:-1]
    pairs = (part.split("=", 1) for part in parts if "=" in part)
    return {key: unquote(value) for key, value in pairs if key in ("as_of", "target", "output_type")}


def states_amount(table: Table) -> Array:
    """The rows whose output type is an amount, and not a probability."""
    return table.labels("output_type").where(lambda kind: kind.casefold() in (*OUTPUT_TYPES, ""))


class TaskPicker:
    """A row filter that keeps one target and horizon, and remembers which others it met."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.met: set[tuple[str, str]] = set()
        self.fitting: list[tuple[str, str]] = []

    def __call__(self, table: Table) -> Array:
        keep = states_amount(table)
        if "target" not in table and "horizon" not in table:
            return keep
        targets, horizons, named = (
            table.labels("target"),
            table.labels("horizon"),
            table.labels("region").where(bool),
        )
        pairs = targets.codes.astype(np.int64) * len(horizons.names) + horizons.codes
        wanted = []
        for pair in np.flatnonzero(np.bincount(pairs[keep & named])):
            target, horizon = (
                targets.names[pair // len(horizons.names)],
                horizons.names[pair % len(horizons.names)],
            )
            task = target, "" if horizon.casefold() in MISSING else loose(horizon)
            self.met.add(task)
            if ("target" not in table or self.options.target in (None, target)) and (
                "horizon" not in table or self.options.horizon is None or task[1] == str(self.options.horizon)
            ):
                self.fitting.append(task)
                wanted += (
                    [pair] if task == self.fitting[0] else []
                )  # a second task is an error, so its rows can go
        return keep & (np.isin(pairs, wanted) | ~named)

    def settle(self, place: str) -> ReadOptions:
        """Return the options with the target and horizon filled in, or ask for them."""
        targets, horizons = ({task[side] for task in self.fitting} for side in (0, 1))
        if self.met and (len(targets) != 1 or len(horizons) != 1):
            offer = "; ".join(
                f"{repr(target) + ' at ' if target else ''}horizon "
                + ", ".join(sorted((h or "none" for t, h in self.met if t == target), key=event_key))
                for target in sorted({target for target, _ in self.met})
            )
            flags = [
                flag for flag, found in (("--target", targets), ("--horizon", horizons)) if len(found) != 1
            ]
            trouble = (
                "several targets or horizons are present"
                if self.fitting
                else "nothing has that target and horizon"
            )
            raise InputError(f"{place}: {trouble}; choose with {' and '.join(flags)}. There is: {offer}")
        target, horizon = self.fitting[0] if self.fitting else ("", "")
        steps = int(horizon) if re.fullmatch(r"-?[0-9]+", horizon) else self.options.horizon
        return replace(self.options, target=target or self.options.target, horizon=steps)
