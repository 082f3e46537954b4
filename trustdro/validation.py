"""Checks that turn what a caller passed into clean numbers, or say what is wrong with it."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from trustdro.errors import InputError

Array: TypeAlias = NDArray[Any]
TensorLike: TypeAlias = torch.Tensor | ArrayLike
T = TypeVar("T")


def as_array(name: str, value: Any, *, allow_nan: bool = False, allow_inf: bool = False) -> Array:
    """Return a read-only float64 copy of ``value``."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a regular array of numbers ({error})") from None
    except RuntimeError:
        raise InputError(f"{name} would lose its gradient in a list; join it with torch.stack") from None
    if not allow_nan and np.isnan(array).any():
        raise InputError(f"{name} contains NaN")
    if not allow_inf and np.isinf(array).any():
        raise InputError(f"{name} contains an infinite value")
    array.flags.writeable = False
    return array


def as_constant(name: str, value: Any, *, mend: str = "detach it", allow_inf: bool = False) -> Array:
    """Like `as_array`, for a value that gets no gradient and so must not expect one."""
    if _expects_gradient(value):
        raise InputError(f"{name} would lose its gradient here; {mend}")
    return as_array(name, value, allow_inf=allow_inf)


def _expects_gradient(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_expects_gradient, value))
    if not isinstance(value, torch.Tensor):
        return False
    return value.requires_grad or torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def values_of(tensor: torch.Tensor) -> torch.Tensor:
    """A tensor's numbers, for a check that also works under ``torch.func.vmap``. Axes may be added."""
    return torch.func.debug_unwrap(tensor).detach()


def as_tensor(name: str, value: Any) -> torch.Tensor:
    """Return ``value`` as a floating tensor. A floating tensor passes through with its graph."""
    if isinstance(value, torch.Tensor):
        return value if value.is_floating_point() else value.double()
    return torch.tensor(as_array(name, value, allow_nan=True, allow_inf=True))


def finite_range(name: str, tensor: torch.Tensor) -> tuple[float, float]:
    """Return the least and the greatest entry, refusing NaN and infinity in the same pass."""
    if tensor.numel() == 0:
        return 0.0, 0.0
    values = values_of(tensor)
    least, greatest = (float(end) for end in torch.aminmax(values))
    if not -np.inf < least <= greatest < np.inf:
        raise InputError(f"{name} contains {'NaN' if values.isnan().any() else 'an infinite value'}")
    return least, greatest


def finite_tensor(name: str, value: Any, *, nonnegative: bool = False) -> torch.Tensor:
    """Return ``value`` as a floating tensor with finite entries."""
    tensor = as_tensor(name, value)
    least, _ = finite_range(name, tensor)
    if nonnegative and least < 0:
        raise InputError(f"{name} must not be negative, got {least:g}")
    return tensor


def nonnegative_number(name: str, value: Any) -> float:
    """Return one finite number that is zero or more."""
    array = as_constant(name, value, mend=f"pass it to the layer: layer(samples, {name}=...)")
    if array.ndim:
        raise InputError(f"{name} must be one number, got shape {array.shape}")
    if array < 0:
        raise InputError(f"{name} must not be negative, got {float(array):g}")
    return float(array)


def positive_number(name: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < float(value) < np.inf:
            return float(value)
    raise InputError(f"{name} must be a positive number, got {value!r}")


def portion(name: str, value: Any) -> float:
    if not 0 < (share := nonnegative_number(name, value)) <= 1:
        raise InputError(f"{name} is a share above 0 and at most 1, such as 0.1; got {share:g}")
    return share


def whole_number(name: str, value: Any, least: int) -> int:
    """Return an integer that is ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def by_region(name: str, value: Any, listed: Sequence[str]) -> dict[str, float]:
    """The numbers in a mapping or Series by region, or in an array in the ``listed`` order, without NaN."""
    named = hasattr(value, "keys")
    regions = [str(region) for region in value.keys()] if named else listed  # noqa: SIM118
    values = as_array(name, [number for _, number in value.items()] if named else value, allow_nan=True)
    if values.shape != (len(regions),):
        raise InputError(
            f"{name} must have one number for each of {len(regions)} regions, got shape {values.shape}"
        )
    return {
        region: number for region, number in zip(regions, values.tolist(), strict=True) if number == number
    }


def broadcast_shapes(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the common shape, or name the arguments that have none."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise InputError(f"these shapes do not fit together: {listed}") from None


def check_takes(what: str, function: Any, *arguments: str) -> None:
    """Refuse what cannot be called with so many arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a name or a function of ({', '.join(arguments)}): {error}"
        ) from None


def choose(what: str, name: str, options: Mapping[str, T]) -> T:
    """Look ``name`` up, listing the options if it is not among them."""
    if not isinstance(name, str) or name not in options:
        raise InputError(f"unknown {what} {name!r}; choose from {', '.join(options)}")
    return options[name]
