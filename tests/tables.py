"""Simulated forecasts and observations with dates, as tables."""

import numpy as np
import pandas as pd

LEVELS = {0.1: 0.85, 0.5: 1.0, 0.9: 1.2}


def long(name, values, **axes):
    return pd.DataFrame(
        {name: np.ravel(values)}, pd.MultiIndex.from_product(axes.values(), names=list(axes))
    ).reset_index()


def days(offsets):
    return list((pd.Timestamp("2031-01-04") + pd.to_timedelta(list(offsets), "D")).strftime("%Y-%m-%d"))


def dated(rounds, horizons=(0,), unit=7, shift=0, seed=0):
    """Rounds on these days, for the days ``round + shift + horizon * unit``, and the outcomes' versions.

    An outcome is first published four days after its date, 10% too low, and revised a week later.
    """
    generator, regions = np.random.default_rng(seed), ["east", "west"]
    events = sorted({day + shift + horizon * unit for day in rounds for horizon in horizons})
    truth = dict(zip(days(events), generator.gamma(20, [5, 15], (len(events), 2)).round(), strict=True))
    parts = []
    for day, horizon in ((day, horizon) for day in rounds for horizon in horizons):
        (date, event), noise = days([day, day + shift + horizon * unit]), generator.lognormal(0, 0.15, (3, 2))
        values = (truth[event] * noise * [[0.8], [1.0], [1.3]])[..., None] * list(LEVELS.values())
        table = long("value", values.round(1), source=["a", "b", "c"], region=regions, quantile=list(LEVELS))
        parts.append(table.assign(reference_date=date, horizon=horizon, event=event))
    final = long("demand", list(truth.values()), event=list(truth), region=regions)
    first = final.assign(demand=(0.9 * final["demand"]).round(), as_of=np.repeat(days(np.add(events, 4)), 2))
    return pd.concat(parts, ignore_index=True), pd.concat(
        [first, final.assign(as_of=np.repeat(days(np.add(events, 11)), 2))], ignore_index=True
    )


def newest(versions):
    return versions.drop_duplicates(["event", "region"], keep="last").drop(columns="as_of")
