"""The exact engine: one sort per region, one price for the budget, one lambda for the ball."""

from trustdro.engines.exact.engine import ExactEngine

__all__ = ["ExactEngine"]
