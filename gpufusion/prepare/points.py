"""Points that a user lists for prediction."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from gpufusion._choices import KM_PER_UNIT
from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.io.crs import crs_of, reproject
from gpufusion.io.formats import read_table
from gpufusion.io.options import ReadOptions
from gpufusion.io.places import read_places, with_coordinates
from gpufusion.prepare.align import SAME_PLACE_KM, nearest_pixels
from gpufusion.prepare.geometry import check_degrees
from gpufusion.prepare.problem import Places, Problem

Points: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Sequence[object]]


def _read_points(points: Points, problem: Problem) -> tuple[pd.DataFrame, str]:
    options, axes = ReadOptions(), problem.geometry.axes
    if isinstance(points, str | os.PathLike):
        label = os.fspath(points)
        if not Path(points).is_file():
            raise InputError(f"{label}: no such file. Give a table of points.")
        table = read_table(Path(points), options)
    else:
        label, table = "the points", pd.DataFrame(points)
    places = read_places(with_coordinates(table, options, label), options, label)
    listed = places.rows.drop_duplicates()
    given = places.axes
    target = crs_of(problem.layout)
    points_crs = crs_of(xr.Dataset(coords=places.coords(listed)))
    if points_crs and target and (given != axes or "x" in given):
        listed[list(axes)] = reproject(listed[list(given)].to_numpy(), points_crs, target)
    elif given == axes and places.units:
        listed[list(axes)] *= KM_PER_UNIT[places.units] / KM_PER_UNIT[problem.xy_units]
    elif given != axes:
        raise InputError(
            f"{label}: the fit uses {axes[0]} and {axes[1]}. Give the points in these."
        )
    if listed.empty or listed.isna().any(axis=None):
        raise InputError(f"{label}: every row needs both coordinates. Fill them in.")
    if (repeated := listed["station"].duplicated()).any():
        name = listed["station"][repeated].iloc[0]
        raise InputError(f"{label}: {name!r} has two positions. Give each point its own name.")
    return listed, label


def locate_points(problem: Problem, points: Points) -> tuple[Places, xr.Dataset]:
    """The places of listed points, and their layout."""
    geometry, limit = problem.geometry, problem.max_distance_km
    listed, label = _read_points(points, problem)
    xy = listed[list(geometry.axes)].to_numpy()
    if geometry.units == "degrees":
        check_degrees(xy, label)
    xy = geometry.near(xy, problem.pixel_xy)
    pixel, distance = nearest_pixels(xy, problem.pixel_xy, geometry, limit, f"{label} and the fit")
    if (far := distance > limit).any():
        raise InputError(
            f"{label}: {counted(far.sum(), 'point[s] [lies|lie]')} more than {limit:.3g} km from "
            f"any covariate pixel, first {listed['station'][far].iloc[0]!r}. Remove them, or fit "
            "with a larger --max-distance-km."
        )
    gap, site = KDTree(geometry.to_km(problem.site_xy)).query(geometry.to_km(xy))
    at_site = gap <= SAME_PLACE_KM
    # A gridded response measures whole cells, so any point in one gets that cell's prediction.
    at_pixel = (distance <= SAME_PLACE_KM) | problem.response_gridded
    as_pixel, as_site = problem.pixels.take(pixel), problem.sites.take(site)
    places = Places(
        np.where(at_site[:, None], as_site.xy, np.where(at_pixel[:, None], as_pixel.xy, xy)),
        np.where(at_site, as_site.pixel, pixel),
        np.where(at_site, site, np.where(at_pixel, as_pixel.site, -1)),
    )
    coords = {axis: ("location", listed[axis].to_numpy()) for axis in geometry.axes}
    return places, xr.Dataset(coords={"location": listed["station"].to_numpy(dtype=str), **coords})
