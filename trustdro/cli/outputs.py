"""Draws the report's weekly parts and the CSV files beside a state from its book."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from trustdro.errors import DataWarning, SolveError
from trustdro.io import result_tables
from trustdro.io.state import State
from trustdro.io.writing import write_atomically


def refresh(state: Path, saved: State, *, notes: list[str], read: str) -> None:
    """Only the folder that ``train --out`` wrote is touched. The caller holds the state's lock."""
    from trustdro.report.week import with_week

    learner, folder = saved.learner, state.resolve().parent
    drawn: dict[str, Callable[[str], str]] = {
        "allocations.csv": partial(result_tables.allocations, learner=learner, inherited=saved.inherited),
        "trust.csv": partial(result_tables.trust, learner=learner),
        "report.html": partial(
            with_week, learner=learner, trained=saved.trained, places=saved.places, notes=notes, read=read
        ),
    }
    present = [name for name in drawn if (folder / name).is_file()]
    if present and state.resolve().name == "state.json":  # a copy of the state has no outputs of its own
        for name in dict.fromkeys(["allocations.csv", *present]):
            _rewrite(folder / name, drawn[name])


def _rewrite(path: Path, draw: Callable[[str], str]) -> None:
    """The state is saved by now, so a file that is open elsewhere or was edited only gets a warning."""
    try:
        old = path.read_text(encoding="utf-8-sig") if path.is_file() else ""
        if (new := draw(old)) != old:
            write_atomically(path, new)
    except OSError as error:
        message = f"{path} was not brought up to date, which the next allocate or update will do: {error}"
        warnings.warn(message, DataWarning, stacklevel=1)
    except (ValueError, SolveError) as error:
        mend = "; move it away to have it written anew" * (path.name == "allocations.csv")
        warnings.warn(f"{path} was not brought up to date: {error}{mend}", DataWarning, stacklevel=1)
