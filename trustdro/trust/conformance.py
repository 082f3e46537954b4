"""Holds a correction to its interface, so that a slip in one is an error and not a wrong allocation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from trustdro.corrections import Correction, Setting
from trustdro.errors import InputError
from trustdro.labels import listing
from trustdro.online import Memory


def _fault(correction: Correction, method: str, what: str) -> InputError:
    return InputError(f"the correction {correction.name!r}: {method} {what}")


def checked_setting(correction: Correction, setting: Any, regions: int) -> Setting:
    if not isinstance(setting, Setting):
        raise _fault(correction, "propose", f"must return a Setting, got {type(setting).__name__}")
    if unknown := setting.neutral.keys() - setting.parameters.keys():
        raise _fault(
            correction, "propose", f"has a neutral {listing(sorted(unknown))}, but no such parameter"
        )
    for name in setting.neutral:
        if (shape := np.shape(setting.parameters[name])) not in ((), (1,), (regions,)):
            raise _fault(
                correction, "propose", f"has a neutral {name!r}, which needs shape ({regions},), not {shape}"
            )
    return setting


def applied(
    correction: Correction, given: torch.Tensor, parameters: dict[str, torch.Tensor], notes: Memory
) -> torch.Tensor:
    shape = given.shape
    try:
        samples = correction.apply(given, parameters, notes)
    except RuntimeError as error:  # which is how torch reports shapes that do not fit
        shapes = {name: tuple(value.shape) for name, value in parameters.items()}
        raise _fault(
            correction, "apply", f"failed on samples {tuple(shape)} and {shapes}: {error}"
        ) from error
    if not isinstance(samples, torch.Tensor):
        raise _fault(correction, "apply", f"must return a tensor, got {type(samples).__name__}")
    if samples.shape != shape:
        raise _fault(correction, "apply", f"must return shape {tuple(shape)}, got {tuple(samples.shape)}")
    if not np.isfinite(samples.detach().numpy()).all():
        raise _fault(correction, "apply", "returned NaN or an infinite value")
    return samples


def checked_changes(correction: Correction, changes: Any, memory: Memory) -> Memory:
    """``memory`` is what ``learn`` was given."""
    if not isinstance(changes, Mapping):
        raise _fault(correction, "learn", f"must return a dict, got {type(changes).__name__}")
    if unknown := changes.keys() - memory.keys():
        raise _fault(
            correction,
            "learn",
            f"returned {listing(sorted(unknown))}, but its memory has {listing(memory) or 'no entries'}; "
            "declare each in shared or regional",
        )
    arrays = {name: np.asarray(values, float) for name, values in changes.items()}
    for name, values in arrays.items():
        if values.shape != memory[name].shape:
            raise _fault(
                correction, "learn", f"must return {name!r} in shape {memory[name].shape}, got {values.shape}"
            )
    return arrays
