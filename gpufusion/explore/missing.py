"""Where and when a source has no value."""

import xarray as xr

from gpufusion.explore.labels import labelled, read
from gpufusion.io.read import Data


def missing_rate(source: Data) -> xr.Dataset:
    """The share of dates missing at each place, ``by_place``, and of places, ``by_date``.

    Places that never have a value are land. A spectrum is missing if every band is.

    Example:
        >>> images = gf.simulate("lake").covariate
        >>> gf.explore.missing_rate(images)["by_place"].dims
        ('lat', 'lon')
    """
    series = read(source, spectra=True)
    gaps = ~series.seen
    return labelled(
        series, {},
        by_place=(("pixel",), gaps.mean(axis=1), "share of dates missing", "1"),
        by_date=(("time",), gaps.mean(axis=0), "share of the lake missing", "1"),
    )  # fmt: skip
