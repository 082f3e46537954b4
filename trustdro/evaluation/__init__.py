"""Replays a history beside the baselines, and says how sure the difference is."""

from trustdro.evaluation.backtesting import backtest
from trustdro.evaluation.result import Backtest

__all__ = ["Backtest", "backtest"]
