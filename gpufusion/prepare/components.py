"""Spectra as a few components, by the minimum noise fraction transform.

The components are uncorrelated both overall and in their noise, which has unit variance. So each
can be fused as one variable, and those that are all noise need no model.

With S the spectra's covariance and N that of their noise, a component's weights w solve

    S w = variance N w,    w' N w = 1

Its score is w' (spectrum - mean), and its loadings are N w.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.spatial import KDTree

from gpufusion.prepare.spectra import Normal

MOST_COMPONENTS = 8
# A component counts if, in some band, its signal has this share of the noise's variance.
_NOTICEABLE = 0.03
_SAMPLE = 20_000
# A kind of contrast estimates the noise only if every band has this many.
_FEWEST_CONTRASTS = 10


def _successive(values: np.ndarray) -> np.ndarray:
    """Differences (N, B) between each row's successive dates with data, over sqrt 2."""
    row, date = np.nonzero(np.isfinite(values).any(axis=2))
    return np.diff(values[row, date], axis=0)[np.diff(row) == 0] / np.sqrt(2)


def _noise_samples(values: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Contrasts (N, B) that cancel all that is smooth in space or in time, as far as data allow."""
    n, dates, bands = values.shape
    rows = np.arange(0, n, n * dates // (4 * _SAMPLE) + 1)
    candidates = [_successive(values[rows])]
    if n > 1:
        neighbour = KDTree(points).query(points[rows], k=2)[1][:, 1]
        apart = (values[rows] - values[neighbour]) / np.sqrt(2)
        candidates = [_successive(apart), apart.reshape(-1, bands), *candidates]
    return next(
        (c for c in candidates if np.isfinite(c).sum(axis=0).min() >= _FEWEST_CONTRASTS), None
    )


class Components(NamedTuple):
    """``spectrum = mean + scores @ loadings``, with every component, strongest first."""

    mean: np.ndarray  # (B,)
    loadings: np.ndarray  # (B, B)
    variances: np.ndarray  # (B,): of the scores
    signals: int  # how many are more than noise

    @classmethod
    def fit(
        cls, values: np.ndarray, points: np.ndarray, residuals: np.ndarray | None = None
    ) -> "Components":
        """From ``values`` (n, T, B) with NaN in the gaps, at ``points`` (n, dimensions).

        If there are enough ``residuals``, shaped alike, the noise is taken to be theirs.
        """
        spectra, bands = values[np.isfinite(values).any(axis=2)], values.shape[2]
        spread = np.nanvar(spectra, axis=0)
        spread += 1e-10 * spread.max()
        noise, doubt = np.diag(spread / 2), 0.0
        contrasts = None if residuals is None else _noise_samples(residuals, points)
        if contrasts is None:
            contrasts = _noise_samples(values, points)
        if contrasts is not None:
            uncorrelated = np.diag(np.nanvar(contrasts, axis=0) + 1e-8 * spread)
            # Few contrasts say little about many bands' correlations.
            doubt = bands / (bands + np.isfinite(contrasts).sum(axis=0).min())
            noise = (1 - doubt) * Normal.fit(contrasts).covariance + doubt * uncorrelated
        normal = Normal.fit(spectra, noise)
        variances, weights = (part[..., ::-1] for part in eigh(normal.covariance, noise))
        loadings = weights.T @ noise
        # The sign is arbitrary, and must not be left to rounding.
        loadings *= np.sign(loadings[np.arange(bands), np.abs(loadings).argmax(axis=1)])[:, None]
        # The largest variance that sampling error alone would give a component.
        chance = (1 + np.sqrt(bands / len(spectra) + 2 * doubt)) ** 2
        effect = (variances - chance) * (loadings**2 / noise.diagonal()).max(axis=1)
        noticed = np.flatnonzero(effect > _NOTICEABLE)
        signals = min(int(noticed.max(initial=0)) + 1, MOST_COMPONENTS)
        return cls(normal.mean, loadings, np.maximum(variances, 1e-6), signals)

    def expected_scores(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leading scores' mean given the bands that were seen, and the share that it explains.

        ``values`` is (n, T, B). Both results are (count, n, T), NaN where no band was seen.
        """
        normal = Normal(self.mean, (self.loadings.T * self.variances) @ self.loadings)
        weights, seen = np.linalg.inv(self.loadings)[:, :count], np.isfinite(values).any(axis=2)
        moments = np.empty((2, int(seen.sum()), count))
        for rows, filled, left in normal.conditionals(values[seen]):
            moments[0, rows] = (filled - self.mean) @ weights
            moments[1, rows] = 1 - (weights * (left @ weights)).sum(axis=0) / self.variances[:count]
        whole = np.full((2, count, *seen.shape), np.nan)
        whole[:, :, seen] = moments.transpose(0, 2, 1)
        return whole[0], whole[1]

    def observed_scores(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased scores (count, n, T), and their weights: one for a whole spectrum.

        score = expected / share,    weight = 1 / (1 + variance (1 / share - 1))
        """
        expected, share = self.expected_scores(values, count)
        share = np.clip(share, 1e-6, 1.0)
        error = 1 + self.variances[:count, None, None] * (1 / share - 1)
        return expected / share, np.nan_to_num(1 / error)
