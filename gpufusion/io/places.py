"""Where a table's rows are, and which column names their stations."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.angles import centres, joined_minutes, parse_angles, shape_column
from gpufusion.io.cells import as_text, decimal_mark, parse_numbers
from gpufusion.io.crs import (
    GEOGRAPHIC,
    check_crs,
    crs_coordinate,
    metres_in,
    parse_crs,
    reproject,
    unit_name,
)
from gpufusion.io.fills import is_fill
from gpufusion.io.names import (
    PORTAL_STATIONS,
    bracketed,
    coordinate_roles,
    find_first,
    find_roles,
    listing,
    normalise,
    rivals,
)
from gpufusion.io.options import ROLES, ReadOptions, option
from gpufusion.io.stations import astray

_BRITISH_GRID = "EPSG:27700"
_DATUM = "(location)?horz?(izontal)?coord(inate)?ref(erence)?sys(tem)?datum(name)?"


class Places(NamedTuple):
    rows: pd.DataFrame  # two coordinates and ``station``, for each row of the table
    columns: dict[str, Hashable]  # those that they came from, by role
    crs: xr.Variable | None = None  # of x and y, if it is known
    units: str | None = None  # of x and y, if the table says

    @property
    def axes(self) -> tuple[str, str]:
        return ("lon", "lat") if "lon" in self.rows else ("x", "y")

    def coords(self, positions: pd.DataFrame) -> dict[str, Any]:
        """These positions as the coordinates of an array over ``location``."""
        attrs = {"units": self.units} if self.units else {}
        coords = {axis: ("location", positions[axis].to_numpy(), attrs) for axis in self.axes}
        return coords | ({} if self.crs is None else {"crs": self.crs})


def with_coordinates(table: pd.DataFrame, options: ReadOptions, label: str) -> pd.DataFrame:
    """The table with plain columns of coordinates, if it holds them in some other way."""
    named = {ROLES[role] for role in options.columns} & {"lon", "lat", "x", "y"}
    attrs, table = table.attrs, table if named else joined_minutes(table)
    shapes = shape_column(table)
    if shapes is not None and not coordinate_roles(
        find_roles(table.columns, options.columns, label)
    ):
        xy = centres(table[shapes], label)
        degrees = not options.crs and np.nanmax(np.abs(xy), initial=0) <= 360
        axes = ("lon", "lat") if degrees else ("x", "y")
        table = table.drop(columns=shapes).assign(**dict(zip(axes, xy.T, strict=True)))
    table.attrs = attrs
    return table


def table_roles(table: pd.DataFrame, options: ReadOptions, label: str) -> dict[str, Hashable]:
    """Each role's column. Portals write several of a kind, and leave some of them empty."""
    roles = find_roles(table.columns, options.columns, label)
    for role in roles.keys() - {ROLES[given] for given in options.columns}:
        candidates = rivals(table.columns, role)
        if len(candidates) > 1:
            roles[role] = next(
                (k for k in candidates if (as_text(table[k]) != "").any()), roles[role]
            )
    return roles


def _station_column(table: pd.DataFrame, xy: pd.DataFrame, label: str) -> Hashable:
    """Of several columns that could name the stations, the one that the positions bear out."""
    candidates = [k for k in rivals(table.columns, "station") if (as_text(table[k]) != "").any()]
    groupings: dict[bytes, Hashable] = {}
    for name in candidates:
        groupings.setdefault(pd.factorize(as_text(table[name]))[0].tobytes(), name)
    if len(groupings) < 2 or re.fullmatch(PORTAL_STATIONS, normalise(candidates[0])):
        return (candidates or rivals(table.columns, "station"))[0]
    named = {
        k: xy.assign(station=as_text(table[k]).to_numpy(object)).dropna()
        for k in groupings.values()
    }
    spots = len(xy.dropna().drop_duplicates())
    exact = [
        k
        for k, rows in named.items()
        if spots == len(rows.drop_duplicates()) == rows["station"].nunique()
    ]
    fitting = exact or [k for k, rows in named.items() if not astray(rows).any()]
    if len(fitting) != 1:
        raise InputError(
            f"{label}: several columns could name the stations ({listing(candidates)}), and they "
            f"group the rows differently. Choose one with {option('columns')}, as in "
            f"station={candidates[-1]}."
        )
    return fitting[0]


def _row_systems(table: pd.DataFrame, axes: tuple[str, str], label: str) -> pd.Series | None:
    """Each row's coordinate system, where a column gives it."""
    if axes[0] == "lon":
        datum = find_first(table.columns, _DATUM)
        known = {"NAD27": "EPSG:4267"}
        return None if datum is None else as_text(table[datum]).map(known).fillna(GEOGRAPHIC)
    if (code := find_first(table.columns, "(epsg|crs|srs|srid)(code)?")) is not None:
        text = as_text(table[code]).str.replace(r"^(\d+)(\.0)?$", r"EPSG:\1", regex=True)
        return text if (text != "").any() else None
    zone = find_first(table.columns, "utmzone", "zone")
    zones = (
        []
        if zone is None
        else as_text(table[zone]).str.extract(r"^(\d\d?) ?[A-Za-z]?$")[0].dropna().unique()
    )
    # Zones that a lake's managers draw are counted from 1.
    utm = "utm" in " ".join(map(str, table.columns)).lower() or min(map(int, zones), default=0) > 4
    if len(zones) > 1 and utm:
        raise InputError(
            f"{label}: its rows lie in the UTM zones {', '.join(zones)}. Add a column epsg with "
            f"each row's code, such as 32617, or keep one zone with {option('where')}."
        )
    return None


def _length_unit(table: pd.DataFrame, name: Hashable) -> str | None:
    hints = (
        table.attrs.get("units", {}).get(name, ""),
        bracketed(name),
        normalise(name).split("_")[-1],
    )
    return next(filter(None, (unit_name(metres_in(hint)) for hint in hints)), None)


def _in_one_system(
    xy: pd.DataFrame, systems: pd.Series | None, stated: str | None, label: str
) -> tuple[pd.DataFrame, xr.Variable | None]:
    """Coordinates in the stated or the commonest system. Degrees go onto WGS 84."""
    if systems is None and stated is None:
        return xy, None
    row_crs = np.full(len(xy), stated, object) if systems is None else systems.to_numpy(object)
    usual = stated or str(pd.Series(row_crs[row_crs != ""]).mode().iloc[0])
    crs = crs_coordinate(usual, label)
    degrees = parse_crs(usual).is_geographic
    if "lon" in xy and not degrees:
        return xy, None  # the projection is meant for another source
    target, values = GEOGRAPHIC if degrees else usual, xy.to_numpy(float, copy=True)
    located = ~np.isnan(values).any(axis=1)
    if degrees and np.abs(values[located & (row_crs == usual)]).max(initial=0) > 400:
        raise InputError(
            f"{label}: {usual} is in degrees, but its coordinates are not. Name the right system "
            f"with {option('crs')}."
        )
    for system in set(row_crs) - {"", target}:
        check_crs(system, label)
        rows = located & (row_crs == system)
        values[rows] = reproject(values[rows], system, target)
    axes = ["lon", "lat"] if degrees else list(xy.columns)
    return pd.DataFrame(values, columns=axes), None if degrees else crs


def name_by_place(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows with no station's name are named by their coordinates."""
    unnamed = rows[(rows["station"] == "") & rows.notna().all(axis=1)]
    groups = unnamed.groupby(list(rows.columns[:2]))
    labels = np.array([f"at {x:.12g} {y:.12g}" for x, y in groups.size().index], dtype=object)
    rows.loc[unnamed.index, "station"] = labels[groups.ngroup().to_numpy()]
    return rows


def required_axes(table: pd.DataFrame, roles: dict[str, Hashable], label: str) -> tuple[str, str]:
    """The roles of a table's coordinates. A table that has none is refused."""
    if (axes := coordinate_roles(roles)) is None:
        raise InputError(
            f"{label}: found no coordinates among the columns "
            f"({', '.join(map(str, table.columns))[:200]}). Call them lon and lat, or x and y, or "
            f"name them with {option('columns')}. If they are in another file, give it with "
            "--stations likewise. Without one, each observation needs a row of its own."
        )
    return axes


def read_places(
    table: pd.DataFrame, options: ReadOptions, label: str, decimal: str | None = None
) -> Places:
    """Each row's position and station. ``table`` has been through `with_coordinates`."""
    roles = table_roles(table, options, label)
    axes = required_axes(table, roles, label)
    columns = {axis: roles[axis] for axis in axes}
    cells = [table[name] for name in columns.values()]
    decimal = decimal or decimal_mark(
        cells, options.decimal, table.attrs.get("separator", ","), label
    )
    xy = pd.DataFrame(
        {
            axis: parse_angles(column, axis, label, decimal)
            if "lon" in axes
            else parse_numbers(column, label, decimal)
            for axis, column in zip(axes, cells, strict=True)
        }
    )
    xy = xy.where(np.isfinite(xy))
    xy = xy.mask(is_fill(xy.to_numpy())) if "lon" in axes else xy
    british = normalise(columns[axes[0]]).endswith("samplingpoint_easting")
    stated = options.crs or (_BRITISH_GRID if british else None)
    # The portal's standardized positions are on one datum, whatever they were reported on.
    settled = options.crs or normalise(columns[axes[0]]).endswith("standardized")
    systems = None if settled and "lon" in axes else _row_systems(table, axes, label)
    xy, crs = _in_one_system(xy, systems, stated, label)
    names = np.full(len(xy), "", object)
    if "station" in roles:
        given = "station" in options.columns
        columns["station"] = roles["station"] if given else _station_column(table, xy, label)
        names = np.array(as_text(table[columns["station"]]), dtype=object)
    rows = name_by_place(xy.assign(station=names))
    return Places(rows, columns, crs, _length_unit(table, columns["x"]) if "x" in xy else None)
