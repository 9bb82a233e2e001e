"""Gaps shaped like clouds, for testing a fill: those of other images."""

import numpy as np


def borrowed_clouds(seen: np.ndarray, dates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask like ``seen`` (n, T) of values to hide on these ``dates``.

    Each gets the gaps of another image. Where those hide next to nothing, as in a series with no
    cloud, a run of pixels is hidden instead. No pixel loses its last value.
    """
    hidden, (n, count) = np.zeros(seen.shape, dtype=bool), seen.shape
    for date in dates:
        own = seen[:, date]
        for other in rng.permutation(count)[:10]:
            hidden[:, date] = own & ~seen[:, other]
            if hidden[:, date].sum() > 0.02 * own.sum():
                break
        else:
            hidden[:, date] = own & ((np.arange(n) - rng.integers(n)) % n < n // 4)
    hidden[~(seen & ~hidden).any(axis=1)] = False
    return hidden
