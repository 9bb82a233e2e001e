"""Maps to a file, in the format that its suffix names."""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

import xarray as xr

from gpufusion._errors import warn
from gpufusion.io.atomic import check_output
from gpufusion.io.formats import by_suffix
from gpufusion.io.store import Tiled, write_result
from gpufusion.output.realisations import NAME, Realisations


def holds_fit(path: str | os.PathLike[str]) -> bool:
    """Whether a file of this name is a result that can be loaded, and not maps alone."""
    return (kind := by_suffix(path)) is None or kind.write is None


def write_maps(
    path: str | os.PathLike[str],
    maps: Tiled,
    groups: Mapping[str, xr.Dataset] | None = None,
    more_maps: Sequence[tuple[str, Tiled]] = (),
    *,
    overwrite: bool,
    inputs: Sequence[Path],
) -> None:
    """Only NetCDF takes the ``groups`` and ``more_maps`` too. No input is ever replaced."""
    file = check_output(path, overwrite, inputs)
    if (kind := by_suffix(file)) and kind.write:
        kind.write(file, maps, overwrite, inputs)
    else:
        write_result(file, maps, groups, more_maps, overwrite=overwrite)


def write_predictions(
    path: str | os.PathLike[str],
    maps: Tiled,
    draws: Realisations | None,
    *,
    overwrite: bool,
    inputs: Sequence[Path],
) -> None:
    """NetCDF holds the ``draws`` too. In another format each is a file beside the maps."""
    if holds_fit(path):
        more = [] if draws is None else [("/", draws)]
        write_maps(path, maps, None, more, overwrite=overwrite, inputs=inputs)
        return
    file, count = check_output(path, overwrite, inputs), draws.count if draws else 0
    stems = (f"{file.stem}_{NAME}_{k:0{len(str(count - 1))}}" for k in range(count))
    beside = [check_output(file.with_stem(stem), overwrite, inputs) for stem in stems]
    for target, values in zip([file, *beside], chain([maps], draws or ()), strict=True):
        write_maps(target, values, overwrite=overwrite, inputs=inputs)
    _warn_of_stale(file, beside, "p_above" in maps.variables)


def _warn_of_stale(file: Path, draws: list[Path], has_threshold: bool) -> None:
    """Of files that are named as if they went with ``file``, and that this run did not write."""
    endings = f"{NAME}_[0-9]+" if has_threshold else f"{NAME}_[0-9]+|p_above"
    companion = re.compile(f"{re.escape(file.stem)}_({endings}){re.escape(file.suffix)}")
    companions = {other for other in file.parent.iterdir() if companion.fullmatch(other.name)}
    if stale := companions - set(draws):
        warn(
            f"Files from an earlier run lie beside {file}, and are no part of this result: "
            f"{len(stale)}, first {min(stale).name}. Delete or move them."
        )
