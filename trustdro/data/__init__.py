"""Forecasts and histories, and the public names of the timeline."""

from trustdro.book.rounds import Issue, Report, Round
from trustdro.book.timeline import timeline
from trustdro.data.forecasts import Forecast
from trustdro.data.history import History

__all__ = ["Forecast", "History", "Issue", "Report", "Round", "timeline"]
