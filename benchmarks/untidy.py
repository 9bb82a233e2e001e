"""The default on real networks made untidy, on raw bands, and on two simulated sensors."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import gpufusion as gf
from benchmarks import rivals
from benchmarks.stations import cross_validated, shown
from gpufusion.bases.knots import covering_knots
from gpufusion.simulate.lakes import clouds, crescent, drift

SCHEMES = ("station", "date")


def two_sensors(rng: np.random.Generator) -> tuple[xr.DataArray, ...]:
    """Samples, two sensors and the truth. The second has half the resolution and its own clouds.

    Each sees two thirds of 60 dates, with noise and a haze of the day. Samples are taken on 30.
    """
    grid, time = crescent(20, 14), pd.date_range("2021-04-01", periods=60, freq="4D")
    points, days = grid.points, 4.0 * np.arange(len(time))
    values = 2 + np.sin(days / 50)[:, None] + 0.5 * drift(rng, points, days, 10.0, 50.0)
    values += 0.4 * drift(rng, points, days, 10.0, 4.0)
    truth, sensors = grid.label(values, time, "chla", "1"), []
    for name, gain in (("fine", 0.8), ("coarse", 1.3)):
        haze = 0.05 * rng.standard_normal((len(time), 1))
        seen = gain * (values + haze + 0.15 * rng.standard_normal(values.shape))
        seen[clouds(rng, points, len(time), 0.4)] = np.nan
        sensors.append(grid.label(seen, time, name, "1")[np.sort(rng.permutation(60)[:40])])
    lon, lat = (xr.DataArray(axis, dims="location") for axis in covering_knots(points, 10).T)
    samples = truth[::2].sel(lon=lon, lat=lat)
    samples += 0.1 * rng.standard_normal(samples.shape)
    return samples, sensors[0], sensors[1].coarsen(lon=2, lat=2).mean(), truth


def censored(samples: pd.DataFrame, sign: str) -> pd.DataFrame:
    """With the lowest or the highest 30% written as bounds."""
    values, limit = samples["value"], samples["value"].quantile(0.3 if sign == "<" else 0.7)
    beyond = values < limit if sign == "<" else values > limit
    return samples.assign(value=values.map("{:.9f}".format).mask(beyond, f"{sign}{limit:.9f}"))


def slipped(samples: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """With 2% of the logarithms those of values a thousand times too large."""
    rows = np.random.default_rng(seed).permutation(len(samples)) < round(0.02 * len(samples))
    return samples.assign(value=samples["value"] + np.log(1000) * rows)


def spoilt() -> None:
    changes = {
        "erie": {"lowest 30% censored": partial(censored, sign="<"), "2% slips": slipped},
        "yojoa": {"highest 30% censored": partial(censored, sign=">")},
    }
    for name, own in changes.items():
        network = rivals.Network.read(name)
        for by in SCHEMES:
            for title, change in {"as it is": lambda rows: rows, **own}.items():
                found = cross_validated(network, rivals.ours, by, change(network.samples))
                print(f"{name}, by {by}, {title}: {shown(found)}", flush=True)
    network, counts = rivals.Network.read("erie"), np.zeros(3, dtype=int)
    for seed in range(5):
        samples = slipped(network.samples, seed)
        suspects = gf.NSD().fit(samples, network.images, backend="numpy").suspects
        slips = samples[samples["value"] != network.samples["value"]]
        named = len(slips.merge(suspects, on=["station", "date"]))
        counts += len(slips), named, len(suspects) - named
    print("erie, five sets of slips: of {}, {} are named, and {} sound samples".format(*counts))


def bands() -> None:
    for name in ("yojoa", "chesapeake"):
        network = rivals.Network.read(name)
        raw = gf.read(
            network.images, ",".join(network.images.columns.drop([*rivals.PLACE, "value"]))
        )
        for by in SCHEMES:
            found = cross_validated(network, partial(rivals.ours, covariates=raw), by)
            print(f"{name}, by {by}, raw bands: {shown(found)}", flush=True)


def useless() -> None:
    for name in ("erie", "yojoa", "gulf"):
        network = rivals.Network.read(name)
        images = network.images[[*rivals.PLACE, "value"]]
        noise = images.assign(value=np.random.default_rng(0).standard_normal(len(images)))
        for by in SCHEMES:
            alone, beside = (
                cross_validated(network, partial(rivals.ours, covariates=given), by)["rmspe"]
                for given in (images, [images, noise])
            )
            print(f"{name}, by {by}: a covariate of noise multiplies RMSPE by {beside / alone:.3f}")


def sensors() -> None:
    for seed in range(5):
        samples, first, second, truth = two_sensors(np.random.default_rng(seed))
        points = truth[0].to_dataframe().dropna().reset_index()[["lon", "lat"]]
        wanted, errors = truth.sel(dict(points.to_xarray())), []
        for given in (first, second, [first, second]):
            maps = gf.NSD().fit(samples, given, at=truth["time"].values).predict(points=points)
            errors.append(np.sqrt(np.mean((maps["estimate"].values - wanted.values) ** 2)))
        print("seed {}: RMSE {:.3f} and {:.3f} alone, {:.3f} together".format(seed, *errors))


def main() -> None:
    cases = {case.__name__: case for case in (spoilt, bands, useless, sensors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases))
    warnings.simplefilter("ignore", gf.DataWarning)
    for name in parser.parse_args().names:
        cases[name]()


if __name__ == "__main__":
    main()
