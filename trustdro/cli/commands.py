"""The subcommands and their flags."""

from pathlib import Path
from typing import Any

import click

from trustdro.cli.sections import Decorator, Sectioned, section
from trustdro.cli.terminal import reporting

PATH = click.Path(path_type=Path)
AMOUNT = click.FloatRange(min=0)
AMOUNT.name = "amount"  # as --help shows it


def _names(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...] | None:
    names = (name.strip() for value in values for name in value.split(","))
    return tuple(dict.fromkeys(filter(None, names))) or None


def _listed(flag: str, text: str) -> Decorator:
    return click.option(flag, metavar="A,B", multiple=True, callback=_names, help=text)


def _repeatable(flag: str, metavar: str, text: str) -> Decorator:
    return click.option(
        flag, metavar=metavar, multiple=True, callback=lambda _, __, given: given or None, help=text
    )


rows_and_columns = (
    _listed("--exclude-regions", "Regions to leave out, such as a total."),
    _repeatable("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable."),
    _repeatable(
        "--column",
        "ROLE=NAME",
        "Say which column is the event, source, region, value, demand and so on. Repeatable.",
    ),
)
selection = section(
    "What to take from the files",
    click.option("--target", help="The target, if the files have several."),
    click.option("--horizon", type=int, help="The horizon, if the files have several."),
    click.option(
        "--horizon-unit",
        type=click.Choice(["hour", "day", "week", "month"]),
        help="For files that give no event's date.",
    ),
    _listed("--sources", "Use only these sources."),
    _listed("--exclude-sources", "Sources to leave out."),
    click.option("--since", metavar="EVENT", help="The first event to read."),
    click.option("--until", metavar="EVENT", help="The last event to read."),
    click.option(
        "--interval", type=float, metavar="LEVEL", help="What a lower and an upper column cover, such as 0.8."
    ),
    *rows_and_columns,
)
spelling = section(
    "How the files are written",
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read a date like 01/02/2025."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in a number like 1.234."),
    click.option("--encoding", help="The code page of text that is not Unicode, such as cp1250."),
)
state_file = click.option(
    "--state", type=PATH, required=True, metavar="FILE", help="The state.json that train --out wrote."
)
regions_file = click.option(
    "--regions", type=PATH, help="A table of per-region costs, lead times, packs and limits."
)
shipments_file = click.option(
    "--shipments",
    type=PATH,
    help="What was really sent: event,region,shipped, by the event that it arrives for.",
)
depot = (
    click.option(
        "--supply", metavar="AMOUNT|PATH", help="What the depot has, or what it receives: event,amount."
    ),
    click.option("--season-end", metavar="EVENT", help="The last event that the supply has to cover."),
)
two_stages = section(
    "Transfers and risk",
    click.option(
        "--transfers", type=PATH, help="Roads to pass amounts on once demand is seen: from,to,cost."
    ),
    click.option(
        "--cvar",
        type=click.FloatRange(0, 1, min_open=True),
        metavar="SHARE",
        help="Minimise the mean cost of this worst share of outcomes, such as 0.1. 1 is the plain mean.",
    ),
)
review_flag = click.option(
    "--review",
    type=click.IntRange(min=1),
    metavar="EVENTS",
    help="How many events a shipment has to last for.  [default: what the gaps between rounds show]",
)
forecasts_help = "A table of forecasts, or a hub's folder."
observed_file = click.option("--observed", type=PATH, help="A table of what happened, or a hub's folder.")
missing_demand = click.option(
    "--missing-demand",
    type=click.Choice(["unknown", "zero"]),
    help="What a region without a row in --observed means. zero is for an export that leaves out the periods "
    "without sales.  [default: as in training, or unknown]",
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="trustdro")
def main() -> None:
    """Split a scarce resource across regions when forecasters disagree, and learn whom to trust."""


@section(
    "Your history",
    click.option("--forecasts", type=PATH, help=forecasts_help),
    observed_file,
    missing_demand,
)
@section(
    "Costs and limits",
    click.option(
        "--under-cost", type=AMOUNT, help="The cost of a unit of unmet demand. Required with files."
    ),
    click.option("--over-cost", type=AMOUNT, help="The cost of a unit too many. Required with files."),
    click.option(
        "--budget", type=AMOUNT, help="The most to allocate per event. With files there is none by default."
    ),
    regions_file,
)
@section(
    "Output",
    click.option(
        "--out",
        type=PATH,
        metavar="DIR",
        help="Write allocations.csv, trust.csv, state.json and report.html here.",
    ),
    click.option("--force", is_flag=True, help="Replace a state.json in --out."),
    json_flag,
)
@section(
    "Stock and supply",
    click.option(
        "--carry-over",
        type=click.FloatRange(0, 1),
        metavar="SHARE",
        help="The share of leftover stock that is still there at the next event.  [default: 0]",
    ),
    review_flag,
    shipments_file,
    *depot,
)
@two_stages
@selection
@spelling
@section(
    "The backtest",
    click.option("--benchmark", metavar="SOURCE", help="A source to score alone and keep out of the fusion."),
    click.option(
        "--delay",
        type=click.IntRange(min=0),
        help="Use outcomes up to DELAY + 1 events back.  "
        "[default: what the dates allow; else the horizon, or 0]",
    ),
    click.option(
        "--replay",
        type=click.Choice(["as-known", "newest"]),
        default="as-known",
        show_default=True,
        help="Which version of the observations a decision sees.",
    ),
)
@section(
    "The method",
    click.option(
        "--rule",
        metavar="NAME",
        default="adaptive",
        show_default=True,
        help="How trust is learned: adaptive, trust-only, paper (Algorithm 1), fixed, projected, "
        "exponentiated, hedge, fixed-share or adam.",
    ),
    click.option(
        "--step-size", type=float, metavar="W", help="The rule's step.  [paper: 0.001; others: unit-free]"
    ),
    _repeatable(
        "--initial-trust", "SOURCE=SHARE", "A source's first trust; others share the rest. Repeatable."
    ),
    click.option(
        "--fusion",
        metavar="NAME",
        help="normal, quantile, robust-quantile or mixture. The default suits the input.",
    ),
    click.option(
        "--radius",
        type=AMOUNT,
        help="Of the Wasserstein ball, in units of demand.  [default: 0; simulated, 0.01]",
    ),
    click.option(
        "--order",
        type=click.IntRange(1, 2),
        default=1,
        show_default=True,
        help="Of the Wasserstein distance.",
    ),
    click.option(
        "--samples",
        type=click.IntRange(min=1),
        default=200,
        show_default=True,
        help="Samples per fused forecast.",
    ),
    click.option(
        "--engine",
        type=click.Choice(["auto", "cvxpylayers", "exact"]),
        help="What solves for the allocation.  [default: auto; simulated, cvxpylayers]",
    ),
    click.option(
        "--gradient",
        type=click.Choice(["analytic", "finite-difference"]),
        help="How the loss's slope in trust is found.  [default: analytic, except with --rule paper]",
    ),
)
@section(
    "The simulation, without files",
    click.option(
        "--events",
        type=click.IntRange(1, 100_000),
        help="The length of the simulated history.  [default: 50]",
    ),
    click.option(
        "--simulated-sources",
        type=click.IntRange(1, 1000),
        help="How many sources to simulate.  [default: 2]",
    ),
    click.option(
        "--simulated-regions",
        type=click.IntRange(1, 100_000),
        help="How many regions to simulate.  [default: 3]",
    ),
    click.option(
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        show_default=True,
        help="For the simulation, and for pairing samples with --transfers or --cvar.",
    ),
)
@main.command(cls=Sectioned)
def train(**flags: Any) -> None:
    """Learn trust from a history, and compare it with the baselines.

    Without files, the history is the paper's simulated wildfires.
    """
    with reporting() as notes:
        from trustdro.cli.train import TrainFlags, run

        run(TrainFlags(**flags), notes)


@section(
    "This round",
    state_file,
    click.option("--forecasts", type=PATH, required=True, help=forecasts_help),
    click.option("--event", help="Which event, if the forecasts have several new ones."),
)
@section(
    "Costs and limits",
    click.option("--budget", type=AMOUNT, help="The budget for this event.  [default: that of training]"),
    click.option(
        "--whole-units", is_flag=True, help="Allocate whole numbers, within the budget and at least cost."
    ),
    regions_file,
)
@section(
    "Output",
    click.option(
        "--format",
        "form",
        type=click.Choice(["table", "csv", "json"]),
        default="table",
        show_default=True,
        help="How to print the allocation.",
    ),
    click.option("--csv", "as_csv", is_flag=True, help="The same as --format csv."),
    json_flag,
    click.option("--dry-run", is_flag=True, help="Do not record the decision."),
)
@section(
    "Stock and supply",
    click.option(
        "--stock",
        type=PATH,
        help="A count: region, stock, and any on_order and date. It replaces what was computed.",
    ),
    review_flag,
    shipments_file,
    *depot,
)
@two_stages
@selection
@spelling
@main.command(cls=Sectioned)
def allocate(form: str, as_csv: bool, as_json: bool, **flags: Any) -> None:
    """Allocate for a new event, and record the decision.

    The files are read with the flags of training, unless they are given again.
    """
    if as_csv and as_json:
        raise click.UsageError("choose one of --csv and --json")
    with reporting() as notes:
        from trustdro.cli.allocate import run

        run(notes, form="json" if as_json else "csv" if as_csv else form, **flags)


@section(
    "What happened",
    state_file,
    observed_file,
    missing_demand,
    click.option(
        "--revise", is_flag=True, help="Learn from changed values. A file with versions implies it."
    ),
)
@section("Stock and supply", shipments_file, *depot)
@section("Output", json_flag)
@section("What to take from the files", *rows_and_columns)
@spelling
@main.command(cls=Sectioned)
def update(**flags: Any) -> None:
    """Record what happened and what was shipped, and learn from it."""
    if not any(flags[name] for name in ("observed", "shipments", "supply", "season_end")):
        raise click.UsageError("give --observed, --shipments, --supply or --season-end")
    with reporting() as notes:
        from trustdro.cli.update import run

        run(notes, **flags)


@section("Output", click.option("--force", is_flag=True, help="Replace files of the same names."))
@main.command(cls=Sectioned)
@click.argument("folder", type=PATH, metavar="DIR")
def example(folder: Path, force: bool) -> None:
    """Write small simulated input files to start from."""
    with reporting():
        from trustdro.cli.example import run

        run(folder, force)
