"""Load one dataset's values, cut to the window first, and count what is left out."""

import logging
from collections import Counter
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion.io import swaths
from gpufusion.io.bands import choose_bands, in_nanometres, within_span
from gpufusion.io.cells import equals_any
from gpufusion.io.crs import mean_step
from gpufusion.io.dating import Dater
from gpufusion.io.fills import Packing, beyond, is_fill
from gpufusion.io.grids import (
    grid_roles,
    placed,
    select_variable,
    standardise,
    wavelength_axis,
    with_coordinates,
)
from gpufusion.io.measures import ALL_BOUNDS, AS_READ, BOUNDS
from gpufusion.io.names import find_name
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.quality import Screen, describe_dropped, screens
from gpufusion.io.scenes import Scene, check_size
from gpufusion.io.uncertainty import UNCERTAINTY

log = logging.getLogger(__name__)

_INVALID = "[lies|lie] outside the file's valid range"
# A range that rules out more than this share of the values may be left over from other units.
_SUSPECT_SHARE = 0.05


def _levels(
    dataset: xr.Dataset, options: ReadOptions, label: str
) -> tuple[xr.Dataset, list[Screen]]:
    """Apply ``where`` to the dimensions that it names. Other variables make screens."""
    where_screens = []
    for name, wanted in options.where.items():
        key = find_name({*dataset.dims, *dataset}, name, "dimension or variable", label)
        if key not in dataset.dims:
            reason = f"[lies|lie] where {key} is not {' or '.join(map(str, wanted))}"
            where_screens.append(Screen(key, partial(equals_any, wanted=wanted), reason))
            continue
        levels = dataset[key].values
        if len(matches := np.flatnonzero(equals_any(levels, wanted))) != 1:
            raise InputError(
                f"{label}: {key} has no level {', '.join(map(repr, wanted))}, or several. It "
                f"holds: {', '.join(map(str, levels[:10]))}. Keep one."
            )
        dataset = dataset.isel({key: matches[0]})
    return dataset, where_screens


class ImageReader:
    """Reads the files of one source in turn."""

    def __init__(self, options: ReadOptions, files: int = 1) -> None:
        self.options = options
        self.files = files
        self.bands = 1
        self.left_out: Counter[str] = Counter()
        self._seen, self._invalid = 0, set[float]()
        self._dater = Dater(options)
        self._steps: np.ndarray | None = None  # of the pixels of the file in hand
        self._screens: dict[Any, list[Screen]] = {}

    def _load(self, whole: xr.DataArray, label: str) -> xr.DataArray:
        window = self.options.window
        part = window.cut(whole)
        lone = "time" not in part.dims
        if lone and not window.holds_dates(part["time"].values[None]):
            unread = part.copy(data=np.broadcast_to(np.float32(0), part.shape))
            return unread.expand_dims("time")[:0].copy()
        check_size(part.size * self.files * self.bands, label)
        # Older xarray gives an empty read of a NetCDF file the wrong shape.
        values = np.array(part.values) if part.size else np.empty(part.shape, part.dtype)
        part = part.copy(data=values)
        # A lone image gets its time axis only now, since adding one would load it whole.
        return part.expand_dims("time").copy() if lone else part

    def _cropped(self, dataset: xr.Dataset, name: Hashable, label: str) -> xr.Dataset:
        """A swath is cut to the window here, while it still has rows and columns."""
        array, roles, _ = placed(dataset[name], self.options, label)
        self._steps, axes = None, [roles.get("lon"), roles.get("lat")]
        if not all(axis in array.coords and array[axis].ndim == 2 for axis in axes):
            return dataset
        if all(axis in dataset.coords for axis in axes):
            dataset = swaths.crop(dataset, axes[0], axes[1], self.options.window)
            array = dataset[name]
        lon, lat = xr.broadcast(*(array[axis].reset_coords(drop=True) for axis in axes))
        self._steps = swaths.pixel_steps(lon.values, lat.values)
        return dataset

    def read(self, dataset: xr.Dataset, label: str, path: Path | None = None) -> Scene:
        """One dataset's values, unpacked, with NaN for all that is no value."""
        options = self.options
        if UNCERTAINTY in dataset.coords:
            # As in an array from `read` that was saved.
            dataset = dataset.reset_coords(UNCERTAINTY)
        dataset, rest = self._dater.date(with_coordinates(dataset), label, path)
        named = choose_bands(list(dataset), options, label)
        name = (
            next(iter(named.names.values())) if named else select_variable(dataset, options, label)
        )
        axis = None if named else wavelength_axis(dataset[name], options, label)
        dataset, chosen = _levels(dataset, options, label)
        dataset = self._cropped(dataset, name, label)
        if named:
            name, wavelengths = named.stem, np.array(list(named.names))
            parts = [(dataset, band) for band in named.names.values()]
        elif axis is None:
            values = self._read_band(dataset, name, chosen, rest, label)
            return Scene(self._with_bounds(values, dataset[name], label), label, self._steps)
        else:
            wavelengths = in_nanometres(axis.values, str(axis.attrs.get("units", "")), label)
            if len(set(wavelengths)) < len(wavelengths):
                raise InputError(f"{label}: a wavelength is repeated. Keep one band for each.")
            parts = [(dataset.isel({axis.dims[0]: k}), name) for k in range(axis.size)]
        # A file of one band may lie outside the span, which the source as a whole must not.
        span = options.window.span if self.files == 1 or len(parts) > 1 else None
        kept = np.flatnonzero(within_span(wavelengths, span, label))
        kept = kept[np.argsort(wavelengths[kept])]
        self.bands = len(kept)
        bands = [self._read_band(*parts[k], chosen, None, label) for k in kept]
        if any(band.shape != bands[0].shape for band in bands):
            raise InputError(f"{label}: its bands lie on different grids. Read bands of one grid.")
        first = bands[0]
        spectra = xr.DataArray(
            np.stack([band.values for band in bands], axis=1),
            {**first.coords, "wavelength": wavelengths[kept]},
            ("time", "wavelength", *first.dims[1:]),
            name,
            {key: value for key, value in first.attrs.items() if key == "units"},
        )
        return Scene(spectra, label, self._steps)

    def _with_bounds(self, values: xr.DataArray, given: xr.DataArray, label: str) -> xr.DataArray:
        """The bounds that an array brings from a table, laid out as its ``values`` now are."""
        if "location" not in values.dims or not all(name in given.coords for name in BOUNDS):
            return values
        if AS_READ in given.coords and not np.allclose(
            given, given[AS_READ].broadcast_like(given), rtol=1e-6, atol=0, equal_nan=True
        ):
            warn(
                f"{label}: its values have been changed or masked since they were read, so its "
                "censored values count as missing. To use them, change the coordinates "
                f"detection_limit and qualifier to match, and drop {AS_READ}."
            )
            return values
        codes, limits = (given[k].variable.set_dims(given.sizes).values for k in BOUNDS)
        kinds, index = np.unique(codes.astype(str), return_inverse=True)

        def laid_out(cells: np.ndarray) -> np.ndarray:
            array = standardise(given.copy(data=cells), label, self.options)
            return self._load(array, label).values

        index, limits = laid_out(index.reshape(given.shape)), laid_out(limits)
        if self.options.detection_limit is not None:
            limits[(kinds[index] == "<") & np.isnan(limits)] = self.options.detection_limit
        bounds = zip(ALL_BOUNDS, (kinds[index], limits, values.values.copy()), strict=True)
        return values.assign_coords(
            {name: (values.dims, cells) for name, cells in bounds if name in given.coords}
        )

    def _quality_screens(self, dataset: xr.Dataset, name: Hashable, label: str) -> list[Screen]:
        """Files of one product are alike, so each kind is looked at, and warned of, once."""
        described = {key: variable.attrs for key, variable in dataset.items()}
        kind = (
            name,
            *(
                (k, str(v.get("flag_meanings")), str(v.get("flag_masks")))
                for k, v in described.items()
            ),
        )
        if kind not in self._screens:
            self._screens[kind] = screens(described, name, self.options, label)
        return self._screens[kind]

    def _read_band(
        self,
        dataset: xr.Dataset,
        name: Hashable,
        chosen: list[Screen],
        rest: str | None,
        label: str,
    ) -> xr.DataArray:
        options, packing = self.options, Packing(dataset[name])
        whole = standardise(dataset[name], label, options)
        self.left_out["[has|have] no position"] += whole.attrs.pop("unlocated", 0)
        if rest is not None:
            self._dater.check_rivals(whole, rest, label)
        if "location" not in whole.dims:
            self._steps = _grid_steps(whole)
        array = self._load(whole, label)
        # Single precision stays so: a year of a great lake is hundreds of megabytes even then.
        values = array.values.astype(np.promote_types(array.dtype, np.float32), copy=False)
        self._seen += int(np.isfinite(values).sum())
        self._drop(values, is_fill(values, options.missing), "[is a fill value|are fill values]")
        self._drop(
            values, packing.is_flag(values), "[is a code,|are codes,] such as for land or cloud"
        )
        if options.valid_range is None:
            invalid = packing.is_invalid(values)
            # A transform undoes the packing, so a packed variable's range is its own.
            if packing.scale == 1 or invalid.sum() > np.isfinite(values).sum() / 2:
                self._invalid |= set(np.unique(values[invalid])[:4].tolist())
            self._drop(values, invalid, _INVALID)
        else:
            self._drop(
                values, beyond(values, *options.valid_range), "[lies|lie] outside the valid range"
            )
        applied = [*chosen, *self._quality_screens(dataset, name, label)] if values.size else []
        for screen in applied:
            rating = dataset[screen.variable]
            if "time" not in grid_roles(rating):
                rating = rating.assign_coords(time=array["time"].values[0])
            rating = self._load(standardise(rating, label, options), label)
            self._drop(values, ~screen.keeps(rating.values), screen.reason)
        return array.copy(data=values).drop_encoding()

    def _drop(self, values: np.ndarray, dropped: np.ndarray, reason: str) -> None:
        dropped = dropped & ~np.isnan(values)
        self.left_out[reason] += int(dropped.sum())
        values[dropped] = np.nan

    def report(self, label: str) -> None:
        self._dater.report(label)
        for reason, count in self.left_out.items():
            if count:
                log.info("%s: %s.", label, describe_dropped(count, reason))
        # Codes for land and cloud lie outside the range too, but are few.
        if self.left_out[_INVALID] > _SUSPECT_SHARE * self._seen and len(self._invalid) > 2:
            warn(
                f"{label}: {self.left_out[_INVALID]} of {self._seen} values lie outside the file's "
                "valid range. If the range is left over from before a transform, give 'ignore' "
                f"for {option('valid_range')}."
            )


def _grid_steps(whole: xr.DataArray) -> np.ndarray | None:
    """A regular grid's signed steps, east and north."""
    if min(whole.shape[-2:]) < 2:
        return None
    north, east = whole.dims[-2:]
    axes = [whole[dim].values.astype(float) for dim in (east, north)]
    return np.array([mean_step(axis) for axis in axes])
