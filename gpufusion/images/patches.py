"""Small sets of values, at every scale, that stand in for a series while its prior is learned.

They depend only on where the values lie, never on a seed.
"""

from typing import NamedTuple

import numpy as np

# Up to this many values are taken whole. Otherwise a patch has `_SIZE` of them.
_WHOLE, _SIZE, _MOST_PATCHES = 640, 160, 64
# Pixels, and dates in a run of successive ones. Narrow patches see long lags, and wide ones space.
_LAYOUTS = ((24, 4), (5, 16), (50, 2), (12, 6), (100, 1))
# Each scale has this many times the last one's pixels to choose from.
_WIDENING = 6


class Patch(NamedTuple):
    pixel: np.ndarray  # (N,)
    date: np.ndarray  # (N,)


def _dates(seen: np.ndarray, run: int, rng: np.random.Generator) -> np.ndarray:
    """Runs of dates, chosen at random until they hold enough of ``seen`` (pixels, T)."""
    dates = np.flatnonzero(seen.any(axis=0))
    runs = (np.arange(len(dates)) + rng.integers(run)) // run
    dates = dates[rng.permutation(runs[-1] + 1)[runs].argsort(kind="stable")]
    return dates[: np.searchsorted(seen[:, dates].sum(axis=0).cumsum(), _SIZE) + 1]


def choose_patches(seen: np.ndarray, points: np.ndarray) -> list[Patch]:
    """Of the values in ``seen`` (n, T), whose pixels lie at ``points``."""
    counts = seen.sum(axis=1)
    if (total := counts.sum()) <= _WHOLE:
        return [Patch(*np.nonzero(seen))]
    rng, shown = np.random.default_rng(0), np.flatnonzero(counts)
    wanted = min(-(-total // _SIZE), _MOST_PATCHES)
    anchors = rng.choice(len(counts), wanted, p=counts / total)
    patches = []
    for k, anchor in enumerate(anchors):
        width, run = _LAYOUTS[k % len(_LAYOUTS)]
        width = min(max(width, int(np.ceil(_SIZE * len(shown) / total))), len(shown))
        scales = int(np.ceil(np.log(len(shown) / width) / np.log(_WIDENING))) + 1
        # The pixels nearest the anchor, in a sample that is the sparser for a coarser scale.
        size = (len(shown) / width) ** (1 - (k + k // len(_LAYOUTS)) % scales / max(scales - 1, 1))
        pool = np.union1d(rng.choice(shown, round(width * size), replace=False), anchor)
        squares = ((points[pool] - points[anchor]) ** 2).sum(axis=1)
        # Rounded, so that ties on a grid are not left to its last digits.
        order = np.round(np.log(squares + 1e-300), 3).argsort(kind="stable")
        pixels = pool[order[:width]]
        dates = _dates(seen[pixels], run, rng)
        pixel, date = np.nonzero(seen[np.ix_(pixels, dates)])
        patches.append(Patch(pixels[pixel], dates[date]))
    return patches
