"""Prints the table of the cvxpylayers engine's accuracy in docs/checks.md. It exits with 1 on any fault."""

import argparse
import sys
from typing import Any

import torch
from _families import FAMILIES, check, wrong
from _shared import table

import trustdro as td
from trustdro.studies import sweep


def run(family: str, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    try:
        found = check(family, seed)
    except (td.SolveError, td.InputError) as error:
        print(f"{family}, seed {seed}: {error}", file=sys.stderr)
        return {"raised": True, "wrong": False, "kink": False}
    if wrong(found):
        print(f"{family}, seed {seed}: {found}", file=sys.stderr)
    return found | {"raised": False, "wrong": wrong(found)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=80, help="problems in each family")
    parser.add_argument("--workers", type=int, default=2)
    flags = parser.parse_args()
    found = sweep(run, {"family": list(FAMILIES), "seed": range(flags.seeds)}, workers=flags.workers)
    rows = [
        (
            name,
            len(part),
            *part[["raised", "wrong"]].sum(),
            *(f"{v:.0e}" for v in part[["cost", "violation", "gradient"]].max()),
        )
        for name, part in found.groupby("family", sort=False)
    ]
    header = ["constraint", "problems", "raised", "wrong", "cost", "violation", "gradient"]
    table(f"The largest relative errors; {found['kink'].sum()} gradients met a kink", header, rows)
    sys.exit(int(found["raised"].any() or found["wrong"].any()))
