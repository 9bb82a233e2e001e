"""Map projections. A projected source carries its own as a scalar ``crs`` coordinate.

pyproj is slow to import and seldom needed, so each function imports it for itself.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._choices import KM_PER_UNIT
from gpufusion._errors import InputError

GEOGRAPHIC = "EPSG:4326"

_LENGTHS = {
    "m": "m|met(re|er)s?",
    "km": "km|kilomet(re|er)s?",
    "ft": "(international_?)?(ft|foot|feet)",
    "US_survey_foot": "(us|us_?survey|survey)_?(ft|foot|feet)|(ft|foot|feet)_?us",
}
_PROJ_NAMES = {"m": "metre", "km": "kilometre", "ft": "foot", "US_survey_foot": "US survey foot"}
# No false origin lies further off than twice round the Earth.
_FARTHEST_M = 8e7
# Units whose lengths differ by less than this share are one. The two feet differ by 2e-6.
_SAME_UNIT = 1e-7
# Attributes that may name a coordinate system where there is no CF grid mapping.
_CODES = ("epsg_code", "epsg", "proj4", "proj4_string", "proj4text", "wkt", "esri_pe_string")


def metres_in(units: object) -> float | None:
    """The length of a unit such as ``km``, ``US_survey_foot`` or ``0.3048 metre``."""
    match = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?)?\s*(.*)", str(units).strip(" []()").lower())
    if match is None:
        return None
    word = re.sub(r"[\s-]+", "_", match[2])
    for name, spellings in _LENGTHS.items():
        if re.fullmatch(spellings, word):
            return float(match[1] or 1) * 1e3 * KM_PER_UNIT[name]
    return None


def unit_name(metres: float | None) -> str | None:
    """The unit of this length, if it is one that results can be given in."""
    close = (
        k for k, km in KM_PER_UNIT.items() if metres and abs(1e3 * km / metres - 1) < _SAME_UNIT
    )
    return next(close, None)


@lru_cache(maxsize=64)
def parse_crs(text: str) -> Any:
    """A pyproj CRS, without any vertical part."""
    import pyproj

    crs = pyproj.CRS(text)
    return crs.sub_crs_list[0] if crs.is_compound else crs


@lru_cache(maxsize=64)
def _mapping(text: str) -> dict[str, Any]:
    crs = parse_crs(text)
    attrs = crs.to_cf()
    # CF counts a false origin in the axes' unit, and pyproj in the parameter's own.
    operation = (crs.source_crs if crs.is_bound else crs).coordinate_operation
    for parameter in operation.params if crs.is_projected and operation else ():
        for axis in ("easting", "northing"):
            if axis in parameter.name.lower() and f"false_{axis}" in attrs:
                ratio = parameter.unit_conversion_factor / crs.axis_info[0].unit_conversion_factor
                attrs[f"false_{axis}"] = parameter.value * ratio
    return attrs


def _from_cf(attrs: Mapping[Any, Any], metres: float) -> str:
    import pyproj

    for key in ("crs_wkt", "spatial_ref"):
        if key in attrs:
            return str(attrs[key])
    if "grid_mapping_name" not in attrs:
        code = next(str(attrs[key]) for key in _CODES if key in attrs)
        return f"EPSG:{code}" if code.isdecimal() else code
    origin = {k: float(attrs[k]) for k in ("false_easting", "false_northing") if k in attrs}
    if all(abs(value) * metres < _FARTHEST_M for value in origin.values()):
        origin = {key: value * metres for key, value in origin.items()}
    return str(pyproj.CRS.from_cf({**attrs, **origin}).to_wkt())


def describes_crs(attrs: Mapping[Any, Any]) -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref", *_CODES} & attrs.keys())


def crs_coordinate(given: Any, label: str, metres: float | None = None) -> xr.Variable:
    """From a name such as ``EPSG:32632``, or from a CF grid mapping for axes of ``metres``."""
    import pyproj

    try:
        text = _from_cf(given, metres or 1.0) if isinstance(given, Mapping) else str(given)
        return xr.Variable((), np.int32(0), dict(_mapping(text)))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise InputError(
            f"{label}: cannot understand the map projection ({str(error)[:100]}). Name it with "
            "--response-crs or --covariate-crs (crs= in Python), such as EPSG:32632."
        ) from error


def check_crs(name: str, label: str) -> None:
    """Refuse the name of a coordinate system that cannot be understood."""
    crs_coordinate(name, label)


def metres_per_unit(data: xr.DataArray | xr.Dataset) -> float | None:
    """Of a projected array's x and y: as they declare, or else as their system does."""
    if "x" not in data.coords:
        return None
    declared = metres_in(data["x"].attrs.get("units", ""))
    if declared or "crs" not in data.coords:
        return declared
    crs = parse_crs(str(data["crs"].attrs["crs_wkt"]))
    return None if crs.is_geographic else float(crs.axis_info[0].unit_conversion_factor)


@lru_cache(maxsize=64)
def _in_unit(text: str, metres: float) -> str:
    import pyproj

    crs = parse_crs(text)
    if (
        not crs.is_projected
        or abs(crs.axis_info[0].unit_conversion_factor / metres - 1) < _SAME_UNIT
    ):
        return text
    whole = crs.to_json_dict()
    plane, name = whole.get("source_crs", whole), _PROJ_NAMES.get(str(unit_name(metres)), "unit")
    for axis in plane["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    # The code stands for the system in its own unit.
    plane.pop("id", None)
    plane["name"] += f" ({name})"
    return str(pyproj.CRS.from_json_dict(whole).to_wkt())


def crs_of(data: xr.DataArray | xr.Dataset) -> str | None:
    """The coordinate system of a standardised array, in its axes' unit, if it is known."""
    if "lon" in data.coords:
        return GEOGRAPHIC
    if "crs" not in data.coords:
        return None
    return _in_unit(str(data["crs"].attrs["crs_wkt"]), metres_per_unit(data) or 1.0)


def same_crs(first: str | None, other: str | None) -> bool:
    if first == other or first is None or other is None:
        return first == other
    return bool(parse_crs(first).equals(parse_crs(other), ignore_axis_order=True))


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)


def reproject(xy: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points (n, 2), east first. They stay as they are if either system is unknown."""
    if source is None or target is None or source == target or not len(xy):
        return xy
    # pyproj would take an array of one number for a scalar.
    return np.column_stack(_transformer(source, target).transform(*xy.T if len(xy) > 1 else xy[0]))


def reproject_box(box: Sequence[float], source: str | None, target: str | None) -> list[float]:
    """The box (west, south, east, north) that holds this one in another system."""
    if source is None or target is None or source == target:
        return list(box)
    across_180 = source == GEOGRAPHIC and box[2] < box[0]
    east = box[2] + (360 if across_180 else 0)
    lattice = np.stack(np.meshgrid(*np.linspace(box[:2], [east, box[3]], 17).T), axis=-1)
    xy = reproject(lattice.reshape(-1, 2), source, target)
    xy = xy[np.isfinite(xy).all(axis=1)]
    if not len(xy):
        return [np.nan] * 4
    if target == GEOGRAPHIC:
        xy[:, 0] = near_longitude(xy[:, 0], xy[len(xy) // 2, 0])
    return [*xy.min(axis=0), *xy.max(axis=0)]


def near_longitude(lon: np.ndarray, reference: float | np.ndarray) -> np.ndarray:
    """The same longitudes, within half a turn of ``reference``."""
    return lon - 360 * np.round((lon - reference) / 360)


def axis_names(data: xr.DataArray | xr.Dataset) -> tuple[str, str]:
    """A standardised array's coordinates east and north."""
    return ("lon", "lat") if "lon" in data.coords else ("x", "y")


def mean_step(axis: np.ndarray) -> float:
    """The signed step along a grid's axis, which is 0 if it has one cell."""
    return (axis[-1] - axis[0]) / max(len(axis) - 1, 1)


def positions(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Every location of a standardised array, (n, 2), in the order of its flattened values."""
    east, north = axis_names(data)
    ys, xs = (axis.values.ravel() for axis in xr.broadcast(data[north], data[east]))
    return np.column_stack([xs, ys]).astype(float)


def with_mapping(layout: xr.Dataset) -> xr.Dataset:
    """A grid in degrees with the mapping that tells a GIS so. Other layouts have theirs."""
    if "lon" not in layout.dims:
        return layout
    return layout.assign_coords(crs=crs_coordinate(GEOGRAPHIC, ""))


def ground_scales(data: xr.Dataset, point: np.ndarray) -> tuple[float, float]:
    """The least and greatest ratio of a distance on the map to that on the ground, at a point."""
    import pyproj

    step = 100 / (metres_per_unit(data) or 1.0)
    lon, lat = reproject(
        point + step * np.array([[0, 0], [1, 0], [0, 1]]), crs_of(data), GEOGRAPHIC
    ).T
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    jacobian = metres / 100 * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    if not np.isfinite(jacobian).all():
        return 1.0, 1.0
    low, high = 1 / np.linalg.svd(jacobian, compute_uv=False)
    return float(low), float(high)
