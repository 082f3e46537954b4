"""``allocations.csv`` and ``trust.csv`` from a learner's book, with what only the old file can tell."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from trustdro.io.writing import csv_text, inert
from trustdro.trust import TrustLearner

KEYS = ["event", "region"]
AMOUNTS = ["allocation", "demand", "loss"]


def allocations(text: str, learner: TrustLearner, *, inherited: int) -> str:
    """Columns that a reader has added are kept.

    The first ``inherited`` rounds come from an older state, which kept neither former costs nor, in
    version 1, former allocations. Their rows stay as they are until a fact changes.
    """
    new = _cells(csv_text(learner.allocation_table()))
    old = _recognised(text, KEYS + AMOUNTS, learner.book.calendar.events) if text else new
    both = new[KEYS].merge(old.drop_duplicates(KEYS), how="left").fillna("")
    facts = [name for name in new.columns[2:] if name != "loss"]
    before = both.reindex(columns=facts).fillna({"shipped": both["allocation"]})
    same = np.isclose(_numbers(before), _numbers(new[facts]), rtol=1e-9, atol=0, equal_nan=True).all(1)
    inherited_rows = new["event"].isin([inert(event) for event in learner.events[:inherited]])
    kept = (inherited_rows & same) | (new["allocation"] == "")
    new.loc[kept, AMOUNTS] = both.loc[kept, AMOUNTS]
    table = new.join(both.drop(columns=list(new), errors="ignore"))
    return table[table["allocation"] != ""].to_csv(index=False, lineterminator="\n")


def trust(text: str, learner: TrustLearner) -> str:
    """The book has no trust for a backtest's decisions, so their rows stay."""
    parts = []
    for advice in learner.book.advice.values():
        if advice.trust is not None:
            index = pd.MultiIndex.from_product([[advice.event], advice.sources, advice.regions])
            parts.append(pd.Series(advice.trust.ravel(), index, name="trust")[advice.trust.ravel() > 0])
    if not parts:
        return text
    new = _cells(csv_text(pd.concat(parts).rename_axis(["event", "source", "region"]).reset_index()))
    old = _recognised(text, list(new), learner.events)
    place = {inert(event): index for index, event in enumerate(learner.events)}
    joined = pd.concat([old[~old["event"].isin(new["event"])], new])
    return joined.sort_values("event", key=lambda events: events.map(place), kind="stable").to_csv(
        index=False, lineterminator="\n"
    )


def _cells(text: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def _numbers(cells: pd.DataFrame) -> np.ndarray:
    return cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _recognised(text: str, columns: Sequence[str], events: Sequence[str]) -> pd.DataFrame:
    old = _cells(text)
    if not set(columns) <= set(old) or not old["event"].isin([inert(event) for event in events]).all():
        raise ValueError("it is not the table that trustdro wrote")
    return old
