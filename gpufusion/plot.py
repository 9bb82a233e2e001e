"""Figures. Each function returns a ``matplotlib.figure.Figure``; save it with ``savefig``."""

from gpufusion.report.checks import residuals, traces, variogram
from gpufusion.report.curves import series, spectra, time_wavelength
from gpufusion.report.maps import image
from gpufusion.report.patterns import before_after, eigenimages, scores

__all__ = [
    "before_after",
    "eigenimages",
    "image",
    "residuals",
    "scores",
    "series",
    "spectra",
    "time_wavelength",
    "traces",
    "variogram",
]
