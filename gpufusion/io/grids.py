"""NetCDF, Zarr and xarray objects to arrays with standard names, without loading their values."""

import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import netcdf_file

from gpufusion._errors import InputError
from gpufusion.io.crs import crs_coordinate
from gpufusion.io.names import choose_variable, coordinate_roles, find_roles, has_role, normalise
from gpufusion.io.options import ReadOptions, option

_STANDARD_NAMES = {
    "time": "time",
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "radiation_wavelength": "wavelength",
}
_AXIS_UNITS = {"degrees_east": "lon", "degrees_north": "lat"}
_KEPT_ATTRS = ("units", "long_name", "valid_min", "valid_max", "valid_range")
_NO_OPTIONS = ReadOptions()

# The NetCDF library is not safe in threads, and a Dask worker may have several.
NETCDF_LOCK = threading.RLock()


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def open_grid(path: Path) -> Iterator[xr.Dataset]:
    """Open lazily. A failure to read, now or inside the block, names the file."""
    kind, engine = ("Zarr", "zarr") if is_zarr(path) else ("NetCDF", "netcdf4")
    try:
        with NETCDF_LOCK, warnings.catch_warnings():
            # On metadata that is untidy or unconsolidated, and that does not change the values.
            warnings.simplefilter("ignore", RuntimeWarning)
            dataset = xr.open_dataset(path, engine=engine, decode_timedelta=False, cache=False)
        with NETCDF_LOCK, dataset:
            _check_length(path)
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(
            f"{path}: cannot be read as {kind} ({cause}). If it is cut short, fetch it again."
        ) from error


def _check_length(path: Path) -> None:
    """The library reads zeros past the end of a classic NetCDF file, and says nothing."""
    if path.is_dir():
        return
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            netcdf_file(path, mmap=True).close()
    except (IndexError, TypeError, ValueError):
        raise OSError("it is shorter than its header says") from None


def _roles(
    array: xr.DataArray, options: ReadOptions = _NO_OPTIONS, label: str = ""
) -> dict[str, Hashable]:
    """Attributes say what a coordinate is more reliably than its name. The user outranks both."""
    roles = find_roles(array.coords)
    for name, coord in array.coords.items():
        attrs = coord.attrs
        role = _STANDARD_NAMES.get(attrs.get("standard_name", "")) or _AXIS_UNITS.get(
            attrs.get("units", "")
        )
        if role and (role not in roles or name in array.dims):
            roles = {k: v for k, v in roles.items() if v != name} | {role: name}
    dated = [dim for dim in array.dims if array[dim].dtype.kind == "M"]
    named = find_roles(array.coords, options.columns, label)
    given = {role: name for role, name in named.items() if name in options.columns.values()}
    return ({"time": dated[0]} if dated else {}) | roles | given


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


def _projection(array: xr.DataArray, options: ReadOptions, label: str) -> xr.Variable | None:
    if options.crs:
        return crs_coordinate(options.crs, label)
    name = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "crs"))
    attrs = array[name].attrs if name in array.coords else {}
    return (
        crs_coordinate(attrs, label)
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & attrs.keys()
        else None
    )


def standardise(
    array: xr.DataArray, label: str, options: ReadOptions = _NO_OPTIONS
) -> xr.DataArray:
    """Return the array over (time, lat, lon), (time, y, x) or (time, location).

    A curved grid, which has only two-dimensional longitudes and latitudes, becomes locations.
    An image with a lone date gets no time axis.
    """
    roles = _roles(array, options, label)
    if "time" not in roles:
        raise InputError(
            f"{label}: found no time coordinate. Call it time, or name it with {option('columns')}."
        )
    axes, projected = coordinate_roles(roles), {"x", "y"} <= roles.keys()
    curved = axes is not None and array[roles[axes[0]]].ndim == 2
    crs = (
        _projection(array, options, label) if projected and (curved or axes == ("x", "y")) else None
    )
    if crs is not None:
        axes = ("x", "y")
    elif curved:
        array = array.stack(
            _cell=array[roles["lon" if "lon" in roles else "x"]].dims, create_index=False
        )
    if axes is None or any(array[roles[axis]].ndim != 1 for axis in axes):
        raise InputError(
            f"{label}: found no coordinate axes. Call them lon and lat, or x and y, or name them "
            f"with {option('columns')}."
        )
    time, east, north = (array[roles[role]] for role in ("time", *axes))
    if time.ndim and time.dims in (east.dims, north.dims):
        raise InputError(f"{label}: dates and places share a dimension. Pass a long table.")
    order = list(dict.fromkeys([*time.dims, *north.dims, *east.dims]))
    if extra := [dim for dim in array.dims if dim not in order and array.sizes[dim] > 1]:
        raise InputError(
            f"{label}: the values also vary along {extra[0]!r}. Keep one level with "
            f"{option('where')}."
        )
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label}: the values are not numbers. Choose another variable.")

    gridded = east.dims != north.dims
    coords: dict[str, object] = {} if crs is None else {"crs": crs}
    for axis, coord in zip(axes, (east, north), strict=True):
        if coord.dtype.kind not in "fiu" or not np.isfinite(coord.values).all():
            raise InputError(f"{label}: some {axis} coordinates are not numbers. Fill them in.")
        units = {"units": coord.attrs["units"]} if "units" in coord.attrs else {}
        coords[axis] = (axis if gridded else "location", coord.values, units)
    if not gridded:
        named = array[roles.get("station", order[-1])]
        coords["location"] = (named if named.dims == east.dims else array[order[-1]]).values.astype(
            str
        )
    dates, dims = _dates(time, label), (axes[1], axes[0]) if gridded else ("location",)
    plain = array.drop_vars(list(array.coords)).isel(
        {dim: 0 for dim in array.dims if dim not in order}
    )
    result = plain.transpose(*order).swap_dims(
        dict(zip(order, ("time",)[: time.ndim] + dims, strict=True))
    )
    result = result.assign_coords(coords | {"time": dates if time.ndim else dates[0]})
    result.attrs = {key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs}
    return result


def _coverage_date(attrs: dict[Hashable, object]) -> np.datetime64 | None:
    """The middle of a file's stated coverage, whose start can lie on the day before."""
    ends = [
        pd.to_datetime(str(attrs.get(f"time_coverage_{end}")), "coerce", utc=True)
        for end in ("start", "end")
    ]
    ends = [end for end in ends if not pd.isna(end)]
    return (ends[0] + (ends[-1] - ends[0]) / 2).tz_localize(None).to_datetime64() if ends else None


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Mark what places the values as coordinates, and date a file that has no time axis."""
    mappings = {v.attrs.get("grid_mapping") for v in dataset.values()}
    # An x or y of several dimensions is no axis, and may well be the values.
    placing = [
        n
        for n, v in dataset.items()
        if has_role(n) and (v.ndim < 2 or find_roles([n]).keys() - {"x", "y"})
    ]
    dataset = dataset.set_coords([name for name in dataset if name in placing or name in mappings])
    dated = any(
        coord.dtype.kind in "MO" for coord in dataset.coords.values()
    ) or "time" in find_roles(dataset.coords)
    if not dated and (date := _coverage_date(dataset.attrs)) is not None:
        return dataset.assign_coords(time=date)
    return dataset


def wavelength_axis(array: xr.DataArray, options: ReadOptions, label: str) -> xr.DataArray | None:
    """The coordinate along which the array holds bands, unless ``where`` picks one of them."""
    name = _roles(array, options, label).get("wavelength")
    if name is None or array[name].ndim != 1 or array[name].size == 1:
        return None
    picked = {normalise(dim) for dim in options.where}
    return None if normalise(array[name].dims[0]) in picked else array[name]


def select_variable(dataset: xr.Dataset, options: ReadOptions, label: str) -> Hashable:
    """The wanted variable, or the only one that spans time and space."""
    names = list(dataset)
    if options.variable is None:
        placed = [name for name in names if coordinate_roles(_roles(dataset[name]))] or names
        names = [name for name in placed if "time" in _roles(dataset[name])] or placed
    return choose_variable(names, options.variable, label)
