"""The default model's speed: beside its rivals, as a command, on long series, and by engine."""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import gpufusion as gf
from benchmarks import networks, rivals
from benchmarks.measure import Cost, run_gpufusion, run_python
from gpufusion.fusion import costs
from gpufusion.io.export import write_source


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def beside_rivals(options: argparse.Namespace) -> None:
    """Fit all of a network's samples, and predict at them.

    The methods take turns, for seven rounds or for half a minute, and each one's median counts.
    """
    methods = rivals.ours, rivals.boosting_library, rivals.forest

    def one_round(network: rivals.Network) -> list[float]:
        given = network, network.samples, network.samples, "date"
        return [seconds(partial(method, *given)) for method in methods]

    one_round(rivals.Network.read("gulf"))  # loads the libraries
    for name in rivals.NETWORKS:
        network, rounds = rivals.Network.read(name), []
        while len(rounds) < 7 and np.sum(rounds) < 30:
            rounds.append(one_round(network))
        ours, boosting, forest = np.median(rounds, axis=0)
        print(
            f"{name}, {len(network.samples)} samples: {ours:.2f} s; GPBoost {boosting:.2f} s, "
            f"ratio {ours / boosting:.2f}; forest {forest:.2f} s, ratio {ours / forest:.1f}",
            flush=True,
        )


def fuse(*arguments: object) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        return run_gpufusion("fuse", *arguments, "-o", Path(folder) / "out.nc")


def command(options: argparse.Namespace) -> None:
    """The whole command on Erie, beside the Gibbs engine or another checkout's default."""
    erie = rivals.data_folder().resolve() / "erie"
    line = erie / "insitu.csv", erie / "sentinel2.csv", "--transform", "log"

    def baseline() -> Cost:
        if options.checkout is None:
            return fuse(*line, "--engine", "gibbs")
        with mock.patch.dict(os.environ, PYTHONPATH=options.checkout, PYTHONSAFEPATH="1"):
            return fuse(*line)

    pairs = [(fuse(*line).seconds, baseline().seconds) for _ in range(4)]
    ours, theirs = np.median(pairs[1:], axis=0)
    print(f"erie: {ours:.2f} s, baseline {theirs:.1f} s, ratio {ours / theirs:.2f}")


def demo(options: argparse.Namespace) -> None:
    """The whole demo, beside the time that Python takes to import the libraries under it."""
    libraries = "import matplotlib.figure, netCDF4, scipy.interpolate, scipy.spatial, xarray"
    with tempfile.TemporaryDirectory() as folder:
        pairs = [
            (
                run_gpufusion("demo", "-o", folder, "--overwrite").seconds,
                run_python(libraries).seconds,
            )
            for _ in range(3)
        ]
    ours, imports = np.median(pairs, axis=0)
    print(f"demo: {ours:.1f} s, {ours / imports:.1f} times the imports' {imports:.1f} s")


def long_series(options: argparse.Namespace) -> None:
    """The whole command on 700 and 7,000 daily images, with six stations."""
    for every in options.every:
        found = []
        for days in (700, 7000):
            with tempfile.TemporaryDirectory() as folder:
                files = Path(folder) / "samples.csv", Path(folder) / "images.nc"
                for source, path in zip(
                    networks.long_series(days, every=every), files, strict=True
                ):
                    write_source(source.rename("value"), path, overwrite=False)
                found.append(fuse(*files))
        short, long = found
        print(
            f"samples every {every} days: {short.seconds:.1f} s and {short.gib:.2f} GiB, then "
            f"{long.seconds:.1f} s and {long.gib:.2f} GiB: ratios "
            f"{long.seconds / short.seconds:.1f} and {long.gib / short.gib:.1f}"
        )


def crossover(options: argparse.Namespace) -> None:
    """Each engine's time and error, on networks of about the size where the default changes."""
    lakes = {
        "45 daily stations": networks.daily(1, days=100),
        "150 over a month": networks.daily(4, stations=150, days=40, own=0.03),
        "6 over 20 years": networks.long_series(7000),
    }
    for name, (response, covariate) in lakes.items():
        held = np.random.default_rng(0).random(response.shape) < 0.15
        training, truth = response.where(~held), response.where(held)
        problem = gf.NSD()._align(training, covariate)
        reckoned = {
            "exact": costs.exact_seconds(gf.NSD(), problem),
            "gibbs": costs.gibbs_seconds(gf.NSD(), problem),
        }
        axes = problem.geometry.axes
        points = {axis: response[axis].values for axis in axes}
        for engine, expected in reckoned.items():
            start = time.perf_counter()
            fit = gf.NSD(engine=engine).fit(training, covariate, backend="numpy")
            fit.predict()
            taken, maps = time.perf_counter() - start, fit.predict(response["time"], points=points)
            error = (maps["estimate"].values - truth.values)[truth.notnull()]
            inside = np.mean(np.abs(error) < 1.96 * maps["sd"].values[truth.notnull()])
            print(
                f"{name}, {problem.observations} values, {engine}: {taken:.1f} s (reckoned "
                f"{expected:.1f}), RMSPE {np.sqrt(np.mean(error**2)):.4f}, coverage {inside:.3f}",
                flush=True,
            )


def main() -> None:
    parts = {part.__name__: part for part in (beside_rivals, command, demo, long_series, crossover)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--checkout", help="for command: the folder of another version")
    parser.add_argument("--every", type=int, nargs="+", default=[30, 14], help="for long_series")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.DataWarning)
    parts[options.part](options)


if __name__ == "__main__":
    main()
