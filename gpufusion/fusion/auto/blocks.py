"""A few blocks of observations that stand in for a large data set, so a fit's cost is bounded.

A small data set is used whole. The blocks depend only on where the data lie, never on the seed.
"""

from typing import NamedTuple

import numpy as np

_WHOLE, _BLOCK = 640, 320
# Sites per block, and dates per run of consecutive dates. Narrow blocks see long lags and wide
# ones see space.
_LAYOUTS = ((4, 10_000), (24, 4), (8, 12), (40, 2), (3, 24), (16, 6), (6, 10_000), (32, 1))


class Sample(NamedTuple):
    """The observations of one block, sorted by date."""

    sites: np.ndarray  # (N,)
    dates: np.ndarray  # (N,)


def choose_samples(seen: np.ndarray, points: np.ndarray, blocks: int = 8) -> list[Sample]:
    """Blocks of the observations in ``seen`` (n, T), whose sites lie at ``points``."""
    if seen.sum() <= _WHOLE:
        return [Sample(*np.nonzero(seen.T)[::-1])]
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(seen.any(axis=1))
    samples = []
    # More blocks than the data can fill would only count each observation twice.
    for k, (width, run) in enumerate(_LAYOUTS[: min(blocks, -(-seen.sum() // _BLOCK))]):
        order = rng.permutation(candidates)
        if k % 4 == 3:
            # A cluster, for the short distances that a random few seldom include.
            pool = order[: 8 * width]
            order = pool[
                np.linalg.norm(points[pool] - points[pool[0]], axis=1).argsort(kind="stable")
            ]
        enough = np.searchsorted(seen[order[:_BLOCK]].sum(axis=1).cumsum(), _BLOCK) + 1
        sites = order[: max(width, enough)]
        dates = np.flatnonzero(seen[sites].any(axis=0))
        runs = (np.arange(len(dates)) + rng.integers(run)) // run
        dates = dates[rng.permutation(runs[-1] + 1)[runs].argsort(kind="stable")]
        count = np.searchsorted(seen[np.ix_(sites, dates)].sum(axis=0).cumsum(), _BLOCK) + 1
        dates = np.sort(dates[:count])
        date, site = np.nonzero(seen[np.ix_(sites, dates)].T)
        samples.append(Sample(sites[site], dates[date]))
    return samples
