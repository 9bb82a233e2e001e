import os
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf

PUBLISHED = gf.NSD(preset="published", n_basis=5)


def missing_tool(reason, promise="GPUFUSION_REQUIRE_CUDA_TOOLS"):
    """Skip, except where the run promises to have it."""
    (pytest.fail if os.environ.get(promise) else pytest.skip)(reason)


def quick_fit(model, response, covariate, **options):
    """A fit too short to converge, for tests of everything but the posterior."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gf.ConvergenceWarning)
        return model.fit(
            response, covariate, **({"warmup": 20, "draws": 20, "backend": "numpy"} | options)
        )


def network(stations=5, dates=12, seed=0, step="20D"):
    """Long tables of a response and a covariate at the same stations."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(
        {
            "station": [f"S{k + 1}" for k in range(stations)],
            "lon": (10 + 0.3 * rng.random(stations)).round(4),
            "lat": (45 + 0.2 * rng.random(stations)).round(4),
        }
    )
    rows = places.merge(
        pd.DataFrame({"date": pd.date_range("2020-01-01", periods=dates, freq=step)}), how="cross"
    )
    signal = 3 + np.sin(rows["date"].dt.day_of_year / 58) + 3 * (rows["lon"] - 10)
    noise = 0.1 * rng.normal(size=(2, len(rows)))
    return rows.assign(chla=(signal + noise[0]).round(4)), rows.assign(
        index=(0.5 * signal + noise[1]).round(4)
    )


def cloudy_network():
    """A station with no samples, gaps in both sources, and two months with no image at all."""
    response, covariate = network(7, 16)
    response = response[(response["station"] != "S7") & (response["date"].dt.month != 5)]
    clouds = (np.arange(len(covariate)) % 5 == 0) | covariate["date"].dt.month.isin([5, 6])
    return response[np.arange(len(response)) % 7 > 0], covariate[~clouds]


def spectral_network(stations=5, dates=12, seed=0):
    """The same with a row per band. The sensors' bands differ, and the blue ones are noisier."""
    rng, tables = np.random.default_rng(seed), []
    signal = network(stations, dates, seed)[0]
    signal["chla"] = 3 + np.sin(signal["date"].dt.day_of_year / 58) + 3 * (signal["lon"] - 10)
    for gain, bands in ((1.0, [400, 490, 560, 620, 680]), (0.8, [410, 470, 530, 660])):
        rows = signal.merge(pd.DataFrame({"wavelength": bands}), how="cross")
        shape = np.exp(-0.5 * ((rows["wavelength"] - 490) / 90) ** 2)
        noise = 0.05 * (500 / rows["wavelength"]) ** 2 * rng.normal(size=len(rows))
        tables.append(rows.assign(Rw=(gain * rows.pop("chla") * shape + noise).round(4)))
    return [table.drop(columns="chla", errors="ignore") for table in tables]


def untidy_network():
    """With bounds and a slip, two bands, and a second sensor at fewer places on other dates."""
    response, first = cloudy_network()
    values = response["chla"].where(response.index != 20, 4000.0)
    response = response.assign(chla=values.astype(str).mask(values < 2.7, "<2.7"))
    band = first.drop(columns="index").assign(band=np.cos(3 * first["index"]))
    return response, [first, band, network(7, 11, step="27D")[1][:55]]


def hairpin_lake():
    """Samples and cloudy images of two short arms, of whose masked water one cell is never seen."""
    rng, time = np.random.default_rng(0), pd.date_range("2021-05-01", periods=8, freq="9D")
    coords = {"lat": 45 + 0.01 * np.arange(5), "lon": 10 + 0.01 * np.arange(9)}
    mask = xr.DataArray(np.ones((5, 9), int), coords)
    mask[2, 2:] = 0
    arms = np.outer(np.sign(np.arange(5) - 2), np.arange(9) / 8)
    truth = 4 + np.sin(np.arange(8))[:, None, None] * (0.5 + arms)
    truth = xr.DataArray(truth, {"time": time, **coords}, name="chla")
    images = (truth / 2 + rng.normal(0, 0.05, truth.shape)).where(rng.random(truth.shape) < 0.7)
    images[:, 0, 4] = np.nan
    cells = {"lat": [0, 1, 2, 3, 4], "lon": [8, 5, 0, 7, 3]}
    samples = truth.isel({k: xr.DataArray(v, dims="location") for k, v in cells.items()})
    return samples + rng.normal(0, 0.05, samples.shape), gf.read(images, lake_mask=mask)
