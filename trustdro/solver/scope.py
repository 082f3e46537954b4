"""What of CVXPY the solver can honour. The rest is refused by name, since CVXPY would drop some of it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from trustdro.errors import InputError
from trustdro.validation import Array

if TYPE_CHECKING:
    import cvxpy as cp

SEMIDEFINITE = "semidefinite cones are not supported"
SYMMETRIC = ("symmetric", "PSD", "NSD")
REFUSED = [  # the kind of leaf, its attributes, and why
    ("variable", ("integer", "boolean"), "is not convex: it uses the integer variable {leaf}"),
    ("variable", ("PSD", "NSD"), "uses the {name} variable {leaf}; " + SEMIDEFINITE),
    ("variable", ("complex", "imag", "hermitian"), "uses the {name} variable {leaf}; make it a real one"),
    ("parameter", ("complex", "imag", "hermitian"), "uses the {name} parameter {leaf}; make it a real one"),
    ("parameter", ("diag", "sparsity"), "uses the {name} parameter {leaf}; make it a plain one"),
]
SLIP = 1e-6  # of a value's size: by so much it may miss an attribute, as in single precision


def first_fault(item: "cp.Constraint | cp.Minimize | cp.Maximize") -> str | None:
    """Why a constraint or an objective cannot be compiled, as the end of a sentence about it."""
    if not item.is_dcp():
        return "is not convex, or not written so that CVXPY's DCP rules can tell"
    if not item.is_dcp(dpp=True):
        return "does not follow CVXPY's DPP rules; give a product of parameters as one parameter"
    return next(_faults(item), None)


def _faults(item: "cp.Constraint | cp.Expression") -> Iterator[str]:
    import cvxpy as cp

    if isinstance(item, cp.constraints.FiniteSet):
        yield "is not convex: FiniteSet is an integer constraint"
    elif type(item) in (cp.constraints.PSD, cp.constraints.OpRelEntrConeQuad, *cp.atoms.PSD_ATOMS):
        yield f"uses {type(item).__name__}; {SEMIDEFINITE}"
    elif isinstance(item, cp.Variable | cp.Parameter):
        for kind, names, why in REFUSED:
            if isinstance(item, cp.Variable) == (kind == "variable"):
                yield from (why.format(name=name, leaf=item) for name in _declared(item, *names))
    elif isinstance(item, cp.Constant) and np.isnan(abs(item.value).sum()):
        yield "contains NaN"
    for part in item.args:
        for child in part if isinstance(part, list) else [part]:  # a partial_optimize holds a problem
            yield from _faults(child)


def check_value(parameter: "cp.Parameter", values: Array) -> None:
    """Refuse finite values, shape (..., *parameter.shape), that break the parameter's attributes."""
    for name in _declared(parameter, *parameter.attributes) if values.size else ():
        if not _holds(name, parameter, values):
            what = "sign" if name in ("nonneg", "pos", "nonpos", "neg") else f"attribute '{name}'"
            raise InputError(
                f"the value of the parameter {parameter.name()} does not have its declared {what}"
            )


def is_symmetric(parameter: "cp.Parameter") -> bool:
    return bool(_declared(parameter, *SYMMETRIC))


def _declared(leaf: "cp.Variable | cp.Parameter", *names: str) -> list[str]:
    return [name for name in names if leaf.attributes[name] not in (None, False)]


def _holds(name: str, parameter: "cp.Parameter", values: Array) -> bool:
    match name:
        case "nonneg" | "pos" | "nonpos" | "neg":
            holds = values >= 0 if name in ("nonneg", "pos") else values <= 0
        case "bounds":
            low, high = (getattr(end, "value", end) for end in parameter.bounds)
            holds = (low <= values + SLIP * np.abs(values)) & (values - SLIP * np.abs(values) <= high)
        case "integer" | "boolean":
            entries = values.reshape(-1, *(parameter.shape or (1,)))[:, *getattr(parameter, f"{name}_idx")]
            holds = entries == (entries.round() if name == "integer" else entries > 0)
        case "diag" | "sparsity":
            outside = np.ones(parameter.shape, bool)
            outside[np.diag_indices_from(outside) if name == "diag" else parameter.sparse_idx] = False
            holds = values[..., outside] == 0
        case "symmetric" | "hermitian" | "PSD" | "NSD":
            slip = SLIP * np.abs(values).max((-2, -1), keepdims=True)
            lowest = np.linalg.eigvalsh(values * {"PSD": 1, "NSD": -1}.get(name, 0))[..., :1, None]
            holds = (np.abs(values - values.mT) <= slip) & (lowest >= -slip)
        case _:
            holds = np.array(name == "complex")
    return bool(holds.all())
