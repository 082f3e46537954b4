"""Keeps the report and the CSV files beside a state current, week by week."""

import warnings
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from trustdro.errors import DataWarning
from trustdro.io.state import State, locked
from trustdro.io.writing import with_events_replaced, write_atomically
from trustdro.trust import Decision


def refresh(
    state: Path,
    saved: State,
    changed: Collection[str],
    *,
    notes: list[str],
    read: str,
    decision: Decision | None = None,
) -> None:
    """Rewrite the rows of the ``changed`` events. Only files that ``train --out`` put there are touched."""
    from trustdro.report.week import with_week

    learner, folder = saved.learner, state.resolve().parent
    first = min(map(learner.events.index, changed), default=None)
    if first is None or state.resolve().name != "state.json":  # a copy of the state has no outputs of its own
        return
    events = (
        learner.events[first:]
        if learner.problem.keeps_stock
        else [event for event in learner.events if event in changed]
    )
    with locked(state):
        _rewrite(
            folder / "allocations.csv",
            lambda text: with_events_replaced(text, learner.allocation_table(events), learner.events),
        )
        if decision is not None:
            _rewrite(
                folder / "trust.csv",
                lambda text: with_events_replaced(text, _trust_rows(decision), learner.events),
            )
        latest = decision if decision and decision.event == learner.events[-1] else None
        _rewrite(
            folder / "report.html",
            lambda page: with_week(
                page, learner, latest, trained=saved.trained, places=saved.places, notes=notes, read=read
            ),
        )


def _trust_rows(decision: Decision) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [[decision.event], decision.sources, decision.regions], names=["event", "source", "region"]
    )
    return pd.DataFrame({"trust": decision.trust.ravel()}, index)[decision.trust.ravel() > 0].reset_index()


def _rewrite(path: Path, change: Callable[[str], str]) -> None:
    """The state is saved by now, so a file that is open elsewhere or was edited only gets a warning."""
    try:
        if path.is_file():
            write_atomically(path, change(path.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError) as error:
        warnings.warn(f"{path} was not brought up to date: {error}", DataWarning, stacklevel=1)
