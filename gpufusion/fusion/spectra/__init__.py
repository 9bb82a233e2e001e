"""NSD over time and wavelength."""
