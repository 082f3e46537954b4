"""What a release offers, and a run that it stores. The fixtures hold their results at each release."""

import inspect
from importlib import import_module

import numpy as np

import trustdro as td
from trustdro.cli import main

RESULTS = ("Decision", "Outcome", "Backtest", "Forecast")  # their constructors are not public


def signatures(names):
    """The parameters of each public function, class and method, with their defaults and kinds."""
    found = {}
    for dotted in names:
        module, _, path = dotted.partition(":")
        item = import_module(module)
        for part in path.split("."):
            item = getattr(item, part)
        if callable(item) and path not in RESULTS and not path.endswith(("Error", "Warning")):
            parameters = inspect.signature(item).parameters.values()
            found[dotted] = [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
            ]
        else:
            found[dotted] = []
    return found


def flags():
    return {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in main.commands.items()
    }


def steps(learner, events):
    """Decide and observe these events of one history, with a gap, a late source and a late outcome."""
    generator, allocations = np.random.default_rng(0), []
    demand = generator.integers(80, 160, (12, 3)) * 1.0
    values = demand[:, None] + generator.integers(-30, 30, (12, 3, 3))
    values[:3, 2], values[5, 0, 1] = np.nan, np.nan
    for event in events:
        forecast = td.Forecast.from_quantiles([0.1, 0.5, 0.9], values[event, ..., None] + [-9, 0, 14])
        allocations.append(learner.decide(forecast, event).allocation.tolist())
        if event == 7:
            learner.observe(demand[1], 1)
        learner.observe(demand[event] * [1, 1, np.nan if event == 1 else 1], event)
    return allocations


WEEK = {
    "train": "train --forecasts rounds.csv --horizon 1 --observed observed.csv --regions regions.csv "
    "--carry-over 0.9 --samples 10 --benchmark survey --out run",
    "allocate": "allocate --state run/state.json --forecasts next-round.csv --stock stock.csv",
    "update": "update --state run/state.json --observed next-observed.csv",
}


def keys(printed):
    inner = (f"{key}.{name}" for key, value in printed.items() if isinstance(value, dict) for name in value)
    return sorted({*printed, *inner})
