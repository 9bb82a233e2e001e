"""A curve between the response's bands, guided by its shape at the covariate's.

    response = F + noise,    covariate = gain x (F + D) + noise

F and the discrepancy D are Gaussian processes over wavelength. A few bands cannot settle their
smoothness and sizes, so the result is averaged over a grid of them by marginal likelihood.
"""

from itertools import product

import numpy as np
from scipy.special import softmax

from gpufusion.bases.space import correlation

_LENGTHS_NM = (15.0, 22.0, 33.0, 50.0, 75.0, 110.0, 170.0, 260.0)
_BROAD_NM = 300.0
# Beside F: the sd of D's part of the same smoothness, of its broad part, and of the two noises.
_SIZES = np.array(
    list(
        product((0.01, 0.03, 0.1, 0.3, 1.0, 3.0), (0.03, 0.3), (1e-3, 1e-2, 0.1), (3e-3, 0.03, 0.3))
    )
)
_GAINS = np.geomspace(0.4, 2.5, 181)
_LEVEL_VARIANCE = 100.0
_MOST_BANDS = 30
# A band's value holds for wavelengths about this near to it.
_BANDWIDTH_NM = 5.0


def _kernel(smooth: bool, length: float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    scaled = np.abs(first[:, None] - second) / length
    return np.exp(-0.5 * scaled**2) if smooth else correlation("matern52", scaled)


def _thinned(bands: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = np.flatnonzero(np.isfinite(values))
    kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _MOST_BANDS)).round().astype(int)]
    return bands[kept], values[kept]


def _guide(bands: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariate's bands and standardised values, or none if they show no shape."""
    bands, values = _thinned(bands, values)
    centred = values - values.mean() if len(values) > 2 else values[:0]
    if not centred.any():
        return bands[:0], centred[:0]
    return bands, centred / centred.std()


def _average(
    response: tuple[np.ndarray, np.ndarray],
    covariate: tuple[np.ndarray, np.ndarray],
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at ``wanted``, given both sources' bands and standardised values."""
    bands = np.concatenate([response[0], covariate[0]])
    is_covariate = np.arange(len(bands)) >= len(response[0])
    both_covariate = np.outer(is_covariate, is_covariate)
    # The covariance does not involve the gain once the covariate is divided by it.
    sides = np.concatenate([response[1], covariate[1]])[:, None] * np.column_stack(
        [~is_covariate, is_covariate]
    )
    gains, freedom = np.concatenate([-_GAINS, _GAINS]), len(bands)
    broad = _kernel(True, _BROAD_NM, bands, bands) * both_covariate
    level = _LEVEL_VARIANCE * (is_covariate[:, None] == is_covariate)
    like, wide, response_noise, covariate_noise = (_SIZES**2).T[:, :, None, None]
    noise = np.where(is_covariate, covariate_noise, response_noise) * np.eye(len(bands))
    logs, means, variances = [], [], []
    for smooth, length in product((True, False), _LENGTHS_NM):
        shape = _kernel(smooth, length, bands, bands)
        lower = np.linalg.cholesky(
            level + shape * (1 + like * both_covariate) + wide * broad + noise
        )
        cross = _kernel(smooth, length, bands, wanted) + _LEVEL_VARIANCE * ~is_covariate[:, None]
        root = np.linalg.inv(lower)
        data, cross = root @ sides, root @ cross
        # (sizes, gains): F's variance is integrated out, under a prior worth one band.
        squares = 1.0 + ((data[:, :, :1] + data[:, :, 1:] * gains) ** 2).sum(axis=1)
        log = is_covariate.sum() * np.log(np.abs(gains)) - 0.5 * (freedom + 1) * np.log(squares)
        log -= np.log(lower.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
        weight = np.exp(log - log.max(axis=1, keepdims=True))
        logs.append(log.max(axis=1) + np.log(weight.sum(axis=1)))
        weight /= weight.sum(axis=1, keepdims=True)
        gain = (weight @ gains)[:, None]
        direct, guided = (data.swapaxes(1, 2) @ cross).swapaxes(0, 1)
        left = 1.0 + _LEVEL_VARIANCE + response_noise[:, 0] - (cross**2).sum(axis=1)
        size = (weight * squares).sum(axis=1, keepdims=True) / max(freedom - 1, 1)
        means.append(direct + gain * guided)
        variances.append(size * left + ((weight @ gains**2)[:, None] - gain**2) * guided**2)
    log, mean, variance = map(np.concatenate, (logs, means, variances))
    weight = softmax(log)
    return weight @ mean, weight @ (np.maximum(variance, 0.0) + (mean - weight @ mean) ** 2)


def cokrige(
    bands: np.ndarray, values: np.ndarray, other_bands: np.ndarray, other_values: np.ndarray,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The curve's mean and variance at ascending ``wanted``, which include the ``bands``.

    It passes through ``values``. ``other_values`` may have gaps.
    """
    used_bands, used = _thinned(bands, values)
    centre, scale = used.mean(), used.std() or np.abs(used).max() or 1.0
    response = used_bands, (used - centre) / scale
    mean, variance = _average(response, _guide(other_bands, other_values), wanted)
    mean = centre + scale * mean
    mean += np.interp(wanted, bands, values - np.interp(bands, wanted, mean))
    apart = np.abs(wanted[:, None] - bands).min(axis=1)
    return mean, scale**2 * variance * np.minimum(apart / _BANDWIDTH_NM, 1.0) ** 2
