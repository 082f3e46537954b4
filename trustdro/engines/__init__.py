"""From samples to a decision."""

from trustdro.engines.adversary import worst_case
from trustdro.engines.gradient_check import GradientCheck, check_gradient
from trustdro.engines.layer import ENGINES, AllocationLayer, DROLayer, solve
from trustdro.engines.rounding import whole_units

__all__ = [
    "ENGINES",
    "AllocationLayer",
    "DROLayer",
    "GradientCheck",
    "check_gradient",
    "solve",
    "whole_units",
    "worst_case",
]
