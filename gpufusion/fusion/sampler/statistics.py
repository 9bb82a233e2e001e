"""The sources' values as the sampler takes them: their cross-products with the basis."""

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.time import TimeBasis, curve_statistics
from gpufusion.fusion.sampler.model import Series, Spectra, make_series


def observed_series(
    backend: Backend, basis: TimeBasis, days: np.ndarray, values: np.ndarray,
    count: np.ndarray | None = None, within: float = 0.0,
) -> Series:  # fmt: skip
    """The statistics of ``values`` (n, T), each the mean of ``count`` observations.

    A count below one is the weight of one observation that is noisier than the rest.
    ``within`` is the observations' sum of squares about those means.
    """
    count = np.isfinite(values).astype(float) if count is None else count
    gram, score = curve_statistics(basis.evaluate(days), basis.bands, values, count)
    squares = np.nansum(count * values**2) + within
    return make_series(backend, gram, score, squares, np.ceil(count).sum())


def band_statistics(
    basis: TimeBasis, days: np.ndarray, values: np.ndarray, count: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each band's Gram matrix (W, m, B, n) and score (1, m, B, n), of ``values`` (n, T, B)."""
    design = basis.evaluate(days)
    by_band = [
        curve_statistics(
            design, basis.bands, values[..., b], count if count is None else count[..., b]
        )
        for b in range(values.shape[2])
    ]
    gram, score = (np.stack(parts, axis=2) for parts in zip(*by_band, strict=True))
    return gram, score


def observed_spectra(
    backend: Backend, statistics: tuple[np.ndarray, np.ndarray], design: np.ndarray,
    values: np.ndarray, count: np.ndarray | None = None, within: np.ndarray | float = 0.0,
) -> Spectra:  # fmt: skip
    """`band_statistics` of ``values`` (n, T, B) on the device, with the spectral ``design``."""
    count = np.isfinite(values) if count is None else count
    squares = np.nansum(count * values**2 + within, axis=(0, 1))
    gram, score, squares, design = map(backend.to_device, (*statistics, squares, design))
    return Spectra(gram, score, squares, tuple(count.sum(axis=(0, 1)).tolist()), design)
