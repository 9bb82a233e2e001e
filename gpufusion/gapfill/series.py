"""One source's images, as the gap-filling models take them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.backend.memory import require_memory
from gpufusion.io.crs import with_mapping
from gpufusion.io.read import Data, input_files
from gpufusion.prepare.dates import Dates, describe_span, resolve_dates, to_days, to_times
from gpufusion.prepare.detours import Detours
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.images import Images
from gpufusion.prepare.source import any_band, make_source, own_geometry

# Single-precision copies of the series that a fit holds at its peak.
_COPIES = 9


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
    wavelengths: np.ndarray | None = None  # for spectra, whose values are (n, T, bands)
    # These two serve the fit alone, and are not stored.
    label: str = "the source"
    detours: Detours | None = None
    stated: np.ndarray | None = None  # as `Source` has it

    @classmethod
    def read(cls, data: "Data | ImageSeries", transform: str, imaged: bool = True) -> "ImageSeries":
        """If it is to be ``imaged``, it has all the water that a mask shows."""
        if isinstance(data, ImageSeries):
            return data
        source = make_source(data, "source", transform, lean=True, imaged=imaged)
        seen, geometry = source.seen, own_geometry(source)
        if (pixels := seen.any(axis=1).sum()) < 4:
            raise InputError(
                f"{source.label}: has values at {counted(pixels, 'place[s]')}. Filling needs at "
                "least 4."
            )
        if imaged:
            source.warn_of_empty_places()
        return cls(
            values=source.values,
            days=source.days,
            xy=source.xy,
            cell=source.cell,
            layout=with_mapping(source.layout),
            geometry=geometry,
            attrs=source.attrs,
            files=tuple(input_files(data)),
            wavelengths=source.wavelengths,
            label=source.label,
            detours=source.detours(geometry) if imaged else None,
            stated=source.stated,
        )

    @property
    def seen(self) -> np.ndarray:
        """Where any band has a value, (n, T)."""
        return any_band(np.isfinite(self.values))

    @property
    def shown(self) -> int:
        """How many images have a value."""
        return int(self.seen.any(axis=0).sum())

    def sparse_images(self, least: float) -> np.ndarray:
        """Which (T,) show some of the lake, but less than this share."""
        count = self.seen.sum(axis=0)
        return np.asarray((count < least * len(self.xy)) & (count > 0))

    def without(self, dates: np.ndarray) -> "ImageSeries":
        """With the images that a mask (T,) picks made blank."""
        if not dates.any():
            return self
        values = self.values.copy()
        values[:, dates] = np.nan
        return replace(self, values=values)

    def images(self) -> Images:
        km = self.geometry.to_km(self.xy)
        return Images(self.values, self.days, self.xy, km, self.detours, self.stated)

    @property
    def points(self) -> np.ndarray:
        """The pixels on a plane (n, 2), with both axes in one unit."""
        return self.geometry.on_plane(self.xy)

    def wanted_days(self, at: Dates | None) -> np.ndarray:
        """Those in ``at``, or else its own, if there is memory to fill them."""
        first, last = int(self.days[0]), int(self.days[-1])
        wanted = self.days if at is None else resolve_dates(at, first, last)
        count = len(np.union1d(self.days, wanted))
        require_memory(
            4 * _COPIES * count * self.values[:, 0].size,
            f"Filling {len(self.xy)} pixels on {count} dates",
            "Use fewer, through --at, --time-means, --period or --coarsen.",
        )
        if outside := ((wanted < first) | (wanted > last)).sum():
            span = describe_span(first, last)
            warn(
                f"{counted(outside, 'date[s] [lies|lie]')} beyond the data ({span}), and "
                f"{agreeing(outside, '[is an extrapolation|are extrapolations]')}."
            )
        return wanted

    def on(self, days: np.ndarray) -> np.ndarray:
        """The values, with a blank image on each new one of these ``days``, which hold its own."""
        return self.values if len(days) == len(self.days) else on_days(self.values, self.days, days)

    def to_groups(self) -> dict[str, xr.Dataset]:
        bands = {} if self.wavelengths is None else {"source_wavelength": self.wavelengths}
        arrays = {
            "source": (("pixel", "source_time", *bands), self.values, self.attrs),
            "pixel_xy": (("pixel", "axis"), self.xy, {"units": self.geometry.units}),
            "pixel_cell": ("pixel", self.cell),
        }
        if self.stated is not None:
            arrays["stated"] = (("pixel", "source_time"), self.stated)
        return {
            "inputs": xr.Dataset(arrays, {"source_time": to_times(self.days), **bands}),
            "layout": self.layout,
        }

    @classmethod
    def from_groups(cls, groups: dict[str, xr.Dataset]) -> "ImageSeries":
        values, xy, cell = (groups["inputs"][name] for name in ("source", "pixel_xy", "pixel_cell"))
        days, geometry = to_days(values["source_time"].values), Geometry(xy.attrs["units"])
        return cls(
            values=values.values,
            days=days,
            xy=xy.values,
            cell=cell.values,
            layout=groups["layout"],
            geometry=geometry,
            attrs=dict(values.attrs),
            wavelengths=values["source_wavelength"].values if values.ndim == 3 else None,
            stated=groups["inputs"]["stated"].values if "stated" in groups["inputs"] else None,
        )
