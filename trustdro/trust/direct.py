"""The usual decision without a torch graph, whose bookkeeping would take longer than the arithmetic.

Each built-in stage has a method ``on_arrays``, which returns its result and the way back for a gradient.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from trustdro.engines.layer import solve_on_arrays
from trustdro.online import PullBack
from trustdro.problem.base import RegionValues
from trustdro.trust.gradients import Analytic, JointEstimator, Parameters
from trustdro.trust.plan import Horizon
from trustdro.trust.run import Run, parameter_name
from trustdro.validation import Array


def _has_own_derivative(stage: object) -> bool:
    """A subclass may have changed what the stage does, so an inherited method does not count."""
    return "on_arrays" in vars(type(stage))


class DirectRun(Run):
    """A `Run` that applies the chain rule itself wherever it can. The results agree up to rounding."""

    def _solved(self, estimator: JointEstimator) -> tuple[Array, Callable[[Array], Parameters]]:
        if not (type(estimator) is Analytic and self._is_plain):
            return super()._solved(estimator)
        (horizon,), blend = self._horizons, self._blends[0]
        samples, to_trust = blend.on_arrays(self._parameters["trust"])  # type: ignore[attr-defined]
        samples, corrections = self._corrected_on_arrays(horizon, samples, self._corrections)
        allocation, self.demand, to_samples = solve_on_arrays(self.layer, samples, budget=self._budget)
        self.net, self.demands, self._first = self.demand, [self.demand], False
        chain = partial(_through, to_samples, corrections, to_trust, horizon)
        return allocation, partial(_at_outcome, chain, allocation, self.values)

    @property
    def _is_plain(self) -> bool:
        has_further_stages = self._position or self._pairing is not None or self._uncorrected is not None
        stages = (*self._blends, *self._corrections)
        return (
            self.layer.engine == "exact" and not has_further_stages and all(map(_has_own_derivative, stages))
        )

    def _corrected_on_arrays(
        self, horizon: Horizon, samples: Array, corrections: Sequence[Any]
    ) -> tuple[Array, dict[str, PullBack]]:
        back = {}
        for correction in corrections:
            if (setting := horizon.settings.get(correction.name)) is not None:
                self.given[horizon.key, correction.name] = samples
                samples, back[correction.name] = correction.on_arrays(
                    samples, setting.parameters, setting.notes
                )
        return samples, back


def _through(
    to_samples: Callable[[Array], Array],
    corrections: dict[str, PullBack],
    to_trust: Callable[[Array], Array],
    horizon: Horizon,
    in_allocation: Array,
) -> Parameters:
    in_samples, gradient = to_samples(in_allocation), Parameters()
    for correction, vjp in reversed(corrections.items()):
        in_samples, own = vjp(in_samples)
        gradient |= {parameter_name(horizon, correction, name): value for name, value in own.items()}
    return gradient | {"trust": to_trust(in_samples) * horizon.forecast.present}


def _at_outcome(
    chain: Callable[[Array], Parameters], allocation: Array, values: RegionValues, outcome: Array
) -> Parameters:
    """The loss has the slope ``over`` above demand and ``-under`` below it, and none where that is NaN."""
    return chain(values.over_cost * (allocation > outcome) - values.under_cost * (allocation < outcome))
