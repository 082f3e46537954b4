"""What was really sent, by event and region, and what a depot receives, by event."""

from trustdro.io.layouts.base import WHEN_AND_WHERE, Columns, Header

KEYS = {
    "event": ("event", "arrival", "arrival_date", *WHEN_AND_WHERE["event"]),
    **{role: WHEN_AND_WHERE[role] for role in ("region", "year")},
    "shipped": ("shipped", "shipment", "sent", "delivered", "quantity"),
}


def recognise(header: Header) -> Columns | None:
    roles = header.find(KEYS)
    return Columns("plain", roles) if roles.keys() >= {"event", "shipped"} else None


def lacks(header: Header) -> str:
    role = "shipped" if "event" in header.find(KEYS) else "event"
    return f"the column {role!r} (name it with --column {role}=NAME)"


DELIVERY = {
    **{role: KEYS[role] for role in ("event", "year")},
    "amount": ("amount", "supply", "delivery", "delivered", "received", "quantity"),
}


def recognise_deliveries(header: Header) -> Columns | None:
    roles = header.find(DELIVERY)
    return Columns("plain", roles) if roles.keys() >= {"event", "amount"} else None


def deliveries_lack(header: Header) -> str:
    role = "amount" if "event" in header.find(DELIVERY) else "event"
    return f"the column {role!r} (name it with --column {role}=NAME)"
