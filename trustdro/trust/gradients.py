"""Ways to get the loss's gradient: through the solver's derivative, or by solving again and again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
import torch

from trustdro.errors import InputError
from trustdro.fusion.base import off_simplex
from trustdro.labels import name_of
from trustdro.validation import Array, as_array

Parameters: TypeAlias = dict[str, Array]
"""All that is learned, by name: "trust", and the parameters of the corrections."""

Decide: TypeAlias = Callable[[dict[str, torch.Tensor]], torch.Tensor]
Loss: TypeAlias = Callable[[torch.Tensor], torch.Tensor]
Gradient: TypeAlias = Callable[[Loss], Parameters]
"""Takes the loss as a function of the allocation, once it is known. A revised outcome calls it again."""


class JointEstimator(Protocol):
    """What the learner asks of an estimator. It is a dataclass, whose fields a saved learner keeps."""

    name: ClassVar[str]

    def jointly(
        self, decide: Decide, parameters: Parameters, present: Array
    ) -> tuple[torch.Tensor, Gradient]:
        """Return ``decide(parameters)``, and a function that gives the gradient once the loss is known.

        Parameters
        ----------
        decide : callable
            From the parameters, as tensors by name, to the allocation.
        parameters : dict of arrays
            It has "trust", shape (H, K), and may have more.
        present : booleans, shape (H, K)
            Elsewhere the gradient in trust is zero.

        Returns
        -------
        The allocation, and a function from ``loss(allocation)`` to the gradients by name.
        """
        ...

    def __call__(
        self, decide: Loss, trust: Array, present: Array
    ) -> tuple[torch.Tensor, Callable[[Loss], Array]]:
        """Like `jointly`, for a ``decide`` that takes only trust, shape (H, K).

        The gradient is then one array of that shape.
        """
        parameters, present = {"trust": as_array("trust", trust)}, np.asarray(present)
        allocation, gradient = self.jointly(lambda values: decide(values["trust"]), parameters, present)
        return allocation, lambda loss: gradient(loss)["trust"]


@dataclass(frozen=True)
class Analytic(JointEstimator):
    """Automatic differentiation through the fusion, the corrections and the engine: no further solve.

    Attributes
    ----------
    name : str
        What a learner's ``gradient`` and the state file call it.

    Examples
    --------
    >>> from trustdro.trust import Analytic
    >>> estimator, trust, present = Analytic(), np.array([[0.5], [0.5]]), np.ones((2, 1), bool)
    >>> means = torch.tensor([[80.0], [120.0]])
    >>> allocation, gradient = estimator(lambda t: (t * means).sum(0), trust, present)
    >>> allocation.tolist(), gradient(lambda x: 5 * (110 - x).sum()).tolist()
    ([100.0], [[-400.0], [-600.0]])
    >>> _, gradient = estimator.jointly(lambda p: (p["trust"] * means).sum(0), {"trust": trust}, present)
    >>> estimator.name, gradient(torch.sum)["trust"].tolist()
    ('analytic', [[80.0], [120.0]])
    """

    name: ClassVar[str] = "analytic"

    def jointly(
        self, decide: Decide, parameters: Parameters, present: Array
    ) -> tuple[torch.Tensor, Gradient]:
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {name: torch.tensor(value, requires_grad=True) for name, value in parameters.items()}
            allocation = decide(leaves)

        def gradient(loss: Loss) -> Parameters:
            with torch.inference_mode(False), torch.enable_grad():
                found = torch.autograd.grad(
                    loss(allocation), [*leaves.values()], retain_graph=True, materialize_grads=True
                )
            gradients = {name: values.numpy() for name, values in zip(leaves, found, strict=True)}
            return gradients | {"trust": gradients["trust"] * present}

        return allocation.detach(), gradient


@dataclass(frozen=True)
class FiniteDifference(JointEstimator):
    """The paper's trial and error (lines 5 to 10 of Algorithm 1): two solves an entry, no autograd.

    Parameters
    ----------
    step : float
        How far one entry is raised and lowered while the others, and the noise, stay fixed.

    Attributes
    ----------
    name : str
        What a learner's ``gradient`` and the state file call it.

    Examples
    --------
    >>> from trustdro.trust import FiniteDifference
    >>> estimator, trust, present = FiniteDifference(0.01), np.array([[0.5], [0.5]]), np.ones((2, 1), bool)
    >>> means = torch.tensor([[80.0], [120.0]])
    >>> allocation, gradient = estimator(lambda t: (t * means).sum(0), trust, present)
    >>> gradient(lambda x: 5 * (110 - x).sum()).round().tolist()
    [[-400.0], [-600.0]]
    >>> _, gradient = estimator.jointly(lambda p: (p["trust"] * means).sum(0), {"trust": trust}, present)
    >>> estimator.name, gradient(torch.sum)["trust"].round().tolist()
    ('finite-difference', [[80.0], [120.0]])
    """

    step: float = 1e-3
    name: ClassVar[str] = "finite-difference"

    def __post_init__(self) -> None:
        if not 0 < self.step < 1:
            raise InputError(f"the finite-difference step must lie between 0 and 1, got {self.step}")

    def jointly(
        self, decide: Decide, parameters: Parameters, present: Array
    ) -> tuple[torch.Tensor, Gradient]:
        centre = {name: torch.tensor(value) for name, value in parameters.items()}

        def slope(loss: Loss, name: str, index: tuple[int, ...]) -> float:
            increase, decrease = centre[name].clone(), centre[name].clone()
            increase[index] += self.step
            decrease[index] -= min(self.step, parameters[name][index]) if name == "trust" else self.step
            change = loss(decide(centre | {name: increase})) - loss(decide(centre | {name: decrease}))
            return float(change / (increase - decrease)[index])

        @off_simplex()
        def gradient(loss: Loss) -> Parameters:
            estimate = {name: np.zeros(value.shape) for name, value in parameters.items()}
            for name, values in estimate.items():
                for index in np.ndindex(values.shape):
                    values[index] = slope(loss, name, index) if name != "trust" or present[index] else 0.0
            return estimate

        return decide(centre), gradient


class Estimator(Protocol):
    """The interface of a gradient estimator: a function, or any callable, that probes the loss near a point.

    Examples
    --------
    SPSA moves all entries at once by random signs, so it takes two solves whatever the size.

    >>> def spsa(loss, point, rng):
    ...     shift = 1e-3 * rng.choice([-1, 1], point.shape)
    ...     return (loss(point + shift) - loss(point - shift)) / (2 * shift)
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="projected", gradient=spsa)
    >>> decision = learner.decide(td.Forecast.from_points([[100]]))
    >>> learner.gradient.name, learner.observe([110]).gradient.round().tolist()
    ('spsa', [[-500.0]])
    """

    def __call__(self, loss: Callable[[Array], float], point: Array, rng: np.random.Generator) -> Array:
        """Return an estimate of the gradient of ``loss`` at ``point``, in its shape.

        Parameters
        ----------
        loss : callable
            Decides again at another point, and returns what that would have lost. Trust need not sum to one.
            It has no effect where a source is absent. Below zero the loss goes on in a straight line, so a
            central difference is right at the simplex's edge too.
        point : array
            The trust that decided, shape (H, K). Each parameter of a correction gets a call of its own.
        rng : numpy.random.Generator
            Seeded by the learner's ``seed`` and the event. Draw from it alone, so that a run can be repeated.
        """
        ...


@dataclass(frozen=True)
class OwnEstimator(JointEstimator):
    """Runs an `Estimator` on each parameter in turn, with the others held."""

    function: Estimator
    seed: tuple[int, ...] = ()
    name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", name_of(self.function))

    def jointly(
        self, decide: Decide, parameters: Parameters, present: Array
    ) -> tuple[torch.Tensor, Gradient]:
        centre = {name: torch.tensor(value) for name, value in parameters.items()}

        @off_simplex()
        def loss_at(loss: Loss, name: str, point: Array) -> float:
            point = self._checked("a point that it tried", point, parameters[name])
            point = point * present if name == "trust" else point
            if name == "trust" and point.min() < 0:  # to first order, from the other side of zero
                return 2 * loss_at(loss, name, np.maximum(point, 0)) - loss_at(loss, name, np.abs(point))
            return float(loss(decide(centre | {name: torch.tensor(point)})))

        def gradient(loss: Loss) -> Parameters:
            rng, found = np.random.default_rng(self.seed), {}
            for name, point in parameters.items():
                estimate = self.function(partial(loss_at, loss, name), np.array(point), rng)
                found[name] = self._checked("its result", estimate, point)
            return found | {"trust": found["trust"] * present}

        return decide(centre), gradient

    def _checked(self, what: str, values: Array, point: Array) -> Array:
        values = as_array(what := f"the estimator {self.name!r}: {what}", values)
        if values.shape != np.shape(point):
            raise InputError(f"{what} must have the point's shape {np.shape(point)}, got {values.shape}")
        return values


ESTIMATORS: dict[str, Callable[..., JointEstimator]] = {
    "analytic": Analytic,
    "finite-difference": FiniteDifference,
}
