"""A hash of what a function computes with: its code, and the values and functions that it reaches."""

import dataclasses
import dis
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import cloudpickle
import joblib
import numpy as np
import torch

from trustdro.errors import InputError

INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


def fingerprint(value: Any) -> str:
    """Equal for equal content, in any process, and whatever a value has cached meanwhile."""
    try:
        return str(joblib.hash(_Walk().content(value)))
    except (TypeError, AttributeError, RecursionError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(f"a stored sweep cannot tell whether {value!r} has changed: {error}") from error


def _is_library(value: Any) -> bool:
    """Whether a module, class or function belongs to trustdro or another installed package."""
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    installed = name != "__main__" and (file.startswith(INSTALLED) or name in sys.builtin_module_names)
    return installed or name.partition(".")[0] == "trustdro"


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Walk:
    def __init__(self) -> None:
        self._open: list[Any] = []

    def content(self, value: Any) -> Any:
        """Plain data that stands for ``value``."""
        if value is None or isinstance(value, str | bytes | int | float | np.generic):
            return repr(value)
        for depth, outer in enumerate(self._open):
            if outer is value:
                return f"cycle {depth}"
        self._open.append(value)
        try:
            return type(value).__qualname__, self._parts(value)
        finally:
            self._open.pop()

    def _parts(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self.content, value))
        if isinstance(value, set | frozenset):
            return sorted(map(fingerprint, value))
        if isinstance(value, Mapping):
            return self.content(list(value.items()))
        if isinstance(value, torch.Tensor):
            return str(value.dtype), joblib.hash(value.detach().cpu().double().numpy())
        if isinstance(value, types.FunctionType | types.CodeType | types.MethodType | partial):
            return self._callable(value)
        if isinstance(value, types.ModuleType | type):
            own = {} if isinstance(value, types.ModuleType) or _is_library(value) else vars(value)
            plain = types.FunctionType | property | staticmethod | classmethod
            members = {k: v for k, v in own.items() if isinstance(v, plain) or not k.startswith("_")}
            return value.__name__, self.content(members), self.content(getattr(value, "__bases__", ()))
        if isinstance(value, property | staticmethod | classmethod):
            return self.content(value.fget if isinstance(value, property) else value.__func__)
        return self._instance(value)

    def _instance(self, value: Any) -> Any:
        if dataclasses.is_dataclass(value):  # its fields are its content, and the rest is cached
            fields = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
            return self.content([type(value), fields])
        if hasattr(value, "__wrapped__"):  # as by functools.cache
            return self.content(value.__wrapped__)
        if isinstance(value, torch.nn.Module) or (
            hasattr(value, "__dict__") and not _is_library(type(value))
        ):
            return self.content([type(value), vars(value)])
        return joblib.hash(value)

    def _callable(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_names, self.content(value.co_consts)
        if isinstance(value, partial):
            return self.content([value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return self.content([value.__func__, value.__self__])
        if _is_library(value) and "<locals>" not in value.__qualname__:
            return value.__module__, value.__qualname__, self.content(value.__code__)
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return self.content(
            [value.__code__, value.__defaults__, value.__kwdefaults__, cells, _globals(value)]
        )


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a function reads, and what it may read from the user's own modules among them."""
    codes = list(_codes(function.__code__))
    loads = (step for code in codes for step in dis.get_instructions(code))
    read = {step.argval for step in loads if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = {name: function.__globals__[name] for name in sorted(read) if name in function.__globals__}
    attributes = sorted({name for code in codes for name in code.co_names})
    for name, module in list(found.items()):
        if isinstance(module, types.ModuleType) and not _is_library(module):
            found |= {f"{name}.{key}": vars(module)[key] for key in attributes if key in vars(module)}
    return found
