"""Split a scarce resource across regions when forecasters disagree, and learn whom to trust."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from trustdro.hooks import HOOKS

if TYPE_CHECKING:
    from trustdro.data.forecasts import Forecast
    from trustdro.data.history import History
    from trustdro.engines import AllocationLayer, DROLayer, check_gradient
    from trustdro.errors import DataWarning, InputError, SolveError
    from trustdro.evaluation import backtest
    from trustdro.fusion import fuse_mixture, fuse_normal, fuse_quantiles
    from trustdro.io import read_history
    from trustdro.problem import AllocationProblem, Block, DROProblem, Recourse
    from trustdro.solver import ConvexLayer
    from trustdro.stock import net_demand
    from trustdro.studies import simulate_wildfire
    from trustdro.trust import TrustLearner

__all__ = [
    "AllocationLayer",
    "AllocationProblem",
    "Block",
    "ConvexLayer",
    "DROLayer",
    "DROProblem",
    "DataWarning",
    "Forecast",
    "History",
    "InputError",
    "Recourse",
    "SolveError",
    "TrustLearner",
    "backtest",
    "check_gradient",
    "demand_paths",
    "fuse_mixture",
    "fuse_normal",
    "fuse_quantiles",
    "net_demand",
    "read_history",
    "simulate_wildfire",
]

# Names are imported on first use, so that the command line can start without torch.
_HOMES = (
    "errors",
    "solver",
    "problem",
    "engines",
    "data",
    "fusion",
    "stock",
    "trust",
    "evaluation",
    "io",
    "studies",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"trustdro.{home}")
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'trustdro' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


def _on_first_use(module: str, name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(f"trustdro.{module}"), name)(*arguments)


HOOKS.update(
    solve=_on_first_use("engines", "solve"),
    worst_case=_on_first_use("engines", "worst_case"),
    to_cvxpy=_on_first_use("engines.conic.export", "to_cvxpy"),
    save=_on_first_use("io.state", "save"),
    load=_on_first_use("io.state", "load_learner"),
)
