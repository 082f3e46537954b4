"""Executes the notebooks.

Notebook 3 reads the hub that FLUSIGHT_HUB names. Without that it gets a small simulated hub, which
exercises its code; those outputs are never saved.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
import pandas as pd
from nbclient import NotebookClient

from trustdro.studies.example import example_tables

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"
MODELS = {"field-reports": "PSI-PROF", "statistical-model": "UMass-flusion", "survey": "FluSight-ensemble"}


def simulate_hub(root: Path) -> None:
    tables = example_tables()
    renamed = {"event": "target_end_date", "region": "location", "quantile": "output_type_id"}
    for source, rows in tables["forecasts.csv"].rename(columns=renamed).groupby("source"):
        (folder := root / "model-output" / MODELS[source]).mkdir(parents=True)
        horizons = [rows.drop(columns="source").assign(horizon=horizon) for horizon in range(3)]
        submission = pd.concat(horizons).assign(target="wk inc flu hosp", output_type="quantile")
        submission.to_csv(folder / f"2025-01-18-{MODELS[source]}.csv", index=False)
    (root / "target-data").mkdir()
    observed = tables["observed.csv"].set_axis(["date", "location", "value"], axis=1)
    observed.to_csv(root / "target-data" / "target-hospital-admissions.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(NOTEBOOKS.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true", help="store the outputs in the notebooks")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if simulated := "FLUSIGHT_HUB" not in os.environ:
            simulate_hub(Path(scratch))
        os.environ["FLUSIGHT_HUB"] = str(Path(os.environ.get("FLUSIGHT_HUB", scratch)).resolve())
        for path in flags.notebooks:
            notebook = nbformat.read(path, as_version=4)
            NotebookClient(
                notebook, timeout=900, record_timing=False, resources={"metadata": {"path": scratch}}
            ).execute()
            if flags.save and not (simulated and "flusight" in path.name):
                nbformat.write(notebook, path)
            print(f"ran {path.name}")
