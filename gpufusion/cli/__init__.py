"""The ``gpufusion`` command."""

import atexit
import gc
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import NoReturn

import click

from gpufusion._errors import ConvergenceWarning, DataWarning, FitError, InputError
from gpufusion._progress import ACTIVITY
from gpufusion.cli.commands import commands

_WITHOUT_DASK = ("fuse", "predict", "explore", "simulate", "demo")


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


class _WithoutDask(PathFinder):
    """Finds modules as if Dask were not installed.

    A ``None`` in ``sys.modules`` would not do, since newer xarray takes that entry for Dask.
    """

    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in ("dask", "distributed"):
            return None
        return super().find_spec(fullname, path, target)


def _start_quickly(command: str) -> None:
    """Spare a process that is all ours two costs that rival a small lake's whole fit."""
    if command in _WITHOUT_DASK and "dask" not in sys.modules:
        # xarray imports Dask's arrays and scheduler if it can, only to ask whether they are in use.
        sys.meta_path[:] = [_WithoutDask if k is PathFinder else k for k in sys.meta_path]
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
