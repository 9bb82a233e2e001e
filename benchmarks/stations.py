"""The default beside a forest and GPBoost on five real networks, in five folds of each kind."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import gpufusion as gf
from benchmarks import rivals
from gpufusion.validation.scores import Observed, overall, sample_scores

METHODS = {
    "gpufusion": rivals.ours,
    "forest": rivals.forest,
    "gpboost": rivals.boosting_library,
    "exact": partial(rivals.ours, engine="exact"),
    "gibbs": partial(rivals.ours, engine="gibbs"),
}


def cross_validated(
    network: rivals.Network, method: Callable, by: str, given: pd.DataFrame | None = None
) -> dict[str, float]:
    """Scored on the network's samples. It is trained on those, or on the ``given`` ones."""
    samples, fold, found = network.samples, network.folds(by), []
    for held in (fold == k for k in range(5)):
        predicted = method(network, (samples if given is None else given)[~held], samples[held], by)
        found.append(sample_scores(Observed(samples["value"][held].to_numpy()), predicted))
    return overall(every := pd.concat(found)) | {"coverage_50": every["coverage_50"].mean()}


def shown(scores: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in scores.items())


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
                found = cross_validated(rivals.Network.read(name), METHODS[method], by)
                print(f"{method}, {name}, by {by}: {shown(found)}", flush=True)
                scores.append(found)
        table = pd.DataFrame(scores)
        means = shown(table[["crps", "coverage", "coverage_50"]].mean().to_dict())
        rmspe = np.exp(np.log(table["rmspe"]).mean())
        print(f"{method}: geometric mean rmspe {rmspe:.4f}, mean {means}")


if __name__ == "__main__":
    main()
