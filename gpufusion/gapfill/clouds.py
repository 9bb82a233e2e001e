"""Gaps shaped like clouds, for testing a fill: those of other images."""

import numpy as np

# A mask must hide this share of an image.
_LEAST_HIDDEN = 0.02
# Other images whose gaps are tried on each date.
_TRIES = 10


def borrowed_clouds(seen: np.ndarray, dates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask like ``seen`` (n, T) of values to hide on these ``dates``.

    Each gets the gaps of another image, or failing that its own, moved. Where those hide next to
    nothing, as in a series with no cloud, a run of pixels is hidden instead. Given three images,
    no pixel loses its last value.
    """
    n, count = seen.shape
    hidden = np.zeros(seen.shape, dtype=bool)
    for date in dates:
        clear = seen[:, date]
        for other in rng.permutation(count)[:_TRIES]:
            hidden[:, date] = clear & ~seen[:, other]
            if hidden[:, date].sum() > _LEAST_HIDDEN * clear.sum():
                break
        else:
            shift = rng.integers(n)
            hidden[:, date] = clear & ~np.roll(clear[::-1], shift)
            if not _LEAST_HIDDEN * clear.sum() < hidden[:, date].sum() < clear.sum():
                hidden[:, date] = clear & ((np.arange(n) - shift) % n < n // 4)
    if count >= 3:
        hidden[~(seen & ~hidden).any(axis=1)] = False
    return hidden
