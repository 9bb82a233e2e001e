"""Two sources, place by place. They are matched as a fusion matches them."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpufusion.explore.curves import FEWEST_VALUES, Splines, spread_out
from gpufusion.explore.labels import arithmetic, enough, labelled
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.align import align
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.periods import period_means, period_starts
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import Source, make_source


def match(response: Data, covariate: Data, max_distance_km: float | None) -> tuple[Problem, Source]:
    """The aligned sources, and the response as a source over the matched sites."""
    limit = checks.positive("max_distance_km", max_distance_km)
    sparse = make_source(response, "response", "none")
    dense = make_source(covariate, "covariate", "none")
    problem = align(sparse, dense, max_distance_km=limit)
    cell, layout = problem.pixel_cell[problem.site_pixel], problem.layout
    if not (sparse.gridded and dense.gridded and len(np.unique(cell)) == len(cell)):
        cell = np.arange(len(cell))
        axes = zip(problem.geometry.axes, problem.site_xy.T, strict=True)
        coords = {k: ("location", v, problem.geometry.attrs(k)) for k, v in axes}
        layout = xr.Dataset(
            coords={"location": problem.site_name if not sparse.gridded else cell, **coords}
        )
    return problem, replace(
        sparse, values=problem.response, days=problem.response_days, xy=problem.site_xy, cell=cell,
        layout=layout, wavelengths=problem.response_wavelengths,
    )  # fmt: skip


def paired_covariate(problem: Problem, max_days: int) -> np.ndarray:
    """For each response, the covariate at its pixel that is nearest in time and in wavelength."""
    values = problem.covariate[problem.site_pixel]
    if problem.spectral:
        apart = np.abs(problem.bands("response")[:, None] - problem.bands("covariate"))
        values = values[:, :, apart.argmin(axis=1)]
    paired = np.full(problem.response.shape, np.nan)
    for k, day in enumerate(problem.response_days):
        apart = np.abs(problem.covariate_days - day)
        for date in np.argsort(apart, kind="stable")[: (apart <= max_days).sum()][::-1]:
            np.copyto(paired[:, k], values[:, date], where=np.isfinite(values[:, date]))
    return paired


def pearson(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations along the second axis, and their numbers of pairs."""
    both = np.isfinite(x) & np.isfinite(y)
    count = both.sum(axis=1, keepdims=True)
    with arithmetic():
        x, y = (
            np.where(both, z - z.sum(axis=1, keepdims=True, where=both) / count, 0) for z in (x, y)
        )
        r = (x * y).sum(axis=1) / np.sqrt((x**2).sum(axis=1) * (y**2).sum(axis=1))
    return np.where(count[:, 0] >= FEWEST_VALUES, r, np.nan), count[:, 0]


def correlation(
    response: Data, covariate: Data, *, max_days: int = 0, max_distance_km: float | None = None
) -> xr.Dataset:
    """Pearson's correlation over time between two sources, at each of the response's places.

    Args:
        response: The sparser source. For spectra, each of its bands takes the covariate's nearest.
        covariate: The denser one.
        max_days: A response is paired with the nearest covariate within this many days.
        max_distance_km: As for `gpufusion.NSD`.

    Returns:
        The ``correlation``, which is NaN under four pairs, and the number of ``pairs``.

    Example:
        >>> lake = gf.simulate("lake")
        >>> by_site = gf.explore.correlation(lake.response, lake.covariate, max_days=3)
        >>> bool(by_site["correlation"].median() > 0.8)
        True
    """
    max_days = checks.whole("max_days", max_days, 0)
    problem, sites = match(response, covariate, max_distance_km)
    return correlate(problem, sites, paired_covariate(problem, max_days))


def correlate(problem: Problem, sites: Source, paired: np.ndarray) -> xr.Dataset:
    """`correlation`, of sources that are matched and paired already."""
    r, count = pearson(problem.response, paired)
    dims = ("wavelength", "pixel") if problem.spectral else ("pixel",)
    return labelled(
        sites, {},
        correlation=(dims, r.T, "correlation", "1"),
        pairs=(dims, count.T, "pairs of values", "1"),
    )  # fmt: skip


def _between_curves(sites: Source, axes: list[np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    """Between the curves through each row of the two ``values``, where both have data."""
    seen = [np.isfinite(rows) for rows in values]
    splines = Splines.over(np.union1d(*axes))
    low = np.max([x[mask.argmax(axis=1)] for x, mask in zip(axes, seen, strict=True)], axis=0)
    high = np.min(
        [x[::-1][mask[:, ::-1].argmax(axis=1)] for x, mask in zip(axes, seen, strict=True)], axis=0
    )
    counts = np.min([mask.sum(axis=1) for mask in seen], axis=0)
    kept = (counts >= FEWEST_VALUES) & (low < high)
    enough(sites, kept[counts > 0], "curves", "four values in each source, and an overlap")
    spans, group = np.unique(np.column_stack([low, high])[kept], axis=0, return_inverse=True)
    with arithmetic():
        first, second = (
            splines.fit(x, rows[kept], "common").coefficients
            for x, rows in zip(axes, values, strict=True)
        )
        squares, group = np.empty(len(first)), group.ravel()
        for k, span in enumerate(spans):
            apart = first[group == k] - second[group == k]
            squares[group == k] = (apart @ splines.products(0, tuple(span)) * apart).sum(axis=1)
    return spread_out(np.sqrt(squares.clip(0)), kept)


def functional_distance(
    response: Data, covariate: Data, *, step: str = "1MS", max_distance_km: float | None = None
) -> xr.DataArray:
    """The root of the integrated squared difference between two sources' `smooth` curves.

    Spectra are averaged over periods of ``step``, and compared over wavelength for each period and
    place. One variable is compared over the days, for each place. The integral runs only where
    both sources have data on either side. They must be in the same units.

    Example:
        >>> lake = gf.simulate("lake")
        >>> gf.explore.functional_distance(lake.response, lake.covariate).dims
        ('location',)
    """
    return distances(*match(response, covariate, max_distance_km), step)


def distances(problem: Problem, sites: Source, step: str = "1MS") -> xr.DataArray:
    """`functional_distance`, of sources that are matched already."""
    values = [problem.response, problem.covariate[problem.site_pixel]]
    days, title = [problem.response_days, problem.covariate_days], "functional distance"
    if not problem.spectral:
        apart = _between_curves(sites, days, values)
        return labelled(sites, {}, distance=(("pixel",), apart, title, "{} √day"))["distance"]
    starts = period_starts(step, problem.start, problem.stop)
    means, periods = [], []
    for series, dates in zip(values, days, strict=True):
        mean, period = period_means(
            series.transpose(0, 2, 1).reshape(-1, len(dates)), dates, starts
        )
        means.append(mean.reshape(len(series), -1, len(period)).transpose(2, 0, 1))
        periods.append(period)
    shared, *index = np.intersect1d(*periods, return_indices=True)  # type: ignore[call-overload]
    spectra = [mean[k].reshape(-1, mean.shape[2]) for mean, k in zip(means, index, strict=True)]
    apart = _between_curves(sites, [problem.bands("response"), problem.bands("covariate")], spectra)
    distance = (("time", "pixel"), apart.reshape(len(shared), -1), title, "{} √nm")
    return labelled(sites, {"time": to_times(starts[shared])}, distance=distance)["distance"]
