"""sktime's ``predict_quantiles`` and ``predict_interval``, whose columns have two or three levels.

They are ``(variable, level)`` or ``(variable, coverage, "lower" or "upper")``. A frame has tuples, Parquet
their text, and a CSV file a row for each level.
"""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from trustdro.errors import InputError
from trustdro.io.cells.table import clean_text
from trustdro.io.layouts.base import UNNAMED, Columns, Header, Series, clean
from trustdro.labels import listing

SHARE = r"0[.,]\d+|\d(?:\.\d+)?e-\d+"
COLUMN = re.compile(rf"\('?(.*?)'?, '?(?:np\.float\d\d\()?({SHARE})\)?'?(?:, '(lower|upper)')?\)")


def recognise(header: Header) -> Columns | None:
    matches = {index: match for index, name in enumerate(header.names) if (match := COLUMN.fullmatch(name))}
    if not matches or (roles := header.keys()) is None:
        return None
    others = [index for index in header.rest(roles) if index not in matches]
    if "region" not in roles and others == [roles.get("event", 0) - 1] and _names_series(header, others[0]):
        roles["region"] = others[0]  # a panel's first level, whatever its name
    variables = list(dict.fromkeys(match[1] for match in matches.values()))
    if header.options.target in variables:
        variables = [header.options.target]
    if len(variables) > 1 and "region" in roles:
        raise InputError(
            f"the forecasts are of several variables, {listing(variables)}; choose with --target"
        )
    wanted = set(variables)
    series = [
        Series(index, region=match[1] if len(variables) > 1 else None, level=_level(match[2], match[3]))
        for index, match in matches.items()
        if match[1] in wanted
    ]
    return Columns("sktime", roles, series)


def _names_series(header: Header, index: int) -> bool:
    """Whether a column is neither a saved row number nor one that filters."""
    name = header.cleaned[index]
    return not UNNAMED.fullmatch(name) and name not in map(clean, header.options.where)


def _level(number: str, end: str | None) -> float:
    share = float(number.replace(",", "."))
    return {None: share, "lower": (1 - share) / 2, "upper": (1 + share) / 2}[end]


def unstacked(rows: Sequence[Sequence[Any]]) -> Sequence[Sequence[Any]]:
    """With the rows of such a header joined in the last of them, and the others emptied."""
    top = [list(map(clean_text, row)) for row in rows[:4]]
    if len(top) < 3:
        return rows
    keys = len(list(takewhile(lambda cell: not cell, top[1])))  # the columns of the index
    variables, shares = (_carried(row[keys:]) for row in top[:2])
    if not keys or not shares or len(variables) != len(shares):
        return rows
    repeats = len(set(variables)) < len(variables)
    if not all(re.fullmatch(SHARE, share) for share in shares) or (any(top[0][:keys]) and not repeats):
        return rows
    levels = [variables, shares]
    if set(top[2][keys:]) == {"lower", "upper"} and len(top[2]) == len(top[1]):
        levels.append(top[2][keys:])
    last, names = len(levels) - 1, top[0][:keys]
    if last + 1 < len(top) and not any(names) and not any(top[last + 1][keys:]):
        last, names = last + 1, [*top[last + 1], *names][:keys]
    return [*[[]] * last, [*names, *zip(*levels, strict=True)], *rows[last + 1 :]]


def _carried(cells: list[str]) -> list[str]:
    """A workbook merges equal neighbours, and leaves all but the first empty."""
    carried = cells[:1]
    for cell in cells[1:]:
        carried.append(cell or carried[-1])
    return carried
