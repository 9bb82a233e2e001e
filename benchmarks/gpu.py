"""Each kind of job on the GPU beside NumPy, and the size at which the GPU begins to win.

Sizes are counts of values, as ``--backend auto`` reckons them. Times are of whole jobs, which have
run once before to compile their kernels.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpufusion as gf
from benchmarks import batch, large, networks
from benchmarks.measure import CORES, median_ess
from gpufusion.backend import GPU_VALUES

MONTHS, DAYS = 120, 60


class Job(NamedTuple):
    values: int
    run: Callable[..., object]  # takes ``backend``


def fusion(model: gf.NSD, sources: Sequence[object]) -> Job:
    def run(backend: str) -> gf.Fit:
        fit = model.fit(*sources, backend=backend)
        fit.predict(backend=backend)
        return fit

    return Job(model._align(*sources).size, run)


def published(pixels: int, folder: Path) -> Job:
    model = gf.NSD(preset="published", n_basis=25, knots=25 if pixels < 2000 else 100)
    return fusion(model, large.simulate(pixels, MONTHS))


def sampled(pixels: int, folder: Path) -> Job:
    return fusion(gf.NSD(engine="gibbs"), large.simulate(pixels, MONTHS))


def exact(stations: int, folder: Path) -> Job:
    return fusion(gf.NSD(engine="exact"), networks.daily(0, stations, DAYS))


def folds(stations: int, folder: Path) -> Job:
    model, sources = gf.NSD(engine="exact"), networks.daily(0, stations, DAYS)
    return Job(model._align(*sources).size, partial(gf.cross_validate, model, *sources))


def fill(pixels: int, folder: Path) -> Job:
    return Job(pixels * MONTHS, partial(gf.SSFPCA().fit, large.simulate(pixels, MONTHS)[1]))


def lakes(count: int, folder: Path) -> Job:
    """A worker for each core, beside one for each GPU. Its size is that of all the lakes."""
    manifest = batch.write_lakes(folder, count, "stations")

    def run(backend: str) -> None:
        gf.batch(manifest, folder / "out", backend=backend, gpus=backend == "cupy", overwrite=True)

    return Job(count * gf.NSD()._align(*batch.lake_files(folder, 0, "stations")).size, run)


# Each kind of job, what its sizes count, and the usual ones.
JOBS = {
    "published": (published, "pixels", (200, 700, 2000, 7000, 20_000)),
    "sampled": (sampled, "pixels", (200, 700, 2000, 7000, 20_000)),
    "exact": (exact, "stations", (8, 20, 45, 100)),
    "folds": (folds, "stations", (8, 20, 45)),
    "fill": (fill, "pixels", (200, 2000, 20_000)),
    "batch": (lakes, "lakes", (20, 200)),
}


def crossover(values: Sequence[int], gains: Sequence[float]) -> str:
    """The size from which every gain is above one, by a straight line in the logarithms."""
    losing = np.flatnonzero(np.less_equal(gains, 1))
    if not len(losing):
        return f"The GPU wins at every size tried, from {values[0]:,} values."
    if (k := losing[-1]) == len(values) - 1:
        return f"The GPU does not win at the largest size tried, {values[-1]:,} values."
    size = np.exp(np.interp(0, np.log(gains[k : k + 2]), np.log(values[k : k + 2])))
    return f"The GPU begins to win at about {float(f'{size:.2g}'):,.0f} values."


def timed(job: Job, backend: str) -> tuple[float, str]:
    start, result = time.perf_counter(), job.run(backend=backend)
    seconds = time.perf_counter() - start
    text = f"{seconds:.3g} s"
    if isinstance(result, gf.Fit) and result.settings["engine"] == "gibbs":
        rate = median_ess(result.posterior["monitored"].values) / seconds
        chains = result.settings["chains"]
        text += f" ({chains} chains, {rate:.3g} ESS/s, converged: {result.converged})"
    return seconds, text


def compare(name: str, sizes: Sequence[int] | None) -> None:
    (make, unit, usual), values, gains = JOBS[name], [], []
    for size in sorted(sizes or usual):
        with tempfile.TemporaryDirectory() as folder:
            job = make(size, Path(folder))
            for backend in ("numpy", "cupy"):
                job.run(backend=backend)
            (theirs, on_cpu), (ours, on_gpu) = timed(job, "numpy"), timed(job, "cupy")
        values.append(job.values)
        gains.append(theirs / ours)
        print(
            f"{name}, {size} {unit}, {job.values:,} values: GPU {on_gpu}, NumPy on {CORES} cores "
            f"{on_cpu}; {gains[-1]:.2f} times as fast",
            flush=True,
        )
    print(f"{name}: {crossover(values, gains)}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--sizes", type=int, nargs="+", help="in place of each job's own")
    options = parser.parse_args(arguments)
    health = gf.doctor()
    print(health)
    if not (health.gpu and health.ok):
        sys.exit("This benchmark needs a GPU that passes `gpufusion doctor`. Nothing was timed.")
    with warnings.catch_warnings(action="ignore"):
        for name in options.jobs:
            compare(name, options.sizes)
    print(f"--backend auto takes the GPU from {GPU_VALUES:,} values.")


if __name__ == "__main__":
    main()
