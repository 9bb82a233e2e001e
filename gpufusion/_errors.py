"""The exceptions and warnings that users can catch."""


class InputError(ValueError):
    """The data or settings cannot be used. The message gives the cause and the remedy."""


class FitError(RuntimeError):
    """The inputs were accepted, but the computation failed."""


class ConvergenceWarning(UserWarning):
    """The chains have not mixed well enough for the result to be trusted."""


class DataWarning(UserWarning):
    """The run went on, but something about the data deserves a look."""
