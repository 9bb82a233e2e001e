"""Spectra with gaps, as draws from one multivariate normal distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_SAMPLE, _ITERATIONS = 20_000, 40
# The default prior is diagonal, with this share of each band's variance.
_PRIOR_SHARE = 1e-3
# A band with fewer values than this in the sample is seldom seen, and keeps all of its values.
_RARE = 100


def _patterns(values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct set of seen bands (B,), with the rows of ``values`` (N, B) that have it."""
    seen = np.isfinite(values)
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    # One byte sorts in linear time.
    keys = packed.view("u1" if packed.shape[1] == 1 else f"V{packed.shape[1]}").ravel()
    group = np.unique(keys, return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    return [(seen[rows[0]], rows) for rows in np.split(order, np.cumsum(np.bincount(group))[:-1])]


class Normal(NamedTuple):
    mean: np.ndarray  # (B,)
    covariance: np.ndarray  # (B, B)

    @classmethod
    def fit(cls, values: np.ndarray, prior: np.ndarray | None = None) -> "Normal":
        """By EM, from ``values`` (N, B) with NaN in the gaps. Every band needs two values.

        The covariance leans on ``prior`` as on one more spectrum, so it is always invertible.
        """
        values = values[np.isfinite(values).any(axis=1)]
        variances = np.nanvar(values, axis=0)
        variances += 1e-12 * variances.max() + 1e-300
        prior = np.diag(_PRIOR_SHARE * variances) if prior is None else prior
        normal = cls(np.nanmean(values, axis=0), np.diag(variances))
        sample = values[:: len(values) // _SAMPLE + 1]
        rare = np.isfinite(sample).sum(axis=0) < _RARE
        if len(sample) < len(values) and rare.any():
            sample = np.concatenate([sample, values[np.isfinite(values[:, rare]).any(axis=1)]])
        patterns = _patterns(sample)
        for _ in range(_ITERATIONS if np.isnan(sample).any() else 1):
            whole, spread = np.empty(sample.shape), prior.copy()
            for rows, filled, left in normal._conditionals(sample, patterns):
                whole[rows] = filled
                spread += len(rows) * left
            centred = whole - whole.mean(axis=0)
            normal = cls(whole.mean(axis=0), (centred.T @ centred + spread) / (len(whole) + 1))
        return normal

    def _conditionals(
        self, values: np.ndarray, patterns: list[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for seen, rows in patterns:
            cross = self.covariance[seen]
            gain = np.linalg.solve(cross[:, seen], cross)
            filled = self.mean + (values[rows][:, seen] - self.mean[seen]) @ gain
            # EM would amplify the asymmetry that rounding leaves.
            left = self.covariance - cross.T @ gain
            yield rows, filled, (left + left.T) / 2

    def conditionals(
        self, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each set of seen bands: its rows, and their whole spectra's mean and covariance.

        With m the mean, C the covariance and s the bands that were seen:

            mean       = m + C[:, s] C[s, s]^-1 (x[s] - m[s])
            covariance = C - C[:, s] C[s, s]^-1 C[s, :]
        """
        return self._conditionals(values, _patterns(values))

    def complete(self, values: np.ndarray) -> np.ndarray:
        """``values`` (N, B), with each gap given its conditional mean."""
        whole = np.empty(values.shape)
        for rows, filled, _ in self.conditionals(values):
            whole[rows] = filled
        return whole
