"""Curves over time, and the banded statistics that data leave on their coefficients."""

from dataclasses import dataclass

import numpy as np

from gpufusion.io.storage import Stored

YEAR = 365.25
# Cubic B-splines with independent unit coefficients have this variance.
SPLINE_VARIANCE = 0.479
# Subnormal numbers slow every later product, so no correlation falls below exp(-this).
FAINTEST = 40.0
# A fit to a curve ignores the directions whose singular values are below this share of the largest.
_BARELY_SEEN = 1e-3


def spline_correlation(steps: np.ndarray) -> np.ndarray:
    """``exp(-0.75 steps^2)``, close to that of cubic B-splines at a lag of so many knots."""
    return np.exp(-np.minimum(0.75 * steps**2, FAINTEST))


def _cubic_splines(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Their values (T, knots - 4) at ``x``, by de Boor's recurrence.

    SciPy has this too, but importing its interpolation takes a quarter of a small lake's fit.
    """
    if len(x) and not knots[0] <= x.min() <= x.max() <= knots[-1]:
        raise ValueError("B-splines cannot be evaluated beyond their knots")
    last = np.minimum(np.searchsorted(knots, x, "right"), len(knots) - 4)[:, None] - 1
    values = np.ones((len(x), 1))
    for degree in (1, 2, 3):
        above = last + np.arange(1, degree + 1)
        low, high = knots[above - degree], knots[above]
        shares, values = values / (high - low), np.zeros((len(x), degree + 1))
        values[:, :-1] = shares * (high - x[:, None])
        values[:, 1:] += shares * (x[:, None] - low)
    design = np.zeros((len(x), len(knots) - 4))
    np.put_along_axis(design, last + np.arange(-3, 1), values, axis=1)
    return design


@dataclass(frozen=True)
class TimeBasis(Stored):
    """``size`` functions on the days from ``start`` to ``stop``.

    ``bspline`` is cubic, with equally spaced knots and repeated boundary knots. ``fourier`` is a
    constant, then sine and cosine pairs of ``period`` days, each of unit mean square.

    After ``stop``, B-splines fade from their last values. `fresh` is what takes their place.
    """

    kind: str
    size: int
    start: float
    stop: float
    period: float = YEAR

    @property
    def bands(self) -> int:
        """How many consecutive functions can be non-zero on one day."""
        return 4 if self.kind == "bspline" else self.size

    @property
    def constant(self) -> np.ndarray:
        """The coefficients (size,) of the curve that is one on every day."""
        return np.ones(self.size) if self.kind == "bspline" else np.eye(self.size)[0]

    def evaluate(self, days: np.ndarray) -> np.ndarray:
        """The functions on ``days`` (T,), as (T, size)."""
        elapsed = np.asarray(days, dtype=float) - self.start
        if self.kind == "bspline":
            span = max(self.stop - self.start, 1.0)
            knots = np.pad(np.linspace(0.0, span, self.size - 2), 3, mode="edge")
            fading = self._alike(np.maximum(elapsed - span, 0.0))[:, None]
            return fading * _cubic_splines(np.minimum(elapsed, span), knots)
        phase = 2 * np.pi / self.period * np.outer(elapsed, np.arange(1, self.size // 2 + 1))
        design = np.ones((len(elapsed), self.size))
        design[:, 1::2] = np.sqrt(2) * np.sin(phase)
        design[:, 2::2] = np.sqrt(2) * np.cos(phase)
        return design

    def _alike(self, lag: np.ndarray) -> np.ndarray:
        """Nearly the correlation of a curve of B-splines."""
        return spline_correlation(lag * (self.size - 3) / max(self.stop - self.start, 1.0))

    def fresh(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of a curve between these days, given its value at ``stop``.

        They broadcast. It is zero up to ``stop``, and for the Fourier basis, which repeats itself.
        """
        ahead, other = (np.maximum(days - self.stop, 0.0) for days in (first, second))
        left = self._alike(ahead - other) - self._alike(ahead) * self._alike(other)
        return SPLINE_VARIANCE * left * (self.kind == "bspline")

    def approximate(self, days: np.ndarray) -> np.ndarray:
        """The (size, T) map from a curve's values on ``days`` to its nearest coefficients."""
        return np.linalg.pinv(self.evaluate(days), rcond=_BARELY_SEEN)


def band_products(design: np.ndarray, bands: int) -> np.ndarray:
    """``design[t, j] * design[t, j - k]`` as (bands, m, T), zero where j < k."""
    dates, m = design.shape
    products = np.zeros((bands, m, dates))
    for k in range(bands):
        products[k, k:] = (design[:, k:] * design[:, : m - k]).T
    return products


def curve_statistics(
    design: np.ndarray, bands: int, values: np.ndarray, count: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each location's Gram matrix (bands, m, n) and score (1, m, n).

    ``design`` is (T, m). ``values`` (n, T) has NaN in its gaps, and each is the mean of ``count``
    observations, one by default.
    """
    weight = np.isfinite(values).astype(float) if count is None else count
    products = band_products(design, bands)
    gram = (products.reshape(-1, len(design)) @ weight.T).reshape(*products.shape[:2], -1)
    return gram, (design.T @ (weight * np.nan_to_num(values)).T)[None]


def variance_weights(design: np.ndarray, bands: int) -> np.ndarray:
    """The (T, bands * m) map from banded coefficient covariance to the curve's variance."""
    products = band_products(design, bands)
    products[1:] *= 2
    return np.ascontiguousarray(products.reshape(-1, len(design)).T)


def usual_gap(days: np.ndarray) -> float:
    return float(np.median(np.diff(days))) if len(days) > 1 else 1.0
