"""The exceptions and warnings that users can catch."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The data or settings cannot be used. The message gives the cause and the remedy.

    Example:
        >>> try:
        ...     gf.read("absent.csv")
        ... except gf.InputError as error:
        ...     print(str(error).split(":")[0])
        absent.csv
    """


class FitError(RuntimeError):
    """The inputs were accepted, but the computation failed.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> try:
        ...     fit = gf.FRK(preset="published").fit(samples, images)
        ... except gf.FitError:
        ...     fit = gf.FRK().fit(samples, images)
    """


class ConvergenceWarning(UserWarning):
    """The chains have not mixed well enough for the result to be trusted.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", gf.ConvergenceWarning)  # stop rather than go on
    """


class DataWarning(UserWarning):
    """The run went on, but something about the data deserves a look.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", gf.DataWarning)  # once they have been read
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str, category: type[UserWarning] = DataWarning) -> None:
    """Warn, on behalf of the caller's caller."""
    if (messages := _collected.get()) is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        messages.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's `warn` messages. The standard library's way is not safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
