"""The exceptions and the warning that trustdro raises."""


def in_batch(index: tuple[int, ...]) -> str:
    """The start of a message about one element of a batch."""
    return f"batch element {index[0] if len(index) == 1 else index}: " if index else ""


class InputError(ValueError):
    """An argument, table or file cannot be used. The message names the cause and the mend.

    It is a ``ValueError``.

    Examples
    --------
    >>> try:
    ...     td.AllocationProblem(under_cost=-5, over_cost=1)
    ... except td.InputError as error:
    ...     print(error)
    under_cost must not be negative, got -5
    """


class SolveError(RuntimeError):
    """The solver failed or fell short of the required accuracy, so there is no result.

    It is a ``RuntimeError``.

    Examples
    --------
    >>> try:
    ...     with np.errstate(over="ignore"):
    ...         td.AllocationProblem(1e300, 1e300).solve([[0.0], [1e100]])
    ... except td.SolveError as error:
    ...     print(error)
    the worst-case cost overflows; state demand or costs in larger units
    """


class DataWarning(UserWarning):
    """The data can be used, but something in it was left out or looks like a mistake.

    It is a ``UserWarning``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", td.DataWarning)  # or "error", to stop at the first
    ...     forecast = td.Forecast.from_quantiles([0.1, 0.5, 0.9], [[[100, 99, 120]]])
    >>> print(caught[0].message)
    the quantiles cross in 1 forecast, and are sorted
    """
