"""Between pixels and coefficients. Nothing else in a fit grows with the pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.bases.image import ImageBasis

# Values in one run of pixels.
_RUN = 2**20


class Images(NamedTuple):
    """All that T images say about their K coefficients.

    For an image's values y, and the basis Phi at their pixels: Phi'Phi, Phi'y, y'y and how many.
    """

    gram: Array  # (T, K, K)
    score: Array  # (T, K)
    squares: Array  # (T,)
    count: Array  # (T,)

    def less(self, mean: Array) -> "Images":
        """The statistics of these images, less those with coefficients ``mean`` (T or 1, K)."""
        score = self.score - (self.gram @ mean[:, :, None])[:, :, 0]
        squares = self.squares - (mean * (score + self.score)).sum(axis=1)
        return Images(self.gram, score, squares, self.count)

    def weighted(self, weight: np.ndarray | float) -> "Images":
        """With each image's values counted ``weight`` (T,) times. Zero blanks an image."""
        return Images(*(np.ascontiguousarray((part.T * weight).T) for part in self))


def _runs(basis: ImageBasis, points: np.ndarray, dates: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Pixels that share their non-zero splines, those splines' indices, and their values."""
    step = max(_RUN // max(dates, 256), 1)
    for first in range(0, len(points), 16 * step):
        values, index = basis.local(points[first : first + 16 * step])
        order = np.argsort(index[:, 0], kind="stable")
        for cell in np.split(order, np.flatnonzero(np.diff(index[order, 0])) + 1):
            for rows in np.split(cell, range(step, len(cell), step)):
                yield first + rows, index[rows[0]], values[rows]


def _pairs(splines: np.ndarray) -> np.ndarray:
    return (splines[:, :, None] * splines[:, None]).reshape(len(splines), -1)


def reduce_images(
    backend: Backend, basis: ImageBasis, points: np.ndarray, values: np.ndarray
) -> Images:
    """Of ``values`` (n, T), with NaN in the gaps. The result is on the host."""
    dates, size = values.shape[1], len(basis.mixing)
    gram = np.zeros((size, size, dates))
    score = np.zeros((size, dates))
    totals = np.zeros((2, dates))
    for rows, index, splines in _runs(basis, points, dates):
        known = values[rows].astype(float)
        seen = np.isfinite(known)
        known[~seen] = 0.0
        products = backend.to_device(_pairs(splines)).T @ backend.to_device(seen.astype(float))
        gram[np.ix_(index, index)] += backend.to_host(products).reshape(len(index), len(index), -1)
        score[index] += splines.T @ known
        totals += np.einsum("nt,nt->t", known, known), seen.sum(axis=0)
    gram = basis.mixing.T @ np.ascontiguousarray(gram.transpose(2, 0, 1)) @ basis.mixing
    return Images(gram, score.T @ basis.mixing, *totals)


def expand_images(
    backend: Backend,
    basis: ImageBasis,
    points: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's mean and variance (n, T), from the coefficients' (T, K) and (T, K, K)."""
    mean, covariance = basis.mixing @ mean.T, basis.mixing @ covariance @ basis.mixing.T
    images, variances = (np.empty((len(points), len(covariance)), np.float32) for _ in range(2))
    for rows, index, splines in _runs(basis, points, len(covariance)):
        block = covariance[:, index[:, None], index].reshape(len(covariance), -1)
        images[rows] = splines @ mean[index]
        variances[rows] = backend.to_host(
            backend.to_device(_pairs(splines)) @ backend.to_device(block).T
        )
    return images, variances
