"""What a fit holds of its inputs, as labelled arrays."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gpufusion.backend import get_backend
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.transform import Transform

_MOST_PLACES = 300


def nearest_band(bands: np.ndarray, wavelength: float | None) -> int:
    """The middle one if no wavelength is wanted."""
    return (len(bands) - 1) // 2 if wavelength is None else int(np.abs(bands - wavelength).argmin())


class Input(NamedTuple):
    """One source as it was fitted, on the transformed scale."""

    values: np.ndarray  # (n, T), or (n, T, bands)
    days: np.ndarray
    bands: np.ndarray | None
    xy: np.ndarray
    geometry: Geometry
    attrs: dict[str, str]
    transform: str

    def array(self, rows: np.ndarray, wavelength: float | None = None) -> xr.DataArray:
        """In the source's own units, over (time, [wavelength,] location)."""
        values, coords = self.values, {"time": to_times(self.days)}
        if self.bands is not None and wavelength is not None:
            values = values[:, :, nearest_band(self.bands, wavelength)]
        elif self.bands is not None:
            coords["wavelength"] = self.bands
        values = np.moveaxis(values[rows], 0, -1)
        values = Transform(self.transform).back(values)
        units = {"units": self.attrs["units"]}
        array = xr.DataArray(values, coords, (*coords, "location"), self.attrs["name"], units)
        axes = zip(self.geometry.axes, self.xy[rows].T, strict=True)
        return array.assign_coords({k: ("location", v, self.geometry.attrs(k)) for k, v in axes})


def response_of(fit: Fit | FillFit) -> Input:
    """The response without its bounds, or the one source of a filled series."""
    if isinstance(fit, FillFit):
        series = fit._series
        return Input(
            values=series.values,
            days=series.days,
            bands=series.wavelengths,
            xy=series.xy,
            geometry=series.geometry,
            attrs=series.attrs,
            transform=fit.settings["transform"],
        )
    problem = fit._problem
    return Input(
        values=np.where(problem.bounds, np.nan, problem.response),
        days=problem.response_days,
        bands=problem.response_wavelengths,
        xy=problem.site_xy,
        geometry=problem.geometry,
        attrs=problem.response_attrs,
        transform=fit.settings["transform"],
    )


def covariate_of(fit: Fit) -> Input:
    """The first covariate."""
    problem = fit._problem
    return Input(
        values=problem.covariate,
        days=problem.covariate_days,
        bands=problem.covariate_wavelengths,
        xy=problem.pixel_xy,
        geometry=problem.geometry,
        attrs=problem.covariate_attrs,
        transform=fit._covariate_transforms[0],
    )


def standardised_residuals(
    fit: Fit | FillFit, wavelength: float | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Those and the estimates on the transformed scale, at up to 300 of the response's places."""
    response = response_of(fit)
    rows = np.sort(np.random.default_rng(0).permutation(len(response.xy))[:_MOST_PLACES])
    observed, band = response.values[rows], None
    if response.bands is not None:
        k = nearest_band(response.bands, wavelength)
        observed, band = observed[:, :, k], response.bands[[k]]
    if isinstance(fit, FillFit):
        mean, variance = (on_days(part[rows], fit._days, response.days) for part in fit._moments)
        if band is not None:
            mean, variance = mean[:, :, k], variance[:, :, k]
    else:
        moments = fit._predictive(
            fit._problem.sites.take(rows), response.days, band, get_backend("numpy")
        )[:2]
        mean, variance = (part.reshape(observed.shape) for part in moments)
    template = response.array(rows, wavelength or 0.0).drop_attrs(deep=False)
    transform = Transform(response.transform)
    title = {"long_name": f"Estimate of {transform.label(response.attrs['name'])}"}
    title |= {} if transform.logged else {"units": response.attrs["units"]}
    z = template.copy(data=((observed - mean) / np.sqrt(variance)).T)
    return z, template.copy(data=mean.T).assign_attrs(title)
