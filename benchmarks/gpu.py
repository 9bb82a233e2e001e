"""Effective samples per second on this machine's GPU, beside NumPy on its cores."""

import argparse
import sys
import warnings

import gpufusion as gf
from benchmarks import large
from benchmarks.measure import CORES, median_ess
from benchmarks.sampler import timed_fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, nargs="+", default=[200, 2000, 20_000])
    parser.add_argument("--draws", type=int, default=200)
    options = parser.parse_args()
    health = gf.doctor()
    print(health)
    if not (health.gpu and health.ok):
        sys.exit("This benchmark needs a GPU that passes `gpufusion doctor`. Nothing was timed.")
    warnings.simplefilter("ignore", gf.ConvergenceWarning)
    for pixels in options.pixels:
        sources, rates = large.simulate(pixels, 120), {}
        model = gf.NSD(preset="published", n_basis=25, knots=25 if pixels < 2000 else 100)
        for backend in ("numpy", "cupy"):
            model.fit(*sources, warmup=2, draws=8, backend=backend)  # compiles the kernels
            fit, _, drawing = timed_fit(model, *sources, draws=options.draws, backend=backend)
            rates[backend] = median_ess(fit.posterior["monitored"].values) / drawing
        print(
            f"{pixels} pixels: {rates['cupy']:.3g} ESS/s on the GPU, "
            f"{rates['cupy'] / rates['numpy']:.2f} times NumPy on {CORES} cores"
        )


if __name__ == "__main__":
    main()
