"""Forecasts, observations and their versions, and the timeline that says what was known when."""

from trustdro.data.forecasts import Forecast
from trustdro.data.history import History
from trustdro.data.timeline import Issue, Report, Round, timeline

__all__ = ["Forecast", "History", "Issue", "Report", "Round", "timeline"]
