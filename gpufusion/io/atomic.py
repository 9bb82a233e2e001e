"""Outputs appear whole or not at all."""

import hashlib
import os
import traceback
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpufusion._errors import FitError, InputError


def _is_part(path: Path, source: Path) -> bool:
    """Whether ``path`` is this input under any name, or a file of it, as a Zarr store has many."""
    return (
        path.exists()
        and source.exists()
        and (
            path.samefile(source)
            or (source.suffix in (".zarr", ".gdb") and source.resolve() in path.resolve().parents)
        )
    )


def check_output(
    path: str | os.PathLike[str], overwrite: bool, inputs: Iterable[str | Path | None] = ()
) -> Path:
    """Refuse an output that could not be written, before any work is spent on it."""
    path = Path(path).expanduser()
    read = (Path(name).expanduser() for name in inputs if name)
    if any(_is_part(path, source) for source in read):
        raise InputError(f"{path}: this is one of the inputs. Choose another name for the output.")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path}: the file exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot write inside {folder}. Choose another place.")
    return path


class WriteError(OSError):
    """An output could not be written."""


def _raised_by_netcdf(error: BaseException) -> bool:
    """Whether the error began in the compiled module of the netCDF4 package."""
    # Its frames carry the name of their source file, but not always that of their module.
    innermost = traceback.extract_tb(error.__traceback__)[-1]
    return Path(innermost.filename).stem == "_netCDF4"


def _prefix(path: Path) -> str:
    return f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def remove_leftovers(path: Path) -> None:
    """Delete the hidden, unfinished files of writers to ``path`` that were killed."""
    for leftover in path.expanduser().parent.glob(f"{_prefix(path)}*.part"):
        leftover.unlink(missing_ok=True)


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place if the block succeeds."""
    path = check_output(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{_prefix(path)}{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(check_output(path, overwrite))
    except (FitError, WriteError):
        raise
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a plain RuntimeError, with no error number.
        if isinstance(error, RuntimeError) and not _raised_by_netcdf(error):
            raise
        cause = getattr(error, "strerror", None) or str(error).strip()
        raise WriteError(
            f"{path}: could not be written ({cause}). Check the free space and your quota there, "
            "or choose another place."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
