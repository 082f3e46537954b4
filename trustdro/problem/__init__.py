"""What is being decided, as validated, immutable values."""

from trustdro.problem.allocation import AllocationProblem
from trustdro.problem.base import Problem, Solution, WorstCase
from trustdro.problem.general import Block, DROProblem

__all__ = ["AllocationProblem", "Block", "DROProblem", "Problem", "Solution", "WorstCase"]
