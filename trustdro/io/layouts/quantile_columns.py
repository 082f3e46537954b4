"""A column for each quantile, as AutoGluon, GluonTS and Chronos give: ``0.1``, ``p10`` or ``lower_80``."""

import re
import unicodedata

from trustdro.io.layouts.base import Columns, Header, Series
from trustdro.io.layouts.plain import VALUE

SHARE = re.compile(r"(?:q|p|x|quantile|ql)?[ _-]?(0?[.,]\d+|\d(?:[.,]\d*)?e-\d+)")
PERCENT = re.compile(r"(?:q|p|quantile|percentile)[ _-]?(\d\d?(?:[.,]\d+)?)|(\d\d?(?:[.,]\d+)?) ?%")
END = re.compile(r"(?:(lo|low|lower)|hi|high|upper)[ _.-]?(\d\d(?:\.\d+)?) ?%?")


def level_of(name: str) -> float | None:
    name = unicodedata.normalize("NFKC", name).casefold()
    if match := SHARE.fullmatch(name):
        return float(match[1].replace(",", "."))
    if match := PERCENT.fullmatch(name):
        return float((match[1] or match[2]).replace(",", ".")) / 100
    if match := END.fullmatch(name):
        return 0.5 + float(match[2]) / (-200 if match[1] else 200)
    return 0.5 if name == "median" else None


def recognise(header: Header) -> Columns | None:
    chronos = "predictions" in header.cleaned
    more = (
        {"region": ("region", "location", "unique_id", "item_id", "id"), "target": ("target_name",)}
        if chronos
        else {}
    )
    roles = header.keys(**more)
    if roles is None or {"std", "sd", "quantile", "quantile_level", "sample"} & set(header.cleaned):
        return None
    levels = {
        index: level for index in header.rest(roles) if (level := level_of(header.names[index])) is not None
    }
    numbered = all(
        re.fullmatch(r"[qp][1-9]", header.cleaned[index]) for index in levels
    )  # quarters or products
    if len(levels) < 2 or numbered:
        return None
    series = [Series(index, level=level) for index, level in levels.items()]
    point = header.find({"value": (*VALUE, "point_forecast", "predictions", "mean")})
    if point and 0.5 not in levels.values() and min(levels.values()) < 0.25 < 0.75 < max(levels.values()):
        series.append(Series(point["value"], level=0.5, centre=True))
    return Columns("quantiles as columns", roles, series)
