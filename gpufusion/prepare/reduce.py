"""Preparation that users can call on a source before fitting."""

import logging
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr
from scipy.ndimage import binary_erosion

from gpufusion._errors import InputError, warn
from gpufusion._words import counted
from gpufusion.io.crs import mean_step, positions
from gpufusion.io.lake_cells import Outline
from gpufusion.io.measures import ALL_BOUNDS
from gpufusion.io.options import ReadOptions
from gpufusion.io.read import Data, read_source, split_variables, stack_variables
from gpufusion.io.uncertainty import UNCERTAINTY
from gpufusion.prepare.bounds import as_coordinates, side_of_means, with_limits
from gpufusion.prepare.dates import to_days, to_times
from gpufusion.prepare.periods import period_means, period_starts

log = logging.getLogger(__name__)

Reducer = TypeVar("Reducer", bound=Callable[..., xr.DataArray])

# Monday 1 January 1900, in days. Counting periods from one date makes two sources agree on them.
_ORIGIN = -25_567


def _by_variable(reduce: Reducer) -> Reducer:
    """The same function, for a source that may hold several variables."""

    @wraps(reduce)
    def each(source: Data, *arguments: Any, **keywords: Any) -> xr.DataArray:
        parts = split_variables(source)
        return stack_variables([reduce(part, *arguments, **keywords) for part in parts])

    return cast(Reducer, each)


def _labelled(source: Data) -> tuple[xr.DataArray, str]:
    array = read_source(source, ReadOptions(), "the data")
    return array, str(array.attrs.get("source_file", "the data"))


def _grid(source: Data, pixels: int, least: int, action: str) -> tuple[xr.DataArray, str]:
    if not isinstance(pixels, Integral) or pixels < least:
        raise InputError(
            f"Cannot {action} by {pixels!r} pixels. Use a whole number, at least {least}."
        )
    array, label = _labelled(source)
    if "location" in array.dims:
        raise InputError(
            f"{label}: only a grid has pixels to {action}, and this is a table. Leave that out."
        )
    return array, label


@_by_variable
def trim_shore(source: Data, pixels: int = 1) -> xr.DataArray:
    """Blank every cell within ``pixels`` of land, diagonals included, where land light leaks in.

    Land is what never has a value, unless a mask called it water. The grid's edge is no shore.

    Example:
        >>> images = gf.simulate("lake").covariate
        >>> bool(gf.trim_shore(images, 1).count() < images.count())
        True
    """
    array, label = _grid(source, pixels, 0, "trim")
    water = array.notnull().any(array.dims[:-2]).values
    if (outline := Outline.of(array)) is not None:
        water |= outline.contains(positions(array)).reshape(water.shape)
    kept = binary_erosion(water, np.ones((3, 3)), pixels, border_value=1) if pixels else water
    if not kept.any():
        raise InputError(
            f"{label}: trimming {counted(pixels, 'shore pixel[s]')} leaves no water. Trim fewer."
        )
    log.info(
        "%s: trimmed %d of %d water pixels at the shore.", label, (water & ~kept).sum(), water.sum()
    )
    trimmed = array.copy(data=np.where(kept, array, np.nan))
    return trimmed if outline is None else Outline.on_grid(trimmed, kept).attach(trimmed)


@_by_variable
def coarsen(source: Data, pixels: int) -> xr.DataArray:
    """Means of the values in blocks of ``pixels`` x ``pixels`` cells, on a regular grid.

    Blocks at the far edges may be partly empty, so no value is lost.

    Example:
        >>> images = gf.simulate("lake").covariate
        >>> images.shape, gf.coarsen(images, 2).shape
        ((146, 24, 40), (146, 12, 20))
    """
    array, label = _grid(source, pixels, 1, "coarsen")
    space = array.dims[-2:]
    means = array.drop_vars(space).coarsen(dict.fromkeys(space, pixels), boundary="pad").mean()
    for dim in space:
        axis = array[dim].values.astype(float)
        step = mean_step(axis)
        means.coords[dim] = (dim, axis[::pixels] + step * (pixels - 1) / 2, array[dim].attrs)
    log.info("%s: coarsened %d x %d cells to %d x %d.", label, *array.shape[-2:], *means.shape[-2:])
    return means.assign_attrs(array.attrs)


@_by_variable
def time_means(source: Data, step: str = "1MS") -> xr.DataArray:
    """Means over periods such as ``"1MS"``, ``"7D"`` or ``"1D"``, each dated by its first day.

    A period of nothing but bounds, all on one side, is a bound. Among numbers, a value below a
    limit counts as half of it, and one above a limit as the limit.

    Example:
        >>> images = gf.simulate("lake").covariate
        >>> gf.time_means(images, "1MS").sizes["time"]
        24
    """
    array, label = _labelled(source)
    days = to_days(array["time"].values)
    starts = period_starts(step, min(_ORIGIN, int(days.min())), int(days.max()))

    def averaged(values: np.ndarray) -> xr.DataArray:
        means, periods = period_means(values.reshape(len(days), -1).T, days, starts)
        coords = {**array.drop_vars(["time", UNCERTAINTY, *ALL_BOUNDS], errors="ignore").coords}
        coords |= {"time": xr.DataArray(to_times(starts[periods]), dims="time")}
        return xr.DataArray(
            means.T.reshape(-1, *array.shape[1:]), coords, array.dims, array.name, array.attrs
        )

    values, side = with_limits(array)
    means = averaged(values)
    if UNCERTAINTY in array.coords:
        stated = array[UNCERTAINTY]
        typical = period_means(stated.values.reshape(len(days), -1).T, days, starts)[0]
        means.coords[UNCERTAINTY] = (stated.dims, typical.T.reshape(-1, *stated.shape[1:]))
    before, after = counted(len(days), "date[s]"), counted(len(means), "period[s]")
    log.info("%s: averaged %s into %s of %s.", label, before, after, step)
    if not side.any():
        return means
    # Adding 0 * values gives the sides the values' gaps.
    whole = side_of_means(averaged(side + 0 * values).values)
    if mixed := ((averaged(np.abs(side)) > 0) & (whole == 0)).sum().item():
        warn(
            f"{label}: {counted(mixed, 'mean[s] [is|are]')} of numbers and bounds together. In "
            "those, a value below a limit counts as half of it, and one above as the limit. "
            "Without --time-means, every bound is fitted as a bound."
        )
    halved = averaged(np.where((side < 0) & (values > 0), values / 2, values))
    return as_coordinates(means.where(whole != 0, halved), whole)
