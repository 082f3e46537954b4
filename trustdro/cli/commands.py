"""The subcommands and their flags."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from trustdro.cli.terminal import reporting

PATH = click.Path(path_type=Path)
AMOUNT = click.FloatRange(min=0)


def _names(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...] | None:
    names = (name.strip() for value in values for name in value.split(","))
    return tuple(dict.fromkeys(filter(None, names))) or None


def _options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


exclusion = click.option(
    "--exclude-regions",
    metavar="A,B",
    multiple=True,
    callback=_names,
    help="Regions to leave out, such as a total.",
)
selection = _options(
    click.option("--target", help="The target, if the files have several."),
    click.option("--horizon", type=int, help="The horizon, if the files have several."),
    click.option("--sources", metavar="A,B", multiple=True, callback=_names, help="Use only these sources."),
    exclusion,
)
spelling = _options(
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read a date like 01/02/2025."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in a number like 1.234."),
    click.option("--encoding", help="The code page of text that is not Unicode, such as cp1250."),
)
state_file = click.option(
    "--state", type=PATH, required=True, metavar="FILE", help="The state.json that train --out wrote."
)
regions_file = click.option("--regions", type=PATH, help="A table of per-region costs, usage and support.")
json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="trustdro")
def main() -> None:
    """Split a scarce resource across regions when forecasters disagree, and learn whom to trust."""


@main.command()
@click.option("--forecasts", type=PATH, help="A table of forecasts, or a hub's folder.")
@click.option("--observed", type=PATH, help="A table of what happened, or a hub's folder.")
@regions_file
@click.option("--under-cost", type=AMOUNT, help="The cost of a unit of unmet demand. Required with files.")
@click.option("--over-cost", type=AMOUNT, help="The cost of a unit too many. Required with files.")
@click.option(
    "--budget", type=AMOUNT, help="The most to allocate per event. With files there is none by default."
)
@click.option(
    "--radius",
    type=AMOUNT,
    help="Of the Wasserstein ball, in units of demand.  [default: 0; simulated, 0.01]",
)
@click.option(
    "--order", type=click.IntRange(1, 2), default=1, show_default=True, help="Of the Wasserstein distance."
)
@click.option(
    "--samples",
    type=click.IntRange(min=1),
    default=200,
    show_default=True,
    help="Samples per fused forecast.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="For the simulation and the bootstrap.",
)
@click.option(
    "--events", type=click.IntRange(1, 100_000), help="The length of the simulated history.  [default: 50]"
)
@click.option(
    "--simulated-sources", type=click.IntRange(1, 1000), help="How many sources to simulate.  [default: 2]"
)
@click.option(
    "--simulated-regions", type=click.IntRange(1, 100_000), help="How many regions to simulate.  [default: 3]"
)
@click.option(
    "--engine",
    type=click.Choice(["auto", "cvxpylayers", "exact"]),
    help="[default: auto; simulated, cvxpylayers]",
)
@click.option(
    "--gradient",
    type=click.Choice(["analytic", "finite-difference"]),
    help="[default: analytic, except with --rule paper]",
)
@click.option(
    "--rule",
    metavar="NAME",
    default="adaptive",
    show_default=True,
    help="adaptive, trust-only, or paper (Algorithm 1).",
)
@click.option(
    "--fusion",
    metavar="NAME",
    help="normal, quantile, robust-quantile or mixture. The default suits the input.",
)
@selection
@click.option("--benchmark", metavar="SOURCE", help="A source to score alone and keep out of the fusion.")
@click.option(
    "--delay",
    type=click.IntRange(min=0),
    help="Use outcomes up to DELAY + 1 events back.  [default: the horizon, or 0]",
)
@spelling
@click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    help="Write allocations.csv, trust.csv, state.json and report.html here.",
)
@click.option("--force", is_flag=True, help="Replace a state.json in --out.")
@json_flag
def train(**flags: Any) -> None:
    """Learn trust from a history, and compare it with the baselines.

    Without files, the history is the paper's simulated wildfires.
    """
    with reporting() as notes:
        from trustdro.cli.train import TrainFlags, run

        run(TrainFlags(**flags), notes)


@main.command()
@state_file
@click.option("--forecasts", type=PATH, required=True, help="A table of forecasts, or a hub's folder.")
@click.option("--event", help="Which event, if the forecasts have several new ones.")
@click.option("--budget", type=AMOUNT, help="The budget for this event.  [default: that of training]")
@click.option(
    "--whole-units", is_flag=True, help="Allocate whole numbers, within the budget and at least cost."
)
@regions_file
@selection
@spelling
@click.option(
    "--format", "form", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True
)
@click.option("--csv", "as_csv", is_flag=True, help="The same as --format csv.")
@json_flag
@click.option("--dry-run", is_flag=True, help="Do not record the decision.")
def allocate(form: str, as_csv: bool, as_json: bool, **flags: Any) -> None:
    """Allocate for a new event, and record the decision.

    The files are read with the flags of training, unless they are given again.
    """
    if as_csv and as_json:
        raise click.UsageError("choose one of --csv and --json")
    with reporting():
        from trustdro.cli.allocate import run

        run(form="json" if as_json else "csv" if as_csv else form, **flags)


@main.command()
@state_file
@click.option("--observed", type=PATH, required=True, help="A table of what happened, or a hub's folder.")
@exclusion
@spelling
@json_flag
def update(**flags: Any) -> None:
    """Learn from the decisions that were waiting for these outcomes."""
    with reporting():
        from trustdro.cli.update import run

        run(**flags)


@main.command()
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--force", is_flag=True, help="Replace files of the same names.")
def example(folder: Path, force: bool) -> None:
    """Write small simulated input files to start from."""
    with reporting():
        from trustdro.cli.example import run

        run(folder, force)
