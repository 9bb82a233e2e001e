"""Datasets to arrays with standard names, without loading their values."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.crs import (
    GEOGRAPHIC,
    crs_coordinate,
    describes_crs,
    metres_in,
    metres_per_unit,
    near_longitude,
    parse_crs,
    reproject,
    unit_name,
)
from gpufusion.io.names import choose_variable, coordinate_roles, find_roles, has_role, normalise
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.swaths import is_located
from gpufusion.io.times import axis_dates

_STANDARD_NAMES = {
    "time": "time",
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "radiation_wavelength": "wavelength",
}
_AXIS_UNITS = {"lon": "degrees?_?e(ast)?", "lat": "degrees?_?n(orth)?"}
_KEPT_ATTRS = ("units", "long_name")
_NO_OPTIONS = ReadOptions()
# About 5 m. Datums that differ by less, as NAD83 and ETRS89 do from WGS 84, count as one.
_SAME_DATUM_DEGREES = 5e-5


def grid_roles(
    array: xr.DataArray | xr.Dataset, options: ReadOptions = _NO_OPTIONS, label: str = ""
) -> dict[str, Hashable]:
    """Attributes say what a coordinate is more reliably than its name. The user outranks both."""
    roles, dated = find_roles(array.coords), []
    for name, coord in array.coords.items():
        units = str(coord.attrs.get("units", "")).lower()
        by_units = next((role for role, k in _AXIS_UNITS.items() if re.fullmatch(k, units)), None)
        role = by_units or _STANDARD_NAMES.get(str(coord.attrs.get("standard_name")))
        if role and (role not in roles or name in array.dims):
            roles = {k: v for k, v in roles.items() if v != name} | {role: name}
        if name in array.dims and (coord.dtype.kind == "M" or " since " in units):
            dated.append(name)
    named = find_roles(array.coords, options.columns, label)
    given = {role: name for role, name in named.items() if name in options.columns.values()}
    return ({"time": dated[0]} if dated else {}) | roles | given


def _mappings(array: xr.DataArray) -> dict[str, list[str]]:
    """The grid mappings that a variable names, with the axes of each if it lists them."""
    text = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "")))
    parts = re.split(r"(\S+)\s*:", text)
    listed = {name: axes.split() for name, axes in zip(parts[1::2], parts[2::2], strict=True)}
    return listed or {name: [] for name in text.split()}


def _projection(
    array: xr.DataArray, east: Hashable, options: ReadOptions, label: str
) -> xr.Variable | None:
    """The coordinate system of the axis ``east``, where one is stated."""
    if options.crs:
        return crs_coordinate(options.crs, label)
    named = [name for name, axes in _mappings(array).items() if not axes or east in axes]
    for name in (*named, "crs", "spatial_ref"):
        if name in array.coords and describes_crs(array[name].attrs):
            metres = metres_in(array[east].attrs.get("units", ""))
            return crs_coordinate(array[name].attrs, label, metres)
    return None


def _in_degrees(
    array: xr.DataArray, east: Hashable, north: Hashable, crs: str, label: str
) -> xr.DataArray:
    """The array with ``lon`` and ``lat`` on WGS 84, in place of angles in the system ``crs``."""
    x, y = (array[name].variable.to_base_variable() for name in (east, north))
    if float(abs(x).max()) > 400 or float(abs(y).max()) > 100:
        raise InputError(
            f"{label}: its coordinate system is in degrees, but {east} and {north} are not. Name "
            f"the right one with {option('crs')}."
        )
    array = array.drop_vars([east, north, "lon", "lat"], errors="ignore")
    if parse_crs(crs).is_derived or x.dims == y.dims:
        # A rotated pole makes a curved grid.
        y, x = (axis.set_dims(y.sizes | x.sizes) for axis in (y, x))
        xy = np.column_stack([x.values.ravel(), y.values.ravel()]).astype(float)
        moved = [degrees.reshape(x.shape) for degrees in reproject(xy, crs, GEOGRAPHIC).T]
    else:
        lines = [np.broadcast_arrays(x, y[y.size // 2]), np.broadcast_arrays(x[x.size // 2], y)]
        moved = [reproject(np.column_stack(lines[k]), crs, GEOGRAPHIC)[:, k] for k in (0, 1)]
    moved[0] = near_longitude(moved[0], x.values)
    if (
        max(np.abs(moved[0] - x.values).max(), np.abs(moved[1] - y.values).max())
        < _SAME_DATUM_DEGREES
    ):
        moved = [x.values, y.values]
    return array.assign_coords(lon=(x.dims, moved[0]), lat=(y.dims, moved[1]))


def placed(
    array: xr.DataArray, options: ReadOptions, label: str
) -> tuple[xr.DataArray, dict[str, Hashable], xr.Variable | None]:
    """The array, its roles with only the pair of axes to use, and their projection if any."""
    roles = grid_roles(array, options, label)
    axes, crs = coordinate_roles(roles), None
    curved = axes is not None and array[roles[axes[0]]].ndim == 2
    if {"x", "y"} <= roles.keys() and (curved or axes == ("x", "y")):
        crs = _projection(array, roles["x"], options, label)
        system = None if crs is None else str(crs.attrs["crs_wkt"])
        units = str(array[roles["x"]].attrs.get("units", "")).lower()
        if units.startswith("rad") and not curved:
            raise InputError(
                f"{label}: x and y are a satellite's viewing angles. Add lon and lat, or put it "
                "on a map's grid, as with gdalwarp."
            )
        if parse_crs(system).is_geographic if system else units.startswith("deg"):
            crs = None
            if axes == ("x", "y"):
                array = _in_degrees(array, roles["x"], roles["y"], system or GEOGRAPHIC, label)
                roles |= {"lon": "lon", "lat": "lat"}
        elif units.startswith("rad"):
            crs = None
    axes = ("x", "y") if crs is not None else coordinate_roles(roles)
    unused = {"lon", "lat", "x", "y"} - set(axes or ())
    return array, {role: name for role, name in roles.items() if role not in unused}, crs


def _in_usual_unit(array: xr.DataArray) -> xr.DataArray:
    """Projected axes in a rare unit, such as ``100 km`` or Clarke's foot, go into metres."""
    metres = metres_per_unit(array)
    if metres is None or unit_name(metres):
        return array
    return array.assign_coords(
        {k: (array[k].dims, array[k].values * metres, {"units": "m"}) for k in ("x", "y")}
    )


def _curved_as_locations(
    array: xr.DataArray, east: Hashable, north: Hashable
) -> tuple[xr.DataArray, int | None]:
    """The pixels that have a position, along one dimension, and the count of any others' values."""
    array = array.stack(_cell=array[east].dims, create_index=False)
    array = array.assign_coords(_cell=np.arange(array.sizes["_cell"]))
    located = is_located(array[east].values, array[north].values)
    if located.all():
        return array, None
    return array.isel(_cell=located), int(array.isel(_cell=~located).count())


def standardise(
    array: xr.DataArray, label: str, options: ReadOptions = _NO_OPTIONS
) -> xr.DataArray:
    """Return the array over (time, lat, lon), (time, y, x) or (time, location).

    A curved grid, which has only two-dimensional longitudes and latitudes, becomes locations, and
    ``attrs["unlocated"]`` counts the values of pixels that have no position. An image with a lone
    date gets no time axis.
    """
    array, roles, crs = placed(array, options, label)
    if "time" not in roles:
        raise InputError(
            f"{label}: found no time coordinate, and no date in its attributes or name. Name the "
            f"coordinate with {option('columns')}, put YYYY-MM-DD in the file's name, or list "
            "the dates with --dates likewise."
        )
    axes = coordinate_roles(roles)
    attrs = {key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs}
    if axes is not None and array[roles[axes[0]]].ndim == 2:
        array, unlocated = _curved_as_locations(array, roles[axes[0]], roles[axes[1]])
        if unlocated is not None:
            attrs["unlocated"] = unlocated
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
    coords: dict[str, Any] = {} if crs is None else {"crs": crs}
    for axis, coord in zip(axes, (east, north), strict=True):
        if coord.dtype.kind not in "fiu" or not np.isfinite(coord.values).all():
            raise InputError(f"{label}: some {axis} coordinates are not numbers. Fill them in.")
        units = {"units": coord.attrs["units"]} if "units" in coord.attrs else {}
        coords[axis] = (axis if gridded else "location", coord.values, units)
    if not gridded:
        named = array[roles.get("station", order[-1])]
        names = named if named.dims == east.dims else array[order[-1]]
        coords["location"] = names.values.astype(str)
    dates = axis_dates(time, label)
    dims: tuple[str, ...] = (axes[1], axes[0]) if gridded else ("location",)
    if time.ndim:
        dims = ("time", *dims)
    plain = array.drop_vars(list(array.coords)).isel(
        {dim: 0 for dim in array.dims if dim not in order}
    )
    standard = plain.transpose(*order).swap_dims(dict(zip(order, dims, strict=True)))
    standard = standard.assign_coords(coords | {"time": dates if time.ndim else dates[0]})
    standard.attrs = attrs
    return _in_usual_unit(standard)


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Mark what places the values as coordinates."""
    mappings = {name for variable in dataset.values() for name in _mappings(variable)}
    mappings |= {"crs", "spatial_ref"}
    # An x or y of several dimensions is no axis, and may well be the values.
    placing = [
        n
        for n, v in dataset.items()
        if (has_role(n) and (v.ndim < 2 or find_roles([n]).keys() - {"x", "y"}))
        or (n in mappings and v.size == 1)
    ]
    # A mapping that is written as one character has a dimension, which the values lack.
    scalars = {n: dataset[n].variable.squeeze() for n in placing if n in mappings}
    return dataset.assign(scalars).set_coords(placing)


def wavelength_axis(array: xr.DataArray, options: ReadOptions, label: str) -> xr.DataArray | None:
    """The coordinate along which the array holds bands, unless ``where`` picks one of them."""
    name = grid_roles(array, options, label).get("wavelength")
    if name is None or array[name].ndim != 1 or array[name].size == 1:
        return None
    picked = {normalise(dim) for dim in options.where}
    return None if normalise(array[name].dims[0]) in picked else array[name]


def select_variable(dataset: xr.Dataset, options: ReadOptions, label: str) -> Hashable:
    """The wanted variable, or the only one that spans time and space."""
    names, wanted = list(dataset), options.variable
    if wanted is None:
        roles = {name: grid_roles(dataset[name]) for name in names}
        spatial = [name for name in names if coordinate_roles(roles[name])] or names
        names = [name for name in spatial if "time" in roles[name]] or spatial
    elif wanted.lstrip("/") not in names and wanted.rpartition("/")[2] in names:
        wanted = wanted.rpartition("/")[2]  # a group's name is kept only where it is needed
    return choose_variable(names, wanted and wanted.lstrip("/"), label)
