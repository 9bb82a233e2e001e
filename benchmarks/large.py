"""Lake Erie's size: whole runs beside the papers' sweep, and how the cost grows with the pixels."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gpufusion as gf
from benchmarks.garda import Garda
from benchmarks.measure import run_gpufusion, run_python
from benchmarks.textbook import Textbook

PUBLISHED = ["--preset", "published", "--n-basis", 25, "--knots", 100]
SEASONAL = ["--decay", 10, "--prior-rate", 0.01]

# Prints the seconds per sweep of a short fit.
_SWEEPS = """
import sys, time, warnings, gpufusion as gf
from gpufusion.mcmc import loop
warnings.simplefilter("ignore")
draw_until = loop._Chains.draw_until
def timed(*arguments):
    start = time.perf_counter()
    draw_until(*arguments)
    print((time.perf_counter() - start) / 10)
loop._Chains.draw_until = timed
model = gf.NSD(preset="published", n_basis=25, knots=100)
model.fit(*sys.argv[1:3], warmup=2, draws=10, backend=sys.argv[3])
"""


def random_fields(
    rng: np.random.Generator, points: np.ndarray, length: float, count: int
) -> np.ndarray:
    """Unit-variance fields (count, n) with nearly Matern 3/2 correlation, from random waves."""
    waves = rng.standard_normal((2, 300)) / np.sqrt(rng.chisquare(3, 300) / 3) / length
    phases = rng.uniform(0, 2 * np.pi, 300)
    weights = rng.standard_normal((count, 300)) / np.sqrt(150)
    parts = np.array_split(points, len(points) // 20_000 + 1)
    return np.concatenate([weights @ np.cos(part @ waves + phases).T for part in parts], axis=1)


def simulate(pixels: int, months: int, seed: int = 1) -> tuple[xr.DataArray, xr.DataArray]:
    """Two cloudy monthly sensors over an oval lake four degrees long, in single precision."""
    rng, rows = np.random.default_rng(seed), int(np.sqrt(pixels / 2.2))
    lon, lat = np.linspace(-83, -79, 3 * rows), np.linspace(41.5, 42.5, rows)
    x, y = np.meshgrid(lon, lat)
    water = np.sort((((x + 81) / 2) ** 2 + ((y - 42) / 0.5) ** 2).ravel().argsort()[:pixels])
    points, month = np.column_stack([x.ravel(), y.ravel()])[water], np.arange(months)[:, None]
    level, swing, bias, gain = random_fields(rng, points, 0.6, 4)
    centres = np.arange(-6, months + 6, 3)
    drift = np.exp(-(((month - centres) / 4) ** 2)) @ random_fields(rng, points, 0.5, len(centres))
    truth = 0.4 * level + (1 + 0.1 * swing) * np.sin(2 * np.pi * month / 60) + 0.25 * drift
    coords = {
        "time": pd.date_range("2009-01-01", periods=months, freq="MS"),
        "lat": lat,
        "lon": lon,
    }
    sources = []
    for mean, noise, clear in (
        (truth, 0.2, 0.7),
        (0.2 * bias + (0.8 + 0.05 * gain) * truth, 0.3, 1.2),
    ):
        values = (mean + noise * rng.standard_normal(mean.shape)).astype(np.float32)
        values[random_fields(rng, points, 0.3, months) > clear] = np.nan
        grid = np.full((months, x.size), np.nan, np.float32)
        grid[:, water] = values
        sources.append(xr.DataArray(grid.reshape(months, *x.shape), coords, name="value"))
    return sources[0], sources[1]


def seasonal(side: int, months: int, seed: int = 1) -> tuple[xr.DataArray, xr.DataArray]:
    """Two noisy sensors on a square lake with a strong season, in the response's own sds.

    The covariate says little that the intercept does not. So the fused values rest on the fields,
    which are the slowest part to mix.
    """
    rng, axis = np.random.default_rng(seed), np.arange(side) / 100
    points = np.column_stack([own.ravel() for own in np.meshgrid(axis, axis)])
    level, swing, bias, gain = random_fields(rng, points, axis[-1], 4)
    phase = np.arange(months)[:, None] * np.pi / 6
    truth = 4 * np.sin(phase) + level + swing * np.cos(phase)
    means, sources = (bias / 2 + (0.9 + gain / 10) * truth, truth), []
    coords = {
        "time": pd.date_range("2009-01-01", periods=months, freq="MS"),
        "lat": axis,
        "lon": axis,
    }
    for mean, noise, lost in zip(means, (0.5, 1.0), (0.3, 0.1), strict=True):
        values = np.where(rng.random(mean.shape) < lost, np.nan, rng.normal(mean, noise))
        sources.append(xr.DataArray(values.reshape(months, side, side), coords, name="value"))
    response, covariate = ((own - sources[0].mean()) / sources[0].std() for own in sources)
    return response, covariate


def write(folder: Path, sources: tuple[xr.DataArray, xr.DataArray]) -> list[Path]:
    files = [folder / "response.nc", folder / "covariate.nc"]
    for source, file in zip(sources, files, strict=True):
        source.to_netcdf(file)
    return files


def baseline_seconds(sources: tuple[xr.DataArray, xr.DataArray]) -> float:
    """One chain's sweep, with BLAS on every core. Gaps are filled, which only makes it quicker."""
    water = sources[1].notnull().any("time").stack(location=("lon", "lat")).values
    tables = (s.stack(location=("lon", "lat")).reset_index("location")[:, water] for s in sources)
    sampler = Textbook(Garda(*(table.fillna(0.0).astype(float) for table in tables), 100, 25), 0)
    return sampler.record(np.array([0]), sampler.design[:1], 1, 4)[1] / 4


def whole_runs(folder: Path, presets: list[str], lake: str, backend: str) -> None:
    sources = simulate(20_000, 120) if lake == "cloudy" else seasonal(141, 120)
    files, output = write(folder, sources), folder / "out.nc"
    sweeps = [baseline_seconds(sources)]
    for preset in presets:
        flags = PUBLISHED + SEASONAL * (lake == "seasonal") if preset == "published" else []
        cost = run_gpufusion(
            "fuse", *files, "-o", output, "--overwrite", "--backend", backend, *flags
        )
        sweeps.append(baseline_seconds(sources))
        fit, sweep = gf.load(output), np.mean(sweeps[-2:])
        ess = fit.diagnostics.filter(like="monitored", axis=0)["ess"].median()
        print(
            f"{preset} on {fit.settings['backend']}: {cost.seconds:.0f} s, the time of "
            f"{cost.seconds / sweep:.0f} of the papers' sweeps at {sweep:.2f} s; "
            f"{cost.gib:.2f} GiB; median ESS {ess:.0f}; converged: {fit.converged}",
            flush=True,
        )


def growth(folder: Path, backend: str) -> None:
    costs = [
        run_python(_SWEEPS, *write(folder, simulate(pixels, 120)), backend)
        for pixels in (20_000, 200_000)
    ]
    (small, large) = (float(cost.printed[0]) for cost in costs)
    (less, more) = (c.gib for c in costs)
    print(
        f"Ten times the pixels: {large / small:.1f} times the time per sweep ({small:.2f} to "
        f"{large:.2f} s) and {more / less:.1f} times the memory ({less:.2f} to {more:.2f} GiB)"
    )


def downscaler(folder: Path, backend: str) -> None:
    response, covariate = simulate(351_041, 20)
    rows = response.to_dataframe().dropna().reset_index()
    stations = rows[["lon", "lat"]].drop_duplicates().sample(20, random_state=0)
    rows.merge(stations).to_csv(folder / "stations.csv", index=False)
    covariate.to_netcdf(folder / "covariate.nc")
    files, output = (folder / "stations.csv", folder / "covariate.nc"), folder / "downscaled.nc"
    cost = run_gpufusion(
        "fuse", *files, "--model", "downscaler", "--backend", backend, "-o", output
    )
    start = time.perf_counter()
    maps = xr.load_dataset(output)
    reading = time.perf_counter() - start
    covered = ((maps["lower"] < response) & (response < maps["upper"])).sum() / response.count()
    print(
        f"Downscaler: {int(maps['upper'].count()):,} values with intervals in {cost.gib:.2f} GiB "
        f"and {cost.seconds:.0f} s, {cost.seconds / reading:.0f} times reading them; "
        f"coverage {covered:.3f}"
    )


def main() -> None:
    parts = ["published", "auto", "growth", "downscaler"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--lake", default="seasonal", choices=("seasonal", "cloudy"))
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if presets := [part for part in parts[:2] if part in options.parts]:
            whole_runs(Path(name), presets, options.lake, options.backend)
        for part in (growth, downscaler):
            if part.__name__ in options.parts:
                part(Path(name), options.backend)


if __name__ == "__main__":
    main()
