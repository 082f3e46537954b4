"""``allocations.csv`` and ``trust.csv`` from a learner's book, with what only the old file can tell."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from trustdro.io.cells.matching import match
from trustdro.io.csv_text import csv_text, inert, text_cells
from trustdro.trust import TrustLearner

KEYS = ["event", "region"]
AMOUNTS = ["allocation", "demand", "loss"]
TRUST = ["event", "source", "region", "trust"]


def allocations(text: str, learner: TrustLearner, *, inherited: int) -> str:
    """Columns that a reader has added are kept.

    The first ``inherited`` rounds come from an older state, which kept neither former costs nor, in
    version 1, former allocations. Their rows stay as they are until a fact changes.
    """
    table = learner.allocation_table()
    drawn = csv_text(table)
    old = _recognised(text or drawn, KEYS + AMOUNTS, learner.book.calendar.events)
    if not inherited and set(old) <= set(table):
        return drawn
    new = text_cells(drawn)
    spelled = match(list(old["region"].unique()), list(new["region"].unique()))  # a spreadsheet drops zeros
    old["region"] = old["region"].map(spelled).fillna(old["region"])
    both = new[KEYS].merge(old.drop_duplicates(KEYS), how="left").fillna("")
    inherited_rows = new["event"].isin([inert(event) for event in learner.events[:inherited]])
    kept = new["allocation"] == ""
    kept[inherited_rows] |= _have_the_same_facts(both[inherited_rows], new[inherited_rows])
    new.loc[kept, AMOUNTS] = both.loc[kept, AMOUNTS]
    table = new.join(both.drop(columns=list(new), errors="ignore"))
    return csv_text(table[table["allocation"] != ""], verbatim=True)


def trust(text: str, learner: TrustLearner) -> str:
    """The book has no trust for a backtest's decisions, so their rows stay."""
    parts = []
    for advice in learner.book.advice.values():
        if advice.trust is not None:
            index = pd.MultiIndex.from_product([[advice.event], advice.sources, advice.regions])
            parts.append(pd.Series(advice.trust.ravel(), index, name="trust")[advice.trust.ravel() > 0])
    if not parts:
        return text
    new = text_cells(csv_text(pd.concat(parts).rename_axis(TRUST[:-1]).reset_index()))
    header, settled, rest = _split(text, new["event"].unique())
    old = _recognised(header + rest, TRUST, learner.events)
    place = {inert(event): index for index, event in enumerate(learner.events)}
    joined = pd.concat([old[~old["event"].isin(new["event"])], new])
    joined = joined.sort_values("event", key=lambda events: events.map(place), kind="stable")
    header, line_end, rest = csv_text(joined, verbatim=True).partition("\n")
    return "".join([header, line_end, settled, rest])


def _split(text: str, events: Sequence[str]) -> tuple[str, str, str]:
    """The header, the rows that stay unread, and the rest, which has all rows of these events."""
    header = ",".join(TRUST) + "\n"
    has_quotes = '"' in text
    if not text.startswith(header) or (has_quotes and '\n"' in text):
        return "", "", text
    found = re.search(f"\n(?:{'|'.join(map(re.escape, events))}),", text)
    first = found.start() if found else len(text) - 1
    end = max(text.rfind("\n", 0, first) + 1, len(header))  # with one older row, to know the table by
    if has_quotes and text.count('"', 0, end) % 2:  # a name that spans lines
        return "", "", text
    return header, text[len(header) : end], text[end:]


def _have_the_same_facts(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    facts = [name for name in new.columns[2:] if name != "loss"]
    before = old.reindex(columns=facts).fillna({"shipped": old["allocation"]})
    return np.isclose(_numbers(before), _numbers(new[facts]), rtol=1e-9, atol=0, equal_nan=True).all(1)


def _numbers(cells: pd.DataFrame) -> np.ndarray:
    return cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _recognised(text: str, columns: Sequence[str], events: Sequence[str]) -> pd.DataFrame:
    old = text_cells(text)
    if not set(columns) <= set(old) or not set(old["event"].unique()) <= set(map(inert, events)):
        raise ValueError("it is not the table that trustdro wrote")
    return old
