"""From samples to better samples: what no blend of the sources can mend."""

from collections.abc import Callable

from trustdro.corrections.base import Correction, Feedback, Setting, Situation
from trustdro.corrections.level import Level
from trustdro.corrections.spread import Spread

__all__ = ["CORRECTIONS", "Correction", "Feedback", "Level", "Setting", "Situation", "Spread"]

CORRECTIONS: dict[str, Callable[..., Correction]] = {"level": Level, "spread": Spread}
