"""Invented lakes with the troubles of real ones. Neither is drawn from a model of this package."""

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion.bases.knots import covering_knots
from gpufusion.bases.time import YEAR
from gpufusion.simulate.fields import Grid, Simulation, months, random_fields


def crescent(columns: int, rows: int) -> Grid:
    """A bent lake with an island, in cells of 0.01 degrees."""
    x, y = np.meshgrid(np.linspace(-1, 1, columns), np.linspace(-1, 1, rows))
    across = y - 0.3 + 0.75 * x**2
    shore = x**2 + (across / (0.62 + 0.1 * np.sin(5 * x))) ** 2 < 1
    island = (x - 0.3) ** 2 + (across / 1.6) ** 2 < 0.008
    return Grid(10.5 + 0.01 * np.arange(columns), 45.5 + 0.01 * np.arange(rows), shore & ~island)


def drift(
    rng: np.random.Generator, points: np.ndarray, days: np.ndarray, decay: float, memory: float
) -> np.ndarray:
    """A smooth unit-variance field (T, n) that forgets its shape in about ``memory`` days."""
    centres = np.arange(days[0] - 2 * memory, days[-1] + 2 * memory, memory / 2)
    weights = np.exp(-2 * ((days[:, None] - centres) / memory) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights @ random_fields(rng, points, decay, len(centres), "matern32")


def clouds(
    rng: np.random.Generator, points: np.ndarray, dates: int, clearness: float
) -> np.ndarray:
    cover = random_fields(rng, points, 10.0, dates, "matern32") + rng.standard_normal((dates, 1))
    return cover > clearness


def chlorophyll(rng: np.random.Generator) -> Simulation:
    """Two years of fortnightly samples at ten stations, and a satellite pass every five days."""
    grid = crescent(40, 24)
    points, time = grid.points, pd.date_range("2021-01-04", "2022-12-31")
    days = np.arange(len(time), dtype=float)
    bloom = np.exp(2 * (np.cos(2 * np.pi * (days - 215) / YEAR) - 1))[:, None]
    inflow = np.exp(-np.linalg.norm(points - points[points[:, 0].argmin()], axis=1) / 0.15)
    truth = 0.8 + 0.7 * inflow + bloom * (1.2 + 0.9 * inflow)
    truth += 0.25 * drift(rng, points, days, 10.0, 50.0) + 0.12 * drift(rng, points, days, 6.0, 5.0)

    passes = np.arange(0, len(time), 5)
    bias = 0.9 + 0.1 * random_fields(rng, points, 6.0, 1, "matern32")
    haze = 0.1 * rng.standard_normal((len(passes), 1))
    seen = (
        bias + 0.7 * truth[passes] + haze + 0.12 * rng.standard_normal((len(passes), len(points)))
    )
    seen[clouds(rng, points, len(passes), 0.4)] = np.nan

    stations = covering_knots(points, 10)
    pixel = np.linalg.norm(stations[:, None] - points, axis=2).argmin(axis=1)
    visits = np.arange(1, len(time), 14)
    samples = truth[np.ix_(visits, pixel)] + 0.15 * rng.standard_normal((len(visits), len(pixel)))
    samples[rng.random(samples.shape) < 0.1] = np.nan
    lon, lat = (stations + rng.uniform(-0.003, 0.003, stations.shape)).round(4).T
    coords = {
        "time": time[visits].as_unit("ns"),
        "location": [f"S{k + 1}" for k in range(len(pixel))],
        "lon": ("location", lon),
        "lat": ("location", lat),
    }
    return Simulation(
        xr.DataArray(np.exp(samples), coords, ("time", "location"), "chla", {"units": "mg m-3"}),
        grid.label(np.exp(seen), time[passes], "chla_satellite", "mg m-3"),
        grid.label(np.exp(truth), time, "chla", "mg m-3"),
    )


def reflectance(rng: np.random.Generator) -> Simulation:
    """39 monthly images of a lake of some 200 pixels from each of two sensors, near 0.02."""
    grid, time = crescent(26, 18), months(39)
    points, days = grid.points, (time - time[0]).days.to_numpy(dtype=float)
    offset, swing, bias, gain = random_fields(rng, points, 12.0, 4)
    truth = (
        0.02 + 0.0015 * offset + np.outer(np.sin(2 * np.pi * days / YEAR), 0.004 + 0.0007 * swing)
    )
    truth += 0.001 * drift(rng, points, days, 15.0, 150.0) + 0.0005 * random_fields(
        rng, points, 8.0, len(time)
    )
    response = truth + 0.0008 * rng.standard_normal(truth.shape)
    covariate = 0.003 + 0.0006 * bias + (0.75 + 0.04 * gain) * truth
    covariate += 0.0012 * rng.standard_normal(truth.shape)
    response[clouds(rng, points, len(time), 1.0)] = np.nan
    covariate[clouds(rng, points, len(time), 2.0)] = np.nan
    return Simulation(
        grid.label(response, time, "reflectance", "1"),
        grid.label(covariate, time, "reflectance", "1"),
        grid.label(truth, time, "reflectance", "1"),
    )
