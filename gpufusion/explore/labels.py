"""From labelled sources to matrices, and back."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.backend.base import single_threaded_blas
from gpufusion.io.read import Data
from gpufusion.output.maps import lay_out
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.source import Source, make_source, own_geometry

log = logging.getLogger(__name__)

# Dimensions, values, a title, and units. In those, "{}" stands for the source's own.
Quantity = tuple[tuple[str, ...], np.ndarray | float, str, str]


class TooFewError(InputError):
    """A source is too small for one statistic, and may well do for others."""

    def __init__(self, label: str, cause: str, remedy: str) -> None:
        super().__init__(f"{label}: {cause}. {remedy}")
        self._parts, self.cause = (label, cause, remedy), cause

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return type(self), self._parts


def read(data: Data, spectra: bool = False) -> Source:
    """The places that have values."""
    source = make_source(data, "source", "none", lean=True)
    if source.wavelengths is not None and not spectra:
        raise InputError(
            f"{source.label}: this holds spectra, and this statistic is of one band. Select one, "
            "as with .sel(wavelength=490, method='nearest')."
        )
    return source


def on_plane(source: Source) -> np.ndarray:
    """The places (n, 2), in kilometres east and north."""
    return own_geometry(source).on_plane(source.xy)


def enough(source: Source, kept: np.ndarray, what: str, need: str, least: int = 1) -> np.ndarray:
    """Count what a mask of ``what`` leaves out, and refuse if too few are ``kept``."""
    if kept.sum() < least:
        cause = f"{kept.sum()} of {kept.size} {what} have {need}, and this statistic needs {least}"
        raise TooFewError(source.label, cause, "Use a longer period or a larger region.")
    if not kept.all():
        log.info(
            "%s: left out %d of %d %s, which lack %s.",
            source.label,
            (~kept).sum(),
            kept.size,
            what,
            need,
        )
    return kept


def labelled(source: Source, coords: dict[str, object], **quantities: Quantity) -> xr.Dataset:
    """A dataset in which a last dimension ``pixel`` has become the source's own layout."""
    source_units = source.attrs["units"]
    arrays = {}
    for name, (dims, values, title, units) in quantities.items():
        units = "" if "{}" in units and source_units in ("", "1") else units.format(source_units)
        attrs = {"long_name": title} | ({"units": units} if units else {})
        arrays[name] = (*lay_out(source.layout, source.cell, dims, np.asarray(values)), attrs)
    dataset = xr.Dataset(arrays)
    known = {"time": to_times(source.days), "wavelength": source.wavelengths} | coords
    dataset = dataset.assign_coords({k: v for k, v in known.items() if k in dataset.dims})
    spatial = any(dims[-1:] == ("pixel",) for dims, *_ in quantities.values())
    return dataset.assign_coords(source.layout.coords) if spatial else dataset


@contextmanager
def arithmetic() -> Iterator[None]:
    """For many small problems, of which some have no answer and come out as NaN."""
    with single_threaded_blas(), np.errstate(divide="ignore", invalid="ignore"):
        yield
