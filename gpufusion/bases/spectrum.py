"""Surfaces over time and wavelength: tensor products, with time as the slow index."""

import numpy as np

from gpufusion.bases.time import TimeBasis, band_products


def spectral_basis(size: int, span: tuple[float, float]) -> TimeBasis:
    """``size`` cubic B-splines over a span of wavelengths. They are built like those over days."""
    return TimeBasis("bspline", size, *span)


def tensor_rows(over_time: np.ndarray, over_wavelength: np.ndarray) -> np.ndarray:
    """The product functions (N, m q) at N points, from each factor's (N, m) and (N, q)."""
    return (over_time[:, :, None] * over_wavelength[:, None]).reshape(len(over_time), -1)


def surface_variance(
    covariance: np.ndarray, over_time: np.ndarray, over_wavelength: np.ndarray
) -> np.ndarray:
    """Banded covariance (W q, m q, n) to variance (n, T, L), for designs (T, m) and (L, q)."""
    q, n = over_wavelength.shape[1], covariance.shape[2]
    width, m = len(covariance) // q, over_time.shape[1]
    lag, j, row, column = np.ogrid[:width, :m, :q, :q]
    # Within one time function the stored half is the lower one.
    row, column = (
        np.where(lag, row, np.maximum(row, column)),
        np.where(lag, column, np.minimum(row, column)),
    )
    blocks = covariance[lag * q + row - column, j * q + row]
    products = band_products(over_time, width)
    products[1:] *= 2
    by_date = products.reshape(width * m, -1).T @ blocks.reshape(width * m, -1)
    pairs = tensor_rows(over_wavelength, over_wavelength)
    return (pairs @ by_date.reshape(-1, q * q, n)).transpose(2, 0, 1)
