"""A planner's own sheet, with a column of point forecasts for each source or for each region."""

from trustdro.io.layouts.base import Columns, Header, Series
from trustdro.io.layouts.plain import AMOUNTS

EITHER = "a column per source or region"  # the observations tell which


def recognise(header: Header) -> Columns | None:
    if (roles := header.keys()) is None or roles.keys() >= {"source", "region"}:
        return None
    listed = {role: given for role in ("source", "region", "value") if len(given := header.given(role)) > 1}
    if not listed and header.find(AMOUNTS):
        return None
    if not (columns := next(iter(listed.values()), None) or header.amounts(roles)):
        return None
    if "region" in listed or "source" in roles:
        return Columns(
            "a column per region", roles, [Series(index, region=header.names[index]) for index in columns]
        )
    certain = "source" in listed or "region" in roles or "demand" in roles
    return Columns(
        "a column per source" if certain else EITHER,
        roles,
        [Series(index, header.names[index]) for index in columns],
    )
