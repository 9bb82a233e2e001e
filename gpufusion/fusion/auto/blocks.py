"""A few blocks of observations that stand in for a large data set, so a fit's cost is bounded.

A small data set is used whole. The blocks depend only on where the data lie, never on the seed.
"""

import math
from typing import NamedTuple

import numpy as np

# Up to the first, a data set is one block. Beyond it, each holds about the second.
_WHOLE, _BLOCK = 640, 320
# Sites per block, and dates per run of consecutive dates. Narrow blocks see long lags and wide
# ones see space.
_LAYOUTS = ((4, 10_000), (24, 4), (8, 12), (40, 2), (3, 24), (16, 6), (6, 10_000), (32, 1))


class Cells(NamedTuple):
    """The observations of one block, sorted by date."""

    sites: np.ndarray  # (N,)
    dates: np.ndarray  # (N,)


def choose_blocks(seen: np.ndarray, points: np.ndarray, blocks: int = 8) -> list[Cells]:
    """Blocks of the observations in ``seen`` (n, T), whose sites lie at ``points``."""
    if seen.sum() <= _WHOLE:
        return [Cells(*np.nonzero(seen.T)[::-1])]
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(seen.any(axis=1))
    chosen = []
    # More blocks than the data can fill would only count each observation twice.
    filled = math.ceil(seen.sum() / _BLOCK)
    for k, (width, run) in enumerate(_LAYOUTS[: min(blocks, filled)]):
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
        chosen.append(Cells(sites[site], dates[date]))
    return chosen
