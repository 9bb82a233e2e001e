"""Load gridded values, cut to the window first, and count what is left out."""

import logging
import os
from collections import Counter
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr
from tqdm import tqdm

from gpufusion._errors import InputError
from gpufusion.io.fills import is_fill, is_invalid
from gpufusion.io.grids import open_grid, select_variable, standardise, with_coordinates
from gpufusion.io.names import choose_quality, find_name
from gpufusion.io.options import ReadOptions

log = logging.getLogger(__name__)


def _most_values() -> float:
    """Fusing holds about eight copies of a source, in double precision."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 64
    except (AttributeError, ValueError):
        return 2**27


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
        self.options, self.files = options, files
        self.left_out: Counter[str] = Counter()

    def _load(self, dataset: xr.Dataset, name: Hashable, label: str) -> xr.DataArray:
        whole = standardise(_level(dataset[name], self.options, label), label, self.options)
        part = self.options.window.cut(whole)
        if part.size * self.files > _most_values():
            raise InputError(
                f"{label}: the source has about {part.size * self.files:.2g} values, too many for "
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
        name = select_variable(dataset, options, label)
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
    same_shape = (first.dims, first.shape[1:], first.name) == (
        other.dims,
        other.shape[1:],
        other.name,
    )
    return same_shape and all(np.allclose(first[a], other[a], rtol=2e-7, atol=1e-6) for a in axes)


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
    joined = xr.concat(arrays, "time", coords="minimal", compat="override", join="override")
    return joined if joined.indexes["time"].is_monotonic_increasing else joined.sortby("time")
