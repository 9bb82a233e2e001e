"""The ``gpufusion`` command."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import click

from gpufusion._errors import ConvergenceWarning, DataWarning, FitError, InputError
from gpufusion.cli.commands import commands


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("gpufusion"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            for category in (ConvergenceWarning, DataWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _fail(message: object, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Exit with 0 on success, 2 for bad input or usage, and 1 for a failed run."""
    try:
        with _messages_on_stderr():
            commands.main(arguments, prog_name="gpufusion")
    except InputError as error:
        _fail(error, 2)
    except MemoryError:
        _fail("Out of memory. Use fewer dates in --at, or fewer knots or chains.", 1)
    except (FitError, OSError) as error:
        _fail(error, 1)
