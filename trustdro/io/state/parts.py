"""A learner's rule, fusion, estimator and corrections as names and settings. No code is stored."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from trustdro.corrections import CORRECTIONS
from trustdro.errors import InputError
from trustdro.labels import name_of
from trustdro.trust.gradients import ESTIMATORS
from trustdro.trust.model import Model
from trustdro.trust.rules import RULES
from trustdro.trust.rules.own import DEFINED, Rule, path_of

Data = dict[str, Any]
Own = Mapping[str, Any]  # what the caller has passed again, by the learner's argument


def to_data(model: Model) -> Data:
    """A part without "options" has to be passed again."""
    fusion = model.pipeline.fusion
    return {
        "fusion": {"name": name_of(fusion)} if callable(fusion) else fusion,
        "rule": _part_data(model.rule, RULES),
        "corrections": list(map(_correction_data, model.corrections)),
        "gradient": _part_data(model.estimator, ESTIMATORS),
    }


def from_data(data: Data, own: Own, *, corrected: bool) -> Data:
    """The learner's arguments."""
    tables: Data = {"rule": RULES | DEFINED, "gradient": ESTIMATORS, "fusion": {}}
    found = {what: _part(what, data[what], table, own.get(what)) for what, table in tables.items()}
    return found | {"corrections": list(map(_correction, data["corrections"] * corrected))}


def _part_data(part: Any, table: Mapping[str, Any]) -> Data:
    names = [name for name, kind in table.items() if kind is type(part)]
    names += [path_of(type(part))] * isinstance(part, Rule)
    options = {f.name: getattr(part, f.name) for f in fields(part) if f.init} if is_dataclass(part) else {}
    try:
        return {"name": names[0], "options": json.loads(json.dumps(options, allow_nan=False))}
    except (IndexError, TypeError, ValueError):
        return {"name": part.name}


def _part(what: str, data: Data | str | None, table: Mapping[str, Any], given: Any) -> Any:
    name = data["name"] if isinstance(data, dict) else data
    is_stored = not isinstance(data, dict) or ("options" in data and name in table)
    if is_stored:
        stored = table[data["name"]](**data["options"]) if isinstance(data, dict) else data
        if given is not None and given != stored:
            raise InputError(f"it has the {what} {stored!r}, which cannot be replaced; leave {what}= out")
        return stored
    if given is None:
        raise InputError(f"its {what} {name!r} is your own code; use TrustLearner.load(path, {what}=...)")
    return given


def _correction_data(part: Any) -> Data:
    if not is_dataclass(part) or CORRECTIONS.get(getattr(part, "name", "")) is not type(part):
        raise InputError(
            f"a learner with the custom {type(part).__name__} cannot be saved until that is in its table"
        )
    return {"name": part.name, "options": asdict(part)}


def _correction(data: Data) -> Any:
    if data["name"] not in CORRECTIONS:
        raise InputError(f"it uses the custom {data['name']!r}; add that to its table before loading")
    return CORRECTIONS[data["name"]](**data["options"])
