"""A learner's rule, fusion, estimator and corrections as names and settings. No code is stored."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np

from trustdro.corrections import CORRECTIONS
from trustdro.errors import InputError
from trustdro.labels import name_of
from trustdro.trust.gradients import ESTIMATORS
from trustdro.trust.model import Model
from trustdro.trust.rules import RULES
from trustdro.trust.rules.own import Rule, defined, path_of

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
    tables: Data = {"rule": RULES, "gradient": ESTIMATORS, "fusion": {}}
    found = {what: _part(what, data[what], table, own.get(what)) for what, table in tables.items()}
    return found | {"corrections": list(map(_correction, data["corrections"])) if corrected else []}


def _part_data(part: Any, table: Mapping[str, Any]) -> Data:
    """The settings are stored only if they come back from JSON as they are."""
    own = path_of(type(part)) if isinstance(part, Rule) else None
    name = next((name for name, kind in table.items() if kind is type(part)), own)
    values = {f.name: getattr(part, f.name) for f in fields(part) if f.init} if is_dataclass(part) else {}
    options = {key: value.item() if isinstance(value, np.generic) else value for key, value in values.items()}
    with suppress(TypeError, ValueError):
        if name and repr(json.loads(json.dumps(options, allow_nan=False))) == repr(options):
            return {"name": name, "options": options}
    return {"name": part.name}


def _part(what: str, data: Data | str | None, table: Mapping[str, Any], given: Any) -> Any:
    if not isinstance(data, dict):
        name, built_in = data, data
    elif (name := data["name"]) in table and "options" in data:
        built_in = table[name](**data["options"])
    else:
        return _own_part(what, data, given)
    if given not in (None, name, built_in):
        raise InputError(f"it has the {what} {built_in!r}, which cannot be replaced; leave {what}= out")
    return built_in


def _own_part(what: str, data: Data, given: Any) -> Any:
    """Code of the user's own may be replaced by other such code, so that a slip in it can be mended."""
    if given is not None and not isinstance(given, str):
        return given
    if given is None and "options" in data and (kind := defined(data["name"])):
        with suppress(TypeError):  # its fields may have changed
            return kind(**data["options"])
    raise InputError(f"its {what} {data['name']!r} is your own; pass it: TrustLearner.load(path, {what}=...)")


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
