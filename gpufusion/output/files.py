"""Maps to a file, in the format that its suffix names."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from gpufusion.io.atomic import check_output
from gpufusion.io.formats import by_suffix
from gpufusion.io.store import Tiled, write_result


def holds_fit(path: str | os.PathLike[str]) -> bool:
    """Whether a file of this name is a result that can be loaded, and not maps alone."""
    return (own := by_suffix(path)) is None or own.write is None


def write_maps(
    path: str | os.PathLike[str],
    maps: Tiled,
    groups: Mapping[str, xr.Dataset] | None = None,
    more_maps: Mapping[str, Tiled] | None = None,
    *,
    overwrite: bool,
    inputs: Sequence[Path],
) -> None:
    """Only NetCDF takes the ``groups`` and ``more_maps`` too. No input is ever replaced."""
    file = check_output(path, overwrite, inputs)
    if (own := by_suffix(file)) and own.write:
        own.write(file, maps, overwrite, inputs)
    else:
        write_result(file, maps, groups, more_maps, overwrite=overwrite)
