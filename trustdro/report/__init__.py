"""Figures and the HTML page for a backtest."""

from trustdro.report.figures import (
    plot_allocations,
    plot_calibration,
    plot_cumulative_loss,
    plot_stock,
    plot_trust_map,
    plot_trust_over_time,
)
from trustdro.report.page import render_report

__all__ = [
    "plot_allocations",
    "plot_calibration",
    "plot_cumulative_loss",
    "plot_stock",
    "plot_trust_map",
    "plot_trust_over_time",
    "render_report",
]
