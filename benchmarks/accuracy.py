"""Cross-validated accuracy of the defaults beside their rivals and the baselines.

Real data are read from the folder in GPUFUSION_TEST_DATA, and left out without it.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gpufusion as gf
from benchmarks import networks

Case = tuple[str, object, object, str, tuple[str, ...]]


def cases() -> Iterator[Case]:
    """Each case's name, response, covariate, transform and schemes."""
    both = ("spatial", "temporal")
    if folder := os.environ.get("GPUFUSION_TEST_DATA"):
        data = Path(folder)
        yield (
            "erie",
            data / "erie/insitu.csv",
            data / "erie/sentinel2.csv",
            "log",
            ("station", "temporal"),
        )
        yield (
            "oahu",
            *networks.from_images(data / "oahu/chlorophyll.nc", 40, log=True),
            "none",
            both,
        )
        yield "alboran", *networks.from_images(data / "alboran/sst.nc", 60, log=False), "none", both
        balaton = gf.read(data / "balaton/insitu.csv")
        noise = balaton.copy(data=np.random.default_rng(0).standard_normal(balaton.shape))
        yield "balaton-noise", balaton, noise, "none", both
    yield "daily", *networks.daily(1), "none", both
    yield "daily-staggered", *networks.daily(2, stations=60, every=3), "none", both
    yield "daily-persistent", *networks.daily(3, stations=32, memory=0.92, own=0.03), "none", both
    yield "daily-dense", *networks.daily(4, stations=150, days=60, own=0.03), "none", both
    response, covariate = networks.daily(5)
    noise = covariate.copy(data=np.random.default_rng(0).standard_normal(covariate.shape))
    yield "daily-noise", response, noise, "none", both
    yield "daily-persistent-noise", networks.daily(5, memory=0.92)[0], noise, "log", both


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run; all by default")
    parser.add_argument("--rivals", action="store_true", help="add the other models")
    parser.add_argument("--noise", default="auto", help="of the default model")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.ConvergenceWarning)
    for name, response, covariate, transform, schemes in cases():
        if options.names and name not in options.names:
            continue
        models = [gf.NSD(transform=transform, noise=options.noise)]
        if options.rivals:
            published = gf.NSD(transform=transform, preset="published")
            models += [published, gf.Downscaler(transform=transform), gf.FRK(transform=transform)]
        for scheme in schemes:
            table = gf.cross_validate(models, response, covariate, scheme=scheme, backend="numpy")
            with pd.option_context("display.width", 200, "display.max_columns", 20):
                shown = table.drop(columns=["n", "command"]).round(3)
                print(f"\n{name}, {scheme}\n{shown.to_string(index=False, na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
