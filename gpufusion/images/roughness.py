"""How much each pixel differs from its neighbours. Shores and river mouths differ most."""

import numpy as np
from scipy import sparse

# A pixel borrows its neighbours' differences until it has this many, for at most so many rings.
_ENOUGH, _MOST_RINGS = 40.0, 4
# It is then shrunk to the lake's as if that had been seen so many times.
_PRIOR_COUNT = 8.0
# Fewer images say nothing of how rough the pixels in their gaps are.
_SHOWS_PLACES = 3
_MOST_VALUES, _FEWEST_DATES = 2**22, 8


def roughness(values: np.ndarray, graph: sparse.csr_array) -> np.ndarray:
    """The logarithm (n,) of each pixel's mean absolute difference, less the lake's.

    A difference is from the mean of the pixel's neighbours in ``graph`` on one date of ``values``
    (n, T). Given a few dates, what the pixel always differs by is left out.
    """
    if values.shape[1] < _SHOWS_PLACES:
        return np.zeros(len(values))
    values = values[:, :: values.size // _MOST_VALUES + 1]
    seen, known = np.isfinite(values).astype(values.dtype), np.nan_to_num(values)
    graph = graph.astype(values.dtype)
    others = graph @ seen - seen
    seen *= others > 0
    differences = seen * (known - (graph @ known - known) / np.maximum(others, 1))
    count = seen.sum(axis=1, dtype=float)
    if values.shape[1] >= _FEWEST_DATES:
        differences -= seen * (differences.sum(axis=1) / np.maximum(count, 1))[:, None]
        count = np.sqrt(count * np.maximum(count - 1, 0))
    sums = np.column_stack([np.abs(differences).sum(axis=1, dtype=float), count])
    usual = sums[:, 0].sum() / max(count.sum(), 1)
    if not usual:
        return np.zeros(len(values))
    around, size = sums, np.diff(graph.indptr)[:, None]
    for ring in range(1, _MOST_RINGS + 1):
        around = graph @ around / size
        # About how many pixels a mean over so many rings spans.
        lent = around * 8 * ring
        sums = sums + lent * np.clip((_ENOUGH - sums[:, 1:]) / (lent[:, 1:] + 1e-9), 0, 1)
    logs = np.log((sums[:, 0] / usual + _PRIOR_COUNT) / (sums[:, 1] + _PRIOR_COUNT))
    return np.asarray(logs - np.average(logs, weights=count))
