"""The spread correction: samples with the width and shape that past errors show."""

from trustdro.corrections.spread.correction import Spread as Spread
