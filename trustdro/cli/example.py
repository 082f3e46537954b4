"""``trustdro example``."""

import shlex
from pathlib import Path

from trustdro.cli.terminal import say
from trustdro.errors import InputError
from trustdro.io.csv_text import csv_text
from trustdro.io.writing import write_atomically
from trustdro.studies.example import example_tables

STEPS = (
    "trustdro train --forecasts forecasts.csv --observed observed.csv --regions regions.csv --out run",
    "trustdro allocate --state run/state.json --forecasts next-forecasts.csv --budget 2000 --whole-units",
    "trustdro update --state run/state.json --observed next-observed.csv",
)
STOCK_STEPS = (
    "trustdro train --forecasts rounds.csv --horizon 1 --observed observed.csv --regions regions.csv "
    "--carry-over 0.9 --out kept",
    "trustdro allocate --state kept/state.json --forecasts next-round.csv --stock stock.csv",
    "trustdro update --state kept/state.json --observed next-observed.csv --shipments shipments.csv",
)
DEPOT_STEPS = (
    "trustdro train --forecasts rounds.csv --horizon 1 --observed observed.csv --regions regions.csv "
    "--carry-over 0.9 --supply supply.csv --season-end 2025-09-27 --out season",
    "trustdro allocate --state season/state.json --forecasts next-round.csv --stock stock.csv --supply 12000",
)


def run(folder: Path, force: bool) -> None:
    tables = example_tables()
    for name in tables:
        if (folder / name).exists() and not force:
            raise InputError(f"{folder / name} exists; choose another folder, or pass --force")
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_atomically(folder / name, csv_text(table))
    say(f"Wrote simulated {', '.join(tables)}. Try:")
    for step in (f"cd {shlex.quote(str(folder))}", *STEPS):
        say(f"  {step}")
    say("Or with stock that carries over, and shipments that take a week:")
    for step in STOCK_STEPS:
        say(f"  {step}")
    say("Or with a depot whose supply has to last a season:")
    for step in DEPOT_STEPS:
        say(f"  {step}")
