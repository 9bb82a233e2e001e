"""Predictive moments to labelled CF maps, a tile at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from gpufusion._progress import Progress
from gpufusion.backend.memory import require_memory
from gpufusion.io.crs import crs_coordinate, crs_of, metres_per_unit, unit_name
from gpufusion.io.store import STAMP
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.transform import Transform

Z95 = float(ndtri(0.975))

# Values of one variable in a tile.
TILE_VALUES = 2**21


def space_sizes(layout: xr.Dataset | xr.DataArray) -> dict[str, int]:
    """The dimensions of a source's places, in the order that flat positions count them."""
    axes = ("lat", "lon") if "lon" in layout.coords else ("y", "x")
    return {
        dim: layout.sizes[dim] for dim in (("location",) if "location" in layout.dims else axes)
    }


def lay_out(
    layout: xr.Dataset, cell: np.ndarray, dims: tuple[str, ...], values: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """Values whose last dimension may be ``pixel``, on the source's own grid or stations."""
    if dims[-1:] != ("pixel",):
        return dims, values
    space, kind = space_sizes(layout), np.result_type(values.dtype, np.float32)
    full = np.full((*values.shape[:-1], math.prod(space.values())), np.nan, kind)
    full[..., cell] = values
    return (*dims[:-1], *space), full.reshape(*values.shape[:-1], *space.values())


@dataclass(frozen=True, kw_only=True)
class Maps:
    """Maps that are computed as they are read or written. A `Tiled` for `write_result`.

    ``moments`` takes indices (n,) of places, and gives their distribution on the transformed
    scale: (n, T), or (n, T, L) with ``wavelengths``. Place i lies at flat position ``cell[i]``.
    ``draws`` takes such indices and a seed, and gives joint noise-free values without end.
    """

    moments: Callable[[np.ndarray], Predictive]
    draws: Callable[[np.ndarray, np.random.SeedSequence], Iterator[np.ndarray]]
    days: np.ndarray
    wavelengths: np.ndarray | None = None
    layout: xr.Dataset
    cell: np.ndarray
    geometry: Geometry
    transform: Transform
    source: dict[str, str]  # name and units
    attrs: dict[str, Any] = field(default_factory=dict)
    dtype: type = np.float64
    progress: bool = False
    threshold: float | None = None  # in the source's units, for ``p_above``

    def __post_init__(self) -> None:
        self.transform.check_threshold(self.threshold)

    @property
    def sizes(self) -> dict[str, int]:
        bands = {} if self.wavelengths is None else {"wavelength": len(self.wavelengths)}
        return {"time": len(self.days), **bands, **space_sizes(self.layout)}

    @property
    def width(self) -> int:
        """The number of values at one place."""
        return len(self.days) * (1 if self.wavelengths is None else len(self.wavelengths))

    @property
    def places_at_once(self) -> int:
        """How many places' `moments` fill a tile."""
        return max(TILE_VALUES // self.width, 1)

    @property
    def _space(self) -> list[int]:
        return list(space_sizes(self.layout).values())

    @property
    def tile(self) -> tuple[int, ...]:
        """A tile's extent in space: whole rows if one fits. It holds every date and wavelength."""
        *rows, columns = self._space
        cells = self.places_at_once
        return (*(min(max(cells // columns, 1), size) for size in rows), min(cells, columns))

    @property
    def land(self) -> float:
        """The share of cells that stay empty."""
        return 1 - len(self.cell) / math.prod(self._space)

    @property
    def frame(self) -> xr.Dataset:
        """The coordinates and attributes."""
        frame = xr.Dataset(coords=self.layout.copy(deep=True).coords, attrs=STAMP | self.attrs)
        frame.coords["time"] = ("time", to_times(self.days), {"standard_name": "time", "axis": "T"})
        if self.wavelengths is not None:
            attrs = {"standard_name": "radiation_wavelength", "units": "nm"}
            frame.coords["wavelength"] = ("wavelength", self.wavelengths, attrs)
        for axis in self.geometry.axes:
            frame[axis].attrs = self.geometry.attrs(axis)
        if "x" in frame.coords and "crs" in frame.coords:
            # GDAL places a grid by the mapping's unit, whatever the axes declare.
            if (system := crs_of(self.layout)) != frame["crs"].attrs["crs_wkt"]:
                frame.coords["crs"] = crs_coordinate(system, "")
            for axis in "xy":
                frame[axis].attrs["units"] = (
                    unit_name(metres_per_unit(self.layout)) or self.geometry.units
                )
        return frame

    @property
    def variables(self) -> dict[str, dict[str, str]]:
        """Each variable's attributes."""
        name, transform = self.source["name"], self.transform
        titles = {
            "estimate": f"predictive {'median' if transform.logged else 'mean'} of {name}",
            transform.sd_name: f"predictive standard deviation of {transform.label(name)}",
            "lower": f"lower end of the 95% predictive interval of {name}",
            "upper": f"upper end of the 95% predictive interval of {name}",
        }
        if self.threshold is not None:
            titles["p_above"] = f"probability that noise-free {name} exceeds {self.threshold:g}"
        return {
            key: self.described(title, key not in ("log_sd", "p_above"))
            for key, title in titles.items()
        }

    def described(self, title: str, in_units: bool = True) -> dict[str, str]:
        """The attributes of a variable that is in the source's units, or else has none."""
        units = self.source["units"] if in_units else "1"
        mapping = {"grid_mapping": "crs"} if "crs" in self.layout.coords else {}
        return {"long_name": title} | ({"units": units} if units else {}) | mapping

    def _values(self, predictive: Predictive) -> list[np.ndarray]:
        back, mean, half = self.transform.back, predictive.mean, predictive.half_width()
        with np.errstate(over="ignore"):
            values = [
                back(mean),
                np.sqrt(predictive.variance),
                back(mean - half),
                back(mean + half),
            ]
            if (threshold := self.transform.threshold(self.threshold)) is not None:
                values.append(predictive.above(threshold))
            return [part.astype(self.dtype, copy=False) for part in values]

    def tiles(self) -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]:
        """A variable's name, an index into it, and its values there. Land alone is skipped."""
        space, tile = self._space, self.tile
        place = np.full(space, -1)
        place.flat[self.cell] = np.arange(len(self.cell))
        with Progress("Predicting", "place[s]", len(self.cell), self.progress) as bar:
            for corner in np.ndindex(
                *(-(-size // step) for size, step in zip(space, tile, strict=True))
            ):
                window = tuple(
                    slice(k * step, (k + 1) * step) for k, step in zip(corner, tile, strict=True)
                )
                water = place[window] >= 0
                if not water.any():
                    continue
                # In the places' own order, so that rounding does not follow the axes' direction.
                rows, order = np.unique(place[window][water], return_inverse=True)
                results = self._values(self.moments(rows))
                for name, values in zip(self.variables, results, strict=True):
                    block: np.ndarray = np.full(
                        (*values.shape[1:], *water.shape), np.nan, self.dtype
                    )
                    block[..., water] = np.moveaxis(values[order], 0, -1)
                    yield name, (..., *window), block
                bar.advance(int(water.sum()))

    def load(self, remedy: str) -> xr.Dataset:
        """The whole dataset. ``remedy`` is what to do instead if it does not fit in memory."""
        shape = tuple(self.sizes.values())
        size = len(self.variables) * math.prod(shape) * np.dtype(self.dtype).itemsize
        require_memory(size, "Holding these maps", remedy)
        arrays: dict[str, np.ndarray] = {
            name: np.full(shape, np.nan, self.dtype) for name in self.variables
        }
        for name, index, values in self.tiles():
            arrays[name][index] = values
        dims = tuple(self.sizes)
        return self.frame.assign({k: (dims, arrays[k], v) for k, v in self.variables.items()})


@dataclass(frozen=True, kw_only=True)
class OneMap(Maps):
    """The one variable ``name``, whose values are the means of ``moments`` as they stand."""

    name: str
    title: str
    in_units: bool = True

    @classmethod
    def like(
        cls, maps: Maps, values: Callable[[np.ndarray], np.ndarray], **changes: Any
    ) -> "OneMap":
        """On the places and dates of other ``maps``. ``values`` takes the places' indices."""
        moments: dict[str, Any] = {"moments": lambda rows: Predictive(values(rows), np.zeros(1))}
        return cls(**vars(maps) | moments | changes)

    @property
    def variables(self) -> dict[str, dict[str, str]]:
        return {self.name: self.described(self.title, self.in_units)}

    def _values(self, predictive: Predictive) -> list[np.ndarray]:
        return [predictive.mean]
