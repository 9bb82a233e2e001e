"""Result files: versioned CF NetCDF-4, in groups."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import netCDF4
import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._version import __version__
from gpufusion.io.atomic import atomic_output
from gpufusion.io.netcdf import NETCDF_LOCK

# Since format 3, each has only added to the last. `fusion/legacy` brings older NSD fits up to date.
FORMAT_VERSION = 6

STAMP = {
    "Conventions": "CF-1.8",
    "format_version": FORMAT_VERSION,
    "gpufusion_version": __version__,
}


_FOR_USERS = ("/", "/patterns", "/suspects")
# Values in one of a map's chunks on disk.
_CHUNK = 2**17
# Maps are compressed beyond this share of land. Digits that are all significant just cost time.
_COMPRESSIBLE_LAND = 1 / 3


class Tiled(Protocol):
    """Variables of one shape, too large to hold, that come in tiles over their last dimensions."""

    @property
    def frame(self) -> xr.Dataset: ...
    @property
    def variables(self) -> dict[str, dict[str, str]]: ...
    @property
    def sizes(self) -> dict[str, int]: ...
    @property
    def tile(self) -> tuple[int, ...]: ...
    @property
    def land(self) -> float: ...
    @property
    def dtype(self) -> type: ...

    def tiles(self) -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]: ...


def result_attrs(title: str, settings: dict[str, Any], converged: bool) -> dict[str, Any]:
    """The root attributes that every result has beside the `STAMP`."""
    seed = settings["seed"]
    return {
        "title": title,
        # With no time in it, so that a repeated run gives the same file.
        "history": f"gpufusion {__version__}, model {settings['model']}",
        "settings": json.dumps(settings),
        # NetCDF has no integer wider than 64 bits.
        "seed": seed if seed < 2**63 else str(seed),
        "backend": settings["backend"],
        "converged": int(converged),
    }


def _encoding(dataset: xr.Dataset) -> dict[str, dict[str, object]]:
    encoding: dict[str, dict[str, object]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "M":
            encoding[str(name)] = {"units": "days since 1970-01-01", "dtype": "int32"}
        elif name in dataset.coords and variable.dtype.kind == "f":
            encoding[str(name)] = {"_FillValue": None}
        elif (
            variable.dtype.kind == "f" and 1000 < variable.size < 2**25 and variable.isnull().any()
        ):
            # Only land and gaps compress; digits that are all significant just cost time.
            encoding[str(name)] = {"zlib": True, "complevel": 1}
    return encoding


def _add_variables(file: netCDF4.Dataset, maps: Tiled) -> None:
    chunks = list(maps.tile)
    for size in list(maps.sizes.values())[-len(chunks) - 1 :: -1]:
        chunks.insert(0, min(max(_CHUNK // math.prod(chunks), 1), size))
    # xarray lists the coordinates here while no variable claims them.
    holders = [holder for holder in (file, file.variables.get("estimate")) if holder is not None]
    linked = {
        k: holder.getncattr(k) for holder in holders for k in holder.ncattrs() if k == "coordinates"
    }
    if "coordinates" in file.ncattrs():
        file.delncattr("coordinates")
    for name, attrs in maps.variables.items():
        variable: Any = file.createVariable(
            name, maps.dtype, tuple(maps.sizes), fill_value=np.nan, chunksizes=chunks,
            zlib=maps.land > _COMPRESSIBLE_LAND, complevel=1, chunk_cache=8 * _CHUNK,
        )  # fmt: skip
        variable.setncatts(attrs | linked)


def _write_tiles(path: Path, group: str, maps: Tiled) -> None:
    with NETCDF_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF_LOCK:
            place = file if group == "/" else file[group]
            _add_variables(place, maps)
        for name, index, values in maps.tiles():
            with NETCDF_LOCK:
                place[name][index] = values
    finally:
        with NETCDF_LOCK:
            file.close()


def write_groups(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets by group name. The first makes the file."""
    with NETCDF_LOCK:
        for k, (group, dataset) in enumerate(groups.items()):
            dataset.drop_encoding().to_netcdf(
                path, "a" if k else "w", group=group, engine="netcdf4", encoding=_encoding(dataset)
            )


def write_result(
    path: str | os.PathLike[str],
    maps: Tiled,
    groups: Mapping[str, xr.Dataset] | None = None,
    more_maps: Sequence[tuple[str, Tiled]] = (),
    *,
    overwrite: bool,
) -> None:
    """Write a stamped file atomically: ``maps`` at its root, and ``more_maps`` in named groups."""
    # Further maps at the root have the same frame, but for a dimension of their own.
    frame = next((tiled for group, tiled in more_maps if group == "/"), maps).frame
    with atomic_output(path, overwrite) as temporary:
        write_groups(temporary, {"/": frame.assign_attrs(STAMP), **(groups or {})})
        for group, tiled in (("/", maps), *more_maps):
            _write_tiles(temporary, group, tiled)


def read_result(path: str | os.PathLike[str]) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
    """A result's root attributes, and those of its groups that a fit is made from."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(
            f"{path}: no such file. Give a result written by `gpufusion fuse` or `fill`."
        )
    groups: dict[str, xr.Dataset] = {}
    NETCDF_LOCK.acquire()
    try:
        groups = xr.open_groups(path, engine="netcdf4", decode_timedelta=False)
        attrs = dict(groups["/"].attrs)
        if "gpufusion_version" not in attrs or "format_version" not in attrs:
            raise InputError(
                f"{path}: not a gpufusion result. Give the output of `fuse` or `fill`."
            )
        if attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: written in format {attrs['format_version']} by gpufusion "
                f"{attrs['gpufusion_version']}, which is newer than this one. Upgrade gpufusion."
            )
        return attrs, {k[1:]: group.load() for k, group in groups.items() if k not in _FOR_USERS}
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF ({getattr(error, 'strerror', error)}). Give a "
            "complete result written by `gpufusion fuse` or `fill`."
        ) from error
    finally:
        for group in groups.values():
            group.close()
        NETCDF_LOCK.release()
