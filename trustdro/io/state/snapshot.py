"""A learner as plain data, and back. Every number survives exactly."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from trustdro.corrections import CORRECTIONS, Setting
from trustdro.data import Forecast, Report
from trustdro.data.forecasts import Cells
from trustdro.data.records import Held
from trustdro.errors import InputError
from trustdro.problem import AllocationProblem, Problem
from trustdro.stock.inventory import Inventory, Line
from trustdro.trust import TrustLearner
from trustdro.trust.gradients import ESTIMATORS
from trustdro.trust.ledger import Entry, Ledger, Lesson, Open
from trustdro.trust.magnitude import Amounts, Magnitude
from trustdro.trust.model import Learned
from trustdro.trust.plan import Outlook, Plan, Supply
from trustdro.trust.roster import Roster
from trustdro.trust.rules import RULES, Proposal
from trustdro.validation import Array

Data = dict[str, Any]


def to_data(learner: TrustLearner) -> Data:
    pipeline, roster, ledger = learner.model.pipeline, learner.roster, learner.ledger
    return {
        "problem": _problem_data(learner.problem) if learner.problem.divisible else None,
        "problem_regions": pipeline.regions,
        "settings": {
            "fusion": learner.fusion,
            "rule": _part_data(learner.rule, RULES),
            "corrections": [_part_data(correction, CORRECTIONS) for correction in learner.model.corrections],
            "gradient": _part_data(learner.gradient, ESTIMATORS),
            "engine": learner.engine,
            "samples": pipeline.samples,
            "delay": learner.delay,
            "seed": pipeline.seed,
        },
        "sources": roster.sources,
        "regions": roster.regions,
        "trust": learner.trust.T.to_dict(),  # for people to read; it follows from the rest
        "seen": roster.seen.tolist(),
        "settled": {
            "shape": ledger.settled.shape,
            "rule": _lists(ledger.settled.rule),
            "corrections": {name: _lists(memory) for name, memory in ledger.settled.corrections.items()},
            "amounts": ledger.settled.magnitude.events,
        },
        "lessons": [[item.event, sorted(item.regions), item.decided, item.shape] for item in ledger.lessons],
        "consensus": ledger.consensus,
        "events": [_event_data(event, ledger, roster.regions) for event in ledger.entries],
        "skipped": [
            _event_data(event, ledger, ()) for event in ledger.records.latest if event not in ledger.entries
        ],
        "held": {
            event: {
                "known": held.known,
                "reports": [[report.as_of, report.demand] for report in held.reports],
            }
            for event, held in ledger.records.held.items()
        },
        "open": {
            event: {"taught": sorted(item.taught), "passed": item.passed, "plan": _plan_data(item.plan)}
            for event, item in ledger.open.items()
        },
        "stock": [
            [line.event, *map(_list, (line.shipped, line.expected, line.count))]
            for line in learner.inventory.lines
        ],
    }


def from_data(data: Data, problem: Problem | None) -> TrustLearner:
    if problem is None and data["problem"] is None:
        raise InputError(
            "its problem holds functions, which are not stored; use TrustLearner.load(path, problem)"
        )
    problem, settings = problem or _problem(data["problem"]), dict(data["settings"])
    settings["rule"], settings["gradient"] = (
        _part(settings["rule"], RULES),
        _part(settings["gradient"], ESTIMATORS),
    )
    settings["corrections"] = [
        _part(part, CORRECTIONS) for part in settings["corrections"] if problem.by_region
    ]
    learner = TrustLearner(problem, regions=data["problem_regions"], **settings)
    sources, regions = tuple(data["sources"]), tuple(data["regions"])
    learner.roster = Roster(
        sources, regions, np.array(data["seen"], bool).reshape(len(sources), len(regions))
    )
    learner.ledger = _ledger(data)
    learner.inventory = Inventory([Line(event, *map(_array, arrays)) for event, *arrays in data["stock"]])
    return learner


def _ledger(data: Data) -> Ledger:
    ledger, settled = Ledger(consensus=data["consensus"]), data["settled"]
    corrections = {name: _arrays(memory) for name, memory in settled["corrections"].items()}
    magnitude = Magnitude(tuple(Amounts(*pair) for pair in settled["amounts"]))
    ledger.settled = Learned(tuple(settled["shape"]), _arrays(settled["rule"]), corrections, magnitude)
    ledger.lessons = [
        Lesson(event, frozenset(regions), decided, tuple(shape))
        for event, regions, decided, shape in data["lessons"]
    ]
    for item in data["events"]:
        regions = tuple(item.get("regions", data["regions"]))
        ledger.calendar.add(item["event"])
        ledger.entries[item["event"]] = Entry(
            tuple(item.get("listed", regions)), regions, _array(item["allocation"])
        )
    for item in data["events"] + data["skipped"]:
        ledger.records.latest |= {item["event"]: item["demand"]} if item["demand"] else {}
        ledger.records.as_of |= {item["event"]: item["as_of"]} if "as_of" in item else {}
    for event, held in data["held"].items():
        ledger.records.held[event] = Held(
            held["known"], [Report(event, demand, as_of) for as_of, demand in held["reports"]]
        )
    for event, item in data["open"].items():
        ledger.open[event] = Open(_plan(item["plan"]), frozenset(item["taught"]), item["passed"])
    return ledger


def _event_data(event: str, ledger: Ledger, usual: tuple[str, ...]) -> Data:
    data: Data = {"event": event, "demand": ledger.records.latest.get(event, {})}
    data |= {"as_of": ledger.records.as_of[event]} if event in ledger.records.as_of else {}
    if (entry := ledger.entries.get(event)) is not None:
        data["allocation"] = _list(entry.allocation)
        data |= {} if entry.regions == usual else {"regions": entry.regions}
        data |= {} if entry.listed == entry.regions else {"listed": entry.listed}
    return data


def _list(array: Array | None) -> Any:
    """JSON has no NaN or infinity, so these become null."""
    if array is None:
        return None
    finite = np.isfinite(array)
    return (np.asarray(array, float) if finite.all() else np.where(finite, array, np.array(None))).tolist()


def _array(values: Any) -> Any:
    return None if values is None else np.array(values, dtype=float)


def _lists(arrays: Mapping[str, Array]) -> Data:
    return {key: _list(array) for key, array in arrays.items()}


def _arrays(lists: Data) -> dict[str, Array]:
    return {key: np.array(values, dtype=float) for key, values in lists.items()}


def _part_data(part: Any, known: Mapping[str, Any]) -> Data:
    if not is_dataclass(part) or known.get(getattr(part, "name", "")) is not type(part):
        raise InputError(
            f"a learner with the custom {type(part).__name__} cannot be saved until that is in its table"
        )
    return {"name": part.name, "options": asdict(part)}  # type: ignore[union-attr, arg-type]


def _part(data: Data, known: Mapping[str, Any]) -> Any:
    if data["name"] not in known:
        raise InputError(f"it uses the custom {data['name']!r}; add that to its table before loading")
    return known[data["name"]](**data["options"])


def _problem_data(problem: Any) -> Data:
    return _lists(problem.columns) | {
        "budget": problem.budget,
        "radius": problem.radius,
        "order": int(problem.order),
    }


def _problem(data: Data) -> AllocationProblem:
    fields = dict(data)
    lower, upper = (np.array(fields.pop(end), dtype=float) for end in ("lower", "upper"))
    support = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    return AllocationProblem(**fields, support=support)


def _plan_data(plan: Plan) -> Data:
    supply = plan.supply
    return {
        "sources": plan.forecast.sources,
        "regions": plan.forecast.regions,
        "budget": plan.budget,
        "before": plan.before,
        "usual": plan.usual,
        "uncorrected": _list(plan.uncorrected),
        "teaches_trust": plan.teaches_trust,
        "trust": _list(plan.proposal.trust),
        "notes": _lists(plan.proposal.notes),
        "supply": supply and {"on_hand": _list(supply.on_hand), "on_the_way": _list(supply.on_the_way)},
        "outlooks": [
            {
                "event": outlook.event,
                "ahead": outlook.ahead,
                "teaches": outlook.teaches,
                "consensus": _list(outlook.consensus),
                "forecast": [
                    {key: np.asarray(part).tolist() for key, part in vars(cells).items()}
                    for cells in outlook.forecast.cells
                ],
                "settings": {
                    name: {part: _lists(arrays) for part, arrays in vars(setting).items()}
                    for name, setting in outlook.settings.items()
                },
            }
            for outlook in plan.outlooks
        ],
    }


def _plan(data: Data) -> Plan:
    outlooks = [
        Outlook(
            event=item["event"],
            forecast=Forecast(
                tuple(data["sources"]), tuple(data["regions"]), tuple(map(_cells, item["forecast"]))
            ),
            consensus=_array(item["consensus"]),
            ahead=item["ahead"],
            teaches=item["teaches"],
            settings={
                name: Setting(**{part: _arrays(lists) for part, lists in setting.items()})
                for name, setting in item["settings"].items()
            },
        )
        for item in data["outlooks"]
    ]
    supply = data["supply"] and Supply(
        on_hand=_array(data["supply"]["on_hand"]),
        events=tuple(outlook.event for outlook in outlooks[:-1]),
        on_the_way=_array(data["supply"]["on_the_way"]).reshape(-1, len(data["regions"])),
    )
    return Plan(
        outlooks,
        Proposal(_array(data["trust"]), _arrays(data["notes"])),
        data["before"],
        data["budget"],
        supply,
        usual=data["usual"],
        uncorrected=data["uncorrected"] and np.array(data["uncorrected"], bool),
        teaches_trust=data["teaches_trust"],
    )


def _cells(data: Data) -> Cells:
    source, region = (np.array(data[key], int) for key in ("source", "region"))
    return Cells(data["kind"], source, region, _array(data["values"]), tuple(data["levels"]))
