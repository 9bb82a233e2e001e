"""Load gridded values, cut to the window first, and count what is left out."""

import logging
from collections import Counter
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr
from tqdm import tqdm

from gpufusion._errors import InputError
from gpufusion.backend.memory import host_memory
from gpufusion.io.bands import choose_bands, in_nanometres, within_span
from gpufusion.io.fills import is_fill, is_invalid
from gpufusion.io.grids import (
    open_grid,
    select_variable,
    standardise,
    wavelength_axis,
    with_coordinates,
)
from gpufusion.io.names import choose_quality, find_name
from gpufusion.io.options import ReadOptions

log = logging.getLogger(__name__)


def _level(array: xr.DataArray, options: ReadOptions, label: str) -> xr.DataArray:
    for name, wanted in options.where.items():
        dim = find_name(array.dims, name, "dimension", label)
        levels = array[dim].values
        matches = np.flatnonzero(
            [
                str(wanted) in (str(level), f"{level:g}" if levels.dtype.kind == "f" else "")
                for level in levels
            ]
        )
        if len(matches) != 1:
            raise InputError(
                f"{label}: {dim} has no level {wanted!r}. It holds: "
                f"{', '.join(map(str, levels[:10]))}."
            )
        array = array.isel({dim: matches[0]})
    return array


class ImageReader:
    """Reads the files of one source in turn."""

    def __init__(self, options: ReadOptions, files: int = 1) -> None:
        self.options, self.files, self.bands = options, files, 1
        self.left_out: Counter[str] = Counter()

    def _load(self, dataset: xr.Dataset, name: Hashable, label: str) -> xr.DataArray:
        whole = standardise(_level(dataset[name], self.options, label), label, self.options)
        part = self.options.window.cut(whole)
        # Preparing a source holds a few copies of it, in double precision.
        if (size := part.size * self.files * self.bands) > host_memory() / 40:
            raise InputError(
                f"{label}: the source has about {size:.2g} values, too many for "
                "this machine's memory. Cut it to the lake with --bbox or --lake-mask, or "
                "shorten --period."
            )
        values = part.values
        # Single precision stays so: a year of a great lake is hundreds of megabytes even then.
        part = part.copy(data=values.astype(np.promote_types(values.dtype, np.float32)))
        if "time" in part.dims:
            return part
        # A lone image gets its time axis only now, since adding one would load it whole.
        part = part.expand_dims("time").copy()
        return part[self.options.window.holds_dates(part["time"].values)]

    def read(self, dataset: xr.Dataset, label: str) -> xr.DataArray:
        """One dataset's values, unpacked, with NaN for all that is no value."""
        options, dataset = self.options, with_coordinates(dataset)
        if named := choose_bands(list(dataset), options.variable, label):
            name: Hashable = named.stem
            wavelengths = np.array(list(named.names))
            parts = [(dataset, band) for band in named.names.values()]
        else:
            name = select_variable(dataset, options, label)
            axis = wavelength_axis(dataset[name], options, label)
            if axis is None:
                return self._read_band(dataset, name, label)
            wavelengths = in_nanometres(axis.values, str(axis.attrs.get("units", "")), label)
            if len(set(wavelengths)) < len(wavelengths):
                raise InputError(f"{label}: a wavelength is repeated. Keep one band for each.")
            parts = [(dataset.isel({axis.dims[0]: k}), name) for k in range(axis.size)]
        # A file of one band may lie outside the span, which the source as a whole must not.
        span = options.window.span if self.files == 1 or len(parts) > 1 else None
        kept = np.flatnonzero(within_span(wavelengths, span, label))
        kept = kept[np.argsort(wavelengths[kept])]
        self.bands = len(kept)
        bands = [self._read_band(*parts[k], label) for k in kept]
        if any(band.shape != bands[0].shape for band in bands):
            raise InputError(f"{label}: its bands lie on different grids. Read bands of one grid.")
        first = bands[0]
        return xr.DataArray(
            np.stack([band.values for band in bands], axis=1),
            {**first.coords, "wavelength": wavelengths[kept]},
            ("time", "wavelength", *first.dims[1:]),
            name,
            {key: value for key, value in first.attrs.items() if key == "units"},
        )

    def _read_band(self, dataset: xr.Dataset, name: Hashable, label: str) -> xr.DataArray:
        options = self.options
        array = self._load(dataset, name, label)
        values = array.values
        reasons = {
            "are fill values": is_fill(values, options.missing),
            "lie outside the file's valid range": is_invalid(values, dataset[name]),
        }
        if options.min_quality is not None:
            quality = self._load(
                dataset, choose_quality(dataset, options.quality_variable, label), label
            )
            reasons[f"are of quality below {options.min_quality:g}"] = ~(
                quality.values >= options.min_quality
            )
        for reason, dropped in reasons.items():
            self.left_out[reason] += int((dropped & ~np.isnan(values)).sum())
            values[dropped] = np.nan
        array.attrs = {
            key: value for key, value in array.attrs.items() if not key.startswith("valid_")
        }
        return array.drop_encoding()

    def report(self, label: str) -> None:
        for reason, count in (+self.left_out).items():
            log.info("%s: %d value(s) %s, and count as missing.", label, count, reason)


def _same_places(first: xr.DataArray, other: xr.DataArray) -> bool:
    axes = [name for name in ("lon", "lat", "x", "y") if name in first.coords]
    return (first.dims, first.name) == (other.dims, other.name) and all(
        axis in other.coords
        and first[axis].shape == other[axis].shape
        and np.allclose(first[axis], other[axis], rtol=2e-7, atol=1e-6)
        for axis in axes
    )


def _join_bands(arrays: list[xr.DataArray], options: ReadOptions, label: str) -> xr.DataArray:
    """Files whose bands differ, as when each holds one. A band that a date lacks is a gap."""
    times, bands = (
        np.unique(np.concatenate([a[dim] for a in arrays])) for dim in arrays[0].dims[:2]
    )
    first = arrays[0]
    values = np.full((len(times), len(bands), *first.shape[2:]), np.nan, first.dtype)
    taken = np.zeros(values.shape[:2], dtype=bool)
    for array in arrays:
        cells = np.ix_(times.searchsorted(array["time"]), bands.searchsorted(array["wavelength"]))
        if taken[cells].any():
            raise InputError(f"{label}: two files hold one band at one time. Remove one of them.")
        values[cells], taken[cells] = array.values, True
    coords = {**first.drop_vars(["time", "wavelength"]).coords, "time": times, "wavelength": bands}
    joined = xr.DataArray(values, coords, first.dims, first.name, first.attrs)
    return joined[:, within_span(bands, options.window.span, label)]


def read_images(
    files: list[Path], options: ReadOptions, label: str, progress: bool
) -> xr.DataArray:
    """The files' values along one time axis."""
    reader = ImageReader(options, len(files))
    arrays: list[xr.DataArray] = []
    for file in tqdm(files, "Reading", unit="file", disable=not progress or len(files) == 1):
        with open_grid(file) as dataset:
            array = reader.read(dataset, str(file))
        if arrays and not _same_places(arrays[0], array):
            raise InputError(
                f"{file}: its grid or variable differs from that of {files[0]}. Read files of "
                "one product and one region together."
            )
        arrays.append(array)
    reader.report(label)
    if unused := sum(not len(array) for array in arrays):
        log.info("%s: %d of %d files lie outside the period.", label, unused, len(files))
    if "wavelength" in arrays[0].dims:
        sets = {tuple(array["wavelength"].values) for array in arrays}
        if len(sets) > 1 or arrays[0].sizes["wavelength"] == 1:
            return _join_bands(arrays, options, label)
    joined = xr.concat(arrays, "time", coords="minimal", compat="override", join="override")
    return joined if joined.indexes["time"].is_monotonic_increasing else joined.sortby("time")
