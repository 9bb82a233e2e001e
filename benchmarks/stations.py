"""The default beside a forest and GPBoost on five real networks, in five folds of each kind."""

import argparse
import warnings
from functools import partial

import numpy as np

import gpufusion as gf
from benchmarks import rivals
from gpufusion.validation.scores import score

METHODS = {
    "gpufusion": rivals.ours,
    "forest": rivals.forest,
    "gpboost": rivals.boosting_library,
    "exact": partial(rivals.ours, engine="exact"),
    "gibbs": partial(rivals.ours, engine="gibbs"),
}


def cross_validated(network: rivals.Network, method: str, by: str) -> dict[str, float]:
    samples, fold = network.samples, network.folds(by)
    mean, sd = np.full((2, len(samples)), np.nan)
    for held in (fold == k for k in range(5)):
        mean[held], sd[held] = METHODS[method](network, samples[~held], samples[held], by)
    return score(samples["value"].to_numpy(), mean, None if np.isnan(sd).all() else sd)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(rivals.NETWORKS))
    parser.add_argument("--methods", default="gpufusion,forest,gpboost", help=", ".join(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.DataWarning)
    for method in options.methods.split(","):
        scores = []
        for name in options.names:
            for by in ("station", "date"):
                scores.append(found := cross_validated(rivals.Network.read(name), method, by))
                shown = ", ".join(
                    f"{key} {found[key]:.3f}" for key in ("rmspe", "coverage", "crps")
                )
                print(f"{method}, {name}, by {by}: {shown}", flush=True)
        overall = np.exp(np.mean([np.log(own["rmspe"]) for own in scores]))
        coverage = np.mean([own["coverage"] for own in scores])
        print(f"{method}: geometric mean RMSPE {overall:.4f}, mean coverage {coverage:.3f}")


if __name__ == "__main__":
    main()
