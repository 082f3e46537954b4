"""From tables of forecasts to rounds."""

from trustdro.io.forecasts.reader import Forecasts, read_rounds

__all__ = ["Forecasts", "read_rounds"]
