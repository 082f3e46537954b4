"""The exact engine: one sort per region, and a search on the duals of the budget and the ball."""

from trustdro.engines.exact.engine import ExactEngine

__all__ = ["ExactEngine"]
