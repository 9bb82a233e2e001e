"""Predictive moments to a labelled CF dataset."""

import math

import numpy as np
import xarray as xr
from scipy.special import ndtri

from gpufusion.prepare.dates import to_times
from gpufusion.prepare.geometry import Geometry

Z95 = float(ndtri(0.975))


def labelled_maps(
    mean: np.ndarray,
    variance: np.ndarray,
    *,
    days: np.ndarray,
    layout: xr.Dataset,
    cell: np.ndarray,
    geometry: Geometry,
    transform: str,
    source: dict[str, str],
) -> xr.Dataset:
    """Lay out moments (n, T) on the transformed scale, row i at flat position ``cell[i]``."""
    space = ("location",) if "location" in layout.dims else geometry.axes[::-1]
    shape = [layout.sizes[dim] for dim in space]
    name, units = source["name"], {"units": source["units"]} if source["units"] else {}
    logged, sd = transform == "log", np.sqrt(variance)

    def variable(values: np.ndarray, title: str, back: bool = logged) -> xr.Variable:
        full = np.full((len(days), math.prod(shape)), np.nan)
        with np.errstate(over="ignore"):
            full[:, cell] = (np.exp(values) if back else values).T
        attrs = {"long_name": title} | (units if back == logged else {"units": "1"})
        return xr.Variable(("time", *space), full.reshape(-1, *shape), attrs)

    subject = f"log {name}" if logged else name
    variables = {
        "estimate": variable(mean, f"predictive {'median' if logged else 'mean'} of {name}"),
        "log_sd" if logged else "sd": variable(
            sd, f"predictive standard deviation of {subject}", False
        ),
        "lower": variable(mean - Z95 * sd, f"lower end of the 95% predictive interval of {name}"),
        "upper": variable(mean + Z95 * sd, f"upper end of the 95% predictive interval of {name}"),
    }
    maps = xr.Dataset(variables, layout.copy(deep=True).coords)
    maps.coords["time"] = ("time", to_times(days), {"standard_name": "time", "axis": "T"})
    if "crs" in maps.coords:
        for values in maps.values():
            values.attrs["grid_mapping"] = "crs"
    for axis in geometry.axes:
        maps[axis].attrs = geometry.attrs(axis)
    return maps
