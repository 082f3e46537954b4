"""Results go to standard output; progress, warnings and errors go to standard error."""

import json
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from trustdro.errors import DataWarning, InputError, SolveError
from trustdro.labels import printable


def say(text: str = "", *, error: bool = False) -> None:
    click.echo(printable(text), err=error)


@contextmanager
def reporting() -> Iterator[list[str]]:
    """Print warnings as they come and yield their list. Turn errors into one line and an exit status."""
    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            say(f"warning: {message}", error=True)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a name's characters
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        try:
            yield notes
        except BrokenPipeError:
            raise
        except (InputError, OSError, SolveError, MemoryError) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else str(error)
            )
            say(f"error: {cause or 'out of memory'}", error=True)
            sys.exit(2 if isinstance(error, InputError | OSError) else 1)


def progress(items: Sequence[Any], description: str) -> Iterable[Any]:
    from rich.console import Console
    from rich.progress import track

    return track(items, description.ljust(9), console=Console(stderr=True))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, total: Sequence[str] = ()) -> None:
    """Names on the left and numbers on the right. Nothing is read as markup or cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(
        box=box.SIMPLE if total else box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_footer=bool(total)
    )
    for index, title in enumerate(header):
        footer = Text(total[index] if total else "")
        table.add_column(Text(printable(title)), footer, justify="right" if index else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=10_000).print(table)
    say()


def show_trust(trust: Any) -> None:
    """Trust by region if that fits a line, and otherwise its mean and range."""
    if trust.shape[1] > 6:
        summary = {f"mean of {trust.shape[1]} regions": "mean", "least": "min", "most": "max"}
        trust = trust.agg(list(summary.values()), axis=1).set_axis(list(summary), axis=1)
    show_table(
        ["trust", *trust.columns],
        ([name, *(f"{value:.3f}" for value in row)] for name, row in trust.iterrows()),
    )


def show_json(data: dict[str, Any]) -> None:
    click.echo(json.dumps(data, indent=2, allow_nan=False))
