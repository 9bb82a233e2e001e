"""MODIS and OLCI over a clear lake. The spectra are not drawn from a model of this package."""

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion.bases.time import YEAR
from gpufusion.simulate.fields import Grid, Simulation, random_fields
from gpufusion.simulate.lakes import clouds, crescent, drift

# The bands from 412 to 681 nm, and the size of the Lake Garda study in Zou (2025), chapter 6.
OLCI = np.array([412.0, 443, 490, 510, 560, 620, 665, 674, 681])
MODIS = np.array([412.0, 443, 469, 488, 531, 551, 555, 645, 667, 678])
_PIXELS, _DAYS, _OLCI_DAYS, _MODIS_DAYS = 203, 1340, 479, 868


def _lake() -> Grid:
    grid = crescent(27, 18)
    water = grid.water & (grid.water.cumsum().reshape(grid.water.shape) <= _PIXELS)
    return Grid(grid.lon, grid.lat, water)


def modis_olci(rng: np.random.Generator) -> Simulation:
    """Daily reflectance with a peak near 490 nm that grows, shifts to green and rises on a haze."""
    grid, time = _lake(), pd.date_range("2016-05-01", periods=_DAYS)
    points, days = grid.points, np.arange(_DAYS, dtype=float)
    season = np.sin(2 * np.pi * days / YEAR)[:, None]
    level, swing, bias, gain = random_fields(rng, points, 10.0, 4, "matern32")
    height = 0.018 * np.exp(
        0.08 * level
        + (0.25 + 0.03 * swing) * season
        + 0.06 * drift(rng, points, days, 8.0, 120.0)
        + 0.02 * drift(rng, points, days, 5.0, 6.0)
    )
    peak = (
        490 + 6 * np.cos(2 * np.pi * days / YEAR)[:, None] + 3 * drift(rng, points, days, 8.0, 90.0)
    )
    floor = 0.002 + 0.0003 * drift(rng, points, days, 10.0, 150.0)

    def spectra(dates: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """(dates, bands, pixels)."""
        apart = bands[:, None] - peak[dates, None]
        width = np.where(apart < 0, 70.0, 60.0)
        return floor[dates, None] + height[dates, None] * np.exp(-0.5 * (apart / width) ** 2)

    def observed(
        values: np.ndarray, dates: np.ndarray, bands: np.ndarray, noise: float
    ) -> xr.DataArray:
        # Atmospheric correction is poorest in the blue.
        values = values + noise * (500 / bands[:, None]) ** 2 * rng.standard_normal(values.shape)
        cloudy = clouds(rng, points, len(dates), 1.2)
        cloudy[cloudy.all(axis=1)] = False
        values[cloudy[:, None] | (rng.random(values.shape) < 0.02)] = np.nan
        return grid.label(values, time[dates], "Rw", "1", bands)

    def passes(count: int) -> np.ndarray:
        """So many days, the first and the last among them."""
        between = np.sort(rng.choice(_DAYS - 2, count - 2, replace=False) + 1)
        return np.concatenate([[0], between, [_DAYS - 1]])

    olci_days, modis_days = passes(_OLCI_DAYS), passes(_MODIS_DAYS)
    blue = (450 / MODIS[:, None]) ** 2
    haze = 0.0003 * rng.standard_normal((len(modis_days), 1, 1))
    seen = (0.85 + 0.03 * gain) * spectra(modis_days, MODIS) + blue * (0.001 + 0.0003 * bias + haze)
    return Simulation(
        observed(spectra(olci_days, OLCI), olci_days, OLCI, 0.0006),
        observed(seen, modis_days, MODIS, 0.001),
        grid.label(spectra(np.arange(_DAYS), OLCI), time, "Rw", "1", OLCI),
    )
