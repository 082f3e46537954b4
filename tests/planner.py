"""A planner's tables and commands, with forecasts that are exact."""

import json
from pathlib import Path

import pandas as pd
from tables import days

KEEP = ("--under-cost", 9, "--over-cost", 1, "--carry-over", 1, "--samples", 20, "--rule", "trust-only")
USE = {"ash": 100, "elm": 50}


def week(number):
    """A Sunday, or with a fraction the day that it falls on."""
    return days([round(1 + 7 * number, 6)])[0]


def rounds(numbers, horizons, label=week):
    return pd.DataFrame(
        {"issued": label(n), "horizon": h, "event": label(n + h), "region": region, "value": value}
        for n in numbers
        for h in range(horizons)
        for region, value in USE.items()
    ).assign(source="model")


def demand(numbers, label=week):
    return pd.DataFrame(
        {"event": label(n), "region": r, "demand": v} for n in numbers for r, v in USE.items()
    )


class Planner:
    """Each table is passed under the flag of its name."""

    def __init__(self, cli):
        self.cli = cli

    def run(self, command, *flags, status=0, **tables):
        arguments = ["--out", "run"] if command == "train" else ["--state", Path("run", "state.json")]
        for flag, table in tables.items():
            arguments += [f"--{flag}", path := Path(flag).with_suffix(".csv")]
            path.write_text(pd.DataFrame(table).to_csv(index=False, lineterminator="\n"))
        return self.cli(command, *arguments, *flags, status=status)

    def train(self, lead, *flags, **tables):
        given = {"forecasts": rounds(range(12), lead + 1), "observed": demand(range(12))} | tables
        return self.run("train", *KEEP, "--horizon", lead, *flags, **given)

    def allocate(self, *flags, **tables):
        return self.run("allocate", "--json", *flags, **tables)

    def send(self, *flags, **tables):
        return [round(amount, 6) for amount in self.allocate(*flags, **tables)["allocation"].values()]

    def update(self, *flags, **tables):
        return self.run("update", "--json", *flags, **tables)

    def table(self):
        return pd.read_csv("run/allocations.csv").set_index(["event", "region"])

    def files(self):
        return {path.name: path.read_bytes() for path in Path("run").iterdir()}

    def state(self):
        return json.loads(Path("run/state.json").read_text())


def quarter(planner):
    """Stock at lead 1 with a count, other costs, a skipped round, held versions and waiting decisions."""
    planner.train(
        1, "--samples", 2, forecasts=rounds(range(4), 2), observed=demand(range(4)).replace(100, 80)
    )
    planner.send(forecasts=rounds([4], 2), stock={"region": ["ash"], "stock": [70]})
    planner.update(observed=demand([4]).replace(50, 10))
    planner.send(forecasts=rounds([5], 2), regions={"region": list(USE), "under_cost": 20, "over_cost": 2})
    planner.update(observed=demand([5]).assign(as_of=week(5.5)))
    planner.send(forecasts=rounds([7], 2))
    planner.update(
        observed=demand([6, 7])[:3].replace(100, 30).assign(as_of=[week(7.5), week(8.5), week(7.5)])
    )
