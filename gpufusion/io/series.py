"""The files of one gridded source, along one time axis."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion._progress import Progress
from gpufusion._words import agreeing, counted
from gpufusion.io.bands import within_span
from gpufusion.io.crs import crs_of, metres_per_unit, same_crs
from gpufusion.io.formats import open_grid
from gpufusion.io.images import ImageReader
from gpufusion.io.netcdf import unpacked
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.scenes import Mosaic, Scene
from gpufusion.io.units import parse_unit

log = logging.getLogger(__name__)


def _same_places(first: xr.DataArray, other: xr.DataArray) -> bool:
    axes = [name for name in ("lon", "lat", "x", "y") if name in first.coords]
    return (
        first.dims == other.dims
        and all(
            axis in other.coords
            and first[axis].shape == other[axis].shape
            and np.allclose(first[axis], other[axis], rtol=2e-7, atol=1e-6)
            for axis in axes
        )
        and same_crs(crs_of(first), crs_of(other))
        and metres_per_unit(first) == metres_per_unit(other)
    )


class _Quantity:
    """What a source's files measure. Each must hold the variable of the first, in its unit."""

    def __init__(self) -> None:
        self.first: Scene | None = None
        self.units = ""
        self.origin = ""
        self.silent = list[str]()

    def match(self, scene: Scene) -> None:
        self.first, array = self.first or scene, scene.values
        units, model = str(array.attrs.get("units", "")).strip(), self.first.values
        if (array.name, "wavelength" in array.dims) != (model.name, "wavelength" in model.dims):
            raise InputError(
                f"{scene.label}: its variable, {array.name}, differs from {model.name} in "
                f"{self.first.label}. Read the files of one product together."
            )
        if not units:
            self.silent.append(scene.label)
        elif not self.units:
            self.units, self.origin = units, scene.label
        elif units != self.units:
            change = parse_unit(units).to(parse_unit(self.units))
            # A temperature may be an anomaly, which no offset applies to.
            if change is None or change[1]:
                raise InputError(
                    f"{scene.label}: its values are in {units!r}, and those of {self.origin} in "
                    f"{self.units!r}. Convert one, or read the two apart."
                )
            if abs(change[0] - 1) > 1e-9:
                log.info("%s: converted from %s to %s.", scene.label, units, self.units)
                array.values *= change[0]
            array.attrs["units"] = self.units

    def report(self) -> None:
        if self.units and self.silent:
            count = len(self.silent)
            warn(
                f"{counted(count, 'file[s] [states|state]')} no units, first {self.silent[0]}. "
                f"{agreeing(count, '[It is|They are]')} taken to be in {self.units!r}, as "
                f"{self.origin} is. Check that {agreeing(count, '[it is|they are]')}."
            )


def _join_bands(arrays: list[xr.DataArray], label: str) -> xr.DataArray:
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
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def _stack(arrays: list[xr.DataArray], label: str) -> xr.DataArray:
    if "wavelength" in arrays[0].dims:
        sets = {tuple(array["wavelength"].values) for array in arrays}
        if len(sets) > 1 or arrays[0].sizes["wavelength"] == 1:
            return _join_bands(arrays, label)
    if len(arrays) == 1:
        return arrays[0]
    return xr.concat(arrays, "time", coords="minimal", compat="override", join="override")


def _joined(scenes: Iterable[Scene], options: ReadOptions, label: str) -> xr.DataArray:
    """Scenes of one grid are stacked. From the first that differs, all are binned."""
    alike = list[Scene]()
    empty = list[xr.DataArray]()
    quantity = _Quantity()
    mosaic, binning = Mosaic(options.cell_km, label), False
    for scene in scenes:
        if not scene.values.size:
            empty.append(scene.values)
            continue
        quantity.match(scene)
        alike.append(scene)
        differs = not _same_places(alike[0].values, scene.values)
        if (
            differs
            and not binning
            and options.cell_km is None
            and all(s.steps is None for s in alike)
        ):
            raise InputError(
                f"{scene.label}: its grid differs from that of {alike[0].label}. Read files of "
                f"one region together, or bin them with {option('cell_km')}."
            )
        binning |= differs or options.cell_km is not None
        while binning and alike:
            mosaic.add(alike.pop(0))
    if quantity.first is None:
        return max(empty, key=len)
    quantity.report()
    total = len(empty) + len(alike) + mosaic.count
    for what, count in (
        ("period", sum(not len(a) for a in empty)),
        ("region", sum(bool(len(a)) for a in empty)),
    ):
        if count:
            files = f"{counted(total, 'file[s]')} {agreeing(count, '[lies|lie]')}"
            log.info("%s: %d of %s outside the %s.", label, count, files, what)
    joined = mosaic.result() if binning else _stack([s.values for s in alike], label)
    if "wavelength" in joined.dims:
        kept = within_span(joined["wavelength"].values, options.window.span, label)
        joined = joined if kept.all() else joined[:, kept]
    return joined.assign_attrs({"units": quantity.units} if quantity.units else {})


def read_images(
    files: list[Path], options: ReadOptions, label: str, progress: bool
) -> xr.DataArray:
    """The files' values in order of time. Only one file is open, and only its cut part is held."""
    reader = ImageReader(options, len(files))

    def scene(file: Path) -> Scene:
        with open_grid(file, options) as dataset:
            return reader.read(dataset, str(file), file)

    shown = Progress("Reading", "file[s]", len(files), progress and len(files) > 1).over(files)
    joined = _joined(map(scene, shown), options, label)
    reader.report(label)
    return joined if joined.indexes["time"].is_monotonic_increasing else joined.sortby("time")


def read_dataset(dataset: xr.Dataset, options: ReadOptions, label: str) -> xr.DataArray:
    """The values of a dataset that is open already."""
    reader = ImageReader(options)
    scene = reader.read(unpacked(dataset, label), label)
    reader.report(label)
    return _joined([scene], options, label) if options.cell_km else scene.values
