"""A learner as plain data, and back. Every number survives exactly."""

from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from trustdro.errors import InputError
from trustdro.data.forecasts import Cells, Forecast
from trustdro.problem import AllocationProblem, Problem
from trustdro.trust.gradients import ESTIMATORS
from trustdro.trust.learner import TrustLearner
from trustdro.trust.ledger import Entry, Waiting
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RULES, Proposal
from trustdro.validation import Array

Data = dict[str, Any]


def to_data(learner: TrustLearner) -> Data:
    pipeline, roster = learner._pipeline, learner._roster
    return {
        "problem": _problem_data(learner.problem) if pipeline.divisible else None,
        "problem_regions": pipeline.regions,
        "settings": {
            "fusion": learner.fusion,
            "rule": _part_data(learner.rule, RULES),
            "gradient": _part_data(learner.gradient, ESTIMATORS),
            "engine": learner.engine,
            "samples": pipeline.samples,
            "delay": learner.delay,
            "seed": pipeline.seed,
        },
        "sources": roster.sources,
        "regions": roster.regions,
        "trust": learner.trust.T.to_dict(),  # for people to read; it follows from the memory
        "seen": roster.seen.tolist(),
        "memory": _lists(learner._memory),
        "level": learner._level,
        "events": [_entry_data(event, entry) for event, entry in learner._entries.items()],
    }


def from_data(data: Data, problem: Problem | None) -> TrustLearner:
    if problem is None:
        if data["problem"] is None:
            raise InputError(
                "its problem holds functions, which are not stored; use TrustLearner.load(path, problem)"
            )
        problem = _problem(data["problem"])
    settings = dict(data["settings"])
    for key, options in (("rule", RULES), ("gradient", ESTIMATORS)):
        settings[key] = options[settings[key]["name"]](**settings[key]["options"])
    learner = TrustLearner(problem, regions=data["problem_regions"], **settings)
    sources, regions = tuple(data["sources"]), tuple(data["regions"])
    learner._roster = Roster(
        sources, regions, np.array(data["seen"], bool).reshape(len(sources), len(regions))
    )
    learner._memory, learner._level = _arrays(data["memory"]), data["level"]
    for position, item in enumerate(data["events"]):
        waiting = item["waiting"] and _waiting(item["waiting"])
        entry = learner._entries[item["event"]] = Entry(
            position, tuple(item["regions"]), item["demand"], waiting
        )
        if waiting and len(entry.demand) > waiting.learned.sum():
            learner._unlearned[item["event"]] = entry
    return learner


def _lists(arrays: dict[str, Array]) -> Data:
    return {key: np.asarray(array).tolist() for key, array in arrays.items()}


def _arrays(lists: Data) -> dict[str, Array]:
    return {key: np.array(values, dtype=float) for key, values in lists.items()}


def _part_data(part: Any, known: Data) -> Data:
    if not is_dataclass(part) or known.get(getattr(part, "name", "")) is not type(part):
        raise InputError(f"a learner with the custom {type(part).__name__} cannot be saved")
    return {"name": part.name, "options": asdict(part)}  # type: ignore[union-attr, arg-type]


def _problem_data(problem: Any) -> Data:
    # JSON has no infinity, so an open end of the support is null.
    columns = {key: np.where(np.isinf(v), np.array(None), v).tolist() for key, v in problem.columns.items()}
    return columns | {"budget": problem.budget, "radius": problem.radius, "order": int(problem.order)}


def _problem(data: Data) -> AllocationProblem:
    fields = dict(data)
    lower, upper = (np.array(fields.pop(end), dtype=float) for end in ("lower", "upper"))
    support = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    return AllocationProblem(**fields, support=support)


def _entry_data(event: str, entry: Entry) -> Data:
    data: Data = {"event": event, "regions": entry.regions, "demand": entry.demand, "waiting": None}
    if (waiting := entry.waiting) is not None:
        forecast, proposal = waiting.forecast, waiting.proposal
        data["waiting"] = {
            "sources": forecast.sources,
            "regions": forecast.regions,
            "budget": waiting.budget,
            **_lists({"allocation": waiting.allocation, "learned": waiting.learned, "level": waiting.level}),
            **_lists({"trust": proposal.trust, "scale": proposal.scale}),
            "previous_level": waiting.previous_level,
            "notes": _lists(proposal.notes),
            "forecast": [_lists(vars(cells)) for cells in forecast.cells],
        }
    return data


def _waiting(data: Data) -> Waiting:
    cells = tuple(
        Cells(
            c["kind"],
            np.array(c["source"], int),
            np.array(c["region"], int),
            np.array(c["values"], float),
            tuple(c["levels"]),
        )
        for c in data["forecast"]
    )
    return Waiting(
        forecast=Forecast(tuple(data["sources"]), tuple(data["regions"]), cells),
        level=np.array(data["level"], float),
        proposal=Proposal(
            np.array(data["trust"], float), np.array(data["scale"], float), _arrays(data["notes"])
        ),
        budget=data["budget"],
        allocation=np.array(data["allocation"], float),
        learned=np.array(data["learned"], bool),
        previous_level=data["previous_level"],
    )
