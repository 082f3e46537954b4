"""Puts forecasts and observations together."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from trustdro.errors import DataWarning
from trustdro.data.forecasts import Forecast
from trustdro.data.history import History
from trustdro.io.assembly import assemble
from trustdro.io.encoding import peek
from trustdro.io.forecast_rows import read_forecast_rows
from trustdro.io.hub import Source, locate
from trustdro.io.observations import Observations
from trustdro.io.options import ReadOptions
from trustdro.labels import natural_key
from trustdro.validation import Array


def read_forecasts(forecasts: Source, **options: Any) -> dict[str, Forecast]:
    """Read forecasts alone, by event and in order. The arguments are those of `read_history`."""
    return assemble(read_forecast_rows(forecasts, ReadOptions(**options), (), strict=True)[0])


def read_history(forecasts: Source, observed: Source, **options: Any) -> History:
    """Read forecasts and observations from files, hub folders or pandas frames.

    Parameters
    ----------
    forecasts, observed : path or DataFrame
        CSV, TSV, xlsx or Parquet, in the plain or the hubverse columns, or a hub's folder.
    target : str, optional
    horizon : int, optional
        Needed when the forecasts have several. The horizon becomes the history's ``delay``.
    sources : list of str, optional
        Read only these.
    exclude_regions : list of str
    date_order : {"dmy", "mdy"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
        These three settle what a file leaves ambiguous. What a file shows by itself goes first.
    """
    return load_history(forecasts, observed, ReadOptions(**options))[0]


def load_history(forecasts: Source, observed: Source, options: ReadOptions) -> tuple[History, ReadOptions]:
    """Return the history, and the options with the target and horizon that were read."""
    locate(observed)  # a wrong path should not wait for the forecasts to be read
    rows, options = read_forecast_rows(forecasts, options, [peek(observed)], strict=True)
    by_event = assemble(rows)
    regions = next(iter(by_event.values())).regions
    observations = Observations(observed, options, list(by_event), regions)
    observations.check_names({event: forecast.covering[1] for event, forecast in by_event.items()})

    spelled = tuple(observations.spelling.get(region, region) for region in regions)
    ordered = sorted(range(len(regions)), key=lambda index: natural_key(spelled[index]))
    names = [spelled[index] for index in ordered]
    demand = np.array(
        [[observations.demand.get(event, {}).get(regions[k], np.nan) for k in ordered] for event in by_event]
    )
    warn_of_totals(demand, names)
    renamed = [
        f if spelled == regions else replace(f, regions=spelled).select(regions=names)
        for f in by_event.values()
    ]
    return History(renamed, demand, list(by_event), max(options.horizon or 0, 0)), options


def warn_of_totals(amounts: Array, regions: Sequence[str], tolerance: float = 0.03) -> None:
    """Warn if one region is about the sum of the others at most events. ``amounts`` is (events, regions)."""
    amounts = np.nan_to_num(amounts)
    largest = int(amounts.sum(0).argmax())
    amounts = amounts[(amounts[:, largest] > 0) & ((amounts > 0).sum(1) > 2)]
    total = amounts[:, largest]
    if len(total) and np.mean(np.abs(amounts.sum(1) - 2 * total) <= tolerance * total) > 0.75:
        name = regions[largest]
        message = (
            f"region {name!r} looks like the total of the others; if it is, "
            f"leave it out with --exclude-regions {name}"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
