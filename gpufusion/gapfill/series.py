"""One source's images, as the gap-filling models take them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion.backend.memory import require_memory
from gpufusion.io.crs import with_mapping
from gpufusion.io.options import option
from gpufusion.io.read import Data, input_files
from gpufusion.prepare.dates import Dates, describe_span, resolve_dates, to_days, to_times
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.source import make_source, own_geometry

# Single-precision copies of the series that a fit holds at its peak.
_COPIES = 8


@dataclass(frozen=True)
class ImageSeries:
    values: np.ndarray  # (n, T) in single precision: transformed, with NaN in the gaps
    days: np.ndarray  # (T,)
    xy: np.ndarray  # (n, 2)
    cell: np.ndarray  # (n,): each pixel's flat position in the layout
    layout: xr.Dataset
    geometry: Geometry
    attrs: dict[str, str]  # name and units
    files: tuple[Path, ...] = ()  # that it was read from

    @classmethod
    def read(cls, data: "Data | ImageSeries", transform: str) -> "ImageSeries":
        if isinstance(data, ImageSeries):
            return data
        source = make_source(data, "source", transform, lean=True)
        if source.wavelengths is not None:
            raise InputError(
                f"{source.label}: this holds spectra, and one band is filled at a time. Name it "
                f"with {option('var')}, or keep it with {option('where')}."
            )
        pixels, dates = len(source.xy), int(source.seen.any(axis=0).sum())
        if pixels < 4 or dates < 3:
            raise InputError(
                f"{source.label}: has values at {pixels} place(s) on {dates} date(s). Filling "
                "needs at least 4 places and 3 dates."
            )
        geometry = own_geometry(source)
        return cls(
            source.values,
            source.days,
            source.xy,
            source.cell,
            with_mapping(source.layout),
            geometry,
            source.attrs,
            tuple(input_files(data)),
        )

    @property
    def points(self) -> np.ndarray:
        """The pixels on a plane (n, 2), with both axes in one unit."""
        return self.geometry.on_plane(self.xy)

    def with_dates(self, at: Dates | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values and days with a blank image on each new date in ``at``, and `at`'s indices."""
        first, last = int(self.days[0]), int(self.days[-1])
        wanted = self.days if at is None else resolve_dates(at, first, last)
        days = np.union1d(self.days, wanted)
        require_memory(
            4 * _COPIES * len(days) * len(self.xy),
            f"Filling {len(self.xy)} pixels on {len(days)} dates",
            "Use fewer, through --at, --time-means, --period or --coarsen.",
        )
        if outside := ((wanted < first) | (wanted > last)).sum():
            span = describe_span(first, last)
            warn(f"{outside} date(s) lie beyond the data ({span}), and are extrapolations.")
        values = (
            self.values if len(days) == len(self.days) else on_days(self.values, self.days, days)
        )
        return values, days, np.searchsorted(days, wanted)

    def to_groups(self) -> dict[str, xr.Dataset]:
        arrays = {
            "source": (("pixel", "source_time"), self.values, self.attrs),
            "pixel_xy": (("pixel", "axis"), self.xy, {"units": self.geometry.units}),
            "pixel_cell": ("pixel", self.cell),
        }
        return {
            "inputs": xr.Dataset(arrays, {"source_time": to_times(self.days)}),
            "layout": self.layout,
        }

    @classmethod
    def from_groups(cls, groups: dict[str, xr.Dataset]) -> "ImageSeries":
        values, xy, cell = (groups["inputs"][name] for name in ("source", "pixel_xy", "pixel_cell"))
        days, geometry = to_days(values["source_time"].values), Geometry(xy.attrs["units"])
        return cls(
            values.values,
            days,
            xy.values,
            cell.values,
            groups["layout"],
            geometry,
            dict(values.attrs),
        )
