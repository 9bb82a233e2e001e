"""Tables 5.6 and 5.8 of Zou (2025), with the ``auto`` preset beside them.

The thesis ran ten folds on each of 100 data sets (20 for 625 locations), and kept the best of
five decays. This holds out a random tenth of the locations once per data set, at decay 10.
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import gpufusion as gf

# The thesis's RMSPE, by design and number of knots.
THESIS: dict[str, dict[int | str, float]] = {
    f"thesis-{k + 1}": {25: some, "all": full}
    for k, (some, full) in enumerate(
        zip(
            (0.181, 0.130, 0.125, 0.244, 0.147, 0.132, 0.339, 0.178, 0.147),
            (0.163, 0.118, 0.110, 0.220, 0.137, 0.121, 0.338, 0.178, 0.146),
            strict=True,
        )
    )
} | {"thesis-625": {64: 0.161, 144: 0.155, 289: 0.152, "all": 0.145}}


def hold_out(design: str, knots: int | str, seed: int) -> dict[str, object]:
    """``knots`` is a number, "all", or "auto" for that preset's own choice."""
    lake = gf.simulate(design, seed=seed)
    pixels = lake.response[0].size
    hidden = (np.random.default_rng(seed).permutation(pixels) < pixels // 10).reshape(
        lake.response.shape[1:]
    )
    model = gf.NSD()
    if knots != "auto":
        model = gf.NSD(preset="published", n_basis=10, knots=knots, decay=10, prior_rate=0.01)
    with warnings.catch_warnings():
        # Scores need only posterior means, and short chains give those.
        warnings.simplefilter("ignore")
        fit = model.fit(
            lake.response.where(~hidden),
            lake.covariate,
            chains=2,
            warmup=50,
            draws=100,
            backend="numpy",
        )
    maps, observed = fit.predict(), lake.response.values[:, hidden]
    estimate, lower, upper = (
        maps[name].values[:, hidden] for name in ("estimate", "lower", "upper")
    )
    return {
        "design": design,
        "knots": knots,
        "rmspe": np.sqrt(np.mean((estimate - observed) ** 2)),
        "coverage": np.mean((lower <= observed) & (observed <= upper)),
        "width": np.mean(upper - lower),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(THESIS))
    parser.add_argument(
        "--replicates", type=int, default=16, help="a quarter as many for 625 locations"
    )
    parser.add_argument("--auto-only", action="store_true", help="leave out the published preset")
    options = parser.parse_args()
    os.environ["NUMBA_NUM_THREADS"] = "1"  # the workers share the cores instead
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design in options.designs:
            seeds = range(
                max(options.replicates // 4, 1) if design == "thesis-625" else options.replicates
            )
            choices = ("auto",) if options.auto_only else (*THESIS[design], "auto")
            tasks = [(design, knots, seed) for knots in choices for seed in seeds]
            groups = pd.DataFrame(pool.map(hold_out, *zip(*tasks, strict=True))).groupby(
                ["design", "knots"], sort=False
            )
            table = groups.mean().assign(se=groups["rmspe"].sem())
            table["thesis"] = [THESIS[design].get(knots, np.nan) for _, knots in table.index]
            table["ratio"] = table["rmspe"] / table["thesis"]
            print(table.round(3).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
