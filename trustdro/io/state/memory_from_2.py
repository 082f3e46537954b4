"""Brings what a learner had learned from version 2 of the state to version 3.

The adaptive rule and the two corrections keep other sums now. The rule starts from the trust that was
stored, and the corrections from those of their sums that they still use.
"""

from typing import Any

import numpy as np

from trustdro.online import Memory, padded, weights
from trustdro.trust.magnitude import RECENT_EVENTS
from trustdro.trust.rules import adaptive
from trustdro.validation import Array

Data = dict[str, Any]

RECORD_EVENTS = 20.0  # the stored trust counts as a record of this many events
# Places in version 2's arrays.
FAST_ERROR, STATED, PREDICTORS, REGRESSORS, MIXES = 1, 3, [2, 4], [0, 2], [0, 2, 4, 9, 11, 14]


def convert(learner: Data) -> Data:
    settled, unit_free = learner["settled"], learner["settings"]["rule"]["name"] in ("adaptive", "trust-only")
    known = [item for item in learner["events"] if item["demand"] and item["event"] not in learner["held"]]
    demands = [item["demand"] for item in known[-RECENT_EVENTS:]]
    peak = np.array(
        [max((abs(d.get(region, 0)) for d in demands), default=0) for region in learner["regions"]]
    )
    for name, memory in settled["corrections"].items():
        if (kind := name.partition(",")[0]) == "level":
            settled["corrections"][name] = _level(_arrays(memory))
        elif kind == "spread":
            settled["corrections"][name] = _spread(_arrays(memory), peak)
    in_trust = _in_trust(learner) if unit_free else set()
    settled["amounts"] = _amounts(learner, demands, in_trust) if unit_free else []
    for event, item in learner["open"].items():
        item["plan"] |= {"usual": None, "uncorrected": None, "teaches_trust": event not in in_trust}
        _convert_plan(item["plan"], unit_free=unit_free)
    if unit_free and learner["sources"]:
        settled["shape"], settled["rule"] = np.shape(learner["seen"]), _rule(learner)
        learner["lessons"] = [[*lesson[:3], settled["shape"]] for lesson in learner["lessons"]]
    return learner


def _arrays(lists: Data) -> Memory:
    return {name: np.array(values, float) for name, values in lists.items()}


def _in_trust(learner: Data) -> set[str]:
    """The open events whose outcomes the stored trust has taken in: the lessons, and those that were due."""
    events = [item["event"] for item in learner["events"]]
    due = events[: max(len(events) - learner["settings"]["delay"], 0)]
    return {lesson[0] for lesson in learner["lessons"]} | (learner["held"].keys() & due)


def _amounts(learner: Data, demands: list[Data], in_trust: set[str]) -> list[tuple[float, float]]:
    """The events that are learned again count as seen twice, so that none of them seems to be a leap."""
    amounts = [max(map(abs, demand.values())) for demand in demands]
    for item in learner["events"]:
        if item["event"] in in_trust & learner["open"].keys():
            consensus = learner["open"][item["event"]]["plan"]["outlooks"][-1]["consensus"]
            amounts += 2 * [max(map(abs, [*consensus, *item["demand"].values()]))]
    return [(amount, 0.0) for amount in amounts[-RECENT_EVENTS:]]


def _rule(learner: Data) -> Memory:
    """A memory that proposes the stored trust. The record is solved for what the other learners leave."""
    seen, rule = np.array(learner["seen"], bool), adaptive.AdaptiveRule()
    trust = np.array([[learner["trust"][h][k] for k in learner["regions"]] for h in learner["sources"]])
    fast = np.where(seen, trust, 1 / seen.sum(0))
    memory = rule.widen({}, *seen.shape) | {"fast_trust": fast / fast.sum(0)}
    memory["pooled_logits"] = padded(np.array(learner["settled"]["rule"].get("pooled_logits", [])), len(seen))
    memory["regret"][adaptive.POOLED] = 5.0
    proposal, share = rule.propose(memory, seen), weights(memory["regret"], adaptive.HEAD_START)
    wanted = proposal.notes["trusts"][adaptive.RECORD] + (trust - proposal.trust) / share[adaptive.RECORD]
    relative = np.maximum(wanted, 1e-6) ** (-1 / adaptive.RECORD_POWER) * seen
    relative *= seen.sum(0) / relative.sum(0)
    events = RECORD_EVENTS + adaptive.BORROWED
    overall = (events * relative.sum(1) + 1) / (events * seen.sum(1) + 1)
    errors = np.maximum(events * relative - adaptive.BORROWED * overall[:, None], 0)
    return memory | {"record": np.array([errors, RECORD_EVENTS * seen])}


def _level(old: Memory) -> Memory:
    """Its gradient was a loss per unit of size, and is one per usual loss now."""
    total, count = old["typical"]
    return {
        "lag": old["terms"][0],
        "accumulator": old["energy"][0] * (count / total) ** 2 if total else np.zeros(()),
        "regret": old["regret"][:2] - old["regret"][:2].min(),
        "typical": old["typical"],
    }


def _spread(old: Memory, peak: Array) -> Memory:
    kept = {name: old[name] for name in ("histogram", "last_errors", "count", "typical", "events")}
    return kept | {
        "damping": old["caution"],
        "errors": old["pooled_error"],
        "predictors": old["pooled_signs"][PREDICTORS] + 0.1 * old["pooled_error"],
        "scale_regret": np.zeros(3),
        "recent": np.array([old["errors"][FAST_ERROR], old["signs"][FAST_ERROR]]),
        "gram": old["gram"][np.ix_(REGRESSORS, REGRESSORS)],
        "moments": old["moments"][REGRESSORS],
        "regressors": old["means"][REGRESSORS],
        "regret": old["regret"][MIXES] - old["regret"][MIXES].min(),
        "misses": np.zeros((2, 2)),
        "peak_demand": peak[: len(old["count"])],
        "last_median": np.zeros(len(old["count"])),
    }


def _convert_plan(plan: Data, *, unit_free: bool) -> None:
    """It still gives the decision that was made."""
    if unit_free:  # the regional learner's trust stands in for the record's
        plan["notes"] = {"trusts": plan["notes"]["trusts"][1:]}
    for settings in (outlook["settings"] for outlook in plan["outlooks"]):
        if "level" in settings:
            notes = settings["level"]["notes"]
            settings["level"]["notes"] = {
                "growth": notes["features"][0][0],
                "log_ratios": notes["log_ratios"][:2],
            }
        if "spread" in settings:
            old = settings["spread"]
            settings["spread"] = _spread_setting(_arrays(old["parameters"]), _arrays(old["notes"]))


def _spread_setting(parameters: Memory, notes: Memory) -> dict[str, Memory]:
    scale, has_spread = notes["scale"], (notes["signs"][STATED] > 0) * 1.0
    pooled, ones = notes["pooled"][:, None], np.ones(len(scale))
    furthest = np.abs([notes["errors"], scale * (pooled + parameters["shift"])]).max((0, 1))
    kept = {name: notes[name] for name in ("scale", "drift", "own")}
    ranked = np.repeat(notes["errors"], 2, 0)[:-1]  # 2 N - 1 errors have these N as their quantiles
    return {
        "parameters": {"stated": parameters["stated"], "bias": ones, "below": ones, "above": ones},
        "neutral": {"stated": has_spread, "bias": has_spread, "below": ones, "above": ones},
        "notes": kept
        | {
            "shift": parameters["shift"],
            "estimates": np.tile(scale, (3, 1)),
            "predictors": notes["signs"][PREDICTORS],
            "regressors": notes["means"][REGRESSORS],
            "reach": 2 * furthest,
            "has_spread": has_spread,
            "events": 1 + 4 * notes["known"],
            "pooled": pooled,
            "ranked": ranked,
            "count": np.full(len(scale), len(ranked)),
            "credence": ones,
        },
    }
