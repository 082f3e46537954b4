"""A learner as plain data, and back. Every number survives exactly, and the order of keys means nothing."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import cattrs
import numpy as np
from cattrs.gen import make_dict_structure_fn

from trustdro.book.costs import FormerCosts
from trustdro.book.facts import Advice, Book, filled
from trustdro.book.rounds import Fact
from trustdro.book.supply import Supply
from trustdro.errors import DataWarning, InputError
from trustdro.io.state import parts
from trustdro.io.state.packing import MANY, Packer, Unpacker, spelled, unspelled
from trustdro.problem import AllocationProblem, Problem
from trustdro.stock.position import Position
from trustdro.trust import TrustLearner
from trustdro.trust.initial import InitialTrust
from trustdro.trust.model import Learned
from trustdro.trust.plan import FormerProblem
from trustdro.trust.replay import Made, Open, Replay, Update
from trustdro.trust.roster import Roster
from trustdro.validation import Array

Data = dict[str, Any]


def _storable(decision: Open) -> Open:
    """Without a former problem that holds functions, and then without the values of its parameters."""
    if decision.plan.former is None or decision.plan.former.problem.divisible:
        return decision
    message = (
        "decisions that can still teach were made with an earlier problem that holds functions, which "
        "are not stored; after loading, they teach by the problem that is passed"
    )
    warnings.warn(message, DataWarning, stacklevel=1)
    return replace(decision, plan=replace(decision.plan, former=None, parameter_values={}))


def _former_data(former: FormerProblem) -> Data:
    return vars(former) | {"problem": _problem_data(former.problem)}


def _former(problem: Data, regions: list[str] | None, engine: str) -> FormerProblem:
    return FormerProblem(_problem(problem), None if regions is None else tuple(regions), engine)


def _converter(
    pack: Callable[[Array], Any] = spelled, unpack: Callable[[Any], Array] = unspelled
) -> cattrs.Converter:
    converter = cattrs.Converter(
        detailed_validation=False, unstruct_collection_overrides={frozenset: sorted, tuple: list}
    )
    converter.register_unstructure_hook_func(lambda kind: kind == Array, pack)
    converter.register_structure_hook_func(lambda kind: kind == Array, lambda data, _: unpack(data))
    converter.register_unstructure_hook(FormerProblem, _former_data)
    converter.register_structure_hook(FormerProblem, lambda data, _: _former(**data))
    by_fields = make_dict_structure_fn(Position, converter)

    @converter.register_structure_hook
    def position(data: Any, _: Any) -> Position:
        found = by_fields(data, Position)  # an empty list has lost its shape
        return replace(found, on_order=found.on_order.reshape(-1, len(found.on_hand)))

    return converter


PLAIN = _converter()


def to_data(learner: TrustLearner) -> Data:
    pipeline, book, replay = learner.model.pipeline, learner.book, learner.replay
    packer, is_large = Packer(), len(learner.roster.regions) >= MANY
    converter = _converter(pack=packer) if is_large else PLAIN
    return {
        "problem": _problem_data(learner.problem) if learner.problem.divisible else None,
        "problem_regions": pipeline.regions,
        "settings": {
            **parts.to_data(learner.model),
            "engine": learner.engine,
            "samples": pipeline.samples,
            "delay": learner.delay,
            "seed": pipeline.seed,
        },
        "initial_trust": converter.unstructure(learner.model.initial),
        "roster": converter.unstructure(learner.roster),
        "events": [
            _event_data(book, event, learner.roster.regions, converter) for event in book.calendar.events
        ],
        "former_costs": converter.unstructure(book.former_costs, tuple[FormerCosts, ...]),
        "supply": converter.unstructure(book.supply),
        "consensus": learner.consensus,
        "settled": converter.unstructure(replay.settled),
        "updates": converter.unstructure(replay.updates, tuple[Update, ...]),
        "made": _made_data(replay, converter) if is_large else [],
        "open": converter.unstructure(list(map(_storable, replay.open.values())), list[Open]),
        "blocks": packer.blocks(),
    }


def from_data(data: Data, problem: Problem | None, own: parts.Own) -> TrustLearner:
    if problem is None and data["problem"] is None:
        raise InputError(
            "its problem holds functions, which are not stored; use TrustLearner.load(path, problem)"
        )
    is_replaced = problem is not None and data["problem"] is not None
    problem, settings = problem or _problem(data["problem"]), dict(data["settings"])
    settings["engine"] = "auto" if problem.joint else settings["engine"]
    settings |= parts.from_data(settings, own, corrected=problem.by_region)
    learner = TrustLearner(problem, regions=data["problem_regions"], **settings)
    converter = _converter(unpack=Unpacker(data["blocks"])) if data.get("blocks") else PLAIN
    if data.get("initial_trust"):
        learner.model = replace(
            learner.model, initial=converter.structure(data["initial_trust"], InitialTrust)
        )
    if data["roster"]["sources"]:
        learner.roster = converter.structure(data["roster"], Roster)
    learner.book, learner.consensus = _book(data, learner.roster.regions, converter), data["consensus"]
    learner.replay = Replay(
        converter.structure(data["settled"], Learned),
        converter.structure(data["updates"], tuple[Update, ...]),
        {item.plan.event: item for item in converter.structure(data["open"], list[Open])},
    )
    if is_replaced:
        former = _former(data["problem"], data["problem_regions"], data["settings"]["engine"])
        learner.replay = learner.replay.made_with(former)
    before, is_passed = learner.replay.settled, any(part is not None for part in own.values())
    for update, made in zip(learner.replay.updates, () if is_passed else data.get("made", ()), strict=False):
        after = converter.structure(made["after"], Learned)
        update.memo, before = Made(before, made["outcomes"], after), after
    return learner


def _made_data(replay: Replay, converter: cattrs.Converter) -> list[Data]:
    """The memory after each recent update, which spares solving their decisions again after loading."""
    data, before = [], replay.settled
    for update in replay.updates:
        if (made := update.memo) is None or made.before is not before:
            break
        data.append({"outcomes": made.outcomes, "after": converter.unstructure(made.after)})
        before = made.after
    return data


def _event_data(book: Book, event: str, regions: tuple[str, ...], converter: cattrs.Converter) -> Data:
    """Less what goes without saying."""
    data: Data = {"event": event}
    for kind in sorted(book.facts):
        for fact in book.of(kind).get(event, ()):
            values = _values_data(fact, regions, converter)
            stamp = {"as_of": fact.as_of, "nominal": fact.nominal, "sold_out": list(fact.sold_out)}
            data.setdefault(kind, []).append(values | {k: v for k, v in stamp.items() if v})
    if (advice := book.advice.get(event)) is not None:
        usual = Advice(event, advice.regions, regions, np.zeros(0))
        said = {k for k, v in vars(advice).items() if isinstance(v, np.ndarray) or v != getattr(usual, k)}
        unsaid: Data = dict.fromkeys({"listed", "regions"} - said, ())  # these take long to spell
        data["advice"] = {
            k: v for k, v in converter.unstructure(replace(advice, **unsaid)).items() if k in said
        }
        data["round"] = book.calendar.number[event]
    return data


def _values_data(fact: Fact, regions: tuple[str, ...], converter: cattrs.Converter) -> Any:
    """A row in the roster's order, with null for the regions without a value, unless those are most."""
    row, values = fact.row(regions), fact.values
    if np.isfinite(row).sum() == len(values) > len(regions) / 2:
        return {"row": converter.unstructure(row, Array)}
    return {"values": {region: value if value == value else None for region, value in sorted(values.items())}}


def _values(data: Data, regions: tuple[str, ...], converter: cattrs.Converter) -> dict[str, float]:
    if "row" in data:
        row = converter.structure(data["row"], Array)
        return dict(compress(zip(regions, row.tolist(), strict=True), (row == row).tolist()))
    return {region: math.nan if value is None else value for region, value in data["values"].items()}


def _book(data: Data, regions: tuple[str, ...], converter: cattrs.Converter) -> Book:
    book = Book(former_costs=converter.structure(data["former_costs"], tuple[FormerCosts, ...]))
    book.supply = converter.structure(data["supply"], Supply) if data.get("supply") else None
    for place, item in enumerate(data["events"]):
        book.calendar.insert(place, item["event"])
        for kind in sorted(item.keys() - {"event", "advice", "round"}):
            for fact in item[kind]:
                stamp = {key: fact[key] for key in fact.keys() - {"row", "values"}}
                book.add(Fact(kind, item["event"], _values(fact, regions, converter), **stamp))
    for item in sorted((item for item in data["events"] if "advice" in item), key=lambda item: item["round"]):
        given = item["advice"]
        advice = converter.structure(given | {"event": item["event"], "listed": (), "regions": ()}, Advice)
        covered = tuple(given.get("regions", regions))
        book.advise(replace(advice, listed=tuple(given.get("listed", covered)), regions=covered))
    return book


def _problem_data(problem: Any) -> Data:
    columns = {name: spelled(values) for name, values in problem.columns.items()}
    columns |= {"transfer_cost": spelled(problem.transfer_cost), "cvar": problem.cvar}
    return columns | {"budget": problem.budget, "radius": problem.radius, "order": int(problem.order)}


def _problem(data: Data) -> AllocationProblem:
    fields = dict(data)
    lower, upper = (np.array(fields.pop(end), dtype=float) for end in ("lower", "upper"))
    support = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    for name in ("max_shipment", "transfer_cost"):
        fields[name] = filled(np.array(fields.get(name), dtype=float), np.array(np.inf))
    return AllocationProblem(**fields, support=support)
