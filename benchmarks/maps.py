"""Whole maps against a known truth: real images, a branching reservoir, and a large lake."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal

import gpufusion as gf
from benchmarks import filling, large
from benchmarks.measure import run_python
from gpufusion.prepare.detours import Detours
from gpufusion.prepare.water import Water, _graph, _triangle_pairs

CASES = ("lake", "alboran", "oahu", "later_oahu")


class Case(NamedTuple):
    samples: pd.DataFrame | xr.DataArray
    images: xr.DataArray
    truth: xr.DataArray  # on the images' dates and the transformed scale, NaN where unknown
    noise: float  # the sd of a sample
    transform: str = "none"


def sampled(truth: xr.DataArray, cells: np.ndarray, noise: float, rng) -> pd.DataFrame:
    """Noisy samples on every date, at these rows and columns."""
    lat, lon = (truth[dim].values for dim in truth.dims[1:])
    tables = [
        pd.DataFrame({"date": truth["time"].values, "lon": lon[column], "lat": lat[row]}).assign(
            station=f"S{k}",
            value=truth.values[:, row, column] + noise * rng.standard_normal(len(truth)),
        )
        for k, (row, column) in enumerate(cells)
    ]
    return pd.concat(tables).dropna()


def from_real_images(truth: xr.DataArray, stations: int, shift: int, thicker: bool, seed: int):
    """A sensor with a bias, haze, noise and another date's clouds, and stations in clear water."""
    rng, values = np.random.default_rng(seed), truth.values
    sd, known = np.nanstd(values), np.isfinite(values)
    clear = np.roll(known, shift, axis=0)
    if thicker:
        cover = ndimage.gaussian_filter(rng.standard_normal(values.shape), (0, 3, 3))
        clear &= cover <= np.quantile(cover, 0.6)
    haze = 0.15 * sd * rng.standard_normal((len(values), 1, 1))
    sensor = 0.5 + 0.8 * values + haze + 0.3 * sd * rng.standard_normal(values.shape)
    often = known.mean(axis=0)
    cells = np.argwhere(often >= min(0.7, np.quantile(often, 0.9)))
    cells = cells[rng.choice(len(cells), stations, replace=False)]
    images = xr.DataArray(np.where(clear, sensor, np.nan), truth.coords, truth.dims, "sensor")
    return Case(sampled(truth, cells, 0.1 * sd, rng), images, truth, 0.1 * sd)


def make_case(name: str, seed: int) -> Case:
    if name == "lake":
        lake = gf.simulate("lake", seed=seed)
        truth = np.log(lake.truth.sel(time=lake.covariate["time"]))
        return Case(lake.response, lake.covariate, truth, 0.15, "log")
    if name == "alboran":
        return from_real_images(filling.read(name)[:, ::2, ::2], 25, 4, False, seed)
    oahu = np.log(filling.read("oahu").sortby("lat", ascending=False))
    if name == "later_oahu":
        return from_real_images(oahu[150:270], 10, 23, True, seed)
    return from_real_images(oahu[:120], 10, 17, True, seed)


def fused(case: Case, images: xr.DataArray | None = None, **settings) -> xr.Dataset:
    """On the transformed scale, and the truth's grid."""
    model = gf.NSD(transform=case.transform, covariate_transform=case.transform, **settings)
    images = case.images if images is None else images
    maps = model.fit(case.samples, images, at=case.truth["time"].values).predict()
    maps = maps[["estimate", "lower", "upper"]].reindex_like(case.truth)
    return np.log(maps) if case.transform == "log" else maps


def scores(case: Case, maps: xr.Dataset) -> dict[str, float]:
    """Wherever the truth is known and the sensor ever sees. Coverage is of new samples."""
    truth, clear = case.truth.values, case.images.reindex_like(case.truth).notnull().values
    scored = np.isfinite(truth) & clear.any(axis=0)
    new = truth + case.noise * np.random.default_rng(0).standard_normal(truth.shape)
    squares = (maps["estimate"].values - truth) ** 2
    inside = (maps["lower"].values < new) & (new < maps["upper"].values)
    return {
        "RMSE": np.sqrt(squares[scored].mean()),
        "under cloud": np.sqrt(squares[scored & ~clear].mean()),
        "coverage there": inside[scored & ~clear].mean(),
        "and in the clear": inside[scored & clear].mean(),
    }


def whole_maps(names: list[str], seeds: list[int]) -> None:
    for name in names:
        for seed in seeds:
            case = make_case(name, seed)
            found = scores(case, fused(case))
            shown = ", ".join(f"{key} {value:.3f}" for key, value in found.items())
            print(f"{name}, seed {seed}: {shown}", flush=True)


def reservoir(seed: int, branching: bool = True) -> tuple[Case, np.ndarray]:
    """Two arms beside a thin ridge, each with a river of its own; or a round lake.

    The truth is noise that has diffused through the water, plus what the rivers bring. Also
    returns the water within three pixels of the ridge.
    """
    rng, (row, column), dates = np.random.default_rng(seed), np.mgrid[:41, :70], 40
    ridge = (np.abs(row - 20) < 1) & (column >= 18) & branching
    lake = (np.abs(row - 20) < 11 + 2 * np.sin(column / 6)) & (column > 1) & (column < 68)
    water = lake & ~ridge if branching else np.hypot(row - 20, (column - 35) * 0.7) < 19

    def diffused(fields: np.ndarray, steps: int) -> np.ndarray:
        cross = ndimage.generate_binary_structure(2, 1).astype(float)
        wet = np.maximum(ndimage.convolve(1.0 * water, cross), 1.0)
        for _ in range(steps):
            fields = ndimage.convolve(water * fields, cross[None]) / wet
        return fields / fields[:, water].std()

    patches = diffused(rng.standard_normal((dates, *water.shape)), 150)
    rivers = signal.lfilter([0.7], [1, -0.7], rng.standard_normal((2, dates)))[:, :, None, None]
    upstream = np.clip((column - 18) / 30, 0, 1) * branching
    truth = 0.25 * patches + upstream * np.where(row > 20, 0.5 + 0.5 * rivers[0], 0.5 * rivers[1])
    coords = {"time": pd.date_range("2022-05-01", periods=dates, freq="5D")}
    coords |= {"lat": 45 + 0.002 * row[:, 0], "lon": 9 + 0.002 * column[0]}
    labelled = xr.DataArray(np.where(water, truth, np.nan), coords, name="value")
    cover = ndimage.gaussian_filter(rng.standard_normal(truth.shape), (0, 6, 6))
    images = 1 + 0.8 * labelled + 0.15 * rng.standard_normal(truth.shape)
    cells = np.argwhere(water)[rng.choice(water.sum(), 14, replace=False)]
    case = Case(sampled(labelled, cells, 0.1, rng), images.where(cover < 0), labelled, 0.1)
    return case, water & ndimage.binary_dilation(ridge, iterations=3) if branching else water


@contextmanager
def straight_lines() -> Iterator[None]:
    """The same models, blind to the shore: any pixels that lie close are neighbours."""
    through_water = Water.of

    def across_land(xy: np.ndarray, km: np.ndarray) -> Water:
        water = through_water(xy, km)
        first, second = _triangle_pairs(water.lattice)
        return replace(water, graph=water.graph + _graph(first, second, len(xy)))

    with mock.patch.object(Water, "of", across_land), mock.patch.object(Detours, "find") as find:
        find.return_value = None
        yield


def shore_errors(seed: int, branching: bool) -> dict[str, np.ndarray]:
    """RMSE through water and in straight lines: near the ridge, or all over the round lake."""
    case, scored = reservoir(seed, branching)
    noise = np.random.default_rng(seed).standard_normal(case.images.shape)

    def errors() -> list[float]:
        filled = gf.SSFPCA(n_basis=4).fit(case.images).fill()["estimate"]
        maps = fused(case)["estimate"], (filled - 1) / 0.8
        maps += (fused(case, 0 * case.images + noise)["estimate"],)
        return [np.sqrt(((own - case.truth).values[:, scored] ** 2).mean()) for own in maps]

    ours = errors()
    with straight_lines():
        pairs = np.transpose([ours, errors()])
    return dict(zip(("fuse", "fill", "fuse from stations alone"), pairs, strict=True))


def shores(seeds: list[int]) -> None:
    for seed in seeds:
        for name, branching in (("Reservoir", True), ("Round lake", False)):
            shown = "; ".join(
                f"{method} {ours:.3f}, {ours / straight:.2f} of that in straight lines"
                for method, (ours, straight) in shore_errors(seed, branching).items()
            )
            print(f"{name}, seed {seed}: {shown}", flush=True)


def large_job(checkout: str | None) -> None:
    """The whole `fuse` command, here and in the ``checkout`` of an earlier release."""
    response, covariate = large.simulate(100_000, 200)
    rng, water = np.random.default_rng(0), np.argwhere(covariate.notnull().any("time").values)
    samples = sampled(response, rng.choice(water, 20, replace=False), 0.0, rng)
    with tempfile.TemporaryDirectory() as name:
        files = Path(name, "samples.csv"), Path(name, "images.nc")
        samples.to_csv(files[0], index=False)
        covariate.to_netcdf(files[1])
        command = "fuse", *files, "-o", Path(name, "fused.nc"), "--overwrite", "--no-progress"
        seconds = []
        for folder in filter(None, (str(Path(gf.__file__).parents[1]), checkout)):
            code = (
                f"import sys; sys.path.insert(0, {folder!r}); import gpufusion.cli as c; c.main()"
            )
            seconds.append((cost := run_python(code, *command)).seconds)
            with xr.open_dataset(Path(name, "fused.nc")) as maps:
                error = float(np.sqrt(((maps["estimate"] - response) ** 2).mean()))
            print(
                f"{folder}: {cost.seconds:.0f} s, {cost.gib:.2f} GiB, RMSPE {error:.3f}", flush=True
            )
        print(f"Ratio of times: {seconds[0] / seconds[-1]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=(*CASES, "shores", "large"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--checkout", help="The folder of a release to time the large job beside.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.DataWarning)
    whole_maps([part for part in options.parts if part in CASES], options.seeds)
    if "shores" in options.parts:
        shores(options.seeds)
    if "large" in options.parts:
        large_job(options.checkout)


if __name__ == "__main__":
    main()
