"""The hubs before the hubverse: ``type`` is point or quantile, and the target holds the horizon."""

from trustdro.io.layouts.base import Columns, Header


def recognise(header: Header) -> Columns | None:
    roles = header.keys(output_type=("type",), output_type_id=("quantile",), value=("value",))
    if not roles or not roles.keys() >= {"output_type", "output_type_id", "value"}:
        return None
    return (
        Columns("older hub", roles)
        if {"point", "quantile"} & set(header.column(roles["output_type"]))
        else None
    )
