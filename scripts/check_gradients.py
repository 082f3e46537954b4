"""Prints the table of gradients at round numbers in docs/checks.md. It exits with 1 on any fault."""

import argparse
import sys
from typing import Any

import torch
from _grid import check
from _shared import table

from trustdro.studies import sweep


def run(engine: str, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    found = check(seed, engine)
    if found["wrong"] or found["apart"] > 1e-6:
        print(f"{engine}, seed {seed}: {found}", file=sys.stderr)
    return found | {"wrong": len(found["wrong"])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exact", type=int, default=5000, help="problems for the exact engine")
    parser.add_argument("--cvxpylayers", type=int, default=500, help="problems for the other")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    flags, rows, faults = parser.parse_args(), [], 0
    for engine in ("exact", "cvxpylayers"):
        seeds = range(flags.first, flags.first + getattr(flags, engine))
        found = sweep(run, {"engine": [engine], "seed": seeds}, workers=flags.workers)
        counts = (f"{int(count):,}" for count in (len(found), *found[["refused", "compared", "wrong"]].sum()))
        rows.append((engine, *counts, f"{found['apart'].max():.0e}"))
        faults += found["wrong"].sum() + (found["apart"] > 1e-6).sum()
    header = [
        "engine",
        "problems",
        "refused",
        "derivatives",
        "wrong",
        "values differ from the exact engine's by",
    ]
    table("Gradients at round numbers", header, rows)
    sys.exit(int(faults > 0))
