"""The hubverse's model output: a row for each ``output_type`` and ``output_type_id``."""

from trustdro.io.layouts.base import Columns, Header

OWN = ("output_type", "output_type_id", "value")


def recognise(header: Header) -> Columns | None:
    roles = header.keys(**{name: (name,) for name in OWN})
    return Columns("hubverse", roles) if roles and roles.keys() >= set(OWN) else None
