"""Says in plain words whether learning helped, over all events and over the latest half."""

from dataclasses import dataclass

from trustdro.evaluation.gain import Gain
from trustdro.labels import amount

SAME = 5e-4  # a smaller gain is printed as 0.0%
CLEAR, CLEAR_IF_SURE = 0.2, 0.05  # what a single source has to save to be named


@dataclass(frozen=True)
class Match:
    """The learner against one rival over some events. The losses are means, and zero if negligible."""

    rival: str  # its name among the methods, or a source's
    title: str
    events: int
    learned: float
    baseline: float
    gain: Gain

    @property
    def ahead(self) -> bool:
        return self.gain.value >= SAME

    @property
    def sure(self) -> bool:
        return self.gain.interval is not None and (self.gain.interval[0] > 0 or self.gain.interval[1] < 0)

    @property
    def clearly_lost(self) -> bool:
        """Whether the rival saves a fifth, or a twentieth that chance does not explain."""
        return self.baseline < (1 - (CLEAR_IF_SURE if self.sure else CLEAR)) * self.learned


def verdict(whole: Match, latest: Match | None) -> str:
    """Both are against the best baseline over their events. A single event has no ``latest``."""
    if latest is None:
        return f"Learning {_opening(whole, whole)}. At the one event, {_comparison(whole)}."
    return (
        f"Learning {_opening(whole, latest)}. Over the latest {latest.events:,} of {whole.events:,} events, "
        f"{_comparison(latest)}. Over all of them, {_comparison(whole)}."
    )


def on_source(whole: Match) -> str:
    """A sentence on a source that beat the learner."""
    return (
        f"In hindsight, {whole.title} alone would have done clearly better: where it gave a forecast, it "
        f"lost {amount(whole.baseline)} an event and the learner {amount(whole.learned)}."
    )


def _opening(whole: Match, latest: Match) -> str:
    if whole.ahead and latest.ahead:
        return "helped" if whole.sure else "has helped lately" if latest.sure else "may have helped"
    if latest.ahead:
        return f"did not help overall, but {'has' if latest.sure else 'may have'} lately"
    if whole.ahead:
        return f"{'helped' if whole.sure else 'may have helped'} at first, but not lately"
    return "did not help"


def _comparison(match: Match) -> str:
    against, value = f"{match.title}, the best baseline", match.gain.value
    if match.baseline == 0:
        ours = f"ours was {amount(match.learned)} an event" if match.learned else "neither had we any"
        return f"{against}, left no loss to save, and {ours}"
    if abs(value) < SAME:
        return f"the loss was the same as with {against}"
    if value < -9:
        return f"the loss was {amount(match.learned)} an event, and {amount(match.baseline)} with {against}"
    side = "higher" if value < 0 else "lower"
    return f"the loss was {abs(value):.1%} {side} than with {against} ({_certainty(match)})"


def _certainty(match: Match) -> str:
    if match.gain.interval is None:
        return "too few events to tell this from chance"
    low, high = match.gain.interval
    if low > -1:
        return (
            f"{'' if match.sure else 'could be chance; '}95% interval for the saving: {low:.1%} to {high:.1%}"
        )
    return "more than chance explains" if match.sure else "a few events carry too much of it for an interval"
