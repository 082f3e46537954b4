"""What happened: a row for each event and region, or a column for each region."""

from trustdro.io.layouts.base import DEMAND, WHEN_AND_WHERE, Columns, Header, Series

WIDE = "a column per region"
KEYS = {
    **WHEN_AND_WHERE,
    "as_of": ("as_of",),
    "output_type": ("output_type",),
    "sold_out": ("sold_out", "soldout"),
}


def recognise(header: Header) -> Columns | None:
    roles = header.find({**KEYS, "demand": (*DEMAND, "value")})
    if "demand" not in roles and "target" in roles and roles["target"] in header.amounts({}):
        roles["demand"] = roles.pop("target")  # as AutoGluon and Chronos call it
    if "region" not in roles and "id" in header.cleaned and "timestamp" in header.cleaned:
        roles["region"] = header.cleaned.index("id")
    return Columns("plain", roles) if roles.keys() >= {"event", "demand"} else None


def recognise_wide(header: Header) -> Columns | None:
    roles = header.find(KEYS)
    if "event" not in roles or "region" in roles:
        return None
    columns = header.given("region") or header.amounts(roles)
    return (
        Columns(WIDE, roles, [Series(index, region=header.names[index]) for index in columns])
        if columns
        else None
    )


def lacks(header: Header) -> str:
    role = "demand" if "event" in header.find(KEYS) else "event"
    return f"the column {role!r} (name it with --column {role}=NAME)"
