"""Tables and hub folders in; saved state and result tables out."""

from trustdro.io.reading import read_forecasts, read_history

__all__ = ["read_forecasts", "read_history"]
