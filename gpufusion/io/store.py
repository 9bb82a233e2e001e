"""Result files: versioned CF NetCDF-4, in groups."""

import os
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from gpufusion._errors import InputError
from gpufusion._version import __version__
from gpufusion.io.atomic import atomic_output

FORMAT_VERSION = 1

STAMP = {
    "Conventions": "CF-1.8",
    "format_version": FORMAT_VERSION,
    "gpufusion_version": __version__,
}


def _encoding(dataset: xr.Dataset) -> dict[str, dict[str, object]]:
    encoding: dict[str, dict[str, object]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "M":
            encoding[str(name)] = {"units": "days since 1970-01-01", "dtype": "int32"}
        elif name in dataset.coords and variable.dtype.kind == "f":
            encoding[str(name)] = {"_FillValue": None}
        elif variable.dtype.kind == "f" and variable.size > 1000 and variable.isnull().any():
            # Only land and gaps compress; digits that are all significant just cost time.
            encoding[str(name)] = {"zlib": True, "complevel": 1}
    return encoding


def write_result(
    path: str | os.PathLike[str],
    root: xr.Dataset,
    groups: Mapping[str, xr.Dataset] | None = None,
    *,
    overwrite: bool,
) -> None:
    """Write a stamped file atomically."""
    datasets = {"/": root.assign_attrs(STAMP)} | {f"/{k}": v for k, v in (groups or {}).items()}
    with atomic_output(path, overwrite) as temporary:
        for group, dataset in datasets.items():
            mode = "w" if group == "/" else "a"
            dataset.drop_encoding().to_netcdf(  # type: ignore[call-overload]
                temporary, mode=mode, group=group, engine="netcdf4", encoding=_encoding(dataset)
            )


def read_result(path: str | os.PathLike[str]) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
    """A result's root attributes and its groups, loaded. The root's maps stay on disk."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give a result written by `gpufusion fuse`.")
    groups: dict[str, xr.Dataset] = {}
    try:
        groups = xr.open_groups(path, engine="netcdf4", decode_timedelta=False)
        attrs = dict(groups["/"].attrs)
        if "gpufusion_version" not in attrs or "format_version" not in attrs:
            raise InputError(f"{path}: not a gpufusion result. Give the output of `fuse`.")
        if attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: written in format {attrs['format_version']} by gpufusion "
                f"{attrs['gpufusion_version']}, which is newer than this one. Upgrade gpufusion."
            )
        return attrs, {name[1:]: group.load() for name, group in groups.items() if name != "/"}
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF ({getattr(error, 'strerror', error)}). Give a "
            "complete result written by `gpufusion fuse`."
        ) from error
    finally:
        for group in groups.values():
            group.close()
