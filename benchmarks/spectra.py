"""The spectral model at the thesis's size: its speed beside the papers' sweep, and its accuracy."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import gpufusion as gf
from benchmarks.garda import DECAY, PRIOR_RATE, grid_correlations, splines
from benchmarks.measure import CORES, median_ess, run_gpufusion
from benchmarks.sampler import timed_fit
from benchmarks.textbook import Textbook

SIZES = {"n_basis": 25, "n_spectral_basis": 4, "knots": 25, "decay": DECAY}
# Each OLCI band that has a MODIS band beside it.
PAIRS = {412: 412, 443: 443, 490: 488, 665: 667, 681: 678}


def designs(source: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The B-splines at a source's dates and bands."""
    days = (source["time"] - source["time"][0]).dt.days.values
    return splines(days, 25), splines(source["wavelength"].values, 4, (412.0, 681.0))


def simulate(lake: str) -> list[xr.DataArray]:
    """The design's two sources, over (time, wavelength, location).

    A ``peaked`` lake is the design as it is. A ``model`` one keeps its dates, bands and gaps, with
    standardised values from the published model: the covariate's coefficients vary over the lake,
    and the intercept and slope are predictive processes with a scatter of a tenth of the noise.
    """
    design, rng = gf.simulate("spectra", seed=1), np.random.default_rng(1)
    water = design.truth[0, 0].notnull().stack(location=("lon", "lat")).values
    sources = [
        grid.stack(location=("lon", "lat")).reset_index("location")[:, :, water]
        for grid in (design.response, design.covariate)
    ]
    if lake == "peaked":
        return sources
    points = np.column_stack([sources[0]["lon"], sources[0]["lat"]])
    root = np.linalg.cholesky(np.exp(-DECAY * cdist(points, points)))
    cross, among = grid_correlations(points, 25)
    fields = (
        0.1
        * rng.standard_normal((2, 100, 25))
        @ np.linalg.solve(np.linalg.cholesky(among), cross.T)
    )
    d = rng.standard_normal((100, 1)) + rng.standard_normal((100, len(points))) @ root.T
    c = fields[0] + (1 + fields[1]) * d + 0.02 * rng.standard_normal(d.shape)
    for k, (source, coefficients) in enumerate(zip(sources, (c, d), strict=True)):
        values = (np.kron(*designs(source)) @ coefficients).reshape(source.shape)
        sources[k] = 0 * source + values + 0.2 * rng.standard_normal(source.shape)
    return [(source - source.mean()) / source.std() for source in sources]


class SpectralTextbook(Textbook):
    """Each band's cross-products are cached for every location, and summed in every sweep."""

    def __init__(self, sources: list[xr.DataArray], seed: int) -> None:
        self.cached = {}
        for name, source in zip("yx", sources, strict=True):
            over_time, over_bands = designs(source)
            seen, values = source.notnull().values, source.fillna(0.0).values
            gram = np.einsum("tbi,tj,tk->ibjk", 1.0 * seen, over_time, over_time, optimize=True)
            gram = np.einsum("ibjk,bp,bq->ibjpkq", gram, over_bands, over_bands, order="C")
            score = np.einsum("tbi,tj,bp->ibjp", values, over_time, over_bands, optimize=True)
            n, bands = score.shape[:2]
            totals = seen.sum(axis=(0, 2)), (values**2).sum(axis=(0, 2))
            self.cached[name] = (
                gram.reshape(n, bands, 100, 100),
                score.reshape(n, bands, 100),
                *totals,
            )
        c, d = (
            np.linalg.solve(gram.sum(axis=1) + 1e-3 * np.eye(100), score.sum(axis=1)[:, :, None])[
                ..., 0
            ]
            for gram, score, *_ in self.cached.values()
        )
        self.points = np.column_stack([sources[0]["lon"], sources[0]["lat"]])
        self.begin(c, d, grid_correlations(self.points, 25), seed)
        self.p |= {name: np.ones(len(cached[2])) for name, cached in self.cached.items()}

    def data_terms(self, name: str, i: int) -> tuple[np.ndarray, np.ndarray]:
        gram, score, *_ = self.cached[name]
        return np.tensordot(self.p[name], gram[i], 1), self.p[name] @ score[i]

    def residuals(self, name: str, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram, score, count, squares = self.cached[name]
        fitted = (gram @ curves[:, None, :, None])[..., 0]
        return count, squares + np.einsum("ibj,ij->b", fitted - 2 * score, curves)


def run_chain(lake: str, where: pd.DataFrame, draws: int, seed: int) -> tuple[np.ndarray, float]:
    with threadpool_limits(1):
        sources = simulate(lake)
        sampler = SpectralTextbook(sources, seed)
        sites = cdist(where[["point_lon", "point_lat"]], sampler.points).argmin(axis=1)
        over_time, over_bands = (
            design[sources[0].indexes[dim].get_indexer(where[f"point_{dim}"])]
            for design, dim in zip(designs(sources[0]), ("time", "wavelength"), strict=True)
        )
        rows = (over_time[:, :, None] * over_bands[:, None]).reshape(len(sites), -1)
        return sampler.record(sites, rows, draws // 2, draws)


def speed(lake: str, sweeps: int) -> None:
    sources, model = simulate(lake), gf.NSD(preset="published", prior_rate=PRIOR_RATE, **SIZES)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("olci.nc", "modis.nc", "out.nc")]
        for source, file in zip(sources, files, strict=False):
            source.to_netcdf(file)
        flags = ["fuse", *files[:2], "-o", files[2], *model._options().split(), "--overwrite"]
        run_gpufusion(*flags, "--backend", "numpy", "--warmup", 5, "--draws", 10, "--at", "YS")
        cost = run_gpufusion(*flags, "--backend", "numpy")
    fit, whole, drawing = timed_fit(model, *sources, backend="numpy")
    values = fit.posterior["monitored"]
    where = values[0, 0].to_dataframe()
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        chains = pool.map(partial(run_chain, lake, where, sweeps), range(CORES))
        theirs, seconds = zip(*chains, strict=True)
    # Our fit is brief, so it is timed on both sides of theirs, through the same spells of load.
    again = timed_fit(model, *sources, backend="numpy")[1:]
    whole, drawing = np.mean([(whole, drawing), again], axis=0)
    ess, baseline = median_ess(values.values), median_ess(np.stack(theirs)) / max(seconds)
    gap = (np.mean(theirs, axis=(0, 1)) - values.mean(["chain", "draw"])) / values.std(
        ["chain", "draw"]
    )
    print(
        f"{lake} lake: converged: {fit.converged}; {ess / drawing:.0f} ESS/s; "
        f"whole fit {whole:.0f} s\n"
        f"  papers' sweep: {baseline:.3g} ESS/s at {1000 * max(seconds) / sweeps:.0f} ms a draw; "
        f"means differ by {float(np.sqrt((gap**2).mean())):.2f} sd\n"
        f"  ours is {ess / drawing / baseline:.0f} times that, {ess / whole / baseline:.0f} for "
        f"the whole fit; the fuse command peaks at {cost.gib:.2f} GiB"
    )


def versus_single_bands(preset: str, functions: int) -> None:
    """A fifth of OLCI's dates are held out. Under ``published`` both fits see the paired bands."""
    lake = gf.simulate("spectra", seed=1)
    held = np.random.default_rng(0).permutation(lake.response.sizes["time"] - 2)[:95] + 1
    test, train = lake.response[np.sort(held)], lake.response.drop_isel(time=held)
    model, covariate = gf.NSD(), lake.covariate
    if preset == "published":
        model = gf.NSD(preset=preset, n_basis=25, knots=25)
        train = train.sel(wavelength=list(PAIRS))
        covariate = covariate.sel(wavelength=list(PAIRS.values()))
    start = time.perf_counter()
    spectral = replace(model, n_spectral_basis=functions) if preset == "published" else model
    joint = spectral.fit(train, covariate).predict(test["time"].values)
    print(f"{preset}: the spectral fit took {time.perf_counter() - start:.0f} s")
    for band, other in PAIRS.items():
        sources = train.sel(wavelength=band), covariate.sel(wavelength=other)
        fits = joint.sel(wavelength=band), model.fit(*sources).predict(test["time"].values)
        errors = [fit["estimate"] - test.sel(wavelength=band) for fit in fits]
        ours, single = (float(np.sqrt((error**2).mean())) for error in errors)
        covered = float((abs(errors[0]) < 1.96 * fits[0]["sd"]).sum() / errors[0].count())
        print(f"  {band} nm: RMSPE {ours / single:.3f} of one band's; coverage {covered:.3f}")


def bands_left_out(days: int) -> None:
    lake = gf.simulate("spectra", seed=1)
    response, covariate = (
        s.sel(time=slice(lake.truth["time"][days - 1])) for s in (lake.response, lake.covariate)
    )
    table = gf.cross_validate(gf.NSD(), response, covariate, scheme="band")
    table = table[table["method"] == "nsd"].dropna(subset="wavelength").set_index("wavelength")
    noise = (response - lake.truth).std(["time", "lat", "lon"]).to_series()
    print(
        table.assign(over_noise=table["rmspe"] / noise)[["over_noise", "coverage"]]
        .round(3)
        .T.to_string()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("model", "peaked", "auto", "published", "bands"))
    parser.add_argument("--sweeps", type=int, default=600, help="of the papers' sampler")
    parser.add_argument("--days", type=int, default=1340, help="of the lake, for bands")
    parser.add_argument("--functions", type=int, default=5, help="over wavelength, for published")
    options = parser.parse_args()
    if options.part == "bands":
        bands_left_out(options.days)
    elif options.part in ("auto", "published"):
        versus_single_bands(options.part, options.functions)
    else:
        speed(options.part, options.sweeps)


if __name__ == "__main__":
    main()
