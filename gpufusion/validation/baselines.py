"""Simple methods that a model must beat to be worth its cost.

Each maps a training problem, places and days to predictions (n, T). Where a method has nothing to
go on it falls back on the nearest thing that works, so all are scored on the same observations.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from gpufusion.prepare.align import SAME_PLACE_KM
from gpufusion.prepare.gaps import interpolate_rows, on_days
from gpufusion.prepare.problem import Places, Problem

# Entries of a distance matrix held at once.
_PAIRS = 2**22
# A distance at which a site has no weight beside any other.
_FAR_KM = 1e12


def _in_time(
    values: np.ndarray, days: np.ndarray, rows: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Some rows interpolated in time. The lake's mean stands in for row -1 and for empty rows."""
    interpolated = interpolate_rows(values[rows], days, wanted)
    lake = np.interp(wanted, days, np.nanmean(values, axis=0))
    return np.where(np.isnan(interpolated) | (rows[:, None] < 0), lake, interpolated)


def raw_covariate(problem: Problem, places: Places, days: np.ndarray) -> np.ndarray:
    """The pixel's value on the day, or between its nearest dates."""
    return _in_time(problem.covariate, problem.covariate_days, places.pixel, days)


def linear_calibration(problem: Problem, places: Places, days: np.ndarray) -> np.ndarray:
    """One least-squares line from the raw covariate to the response."""
    seen = problem.count > 0
    x = raw_covariate(problem, problem.sites, problem.response_days)[seen]
    y = problem.response[seen]
    slope = np.mean((x - x.mean()) * y) / x.var() if x.var() > 0 else 0.0
    return y.mean() + slope * (raw_covariate(problem, places, days) - x.mean())


def time_interpolation(problem: Problem, places: Places, days: np.ndarray) -> np.ndarray:
    """The site's own response between its nearest dates; the lake's mean at a new site."""
    return _in_time(problem.response, problem.response_days, places.site, days)


def inverse_distance(problem: Problem, places: Places, days: np.ndarray) -> np.ndarray:
    """The day's responses weighted by inverse squared distance.

    On a day with none, the other sites' responses interpolated in time take their place.
    """
    values = on_days(problem.response, problem.response_days, days)
    empty = np.isnan(values).all(axis=0)
    values[:, empty] = interpolate_rows(problem.response, problem.response_days, days[empty])
    sites, points = problem.geometry.to_km(problem.site_xy), problem.geometry.to_km(places.xy)
    filled, seen = np.nan_to_num(values), np.isfinite(values).astype(float)
    parts = []
    for chunk in np.array_split(points, len(points) * len(sites) // _PAIRS + 1):
        distance = cdist(chunk, sites)
        # A site's own series is the other baseline's business, and counts only if it is alone.
        weights = np.where(distance > SAME_PLACE_KM, distance, _FAR_KM) ** -2.0
        parts.append(weights @ filled / (weights @ seen))
    return np.concatenate(parts)


BASELINES: dict[str, Callable[[Problem, Places, np.ndarray], np.ndarray]] = {
    "raw covariate": raw_covariate,
    "linear calibration": linear_calibration,
    "inverse distance": inverse_distance,
    "time interpolation": time_interpolation,
}


def _at_wavelength(values: np.ndarray, bands: np.ndarray, wavelength: float) -> np.ndarray:
    """Spectra (n, T, B) as (n, T), linear between each one's nearest bands with values."""
    rows = values.reshape(-1, len(bands))
    # Bands can lie less than 1 nm apart, and the interpolation counts in whole units.
    interpolated = interpolate_rows(rows, 1e3 * bands, np.array([1e3 * wavelength]))
    return interpolated.reshape(values.shape[:2])


def predict_baseline(
    name: str, problem: Problem, places: Places, days: np.ndarray, wavelengths: np.ndarray | None
) -> np.ndarray:
    """(n, T), or (n, T, L) for spectra, where each source is first taken to each wavelength."""
    if wavelengths is None:
        return BASELINES[name](problem, places, days)
    by_band = []
    for wavelength in wavelengths:
        response, covariate = (
            _at_wavelength(getattr(problem, role), problem.bands(role), wavelength)
            for role in ("response", "covariate")
        )
        band = problem.with_values(response, np.isfinite(response) * 1.0, covariate)
        by_band.append(BASELINES[name](band, places, days))
    return np.stack(by_band, axis=2)
