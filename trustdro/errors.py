"""The exceptions and the warning that trustdro raises."""


class InputError(ValueError):
    """An argument, table or file cannot be used. The message names the cause and the mend."""


class SolveError(RuntimeError):
    """The solver failed or fell short of the required accuracy, so there is no result."""


class DataWarning(UserWarning):
    """The data can be used, but something in it was left out or looks like a mistake."""
