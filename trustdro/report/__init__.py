"""Figures and the HTML page for a backtest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trustdro.report.figures import (
        plot_allocations,
        plot_calibration,
        plot_cumulative_loss,
        plot_depot,
        plot_stock,
        plot_trust_map,
        plot_trust_over_time,
    )
    from trustdro.report.page import render_report

__all__ = [
    "plot_allocations",
    "plot_calibration",
    "plot_cumulative_loss",
    "plot_depot",
    "plot_stock",
    "plot_trust_map",
    "plot_trust_over_time",
    "render_report",
]


def __getattr__(name: str) -> Any:
    """Names are imported on first use, so that the weekly commands do not wait for Matplotlib."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'page' if name == 'render_report' else 'figures'}"), name)
