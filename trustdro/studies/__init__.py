"""Experiments built on the learner: simulations, backtests and sweeps."""

from trustdro.evaluation import Backtest, backtest
from trustdro.studies.sweeps import sweep
from trustdro.studies.wildfire import fixed_trust_losses, simulate_wildfire, wildfire_problem

__all__ = ["Backtest", "backtest", "fixed_trust_losses", "simulate_wildfire", "sweep", "wildfire_problem"]
