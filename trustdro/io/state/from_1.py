"""Brings the content of a state file from version 1 to version 2."""

from typing import Any

import numpy as np

Data = dict[str, Any]

# In version 1 the level correction was part of the adaptive rule, under these names.
LEVEL = {"scale_terms": "terms", "scale_energy": "energy", "scale_regret": "regret", "last_miss": "last_miss"}


def migrate(data: Data) -> Data:
    old = data["learner"]
    memory, events, corrected = old["memory"], old["events"], old["settings"]["rule"]["name"] == "adaptive"
    level = {new: memory[name] for name, new in LEVEL.items() if name in memory}
    waiting = [item for item in events if item["waiting"]]
    corrections: list[Data] = [{"name": name, "options": {}} for name in ("level", "spread") if corrected]
    learner = {
        key: old[key] for key in ("problem", "problem_regions", "sources", "regions", "seen", "trust")
    } | {
        "settings": old["settings"] | {"corrections": corrections},
        "settled": {
            "shape": [len(old["sources"]), len(old["regions"])],
            "rule": {name: values for name, values in memory.items() if name not in LEVEL},
            "corrections": {"level": level | {"typical": memory["typical"]}} if corrected and memory else {},
        },
        "lessons": [],
        "consensus": old["level"],
        "events": list(map(_event, events)),
        "skipped": [],
        "held": {item["event"]: held for item in waiting if (held := _held(item))},
        "open": {
            item["event"]: {
                "taught": _taught(item["waiting"]),
                "passed": 0,
                "plan": _plan(item, old["regions"], corrected),
            }
            for item in waiting
        },
        "stock": [],
    }
    return data | {"learner": learner, "places": {}, "trained": None}


def _event(item: Data) -> Data:
    """Version 1 kept the allocation only while the decision was waiting."""
    waiting = item["waiting"]
    regions = (
        waiting["regions"] if waiting else [region for region in item["regions"] if region in item["demand"]]
    )
    allocation = waiting["allocation"] if waiting else [None] * len(regions)
    return {
        "event": item["event"],
        "demand": item["demand"],
        "listed": item["regions"],
        "regions": regions,
        "allocation": allocation,
    }


def _taught(waiting: Data) -> list[str]:
    return [region for region, learned in zip(waiting["regions"], waiting["learned"], strict=True) if learned]


def _held(item: Data) -> Data | None:
    """The outcomes that were recorded and, because of the delay, not learned from."""
    known = {region: item["demand"][region] for region in _taught(item["waiting"])}
    early = {region: value for region, value in item["demand"].items() if region not in known}
    return {"known": known, "reports": [[None, early]]} if early else None


def _plan(item: Data, regions: list[str], corrected: bool) -> Data:
    waiting = item["waiting"]
    columns, notes = [regions.index(region) for region in waiting["regions"]], waiting["notes"]
    settings = {}
    if corrected:
        settings["level"] = {
            "parameters": {"factor": np.array(waiting["scale"])[columns]},
            "notes": {name: np.array(notes[name])[:, columns] for name in ("features", "log_ratios")},
            "neutral": {"factor": np.ones(len(columns))},
        }
    outlook = {"event": item["event"], "ahead": 0, "teaches": True, "consensus": waiting["level"]}
    return {key: waiting[key] for key in ("sources", "regions", "budget", "trust")} | {
        "before": waiting["previous_level"],
        "notes": {name: values for name, values in notes.items() if name == "trusts"},
        "supply": None,
        "outlooks": [outlook | {"forecast": waiting["forecast"], "settings": settings}],
    }
