"""Brings the content of a state file from version 2 to version 3, which keeps a book of facts."""

import math
from typing import Any

from trustdro.book.calendar import Calendar
from trustdro.book.rounds import Report
from trustdro.book.timeline import known_at, stamped
from trustdro.io.state import memory_from_2

Data = dict[str, Any]


def migrate(data: Data) -> Data:
    old = memory_from_2.convert(data["learner"])
    rounds, settled = [item["event"] for item in old["events"]], old["settled"]
    lead_time, own_horizons = _lead(old, rounds)
    learner = {key: old[key] for key in ("problem", "problem_regions", "settings", "consensus")} | {
        "roster": {key: old[key] for key in ("sources", "regions", "seen")},
        "events": _events(old, lead_time=lead_time, trained=data["trained"] or 0),
        "former_costs": [],
        "settled": settled | {"magnitude": {"events": settled["amounts"]}},
        "updates": [
            dict(zip(("event", "regions", "decided", "shape"), item, strict=True)) for item in old["lessons"]
        ],
        "open": [
            old["open"][e] | {"plan": _plan(old["open"][e]["plan"])} for e in rounds if e in old["open"]
        ],
    }
    horizon = data["reading"].get("horizon")
    first_horizon = horizon - own_horizons if own_horizons and horizon is not None else None
    beside: Data = {"replay": "as-known", "review": None, "last_steps": [], "first_horizon": first_horizon}
    return data | beside | {"inherited": len(rounds), "learner": learner}


def _lead(old: Data, rounds: list[str]) -> tuple[int, int]:
    """The lead time, and how many earlier events the last round forecast itself."""
    if not rounds or rounds[-1] not in old["open"]:
        return old["settings"]["delay"], 0
    before = old["open"][rounds[-1]]["plan"]["outlooks"][:-1]
    own = sum(item["teaches"] for item in before)
    return own or old["settings"]["delay"] or len(before), own


def _events(old: Data, *, lead_time: int, trained: int) -> list[Data]:
    items = {item["event"]: item for item in old["events"] + old["skipped"]}
    lines = {event: rest for event, *rest in old["stock"]}
    calendar = Calendar.of((item["event"] for item in old["events"]), [*items, *lines])
    events: dict[str, Data] = {event: {"event": event} for event in calendar.events}
    for event, item in items.items():
        known = old["held"][event]["known"] if event in old["held"] else item["demand"]
        events[event]["demand"] = [{"values": known}]
        if (confirmed := known_at(item.get("as_of"))) > -math.inf:
            events[event]["confirmed"] = [{"values": dict.fromkeys(item["demand"], confirmed)}]
    held = (Report(e, demand, as_of) for e, item in old["held"].items() for as_of, demand in item["reports"])
    for report in stamped(list(held)):
        events[report.event]["demand"].append(
            {"values": report.demand, "as_of": report.as_of, "nominal": report.nominal}
        )
    for number, item in enumerate(old["events"]):
        advice = {key: item[key] for key in ("listed", "regions", "allocation") if key in item}
        advice |= {"lead_time": lead_time, "backtest": number < trained}
        events[item["event"]] |= {"advice": advice, "round": number}
    for index, (event, (_, expected, count)) in enumerate(lines.items()):
        start = [0.0] * len(old["regions"]) if not index and calendar.place[event] else []  # stock began here
        events[event]["expected"] = [{"values": _by_region(old, expected)}]
        events[event]["count"] = [{"values": _by_region(old, start) | _by_region(old, count or [])}]
    return list(events.values())


def _by_region(old: Data, values: list[Any]) -> dict[str, float]:
    return {region: value for region, value in zip(old["regions"], values, strict=False) if value is not None}


def _plan(old: Data) -> Data:
    names = {key: old[key] for key in ("sources", "regions")}
    horizons = [item | {"forecast": names | {"cells": item["forecast"]}} for item in old["outlooks"]]
    position = old["supply"] and {
        "events": [item["event"] for item in horizons[:-1]],
        "on_hand": old["supply"]["on_hand"],
        "on_order": old["supply"]["on_the_way"],
        "counts": [[None] * len(old["regions"])] * len(horizons),
    }
    proposal = {key: old[key] for key in ("trust", "notes")}
    return old | {"horizons": horizons, "proposal": proposal, "position": position}
