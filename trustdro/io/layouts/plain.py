"""A row for each number: a mean and deviation, a quantile, a sample, or a point with any interval."""

from trustdro.io.layouts.base import Columns, Header, Series, interval

VALUE = ("value", "forecast", "prediction", "point")
AMOUNTS = {
    "value": VALUE,
    "mean": ("mean",),
    "std": ("std", "sd"),
    "quantile": ("quantile", "quantile_level", "quantiles", "level"),
    "sample": ("sample",),
    "lower": ("lower", "lo", "low", "lwr", "lower_bound", "lower_ci", "ci_lower", "min"),
    "upper": ("upper", "hi", "high", "upr", "upper_bound", "upper_ci", "ci_upper", "max"),
}


def recognise(header: Header) -> Columns | None:
    if (roles := header.keys(**AMOUNTS)) is None:
        return None
    ends = [roles.pop(end) for end in ("lower", "upper") if end in roles]
    if roles.keys() & {"quantile", "sample", "std"}:
        normal, listed = roles.keys() & {"mean", "std"}, roles.keys() & {"quantile", "sample"}
        return Columns("plain", roles) if len(normal) != 1 and ("value" in roles or not listed) else None
    if len(ends) == 2 and header.options.interval is not None:
        point = [
            Series(roles.pop(role), level=0.5, centre=True) for role in ("value", "mean") if role in roles
        ][:1]
        return Columns(
            "point and interval", roles, [*interval(header.options.interval, ends[0], ends[1]), *point]
        )
    if "value" not in roles or "mean" in roles:
        return None
    remark = (
        f"the column{'s' * (len(ends) - 1)} {' and '.join(repr(header.names[end]) for end in ends)} went "
        "unused, so the "
        "forecasts are taken as points; say what a lower and an upper end cover, such as --interval 0.8"
    )
    return Columns("plain", roles, remark=remark if ends else "")


def holds_only_sales(header: Header) -> bool:
    """Whether a table that no layout of forecasts reads could be one of observations."""
    return not header.find(AMOUNTS)


def lacks(header: Header) -> str:
    """What to say of a table that no layout of forecasts reads."""
    found = header.find(AMOUNTS)
    if header.keys() is None:
        return "the column 'event' (name it with --column event=NAME)"
    if len(half := found.keys() & {"mean", "std"}) == 1 and not found.keys() >= {"lower", "upper"}:
        return (
            "the column 'std' (or --column value=mean for points)" if "mean" in half else "the column 'mean'"
        )
    if found.keys() >= {"lower", "upper"}:
        return "to know what its lower and upper column cover, such as --interval 0.8"
    return "the column 'value', or 'mean' and 'std' (name it with --column value=NAME)"
