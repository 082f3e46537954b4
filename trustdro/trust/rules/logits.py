"""Any optimiser of ``torch.optim`` as a rule."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import softmax

from trustdro.errors import InputError
from trustdro.online import Memory
from trustdro.trust.evidence import Evidence
from trustdro.trust.rules.standard import SteppedRule, unit_free_step
from trustdro.trust.simplex import TRACE
from trustdro.validation import Array

RATE = 0.5  # Adam's first step then multiplies the odds of two sources by e, as the other rules' does


@dataclass(frozen=True)
class TorchOptimizer(SteppedRule):
    """An optimiser of ``torch.optim`` on logits z, with ``t = softmax(z)``. The rule "adam" is its default.

    The optimiser gets ``dL/dz = t * (g - sum(t * g))`` for ``g = dL/dt``. Equal trust has logits of zero.
    What the optimiser shares among all logits, such as Adam's count of steps, also holds for those that join.

    Parameters
    ----------
    step_size : float, optional
        The optimiser's ``lr``. By default that is 0.5, and g is first multiplied by the unit-free step.
    optimizer : class, or its name in ``torch.optim``
        It must step on a dense gradient without a closure, which leaves out LBFGS and SparseAdam.
    options : dict
        The optimiser's other arguments.

    Examples
    --------
    >>> from trustdro.trust import TorchOptimizer
    >>> rule = TorchOptimizer(step_size=0.01, optimizer=torch.optim.SGD, options={"momentum": 0.9})
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=rule)
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.trust.round(2).to_numpy().tolist()  # the softmax of -0.5 and 0.5
    [[0.27], [0.73]]
    """

    optimizer: type[torch.optim.Optimizer] | str = field(default="Adam", kw_only=True)
    options: dict[str, Any] = field(default_factory=dict, kw_only=True)
    name: ClassVar[str] = "adam"

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            optimizer, _ = self._built((2, 2))
            optimizer.step()
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the optimizer {self.optimizer!r} cannot step on logits: {error}") from error
        called = type(optimizer).__name__
        object.__setattr__(self, "name", called.lower())
        # A state file can hold lists and a name, but no tuples and no class.
        options = {
            key: list(value) if isinstance(value, tuple) else value for key, value in self.options.items()
        }
        object.__setattr__(self, "options", options)
        if getattr(torch.optim, called, None) is type(optimizer):
            object.__setattr__(self, "optimizer", called)

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        gradient, present = evidence.gradient, evidence.present
        gradient = gradient if self.step_size else gradient * unit_free_step(gradient, evidence, memory)
        optimizer, logits = self._resumed(memory, present)
        log_odds = np.log(np.maximum(trust * present.sum(0), TRACE)) + memory["offset"]
        logits.copy_(torch.from_numpy(log_odds * present))
        logits.grad = torch.from_numpy(trust * (gradient - (trust * gradient).sum(0)))
        optimizer.step()
        memory.update({name: np.asarray(value) for name, value in optimizer.state[logits].items()})
        moved = softmax(np.where(present | ~present.any(0), logits.numpy(), -np.inf), axis=0)
        memory["offset"] = logits.numpy() - np.log(np.maximum(moved * present.sum(0), TRACE))
        memory["started"] = np.ones(trust.shape)
        return moved

    def _built(self, shape: tuple[int, ...]) -> tuple[torch.optim.Optimizer, torch.Tensor]:
        kind: Any = (
            getattr(torch.optim, self.optimizer) if isinstance(self.optimizer, str) else self.optimizer
        )
        logits = torch.zeros(shape, dtype=torch.float64)
        logits.grad = torch.zeros_like(logits)
        return kind([logits], lr=self.step_size or RATE, **self.options), logits

    def _resumed(self, memory: Memory, present: Array) -> tuple[torch.optim.Optimizer, torch.Tensor]:
        """With its state from the memory, where an entry that cells share, such as a count, is their mean.

        A step on a gradient of zero lays the state out, and gives newcomers theirs.
        """
        optimizer, logits = self._built(present.shape)
        if (started := torch.tensor(memory["started"] * present)).any():
            optimizer.step()
        for name, value in optimizer.state[logits].items():
            total = (torch.tensor(memory[name]) * started).sum_to_size(value.shape)
            count = started.sum_to_size(value.shape)
            value.copy_(torch.where(count > 0, total / count, value))
        return optimizer, logits
