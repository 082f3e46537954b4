"""The general engine: program (7) in CVXPY, differentiated through cvxpylayers and solved by Clarabel."""

from trustdro.engines.conic.engine import ConicEngine

__all__ = ["ConicEngine"]
