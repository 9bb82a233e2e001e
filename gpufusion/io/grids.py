"""CF NetCDF files and xarray objects to arrays with standard names."""

from collections.abc import Hashable
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.names import choose_variable, coordinate_roles, find_roles, has_role

_STANDARD_NAMES = {
    "time": "time",
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}


def _roles(array: xr.DataArray) -> dict[str, Hashable]:
    coords = {name: coord for name, coord in array.coords.items() if coord.ndim <= 1}
    declared = {
        _STANDARD_NAMES[coord.attrs["standard_name"]]: name
        for name, coord in coords.items()
        if coord.attrs.get("standard_name") in _STANDARD_NAMES
    }
    return declared | find_roles(coords)


def _dates(time: xr.DataArray, label: str) -> np.ndarray:
    values = np.atleast_1d(time.values)
    try:
        if values.dtype.kind in "OU":
            # Covers cftime calendars, ISO strings and zoned timestamps alike.
            values = np.array([str(value)[:10] for value in values], dtype="datetime64[D]")
    except ValueError:
        pass
    if values.dtype.kind != "M" or np.isnat(values).any():
        raise InputError(
            f"{label}: the time axis does not hold calendar dates. Give it CF units such as "
            "'days since 2000-01-01', with no missing entries."
        )
    return values


def standardise(array: xr.DataArray, label: str) -> xr.DataArray:
    """Return floats over (time, lat, lon), (time, y, x) or (time, location)."""
    roles = _roles(array)
    axes = coordinate_roles(roles)
    if "time" not in roles:
        raise InputError(f"{label}: found no time coordinate. Add one named time.")
    if axes is None or any(array[roles[axis]].ndim == 0 for axis in axes):
        raise InputError(
            f"{label}: found no one-dimensional coordinates. Name them lon and lat, or x and y."
        )
    if array[roles["time"]].ndim == 0:
        array = array.expand_dims(roles["time"])
    time, east, north = (array[roles[role]] for role in ("time", *axes))
    order = list(dict.fromkeys([time.dims[0], north.dims[0], east.dims[0]]))
    if time.dims in (east.dims, north.dims):
        raise InputError(f"{label}: dates and places share a dimension. Pass a long table.")
    if extra := [dim for dim in array.dims if dim not in order and array.sizes[dim] > 1]:
        raise InputError(f"{label}: the values also vary along {extra[0]!r}. Select one level.")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{label}: the values are not numbers. Choose another variable.")
    array = array.squeeze([dim for dim in array.dims if dim not in order]).transpose(*order)

    gridded = len(order) == 3
    coords: dict[str, object] = {"time": _dates(time, label)}
    for axis, coord in zip(axes, (east, north), strict=True):
        if coord.dtype.kind not in "fiu" or not np.isfinite(coord.values).all():
            raise InputError(f"{label}: some {axis} coordinates are not numbers. Fill them in.")
        units = {"units": coord.attrs["units"]} if "units" in coord.attrs else {}
        coords[axis] = (axis if gridded else "location", coord.values, units)
    if not gridded:
        named = array[roles.get("station", order[1])]
        coords["location"] = (named if named.dims == east.dims else array[order[1]]).values.astype(
            str
        )
    return xr.DataArray(
        np.asarray(array.values, dtype=float),
        dims=("time", axes[1], axes[0]) if gridded else ("time", "location"),
        coords=coords,
        name=array.name,
        attrs={key: array.attrs[key] for key in ("units", "long_name") if key in array.attrs},
    )


def select_variable(dataset: xr.Dataset, variable: str | None, label: str) -> xr.DataArray:
    """The wanted variable, or the only one that spans time and space."""
    dataset = dataset.set_coords([name for name in dataset.data_vars if has_role(name)])
    names = list(dataset.data_vars)
    if variable is None:
        placed = [name for name in names if coordinate_roles(_roles(dataset[name]))] or names
        names = [name for name in placed if "time" in _roles(dataset[name])] or placed
    return dataset[choose_variable(names, variable, label)]


def read_netcdf(path: Path, variable: str | None) -> xr.DataArray:
    """Load one variable, unpacked, with fill values as NaN."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
            array = standardise(select_variable(dataset, variable, str(path)), str(path))
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(
            f"{path}: cannot be read as NetCDF ({cause}). If it is cut short, fetch it again."
        ) from error
    # Cells that were never written hold the library's fill value, which files seldom declare.
    return array.where(~np.isclose(array, netCDF4.default_fillvals["f4"], rtol=1e-5))
