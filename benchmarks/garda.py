"""A problem of Lake Garda's size, set up without the package's own numerics."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

import gpufusion as gf

N_BASIS, DECAY, PRIOR_RATE = 10, 10.0, 0.01


def splines(x: np.ndarray, size: int, span: tuple[float, float] | None = None) -> np.ndarray:
    """Cubic B-splines at ``x``, over its own range by default."""
    low, high = span or (x.min(), x.max())
    knots = np.r_[[low] * 3, np.linspace(low, high, size - 2), [high] * 3]
    return BSpline.design_matrix(x.astype(float), knots, 3).toarray()


def grid_correlations(points: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Between locations and a square grid of knots (n, r), and among the knots (r, r)."""
    knots = points
    if count:
        side = round(count**0.5)
        centres = (
            points.min(axis=0) + np.ptp(points, axis=0) * (np.arange(side)[:, None] + 0.5) / side
        )
        knots = np.array([(x, y) for x in centres[:, 0] for y in centres[:, 1]])
    return np.exp(-DECAY * cdist(points, knots)), np.exp(-DECAY * cdist(knots, knots))


@dataclass(frozen=True)
class Garda:
    """Standardised monthly series, complete in both sources. ``knots=None`` is the full NSD."""

    response: xr.DataArray  # (time, location)
    covariate: xr.DataArray
    knots: int | None
    n_basis: int = N_BASIS

    @classmethod
    def simulate(
        cls, locations: int, knots: int | None, lake: str = "smooth", seed: int = 1
    ) -> "Garda":
        """A ``smooth`` lake is like Garda: seasonal, and varying little and slowly over space.

        A ``rough`` one is the thesis's first scenario, with much that the knots cannot follow.
        """
        rough = gf.simulate("thesis-1", seed=seed)
        response, covariate = (
            grid.stack(location=("lon", "lat")).reset_index("location")[:, :locations]
            for grid in (rough.response, rough.covariate)
        )
        if lake == "smooth":
            rng = np.random.default_rng(seed)
            points = np.column_stack([response["lon"], response["lat"]])
            root = np.linalg.cholesky(np.exp(-DECAY * cdist(points, points)))
            level, swing, intercept, slope = 0.1 * rng.standard_normal((4, locations)) @ root.T
            curve = level + (1 + swing) * np.sin(2 * np.pi * np.arange(39)[:, None] / 12)
            noise = 0.2 * rng.standard_normal((2, *curve.shape))
            response = response.copy(data=intercept + (1 + slope) * curve + noise[0])
            covariate = covariate.copy(data=curve + noise[1])
        return cls(*((data - data.mean()) / data.std() for data in (response, covariate)), knots)

    @property
    def model(self) -> gf.NSD:
        knots = self.knots or "all"
        return gf.NSD(
            preset="published",
            n_basis=self.n_basis,
            knots=knots,
            decay=DECAY,
            prior_rate=PRIOR_RATE,
        )

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.response["lon"], self.response["lat"]])

    @property
    def design(self) -> np.ndarray:
        """The B-splines on each month, (T, m)."""
        time = self.response["time"].values
        return splines((time - time[0]) / np.timedelta64(1, "D"), self.n_basis)

    @property
    def correlations(self) -> tuple[np.ndarray, np.ndarray]:
        return grid_correlations(self.points, self.knots)

    def monitored(self, posterior: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The location and month of each value that a fit monitors."""
        where = np.column_stack([posterior["point_lon"], posterior["point_lat"]])
        months = np.searchsorted(self.response["time"].values, posterior["point_time"].values)
        return cdist(where, self.points).argmin(axis=1), months
