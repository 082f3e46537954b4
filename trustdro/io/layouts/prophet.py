"""Prophet's ``predict`` and ``cross_validation``: ``yhat`` between ``yhat_lower`` and ``yhat_upper``."""

from trustdro.io.layouts.base import Columns, Header, Series, interval

DEFAULT_WIDTH = 0.8  # Prophet's interval_width, which the frame does not record


def recognise(header: Header) -> Columns | None:
    roles = (
        header.keys(value=("yhat",), lower=("yhat_lower",), upper=("yhat_upper",))
        if "yhat" in header.cleaned
        else None
    )
    if not roles or "value" not in roles:
        return None
    series, remarks = [Series(roles.pop("value"), level=0.5, centre=True)], []
    if roles.keys() >= {"lower", "upper"}:
        series += interval(header.options.interval or DEFAULT_WIDTH, roles.pop("lower"), roles.pop("upper"))
        if header.options.interval is None:
            remarks.append("the interval is taken to be Prophet's default of 80%; if not, pass --interval")
    if "trend" in header.cleaned and "cutoff" not in roles:
        remarks.append(
            "rows for dates that Prophet was fitted on are not forecasts; leave them out with --since"
        )
    return Columns("Prophet", roles, series, ", and ".join(remarks))
