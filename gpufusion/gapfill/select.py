"""Choosing the size of the basis and the number of components."""

from collections.abc import Callable

import numpy as np

from gpufusion.backend import get_backend
from gpufusion.bases.image import ImageBasis, grid_shape
from gpufusion.gapfill.em import FLOOR, Result, Structure
from gpufusion.gapfill.reduce import reduce_images

_SIZES = (4, 5, 6, 7, 8, 10, 12, 16, 20, 25, 36, 48, 64, 81, 100)
_MOST_PIXELS = 20_000


def _penalty(criterion: str, observations: float) -> float:
    """For each parameter."""
    return float(np.log(observations)) if criterion == "bic" else 2.0


def basis_by_criterion(points: np.ndarray, values: np.ndarray, criterion: str) -> tuple[int, int]:
    """The grid of splines that best represents each image by itself, as the paper chooses it."""
    rows = np.random.default_rng(0).permutation(len(points))[:_MOST_PIXELS]
    sizes = [size for size in _SIZES if size <= len(points) / 2] or [1]
    sample, values = points[rows], values[rows]
    scores = {}
    for shape in dict.fromkeys(grid_shape(points, size) for size in sizes):
        images = reduce_images(
            get_backend("numpy"), ImageBasis.build(sample, shape), sample, values
        )
        spectrum, vectors = np.linalg.eigh(images.gram)
        shown, count = spectrum > 1e-9 * len(sample), images.count.sum()
        fitted = ((images.score[:, None] @ vectors)[:, 0] ** 2)[shown] / spectrum[shown]
        noise, used = max((images.squares.sum() - fitted.sum()) / count, FLOOR), shown.sum()
        # Sparse images can be fitted exactly, so the small-sample correction matters.
        correction = count / (count - used - 1) if count > used + 1 else np.inf
        scores[shape] = count * np.log(noise) + _penalty(criterion, count) * used * correction
    return min(scores, key=lambda shape: scores[shape])


def components_by_criterion(
    fit: Callable[[int], Result], most: int, criterion: str, structure: Structure, dates: int
) -> Result:
    """Add components until two more have not improved the criterion."""
    results, scores = [], []
    for count in range(1, most + 1):
        result = fit(count)
        results.append(result)
        free = structure.parameters(*result.parameters.patterns.shape)
        scores.append(_penalty(criterion, dates) * free - 2 * result.log_likelihoods[-1])
        if np.argmin(scores) < len(scores) - 2:
            break
    return results[np.argmin(scores)]


def components_by_share(variances: np.ndarray, share: float) -> int:
    """The fewest of these descending variances that hold this share of their sum."""
    return min(
        int(np.searchsorted(variances.cumsum(), share * variances.sum())) + 1, len(variances)
    )
