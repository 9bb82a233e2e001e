"""Many small banded systems on the host, with no compilation.

A symmetric banded matrix is stored as ``bands[k, j, i] = Q_i[j, j - k]``, (W, m, n), as
`curve_statistics` gives it.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded


class BandedFactors:
    """The Cholesky factors of n positive definite matrices Q."""

    def __init__(self, bands: np.ndarray) -> None:
        width, m, n = self._shape = bands.shape
        # End to end they are one long banded matrix, which LAPACK takes in a single call.
        chained = np.zeros((n, m, width))
        for k in range(width):
            chained[:, : m - k, k] = bands[k, k:].T
        self._lower = cholesky_banded(chained.reshape(-1, width).T, lower=True, check_finite=False)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """``Q^-1 sides``, for (k, m, n)."""
        _, m, n = self._shape
        chained = sides.transpose(2, 1, 0).reshape(n * m, -1)
        solved = cho_solve_banded((self._lower, True), chained, check_finite=False)
        return solved.reshape(n, m, -1).transpose(2, 1, 0)

    def inverse_bands(self) -> np.ndarray:
        """The same bands of ``S = Q^-1``, by Takahashi's recurrence from the last row up:

        ``S[i, j] = (1[i = j] / L[j, j] - sum over k > j of S[i, k] L[k, j]) / L[j, j]``.
        """
        width, m, n = self._shape
        columns = np.ascontiguousarray(self._lower.reshape(width, n, m).transpose(2, 0, 1))
        bands, window = np.zeros((width, m + width, n)), np.zeros((width, width, n))
        offsets = np.arange(width)
        for j in range(m - 1, -1, -1):
            # `window` holds S[j : j + W, j : j + W].
            ratio = columns[j, 1:] / columns[j, 0]
            window[1:, 1:] = window[:-1, :-1]
            window[1:, 0] = window[0, 1:] = -(window[1:, 1:] * ratio).sum(axis=1)
            window[0, 0] = columns[j, 0] ** -2.0 - (window[1:, 0] * ratio).sum(axis=0)
            bands[offsets, j + offsets] = window[0]
        return bands[:, :m]
