"""Nixtla's frames: ``unique_id``, ``ds``, and a model's ``M``, ``M-lo-80`` and ``M-hi-80`` or quantiles."""

import re
from collections import Counter

from trustdro.errors import InputError
from trustdro.io.layouts.base import Columns, Header, Series

PART = re.compile(r"(.+?)[-_. ](?:(lo|hi|q)[-_. ]([\d.]+)|(median)|_?ql(0?\.\d+))", re.IGNORECASE)
# What NeuralForecast's losses add with return_params=True. A mixture numbers its components.
PARAMETER = re.compile(
    r"(.+?)[-.](?:loc|scale|df|(?:log_)?mu|std|rho|lambda|total_count|logits|probs?|weight"
    r"|beta_[lr]|spline_knot|spline_height|quantile_knot)(?:[-_.]\d+)?"
)


def _without_parameters(series: list[Series]) -> list[Series]:
    """A column without quantiles is a parameter if its model has some, or has another such column."""
    with_quantiles = {item.source for item in series if not item.centre}
    named = ((item, PARAMETER.fullmatch(item.source or "")) for item in series)
    models = {item.index: match[1] for item, match in named if match and item.source not in with_quantiles}
    with_parameters = with_quantiles | {
        model for model, count in Counter(models.values()).items() if count > 1
    }
    return [item for item in series if item.index not in models or models[item.index] not in with_parameters]


def _series(index: int, name: str) -> Series:
    if (match := PART.fullmatch(name)) is None:
        return Series(index, name, level=0.5, centre=True)
    source, side, percent, median, level = match.groups()
    if side is None:
        return Series(index, source, level=0.5 if median else float(level))
    share = float(percent) / 100
    return Series(
        index, source, level={"lo": (1 - share) / 2, "hi": (1 + share) / 2, "q": share}[side.lower()]
    )


def recognise(header: Header) -> Columns | None:
    if (roles := header.keys()) is None or "source" in roles or {"value", "yhat"} & set(header.cleaned):
        return None
    series = [_series(index, header.names[index]) for index in header.amounts(roles)]
    if not series or not (
        {"ds", "unique_id"} <= set(header.cleaned)
        or any(re.search(r".-lo-\d", name) for name in header.names)
    ):
        return None
    if not (series := _without_parameters(series)):
        raise InputError("the forecasts hold only a distribution's parameters; add its quantiles with level=")
    medians = {item.source for item in series if item.level == 0.5 and not item.centre}
    return Columns("Nixtla", roles, [item for item in series if not (item.centre and item.source in medians)])
