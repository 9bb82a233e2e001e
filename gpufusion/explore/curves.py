"""Each place's values as a smooth curve over time or wavelength."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from gpufusion._errors import InputError
from gpufusion.explore import penalised
from gpufusion.explore.labels import arithmetic, enough, labelled, read
from gpufusion.io.read import Data
from gpufusion.prepare import checks

FEWEST_VALUES = 4
_MOST_FUNCTIONS = 60


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines with equally spaced knots."""

    size: int
    low: float
    high: float

    @classmethod
    def over(cls, x: np.ndarray, size: int | None = None) -> "Splines":
        """By default with a knot for each of ``x``, up to a limit."""
        usual = max(min(len(x) + 2, _MOST_FUNCTIONS), 4)
        return cls(usual if size is None else checks.whole("n_basis", size, 4), x.min(), x.max())

    def __call__(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        knots = np.pad(np.linspace(self.low, self.high, self.size - 2), 3, mode="edge")
        return BSpline(knots, np.eye(self.size), 3)(x, derivative)

    def products(self, derivative: int = 0, span: tuple[float, float] | None = None) -> np.ndarray:
        """The exact integrals (size, size) of the products of two derivatives, over a ``span``."""
        edges = np.linspace(self.low, self.high, self.size - 2).clip(*span or (self.low, self.high))
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(edges)[:, None] / 2
        design = self((edges[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return design.T * (half * weights).ravel() @ design

    def fit(self, x: np.ndarray, values: np.ndarray, penalty: float | str) -> penalised.Smooth:
        """Curves through ``values`` (n, len(x)). Those with too few values come out as NaN."""
        kept = np.isfinite(values).sum(axis=1) >= FEWEST_VALUES
        # The splines sum to one, so the level can be set aside to keep the digits.
        level = np.nanmean(values[kept], axis=1, keepdims=True, dtype=float)
        centred = penalised.fit(self(x), self.products(2), values[kept] - level, penalty)
        parts = centred._replace(coefficients=centred.coefficients + level)
        return penalised.Smooth(*(spread_out(part, kept) for part in parts))


def spread_out(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Rows of ``values`` where ``kept``, and NaN elsewhere."""
    full = np.full((len(kept), *values.shape[1:]), np.nan)
    full[kept] = values
    return full


def _check_penalty(penalty: float | str) -> None:
    if isinstance(penalty, str):
        checks.one_of("penalty", penalty, ("common", "each"))
    else:
        checks.positive("penalty", penalty)


def smooth(
    source: Data,
    along: str = "time",
    *,
    n_basis: int | None = None,
    penalty: float | str = "common",
) -> xr.Dataset:
    """Cubic splines, with a penalty on the integral of the squared second derivative.

    Args:
        source: One variable for ``along="time"``, or spectra for ``along="wavelength"``.
        along: The axis of the curves, which is measured in days or nm.
        n_basis: B-splines. If unset, a knot for each date or band, and at most 60 functions.
        penalty: A number, or chosen by generalised cross-validation: ``"common"`` to all curves,
            or for ``"each"``.

    Returns:
        ``smoothed``, on the source's dates and bands, and each curve's ``penalty``, ``gcv`` score
        and effective degrees of ``freedom``. A curve with under four values is NaN.

    Example:
        >>> samples = gf.simulate("lake").response
        >>> gf.explore.smooth(samples)["smoothed"].shape == samples.shape
        True
    """
    checks.one_of("along", along, ("time", "wavelength"))
    _check_penalty(penalty)
    series = read(source, spectra=along == "wavelength")
    x = series.days if along == "time" else series.wavelengths
    if x is None:
        raise InputError(f"{series.label}: this has no bands. Read spectra, or smooth along time.")
    values, splines = series.values.reshape(-1, len(x)), Splines.over(x, n_basis)
    count = np.isfinite(values).sum(axis=1)
    enough(series, count[count > 0] >= FEWEST_VALUES, "curves", "four values")
    with arithmetic():
        fit = splines.fit(x, values, penalty)
    others = ("pixel",) if along == "time" else ("time", "pixel")
    penalties, freedom, gcv = (part.reshape(series.values.shape[:-1]).T for part in fit[1:])
    curves = np.moveaxis((fit.coefficients @ splines(x).T).reshape(series.values.shape), 0, -1)
    return labelled(
        series, {},
        smoothed=((*others[:-1], along, "pixel"), curves, f"smoothed {series.attrs['name']}", "{}"),
        penalty=(others, penalties, "roughness penalty", ""),
        freedom=(others, freedom, "effective degrees of freedom", "1"),
        gcv=(others, gcv, "generalised cross-validation score", "({})2"),
    )  # fmt: skip


def curve_pca(
    source: Data,
    n_components: int = 4,
    *,
    n_basis: int | None = None,
    penalty: float | str = "common",
) -> xr.Dataset:
    """Functional principal components of the places' `smooth` curves over time.

    Places with under half the usual number of values are left out, as their curves swing widely.

    Returns:
        The ``mean`` curve; each component's ``eigenfunction``, whose square integrates to one over
        the days; its ``eigenvalue`` and ``explained_variance``; and each place's ``score``.

    Example:
        >>> samples = gf.simulate("lake").response
        >>> gf.explore.curve_pca(samples, 2)["eigenfunction"].dims
        ('component', 'time')
    """
    n_components = checks.whole("n_components", n_components, 1)
    _check_penalty(penalty)
    series = read(source)
    count, splines = series.seen.sum(axis=1), Splines.over(series.days, n_basis)
    least = max(int(np.median(count)) // 2, FEWEST_VALUES)
    kept = enough(series, count >= least, "places", f"{least} values", 3)
    with arithmetic():
        curves = splines.fit(series.days, series.values[kept], penalty).coefficients
        pca = penalised.components(curves, splines.products(), n_components)
    pca = penalised.evaluated(pca, splines(series.days))
    return labelled(
        series, {"component": np.arange(len(pca.shares)) + 1},
        mean=(("time",), pca.mean, f"mean {series.attrs['name']}", "{}"),
        eigenfunction=(("component", "time"), pca.functions, "eigenfunction", ""),
        score=(("component", "pixel"), spread_out(pca.scores, kept).T, "score", ""),
        eigenvalue=(("component",), pca.variances, "variance of the scores", ""),
        explained_variance=(("component",), pca.shares, "share of the variance", "1"),
    )  # fmt: skip
