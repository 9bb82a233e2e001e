"""Effective samples per second against the papers' sweep and NUTS, timed in one run.

Every method gets every core and is scored on the same 200 fused values. The rivals' times leave
out compilation and warm-up. Ours is given on those terms, and also for the whole default ``fit``.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np

import gpufusion as gf
from benchmarks import textbook
from benchmarks.garda import Garda
from benchmarks.measure import CORES, median_ess
from gpufusion.mcmc import loop


def timed_fit(model: gf.NSD, *sources: object, **options: object) -> tuple[gf.Fit, float, float]:
    """The default fit, its seconds, and the part of them spent drawing after warm-up."""
    drawing, draw_until = [], loop._Chains.draw_until

    def timed(*arguments: object) -> None:
        start = time.perf_counter()
        draw_until(*arguments)
        drawing.append(time.perf_counter() - start)

    with mock.patch.object(loop._Chains, "draw_until", timed):
        start = time.perf_counter()
        fit = model.fit(*sources, **options)
    return fit, time.perf_counter() - start, sum(drawing)


def compare(title: str, lake: Garda, options: argparse.Namespace) -> None:
    ours = partial(timed_fit, lake.model, lake.response, lake.covariate, backend=options.backend)
    fit = ours()[0]  # compiles the kernels
    values, monitored = fit.posterior["monitored"].values, lake.monitored(fit.posterior)
    timings, rivals = [], {}

    def time_ours() -> None:
        # Our fit is brief, so it is timed around each rival, through the same spells of load.
        timings.extend(ours()[1:] for _ in range(2))

    time_ours()
    if options.sweeps:
        chain = partial(textbook.run_chain, lake, monitored, options.sweeps // 2, options.sweeps)
        with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
            chains, seconds = zip(*pool.map(chain, range(CORES)), strict=True)
        rivals["papers' sweep"] = np.stack(chains), max(seconds)
        time_ours()
    if options.nuts_draws:
        from benchmarks import nuts

        draws = options.nuts_draws
        rivals["NumPyro NUTS"] = nuts.run_chains(lake, monitored, CORES, draws, draws)
        time_ours()

    whole, drawing = np.mean(timings, axis=0)
    ess, tails, sd = median_ess(values), median_ess(values, tails=True), values.std(axis=(0, 1))
    precisions = fit.diagnostics.filter(like="precision", axis=0)
    print(
        f"{title}, {CORES} cores, back end {fit.settings['backend']}\n"
        f"  gpufusion: {ess / drawing:.0f} ESS/s, and {tails / drawing:.0f} in the tails; "
        f"whole fit {whole:.1f} s; "
        f"{fit.settings['draws']} draws; precisions: R-hat <= {precisions['rhat'].max():.3f}, "
        f"ESS >= {precisions['ess'].min():.0f}"
    )
    for name, (other, seconds) in rivals.items():
        theirs = median_ess(other) / seconds
        gap = (other.mean(axis=(0, 1)) - values.mean(axis=(0, 1))) / sd
        print(
            f"  {name}: {theirs:.3g} ESS/s, and {median_ess(other, tails=True) / seconds:.3g} in "
            f"the tails, at {1000 * seconds / other.shape[1]:.1f} ms a draw; "
            f"ours is {ess / drawing / theirs:.0f} times that, "
            f"{ess / whole / theirs:.0f} for the whole fit; "
            f"means differ by {np.sqrt(np.mean(gap**2)):.2f} sd, "
            f"sd ratio {np.mean(other.std(axis=(0, 1)) / sd):.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lake", default="smooth", choices=("smooth", "rough"))
    parser.add_argument("--backend", default="numpy", help="ours; cupy times a GPU")
    parser.add_argument(
        "--sweeps", type=int, default=6000, help="of the papers' sampler; 0 skips it"
    )
    parser.add_argument("--nuts-draws", type=int, default=500, help="0 skips NUTS")
    parser.add_argument("--full", action="store_true", help="the full NSD, and not NSD-GPP")
    options = parser.parse_args()
    locations, knots = (190, None) if options.full else (211, 25)
    title = f"{locations} locations, {knots or 'all'} knots, {options.lake} lake"
    compare(title, Garda.simulate(locations, knots, options.lake), options)


if __name__ == "__main__":
    main()
