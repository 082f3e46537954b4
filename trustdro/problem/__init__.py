"""What is being decided, as validated, immutable values."""

from trustdro.problem.allocation import AllocationProblem
from trustdro.problem.base import Problem, Solution, WorstCase
from trustdro.problem.blocks import Block
from trustdro.problem.general import DROProblem
from trustdro.problem.program import Program
from trustdro.problem.recourse import Recourse

__all__ = [
    "AllocationProblem",
    "Block",
    "DROProblem",
    "Problem",
    "Program",
    "Recourse",
    "Solution",
    "WorstCase",
]
