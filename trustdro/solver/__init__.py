"""Cone programs in, a verified solution and its derivative out. Nothing here knows what they model."""

from trustdro.solver.layer import ConvexLayer

__all__ = ["ConvexLayer"]
