"""A product's own uncertainty of each value."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from gpufusion.io.names import bracketed, find_name, normalise
from gpufusion.io.options import ReadOptions
from gpufusion.io.quality import Described

# The coordinate that holds it: a standard deviation, in the values' units.
UNCERTAINTY = "uncertainty"

_SUFFIX = r"_(uncertainty(_relative)?|unc|standard_error|error)"
# Lakes CCI gives these in percent, and its exports as tables do not say so.
_IN_PERCENT = {"chla_mean": "chla_uncertainty", "turbidity_mean": "turbidity_uncertainty"}


def _of_bands(variables: Described, array: xr.DataArray) -> list[Hashable]:
    """The uncertainties of the fuller bands, from the middle one on.

    One serves for all, since cloud edges and glint spoil all bands alike.
    """
    pattern = re.escape(normalise(array.name)) + r"_?(\d+)" + _SUFFIX
    by_band = {
        int(match[1]): name
        for name in variables
        if (match := re.fullmatch(pattern, normalise(name)))
    }
    counts = array.count([dim for dim in array.dims if dim != "wavelength"]).values
    bands = np.rint(array["wavelength"].values[counts > counts.max() / 2]).astype(int)
    read = [by_band[band] for band in bands if band in by_band]
    return read[len(read) // 2 :]


def _of_variable(variables: Described, name: Hashable) -> list[Hashable]:
    """chla_uncertainty is of chla and chla_mean, and lswt_uncertainty of its four words."""
    words = normalise(name).removesuffix("_mean").split("_")
    stems = ["_".join(words), normalise(name)]
    if len(words) > 2:
        stems.append("".join(word[:1] for word in words))
    pattern = f"({'|'.join(map(re.escape, stems))}){_SUFFIX}"
    linked = str(variables.get(name, {}).get("ancillary_variables", "")).split()
    return [other for other in variables if re.fullmatch(pattern, normalise(other))] or [
        other
        for other, attrs in variables.items()
        if other in linked and str(attrs.get("standard_name")).endswith("standard_error")
    ]


def find_uncertainty(
    variables: Described, array: xr.DataArray, options: ReadOptions, label: str
) -> tuple[str, bool] | None:
    """The name of the variable that holds the ``array``'s, and whether it is in percent."""
    if options.uncertainty not in (None, "auto"):
        names = [find_name(variables, str(options.uncertainty), "variable of uncertainties", label)]
    elif UNCERTAINTY in variables:
        names = [UNCERTAINTY]
    elif "wavelength" in array.dims:
        names = _of_bands(variables, array)
    else:
        names = _of_variable(variables, array.name)
    if not names:
        return None
    name = names[0]
    units = str(variables[name].get("units", bracketed(name))).lower()
    relative = units in ("%", "percent") and units != str(array.attrs.get("units")).lower()
    unsaid = not units and _IN_PERCENT.get(normalise(array.name)) == normalise(name)
    return str(name), relative or unsaid or normalise(name).endswith("_relative")


def as_coordinate(array: xr.DataArray, stated: xr.DataArray, relative: bool) -> xr.DataArray:
    """The ``array`` with what was ``stated`` of it. Spectra have one for each pixel and date."""
    size = abs(array).mean("wavelength") if "wavelength" in array.dims else array
    stated = stated.mean("wavelength") if "wavelength" in stated.dims else stated
    if not all(stated.indexes[dim].equals(size.indexes[dim]) for dim in size.dims):
        stated = stated.drop_duplicates(...).reindex({dim: size[dim].values for dim in size.dims})
    sd = np.abs(stated.values * size.values / 100 if relative else stated.values)
    sd[np.isnan(size.values)] = np.nan
    return array.assign_coords({UNCERTAINTY: (size.dims, sd.astype(np.float32, copy=False))})
