"""The ``gpufusion`` command."""

import atexit
import gc
import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import NoReturn

import click

from gpufusion._errors import ConvergenceWarning, DataWarning, FitError, InputError
from gpufusion._progress import ACTIVITY
from gpufusion.cli.commands import commands

_WITHOUT_DASK = ("fuse", "predict", "explore", "simulate", "demo")
_LAST_EAGER_XARRAY = (2026, 9)


class _Messages(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        ACTIVITY.spoke = time.monotonic()


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("gpufusion"), _Messages(sys.stderr)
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


def _xarray_imports_dask() -> bool:
    """Older xarray imports Dask if it can, only to ask whether its arrays are in use.

    Later releases look for it in ``sys.modules``, and would take a blocked import there for Dask.
    """
    release = re.match(r"(\d+)\.(\d+)", metadata.version("xarray"))
    return release is not None and (int(release[1]), int(release[2])) <= _LAST_EAGER_XARRAY


def _start_quickly(command: str) -> None:
    """Spare a process that is all ours two costs that rival a small lake's whole fit."""
    if command in _WITHOUT_DASK and _xarray_imports_dask():
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    # Imports make a million objects that last, and the collector would keep going through them.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Exit with 0 on success, 2 for bad input or usage, and 1 for a failed run."""
    if arguments is None and "xarray" not in sys.modules:
        _start_quickly("".join(sys.argv[1:2]))
    try:
        with _messages_on_stderr():
            commands.main(arguments, prog_name="gpufusion")
    except InputError as error:
        _fail(error, 2)
    except MemoryError:
        _fail("Out of memory. Use fewer dates in --at, or fewer knots or chains.", 1)
    except (FitError, OSError) as error:
        _fail(error, 1)
