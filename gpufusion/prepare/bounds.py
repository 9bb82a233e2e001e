"""Values that are known only to lie below or above a limit.

Beside an array of values, its *sides* are -1 where the true value lies below the one that is given,
1 where it lies above, and otherwise 0.
"""

import numpy as np
import xarray as xr

from gpufusion.io.measures import ALL_BOUNDS, BOUNDS


def with_limits(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The values with each bound's limit in its gap, and their sides."""
    if not all(name in array.coords for name in BOUNDS):
        return array.values, np.zeros(array.shape, dtype=np.int8)
    codes, limits = (array[name].values for name in BOUNDS)
    side = (codes == ">").astype(np.int8) - (codes == "<")
    side *= np.isnan(array.values) & np.isfinite(limits)
    return np.where(side != 0, limits, array.values), side


def as_coordinates(array: xr.DataArray, side: np.ndarray) -> xr.DataArray:
    """The reverse of `with_limits`."""
    codes, limits = np.array(["", ">", "<"])[side], np.where(side != 0, array.values, np.nan)
    numbers = array.where(side == 0)
    bounds = zip(ALL_BOUNDS, (codes, limits, numbers.values.copy()), strict=True)
    return numbers.assign_coords({name: (array.dims, cells) for name, cells in bounds})


def side_of_means(mean_side: np.ndarray) -> np.ndarray:
    """A mean is a bound only if all its values are, on one side."""
    return np.trunc(np.nan_to_num(mean_side)).astype(np.int8)
