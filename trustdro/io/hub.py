"""Finds the files in a hub's folder, and what their names and the hub's configuration say."""

import json
import re
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from trustdro.errors import InputError
from trustdro.io.files import SUFFIXES
from trustdro.io.files.limits import check_size

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
SUBMISSIONS = ("model-output", "data-processed", "data-forecasts")
ROUND_AND_MODEL = re.compile(r"(\d{4}-\d\d-\d\d)-(.+)")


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


def submissions(root: Path) -> Path | None:
    """The folder of a hub's forecasts."""
    names = [str(configuration(root, "admin").get("model_output_dir") or SUBMISSIONS[0]), *SUBMISSIONS]
    return next(
        (
            root / name
            for name in names
            if (root / name).is_dir() and ".." not in name and not Path(name).is_absolute()
        ),
        None,
    )


def forecast_files(source: Source) -> list[Path | pd.DataFrame]:
    """A file, or the tables under a folder: a hub's root, its ``model-output``, or one model's folder."""
    path = locate(source)
    if isinstance(path, pd.DataFrame) or not path.is_dir():
        return [path]
    return list(tables(submissions(path) or path))


def tables(folder: Path) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES
        and not any(part.startswith((".", "~$")) for part in path.parts[len(folder.parts) :])
        and path.is_file()
    ]
    if not files:
        raise InputError(f"{folder}: the folder holds no CSV, TSV, xlsx or Parquet file")
    check_size(folder, sum(path.stat().st_size for path in files), "bytes of input")
    return files


def in_hub(file: Path | pd.DataFrame) -> bool:
    """Whether a file lies in its model's folder, so that it is one team's submission."""
    if isinstance(file, pd.DataFrame):
        return False
    folder = file.absolute().parent
    return file.stem.endswith(f"-{folder.name}") or (
        folder.parent.name in SUBMISSIONS and "=" not in folder.name
    )


def model_of(file: Path | pd.DataFrame) -> str:
    """The source of a table without a column for it: the model's folder, or the file's name less any date."""
    if isinstance(file, pd.DataFrame):
        return "forecast"
    if in_hub(file):
        return file.absolute().parent.name
    return match[2] if (match := ROUND_AND_MODEL.fullmatch(file.stem)) else file.stem


def round_of(file: Path | pd.DataFrame) -> str | None:
    """The date in the name of a submission, ``<round>-<model_id>``."""
    match = ROUND_AND_MODEL.fullmatch(file.stem) if in_hub(file) else None
    return match and match[1]


def configuration(start: Source, name: str) -> dict[str, Any]:
    """``hub-config/<name>.json`` of the hub that a path lies in, or nothing."""
    if isinstance(start, pd.DataFrame):
        return {}
    path = Path(start).expanduser().absolute()
    for folder in (path, *path.parents[:3]):
        if (file := folder / "hub-config" / f"{name}.json").is_file():
            try:
                content = json.loads(file.read_bytes())
            except (OSError, ValueError) as error:
                raise InputError(f"{file}: cannot be read ({error})") from None
            return content if isinstance(content, dict) else {}
    return {}


def round_columns(start: Source) -> list[str]:
    """The columns that ``tasks.json`` names as the rounds' ids."""
    rounds = configuration(start, "tasks").get("rounds")
    items = (item for item in rounds if isinstance(item, dict)) if isinstance(rounds, list) else ()
    return list(
        dict.fromkeys(str(item.get("round_id")) for item in items if item.get("round_id_from_variable"))
    )


def time_units(start: Source) -> dict[str, str]:
    """The unit of the horizon by target, from ``tasks.json``. That of "" holds if all targets agree."""
    units: dict[str, str] = {}
    try:
        for task in (
            task for item in configuration(start, "tasks").get("rounds", ()) for task in item["model_tasks"]
        ):
            for target in task.get("target_metadata", ()):
                if unit := target.get("time_unit"):
                    units |= dict.fromkeys(
                        [target["target_id"], *(target.get("target_keys") or {}).values()], unit
                    )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{start}: hub-config/tasks.json does not follow the hubverse's schema ({error!r})"
        ) from None
    return units | (
        {"": unit} if len(set(units.values())) == 1 and (unit := next(iter(units.values()))) else {}
    )
