"""The public interface of a rule, and the learner's part in running one: gaps, newcomers and checks."""

import inspect
import sys
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np

from trustdro.errors import InputError
from trustdro.labels import name_of
from trustdro.online import Memory, padded
from trustdro.trust import simplex
from trustdro.trust.evidence import Evidence
from trustdro.trust.rules.base import Proposal, RuleFeedback
from trustdro.validation import Array, as_array

OWN = "own/"  # opens the keys of the rule's own memory, beside "trust"
LEAST_HELD = 1e-200  # so that sources without trust can still learn which of them is best
_SUBCLASSES: list[type] = []


def path_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def defined(path: str) -> type | None:
    """The `Rule` that its module now has under this name, or else the only one that ever had it.

    Unpickling leaves empty copies of a class behind, which are abstract.
    """
    module, _, name = path.rpartition(".")
    kinds = [kind for kind in _SUBCLASSES if path_of(kind) == path and not inspect.isabstract(kind)]
    if (current := getattr(sys.modules.get(module), name, None)) in kinds:
        return current
    return kinds[0] if len(kinds) == 1 else None


class Rule(ABC):
    """The base of an update rule that has settings or a memory. One without either is just a function.

    Make it a frozen dataclass, whose fields are its settings, and write `update`. The learner keeps the
    memory, and saves it with the settings. `TrustLearner.load` finds the class if it has been defined.

    Attributes
    ----------
    name : str
        By default that of the class.
    gradient : str
    corrections : tuple of str
        The estimator and the corrections that a learner with this rule takes by default.

    Examples
    --------
    Projected gradient descent with momentum:

    >>> from dataclasses import dataclass
    >>> from trustdro.trust import Rule, project_on_simplex
    >>> @dataclass(frozen=True)
    ... class Momentum(Rule):
    ...     step_size: float = 1e-4
    ...     def update(self, trust, evidence, memory):
    ...         memory["velocity"] = 0.9 * memory["velocity"] + evidence.gradient
    ...         return project_on_simplex(trust - self.step_size * memory["velocity"])
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=Momentum())
    >>> _ = learner.decide(td.Forecast.from_points([[80], [120]])), learner.observe([110])
    >>> learner.save("state.json")
    >>> td.TrustLearner.load("state.json").trust.round(2).to_numpy().tolist()
    [[0.49], [0.51]]
    >>> learner.rule.name, learner.rule.gradient, learner.rule.corrections
    ('Momentum', 'analytic', ())
    """

    name: ClassVar[str]
    gradient: ClassVar[str] = "analytic"
    corrections: ClassVar[tuple[str, ...]] = ()
    unit_free: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        _SUBCLASSES.append(cls)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise InputError(
            f"the rule {self.name!r} sets self.{name}; make it a @dataclass(frozen=True) with its settings "
            "as fields, and keep what it learns in memory"
        )

    @abstractmethod
    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        """Return the new trust, shape (H, K), with each column on the simplex.

        The learner calls it again when a recent outcome is revised, and after loading, with the memory as it
        was then. So the result must follow from the arguments alone.

        Parameters
        ----------
        trust : array, shape (H, K)
            Today's trust, shared among the sources that took part in the decision.
        evidence : Evidence
        memory : dict of arrays, shape (H, K)
            Assign to it what the rule has to remember. An entry starts as zeros, also for a source or region
            that joins. A value is broadcast to (H, K), and kept only where ``evidence.present``.
        """

    def widen(self, memory: Memory, sources: int, regions: int, initial: Array | None = None) -> Memory:
        wider = {key: padded(values, sources, regions) for key, values in memory.items()}
        return wider | {"trust": simplex.widen(memory.get("trust"), sources, regions, initial)}

    def propose(self, memory: Memory, present: Array) -> Proposal:
        return Proposal(simplex.shared(memory["trust"], present))

    def learn(self, memory: Memory, feedback: RuleFeedback) -> Memory:
        """Those present share what they held by the new trust. All others keep their trust and memory."""
        evidence, before = feedback.evidence(), memory["trust"]
        present = evidence.present.copy()
        own: Memory = defaultdict(lambda: np.zeros(before.shape))
        own.update({key.removeprefix(OWN): memory[key].copy() for key in memory.keys() - {"trust"}})
        trust = self.update(simplex.shared(before, present | ~present.any(0)), evidence, own)
        trust = simplex.checked(f"the trust from the rule {self.name!r}", trust, present) * present
        held = np.maximum((before * present).sum(0), LEAST_HELD)
        after = np.where(present & trust.any(0), simplex.shared(trust, present) * held, before)
        kept = {OWN + str(key): _merged(self, str(key), own[key], memory, present) for key in own}
        return kept | {"trust": after}


def _merged(rule: Rule, key: str, values: Any, memory: Memory, present: Array) -> Array:
    what = f"memory[{key!r}] of the rule {rule.name!r}"
    values = as_array(what, values, allow_nan=True, allow_inf=True)
    try:
        values = np.broadcast_to(values, present.shape)
    except ValueError:
        raise InputError(f"{what} must broadcast to (H, K) = {present.shape}, got {values.shape}") from None
    return as_array(what, np.where(present, values, memory.get(OWN + key, 0.0)))


@dataclass(frozen=True)
class FunctionRule(Rule):
    """A rule that is a function of trust and the evidence."""

    function: Callable[[Array, Evidence], Array]

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", name_of(self.function))

    def update(self, trust: Array, evidence: Evidence, memory: Memory) -> Array:
        return self.function(trust, evidence)
