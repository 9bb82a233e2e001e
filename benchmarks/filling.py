"""Gap filling: hidden clouds in real images, rivals, and a series of Lake Victoria's size."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import gpufusion as gf
from benchmarks import large
from benchmarks.measure import run_gpufusion, run_python

# File, variable, transform, and the (shift, step) of each mask. The first is the reference test.
DATA = {
    "alboran": ("alboran/sst.nc", "SST", "none", [(3, 3), (1, 2), (2, 3), (5, 4), (7, 2), (4, 5)]),
    "oahu": (
        "oahu/chlorophyll.nc",
        "chlor_a",
        "log",
        [(7, 2), (1, 3), (12, 2), (50, 4), (101, 1), (2, 2), (3, 5), (1, 1), (5, 3), (24, 3)],
    ),
    "gulf": ("gulf/chlorophyll.csv", "value", "log", [(3, 2), (1, 3), (10, 4), (45, 1)]),
}

# Prints the seconds per iteration of a published fit.
_ITERATIONS = """
import sys, time, gpufusion as gf
from gpufusion.gapfill import filler
estimate = filler.estimate
def timed(*arguments):
    start, result = time.perf_counter(), estimate(*arguments)
    print((time.perf_counter() - start) / len(result.log_likelihoods))
    return result
filler.estimate = timed
gf.SSFPCA(preset="published", n_basis=48, n_components=6).fit(sys.argv[1], backend="numpy")
"""


def hide(source: xr.DataArray, shift: int, step: int) -> tuple[xr.DataArray, np.ndarray]:
    """Every ``step``-th image under the clouds of another, and the hidden values to score."""
    seen = source.notnull().values
    hidden = seen & ~np.roll(seen, shift, axis=0)
    hidden[np.arange(len(seen)) % step > 0] = False
    return source.where(~hidden), hidden & (seen & ~hidden).any(axis=0)


def simple_fills(values: np.ndarray) -> dict[str, np.ndarray]:
    """Pixel and image means, and those plus the best of several smoothings of their residuals."""
    seen, pixel = np.isfinite(values), 0.0

    def mean(left: np.ndarray, axis: tuple[int, ...] | int) -> np.ndarray:
        return np.nansum(left, axis, keepdims=True) / np.maximum(seen.sum(axis, keepdims=True), 1)

    for _ in range(20):
        image = (
            mean(values - values[seen].mean() - pixel, tuple(range(1, seen.ndim)))
            + values[seen].mean()
        )
        pixel = mean(values - image, (0,))
    fills, left = {"means": image + pixel}, np.nan_to_num(values - image - pixel)
    for width in (1, 2, 4, 8, 16) if seen.ndim == 3 else ():
        total, weight = (gaussian_filter(part, (0, width, width)) for part in (left, 1.0 * seen))
        fills[f"smoothed {width}"] = image + pixel + total / (weight + 0.05)
    return fills


def read(name: str) -> xr.DataArray:
    return gf.read(Path(os.environ["GPUFUSION_TEST_DATA"], DATA[name][0]), DATA[name][1])


def hidden_clouds(name: str, model: type, preset: str) -> None:
    source, (_, _, transform, masks) = read(name), DATA[name]
    scale = np.log if transform == "log" else np.asarray
    for shift, step in masks:
        training, scored = hide(source, shift, step)
        start = time.perf_counter()
        filled = model(transform=transform, preset=preset).fit(training).fill()
        seconds, truth = time.perf_counter() - start, scale(source.values[scored])
        estimate, lower, upper = (
            scale(filled[k].values[scored]) for k in ("estimate", "lower", "upper")
        )
        means, *smoothed = (
            np.sqrt(np.mean((fill[scored] - truth) ** 2))
            for fill in simple_fills(scale(training.values)).values()
        )
        error = np.sqrt(np.mean((estimate - truth) ** 2))
        print(
            f"{name} {shift}, {step}: RMSE {error:.3f}, "
            f"coverage {np.mean((lower < truth) & (truth < upper)):.3f}, {seconds:.1f} s; "
            f"means {means:.3f}, with smoothed residuals {min(smoothed, default=np.nan):.3f}",
            flush=True,
        )


def versus_dineof() -> None:
    from pydineof import run_2D

    training, scored = hide(source := read("oahu"), *DATA["oahu"][3][0])
    model = gf.SSFPCA(transform="log")

    def report(name: str, fill: object) -> float:
        start, filled = time.perf_counter(), fill()
        seconds = time.perf_counter() - start
        filled = filled.transpose(*source.dims).reindex_like(source).values
        error = np.sqrt(np.nanmean(np.log(filled / source.values)[scored] ** 2))
        print(f"{name}: RMSE {error:.3f}, {seconds:.1f} s", flush=True)
        return seconds

    model.fit(training[:30])  # compiles the kernels
    ours = [report("gpufusion", lambda: model.fit(training).fill()["estimate"])]
    # It takes logarithms itself.
    theirs = [
        report(
            f"pyDINEOF, up to {rank} modes",
            lambda rank=rank: run_2D(training.astype(float), nev=rank, ncv=rank + 6, seed=1),
        )
        for rank in (5, 15)
    ]
    ours.append(report("gpufusion", lambda: model.fit(training).fill()["estimate"]))
    print(f"Ours is {np.round(theirs / np.mean(ours), 1)} times as fast")


def heaton() -> None:
    """One image, beside GPBoost's Vecchia approximation with a linear trend."""
    import gpboost

    folder = Path(os.environ["GPUFUSION_TEST_DATA"], "heaton")
    start = time.perf_counter()
    source = gf.read(folder / "source.nc", lake_mask=folder / "mask.nc")
    filled = gf.SSFPCA().fit(source).fill()
    ours, truth = time.perf_counter() - start, gf.read(folder / "truth.nc").values
    scored = np.isfinite(truth) & source.isnull().values

    def report(name: str, mean: np.ndarray, sd: np.ndarray, seconds: float) -> None:
        errors = np.abs(mean - truth[scored])
        print(
            f"{name}: RMSE {np.sqrt(np.mean(errors**2)):.3f}, MAE {errors.mean():.3f}, "
            f"coverage {np.mean(errors < 1.96 * sd):.3f}, {seconds:.0f} s",
            flush=True,
        )

    report("gpufusion", *(filled[k].values[scored] for k in ("estimate", "sd")), ours)
    xy = np.stack(np.meshgrid(source["lon"], source["lat"]), axis=-1)[None]
    line, seen = np.insert(xy - xy.mean(axis=(0, 1, 2)), 0, 1.0, axis=-1), source.notnull().values
    start = time.perf_counter()
    rival = gpboost.GPModel(gp_coords=xy[seen], cov_function="exponential", gp_approx="vecchia")
    rival.fit(y=source.values[seen], X=line[seen])
    fitting = time.perf_counter() - start
    found = rival.predict(gp_coords_pred=xy[scored], X_pred=line[scored], predict_var=True)
    report("GPBoost, whose time is of its fit alone", found["mu"], np.sqrt(found["var"]), fitting)
    print(f"Ours takes {ours / fitting:.2f} of its time")


def victoria() -> None:
    with tempfile.TemporaryDirectory() as name:
        source, output, seconds = Path(name, "source.nc"), Path(name, "filled.nc"), []
        for pixels in (7_326, 732_585):
            large.simulate(pixels, 119)[0].to_netcdf(source)
            seconds.append(float(run_python(_ITERATIONS, source).printed[0]))
        print(
            f"100 times the pixels: an iteration takes {seconds[1] / seconds[0]:.2f} times as long"
        )
        for preset in ("published", "auto"):
            cost = run_gpufusion("fill", source, "-o", output, "--preset", preset, "--overwrite")
            print(
                f"{preset}: {cost.gib:.2f} GiB and {cost.seconds:.0f} s, output included",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=(*DATA, "dineof", "heaton", "victoria"))
    parser.add_argument("--model", default="SSFPCA", choices=("SSFPCA", "MMFPCA"))
    parser.add_argument("--preset", default="auto")
    options = parser.parse_args()
    if options.part in DATA:
        hidden_clouds(options.part, getattr(gf, options.model), options.preset)
    else:
        {"dineof": versus_dineof, "heaton": heaton, "victoria": victoria}[options.part]()


if __name__ == "__main__":
    main()
