"""Runs with stock whose time and state should grow in proportion to their events."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import trustdro as td
from trustdro.data import Issue, Report, Round, timeline

LEAD = 2
SCENARIOS = (
    "outcomes on time",
    "outcomes 20 events late",
    "all outcomes at the end",
    "all revised, three times",
)


def items(scenario: str, events: int, regions: int) -> Iterator[Round | Report]:
    generator, names = np.random.default_rng(0), [str(region) for region in range(regions)]
    forecast = td.Forecast.from_points(np.full((2, regions), [[90.0], [115.0]]))
    rounds = [
        Round(str(e), forecast, Issue(str(e - LEAD)), {str(e - k): forecast for k in range(1, LEAD + 1)})
        for e in range(events)
    ]
    lag = dict(zip(SCENARIOS, (1, 20, 2 * events, 1), strict=True))[scenario]
    revisions = [events // 3, 2 * events // 3, events - 5] if scenario == SCENARIOS[-1] else []
    reports = [
        Report(
            str(e),
            dict(zip(names, generator.gamma(20, 5, regions).round().tolist(), strict=True)),
            str(as_of),
        )
        for e in range(events)
        for as_of in (e + lag, *(date for date in revisions if date > e + lag))
    ]
    return timeline(rounds, reports)


def measure(scenario: str, events: int, *, regions: int = 10, **options: Any) -> tuple[float, int]:
    """The seconds to follow, save and load, and the state's bytes just after the last decision."""
    learner = td.TrustLearner(td.AllocationProblem(5, 1), carry_over=0.9, **options)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        start, path = time.process_time(), Path(folder, "state.json")
        for step in learner.follow(items(scenario, events, regions)):
            if step.event == str(events - 1) and not path.exists():
                learner.save(path)
        td.TrustLearner.load(path)
        assert not learner.waiting and not learner.trust.empty
        return time.process_time() - start, path.stat().st_size
