"""Monitoring networks unlike Lake Erie's, to see that the defaults carry over.

The simulated ones break the model's assumptions on purpose. The image-based ones take real
satellite series as the truth, sample them at stations, and degrade them into a covariate.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import gpufusion as gf

Pair = tuple[xr.DataArray, xr.DataArray]


def daily(
    seed: int, stations: int = 45, days: int = 200, memory: float = 0.6, skill: float = 0.7,
    every: int = 1, own: float = 0.1,
) -> Pair:  # fmt: skip
    """Clustered stations in metres, with skewed, anisotropic, heavy-tailed daily values.

    ``skill`` is how much of the weather the covariate knows, ``memory`` its daily autocorrelation
    and ``own`` the size of station effects. With ``every`` > 1 the stations take turns to sample.
    """
    rng = np.random.default_rng(seed)
    towns = rng.uniform(0, 300, (6, 2))[rng.integers(6, size=stations // 2)]
    xy = np.vstack(
        [towns + rng.normal(0, 12, towns.shape), rng.uniform(0, 300, (stations - len(towns), 2))]
    )
    distance = cdist(xy * [0.6, 1.4], xy * [0.6, 1.4])

    def weather(reach: float, level: float) -> np.ndarray:
        root = np.linalg.cholesky(
            level + np.exp(-((distance / reach) ** 1.4)) + 1e-6 * np.eye(stations)
        )
        shocks = rng.standard_normal((days, stations)) @ root.T * rng.gamma(6, 1 / 6, (days, 1))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)

    signal = (
        0.25 * weather(130, 1.5)
        + 0.25 * np.cos(np.arange(days)[:, None] / 58)
        + 0.2 * xy[:, 0] / 300
    )
    response = np.exp(
        3 + signal + own * rng.standard_normal(stations) + 0.07 * rng.standard_t(4, signal.shape)
    )
    covariate = np.exp(
        2.6 + skill * signal + 0.15 * weather(80, 1.0) + 0.08 * rng.standard_normal(stations)
    )
    off_duty = (np.arange(days)[:, None] + np.arange(stations)) % every > 0
    response[off_duty | (rng.random(response.shape) < 0.1)] = np.nan
    coords = {
        "time": pd.date_range("2015-01-01", periods=days),
        "x": ("location", 4e5 + 1000 * xy[:, 0]),
        "y": ("location", 5e6 + 1000 * xy[:, 1]),
    }
    return xr.DataArray(response, coords, ("time", "location")), xr.DataArray(
        covariate, coords, ("time", "location")
    )


def from_images(path: Path, stations: int, log: bool) -> Pair:
    """Real images at random pixels; and the same images blurred, biased and made noisy."""
    rng, images = np.random.default_rng(0), gf.read(path)
    images = np.log(images) if log else images
    blurred = images.rolling(lat=7, lon=7, center=True, min_periods=1).mean()
    noise = rng.standard_normal(images.shape) + rng.standard_normal((len(images), 1, 1))
    covariate = 1 + 0.7 * blurred + 0.4 * float(images.std()) * noise
    rows, columns = np.nonzero(images.notnull().mean("time").values > 0.3)
    chosen = rng.choice(len(rows), stations, replace=False)
    where = {
        "lat": xr.DataArray(rows[chosen], dims="location"),
        "lon": xr.DataArray(columns[chosen], dims="location"),
    }
    return images.isel(where), covariate.isel(where)


def long_series(days: int, stations: int = 6, every: int = 14, seed: int = 0) -> Pair:
    """Daily cloudy images of 6 x 8 pixels, and samples at a few of them ``every`` so many days."""
    rng, t = np.random.default_rng(seed), np.arange(days)[:, None, None]
    lat, lon = 45 + 0.01 * np.arange(6), 10 + 0.01 * np.arange(8)
    weather = lfilter([0.3], [1, -0.95], rng.standard_normal((3, days, 1, 1)), axis=1)
    east, north = np.linspace(-1, 1, 8), np.linspace(-1, 1, 6)[:, None]
    truth = 2 + np.sin(2 * np.pi * t / 365.25) * (1 + 0.2 * east) + 0.3 * north
    truth = truth + 0.4 * weather[0] + 0.15 * (weather[1] * east + weather[2] * north)
    images = 0.5 + 0.8 * truth + 0.1 * rng.standard_normal(t.shape)
    images += 0.2 * rng.standard_normal(truth.shape)
    images[rng.random(images.shape) < 0.3] = np.nan
    coords = {"time": pd.date_range("2001-01-01", periods=days), "lat": lat, "lon": lon}
    where = np.unravel_index(rng.choice(48, stations, replace=False), (6, 8))
    rows, columns = (xr.DataArray(index, dims="location") for index in where)
    samples = xr.DataArray(truth, coords)[::every].isel(lat=rows, lon=columns)
    return samples + 0.1 * rng.standard_normal(samples.shape), xr.DataArray(images, coords)
