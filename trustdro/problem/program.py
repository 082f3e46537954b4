"""What ``problem.to_cvxpy`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Program:
    """The paper's program (7) in CVXPY, with its main symbols. It prints as its problem does.

    Attributes
    ----------
    problem : cp.Problem
        It follows the DPP rules, and its constraints are labelled "(7b)" to "(7e)". Its parameters are the
        two below and any of your own. A `Recourse` with parameters and a radius adds L, which follows them.
    samples : cp.Parameter, shape (N, K)
        Named xi. They must lie in the support, and CVXPY refuses a value beyond a fixed bound of it.
    radius : cp.Parameter
        Named epsilon, and set to the problem's radius. With a second stage, a radius of 0 must stay 0.
    decision : cp.Variable
        Named x.
    lambda_ : cp.Expression
        The variable lambda. At order 2 it is the variable lambda_epsilon over the radius. At radius 0 its
        value means nothing.
    s : cp.Variable, shape (N, blocks)
        Each sample's worst-case cost in each region or block. A second stage has one column.

    Examples
    --------
    >>> program = td.AllocationProblem([5, 8], 1, budget=150, radius=2).to_cvxpy(samples=1)
    >>> print(program.problem.objective)
    minimize lambda * epsilon + Sum(s, None, False) / N
    >>> program.samples.value, program.radius.value = np.array([[100.0, 60.0]]), 3
    >>> round(float(program.problem.solve("HIGHS")), 2), program.decision.value.round(2).tolist()
    (74.0, [90.0, 60.0])
    >>> round(float(program.lambda_.value), 2), round(float(program.s.value.sum()), 2)
    (8.0, 50.0)
    """

    problem: "cp.Problem"
    samples: "cp.Parameter"
    radius: "cp.Parameter"
    decision: "cp.Variable"
    lambda_: "cp.Expression"
    s: "cp.Variable"

    def __str__(self) -> str:
        return str(self.problem)
