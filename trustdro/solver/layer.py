"""The solver as a torch module, for any DPP problem."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike

from trustdro.errors import InputError, SolveError, in_batch
from trustdro.solver.scope import check_value, first_fault
from trustdro.solver.verified import Inconclusive, Infeasible
from trustdro.validation import broadcast_shapes, finite_tensor

if TYPE_CHECKING:
    import cvxpy as cp

IN_SINGLE = (
    ". If equalities repeat each other, rounding can set them at odds: work out their values in float64"
)


class ConvexLayer(torch.nn.Module):
    """The solution of a CVXPY problem, as a differentiable function of its parameters.

    It is called like cvxpylayers' ``CvxpyLayer``. Every solution is checked against the problem as stated,
    and gradients come from the factorised KKT conditions. Among optimal solutions, it returns the one in
    which the ``variables`` together have the least Euclidean norm.

    Parameters
    ----------
    problem : cp.Problem
        It follows the DPP rules, and needs only linear, second-order, exponential and power cones.
    parameters : sequence of cp.Parameter
        All of the problem's, in the order in which a call gives their values.
    variables : sequence of cp.Variable
        Those to return. A constraint's ``dual_variables[0]`` gives its dual, unless it is a cone that is
        stated as a class, such as ``cp.SOC``.

    Examples
    --------
    Sparsemax is the projection on the simplex.

    >>> import cvxpy as cp
    >>> x, scores = cp.Variable(3), cp.Parameter(3)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * scores @ x), [x >= 0, x.sum() == 1])
    >>> layer = td.ConvexLayer(problem, parameters=[scores], variables=[x])
    >>> given = torch.tensor([0.9, 0.5, -1.0], requires_grad=True)
    >>> (shares,) = layer(given)
    >>> shares[0].backward()
    >>> np.allclose(shares.detach(), [0.7, 0.3, 0]), np.allclose(given.grad, [0.5, -0.5, 0])
    (True, True)
    """

    def __init__(
        self, problem: "cp.Problem", parameters: Sequence["cp.Parameter"], variables: Sequence["cp.Variable"]
    ) -> None:
        from trustdro.solver.backend import CompiledProblem, check_internals  # CVXPY takes a second to import

        super().__init__()
        _check(problem, parameters, variables)
        check_internals()
        self._inputs, self._outputs = list(parameters), {str(i): v for i, v in enumerate(variables)}
        self._compiled = CompiledProblem(problem, parameters, self._outputs, shortest=self._outputs)

    def forward(self, *values: torch.Tensor | ArrayLike) -> tuple[torch.Tensor, ...]:
        """Return a tensor for each of the variables, given a value for each of the parameters.

        Leading dimensions are a batch, and broadcast. The layer solves in float64 on the CPU, and returns
        the widest dtype of the tensors and the first one's device. An infeasible or unbounded problem raises
        `InputError`, and a solution that fails the check `SolveError`.
        """
        if len(values) != len(self._inputs):
            raise InputError(f"the layer has {len(self._inputs)} parameters, but got {len(values)} values")
        given = [(p, _checked(p, value)) for p, value in zip(self._inputs, values, strict=True)]
        batch = broadcast_shapes(
            **{f"{i} ({p})": t.shape[: t.ndim - p.ndim] for i, (p, t) in enumerate(given)}
        )
        tensors = [tensor.expand(batch + parameter.shape) for parameter, tensor in given]
        floats = [value for value in values if isinstance(value, torch.Tensor) and value.is_floating_point()]
        like = max(floats, key=torch.Tensor.element_size, default=tensors[0])
        single = any(value.element_size() < 8 for value in floats)
        found = [self._solved(tensors, index, single) for index in np.ndindex(batch)]
        return tuple(
            (torch.stack([one[name] for one in found]) if found else torch.zeros(0))
            .reshape(batch + variable.shape)
            .to(like)
            for name, variable in self._outputs.items()
        )

    def _solved(
        self, tensors: list[torch.Tensor], index: tuple[int, ...], single: bool
    ) -> dict[str, torch.Tensor]:
        try:
            outputs, _ = self._compiled([tensor[index] for tensor in tensors], thorough=True)
        except (InputError, SolveError) as error:
            hint = IN_SINGLE if single and isinstance(error, Infeasible | Inconclusive) else ""
            raise type(error)(f"{in_batch(index)}{error}{hint}") from None
        for output in filter(lambda output: output.requires_grad, outputs.values()):
            output.register_hook(_first_order_only)
        return outputs


def _first_order_only(_: torch.Tensor) -> None:
    """cvxpylayers' backward pass builds no graph, so a derivative of it would be zero."""
    if torch.is_grad_enabled():
        raise NotImplementedError("ConvexLayer has first derivatives only, so no create_graph=True")


def _checked(parameter: "cp.Parameter", value: torch.Tensor | ArrayLike) -> torch.Tensor:
    name = f"the value of the parameter {parameter.name()}"
    tensor = finite_tensor(name, value).to("cpu", torch.float64)
    if tensor.shape[max(tensor.ndim - parameter.ndim, 0) :] != parameter.shape:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, which does not end in {parameter.shape}")
    check_value(parameter, tensor.detach().numpy())
    return tensor


def _check(
    problem: "cp.Problem", parameters: Sequence["cp.Parameter"], variables: Sequence["cp.Variable"]
) -> None:
    import cvxpy as cp

    if not isinstance(problem, cp.Problem) or not all(
        isinstance(v, list | tuple) for v in (parameters, variables)
    ):
        raise InputError(
            "ConvexLayer takes a cp.Problem, a list of its parameters and a list of its variables"
        )
    named = {f"constraint {index} ({item})": item for index, item in enumerate(problem.constraints)}
    for name, item in ({"the objective": problem.objective} | named).items():
        if fault := first_fault(item):
            raise InputError(f"{name} {fault}")
    if not parameters or sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        listed = ", ".join(map(str, problem.parameters())) or "it has none"
        raise InputError(f"parameters must list each of the problem's once, and at least one: {listed}")
    duals = [c.dual_variables[0] for c in problem.constraints if len(c.dual_variables) == 1]
    if not variables or not set(map(id, variables)) <= set(map(id, problem.variables() + duals)):
        raise InputError(
            "variables must list some of the problem's variables, or of its constraints' duals; "
            "a cone that is stated as a class, such as cp.SOC, gives no dual"
        )
    if any(variable.attributes["diag"] or variable.sparse_idx for variable in variables):
        raise InputError("a diag or sparsity variable cannot be returned; set a plain one equal to it")
