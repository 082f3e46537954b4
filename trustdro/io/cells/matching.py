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
    ours, theirs, exact = _by_key(names), _by_key(known), set(known)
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
    names = list(labels.names)
    for group in _by_key(names).values():
        if len(group) > 1:
            codes, keys = [labels.names.index(name) for name in group], context()
            seen = [np.unique(keys[labels.codes == code]) for code in codes]
            if len(np.unique(np.concatenate(seen))) == sum(map(len, seen)):
                for code in codes:
                    names[code] = fullest(group)
    return labels if names == labels.names else Labels.of(names, labels.codes)


def suggestion(name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f" (did you mean {close[0]!r}?)" if close else ""
