"""What a rule is told about one outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from trustdro.data import Forecast
from trustdro.validation import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """What became of one decision. A `Rule` gets it with the trust, once the outcome is known.

    Its arrays span all sources and regions so far, in the order of `TrustLearner.trust`. Where a source was
    absent it gets neutral stand-ins: the mean of the others' gradients and losses, and the median of their
    forecasts. A region without an outcome has zeros.

    Attributes
    ----------
    gradient : array, shape (H, K)
        dL/dt: the raw partial derivatives of the loss, at the trust that decided.
    loss : float
        L, over the regions that have an outcome.
    allocation : array, shape (K,)
        The decision, before any rounding to packs. That of a `DROProblem` has its ``size``.
    demand : array, shape (K,)
        The outcome, or NaN where there is none. Where it sold out, this is a draw from the forecast beyond
        the sales. Stock is not taken off, though the losses and the gradient count it.
    present : booleans, shape (H, K)
        Where a source took part and the outcome is known. Only there can trust change.

    Examples
    --------
    >>> seen = []
    >>> def watch(trust, evidence):
    ...     seen.append(evidence)
    ...     return trust
    >>> learner = td.TrustLearner(td.AllocationProblem(5, 1), rule=watch)
    >>> forecast = td.Forecast.from_points([[80], [120]])
    >>> _ = learner.decide(forecast), learner.observe([110]), learner.decide(forecast)
    >>> evidence = seen[0]
    >>> evidence.allocation.round(2).tolist(), evidence.demand.tolist(), float(evidence.loss.round(2))
    ([100.0], [110.0], 50.0)
    >>> evidence.gradient.round(2).tolist(), evidence.source_losses.round(2).tolist()
    ([[-400.0], [-600.0]], [[150.0], [10.0]])
    >>> evidence.forecast, evidence.present.tolist()
    (Forecast(2 sources, 1 regions), [[True], [True]])
    """

    gradient: Array
    loss: float
    allocation: Array
    demand: Array
    present: Array
    _forecast: Callable[[], Forecast] = field(repr=False)
    _source_losses: Callable[[], Array] = field(repr=False)

    @cached_property
    def forecast(self) -> Forecast:
        """The `Forecast` that the decision was made on."""
        return self._forecast()

    @cached_property
    def source_losses(self) -> Array:
        """What the decision would have cost in each region with all trust on one source, shape (H, K).

        It takes a solve for each source, which is made only if this is read. A `DROProblem` has no loss by
        region, so each column has the whole loss.
        """
        return self._source_losses()
