"""Matches names that a spreadsheet or a typist has altered, where only one match is possible."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import date

import numpy as np

from trustdro.io.cells.table import Labels
from trustdro.validation import Array

SPREADSHEET_EPOCH = date(1899, 12, 30)


def loose(name: str) -> str:
    """What stays the same when case or leading zeros are lost, or a date becomes a spreadsheet's number."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d", name):
        try:
            return str((date.fromisoformat(name) - SPREADSHEET_EPOCH).days)
        except ValueError:
            return name
    name = unicodedata.normalize("NFKC", name)
    number = re.fullmatch(r"0*([0-9]+)(\.0+)?", name)
    return number[1] if number else name.casefold().replace("\u2019", "'")


def _by_key(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[loose(name)].append(name)
    return groups


def match(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """The known name that each name stands for. A name with no match, or with several, is left out."""
    if (exact := set(known)).issuperset(names):
        return dict(zip(names, names, strict=True))
    ours, theirs = _by_key(names), _by_key(known)
    alike = {
        group[0]: theirs[key][0] for key, group in ours.items() if len(group) == len(theirs.get(key, ())) == 1
    }
    return alike | {name: name for name in names if name in exact}


def fullest(spellings: Iterable[str]) -> str:
    """The spelling that has lost the least: ``01`` over ``1``, and ``North`` over ``NORTH``."""
    return min(
        spellings,
        key=lambda name: (name.endswith(".0"), -len(name), name in (name.upper(), name.lower()), name),
    )


def merge_spellings(labels: Labels, context: Callable[[], Array]) -> Labels:
    """Join spellings of one name. Two that occur in the same ``context`` are different things."""
    groups = [group for group in _by_key(labels.names).values() if len(group) > 1]
    if not groups:
        return labels
    number = {name: index for index, group in enumerate(groups) for name in group}
    group_of = np.array([number.get(name, -1) for name in labels.names])[labels.codes]
    rows = np.flatnonzero(group_of >= 0)
    keys, codes, group_of = context()[rows], labels.codes[rows], group_of[rows]
    order = np.lexsort((codes, keys, group_of))
    keys, codes, group_of = keys[order], codes[order], group_of[order]
    side_by_side = (np.diff(group_of) == 0) & (np.diff(keys) == 0) & (np.diff(codes) != 0)
    apart = set(group_of[1:][side_by_side].tolist())
    joined = {name: fullest(groups[index]) for name, index in number.items() if index not in apart}
    return labels.renamed(joined)


def suggestion(name: str, known: Sequence[str], *, cutoff: float = 0.6) -> str:
    close = difflib.get_close_matches(name, known, 1, cutoff)
    return f" (did you mean {close[0]!r}?)" if close else ""
