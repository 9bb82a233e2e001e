"""Figures. Each function returns a ``matplotlib.figure.Figure``; save it with ``savefig``."""

from gpufusion.report.curves import series, spectra, time_wavelength

__all__ = ["series", "spectra", "time_wavelength"]
