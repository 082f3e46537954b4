"""The interface of a correction. Its arrays span the K regions of one decision."""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch

from trustdro.data import Forecast
from trustdro.online import Memory, Score, Shapes
from trustdro.validation import Array


@dataclass
class Situation:
    """What a correction may know when a decision is made.

    Parameters
    ----------
    forecast : Forecast
    consensus : shape (K,)
        The median of the sources' medians.
    growth : float
        The logarithm of the consensus's total over that at the event before.
    count : int
        N, the number of samples.

    Examples
    --------
    >>> from trustdro.corrections import Situation
    >>> forecast = td.Forecast.from_points([[80, 40], [120, 60]])
    >>> situation = Situation(forecast, forecast.consensus()[:, 0], growth=0.0, count=200)
    >>> situation.consensus.tolist()
    [100.0, 50.0]
    """

    forecast: Forecast
    consensus: Array
    growth: float
    count: int


@dataclass
class Setting:
    """How a correction acts on one decision.

    Parameters
    ----------
    parameters : dict of arrays
        The loss is differentiated in these. They have no unit.
    notes : dict of arrays
        Constants, for `Correction.apply` and `Correction.learn`.
    neutral : dict of arrays
        Trust is judged as if the parameters had these values, so that a correction cannot hide a source's
        bias from it.

    Examples
    --------
    >>> from trustdro.corrections import Level, Setting
    >>> setting = Setting({"factor": np.array([1.5])}, neutral={"factor": np.ones(1)})
    >>> parameters = {name: torch.tensor(value) for name, value in setting.parameters.items()}
    >>> Level().apply(torch.tensor([[80.0], [100.0]]), parameters, setting.notes).tolist()
    [[120.0], [150.0]]
    """

    parameters: Memory
    notes: Memory = field(default_factory=dict)
    neutral: Memory = field(default_factory=dict)


@dataclass
class Feedback:
    """What became of a setting. `Correction.learn` gets one for each outcome.

    Attributes
    ----------
    setting : Setting
    gradient : dict of arrays
        Of the decision's loss, for each of the setting's parameters.
    samples : shape (N, K)
        What the correction was given.
    demand : shape (K,)
        NaN where it is not known.
    consensus : shape (K,)
        The median of the sources' medians.
    critical : shape (K,)
        The critical ratio ``under / (under + over)``: the level at which a slack budget allocates.
    lower : shape (K,)
        The least that demand can be.

    Examples
    --------
    >>> from trustdro.corrections import Level
    >>> seen = []
    >>> class Watched(Level):
    ...     def learn(self, memory, feedback):
    ...         seen.append(feedback)
    ...         return {}
    >>> learner = td.TrustLearner(td.AllocationProblem(4, 1), corrections=[Watched()], samples=10)
    >>> forecast = td.Forecast.from_points([[100]])
    >>> _ = learner.decide(forecast), learner.observe([110]), learner.decide(forecast)
    >>> feedback = seen[0]
    >>> feedback.setting.parameters["factor"].tolist(), feedback.gradient["factor"].round().tolist()
    ([1.0], [-400.0])
    >>> feedback.samples.shape, feedback.demand.tolist(), feedback.consensus.tolist()
    ((10, 1), [110.0], [100.0])
    >>> feedback.critical.tolist(), feedback.lower.tolist()
    ([0.8], [0.0])
    """

    setting: Setting
    gradient: Memory
    samples: Array
    demand: Array
    consensus: Array
    score: Score
    critical: Array
    lower: Array


class Correction(Protocol):
    """The interface of a correction: a frozen dataclass that turns samples into better samples.

    What it has learned is its memory, a dict of arrays that the learner keeps and saves. It starts as zeros.
    A result of the wrong shape, samples that are not finite, or a key that is not in ``shared`` or
    ``regional`` raises `InputError`. Before you save a learner that has it, add the class to `CORRECTIONS`.

    Attributes
    ----------
    name : str
    shared : dict of shapes
        The arrays in the memory that all regions share.
    regional : dict of shapes
        The arrays that each region has. They get one more axis, the last, of length K.

    Examples
    --------
    A factor for each region, which steps by a tenth against its gradient:

    >>> from dataclasses import dataclass
    >>> from trustdro.corrections import Setting
    >>> @dataclass(frozen=True)
    ... class Factor:
    ...     name = "factor"
    ...     shared = {}
    ...     regional = {"extra": ()}
    ...     def propose(self, memory, situation):
    ...         return Setting({"factor": 1 + memory["extra"]})
    ...     def apply(self, samples, parameters, notes):
    ...         return samples * parameters["factor"]
    ...     def learn(self, memory, feedback):
    ...         return {"extra": memory["extra"] - 0.1 * np.sign(feedback.gradient["factor"])}
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), corrections=[Factor()])
    >>> forecast = td.Forecast.from_points([[80, 60]])
    >>> _ = learner.decide(forecast), learner.observe([100, 50])
    >>> learner.decide(forecast).allocation.round(2).tolist()
    [88.0, 54.0]
    """

    name: ClassVar[str]
    shared: ClassVar[Shapes]
    regional: ClassVar[Shapes]

    def propose(self, memory: Memory, situation: Situation) -> Setting:
        """Return the `Setting` for one decision, from the memory and the `Situation`."""
        ...

    def apply(
        self, samples: torch.Tensor, parameters: dict[str, torch.Tensor], notes: Memory
    ) -> torch.Tensor:
        """Take samples of shape (N, K), ascending in each region, and return the like, differentiably."""
        ...

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        """Return the entries of the memory that change, leaving the old one as it is."""
        ...
