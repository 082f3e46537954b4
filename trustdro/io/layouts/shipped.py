"""What was really sent, by event and region, and what a depot receives, by event."""

from dataclasses import dataclass

from trustdro.io.layouts.base import WHEN_AND_WHERE, Aliases, Columns, Header

WHEN = {"event": ("event", "arrival", "arrival_date", *WHEN_AND_WHERE["event"])}


@dataclass(frozen=True)
class Dated:
    """A plain table that needs an event and the role ``amount``."""

    keys: Aliases
    amount: str

    def recognise(self, header: Header) -> Columns | None:
        roles = header.find(self.keys)
        return Columns("plain", roles) if roles.keys() >= {"event", self.amount} else None

    def lacks(self, header: Header) -> str:
        role = self.amount if "event" in header.find(self.keys) else "event"
        return f"the column {role!r} (name it with --column {role}=NAME)"


SENT = Dated(
    {
        **WHEN,
        **{role: WHEN_AND_WHERE[role] for role in ("region", "year")},
        "shipped": ("shipped", "shipment", "sent", "delivered", "quantity"),
    },
    amount="shipped",
)
RECEIVED = Dated(
    {
        **WHEN,
        "year": WHEN_AND_WHERE["year"],
        "amount": ("amount", "supply", "delivery", "delivered", "received", "quantity"),
    },
    amount="amount",
)
