"""One source as a checked, transformed (location, day) matrix."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import sparse

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.bands import describe_bands
from gpufusion.io.crs import crs_of, ground_scales, metres_per_unit, positions, unit_name
from gpufusion.io.lake_cells import Outline
from gpufusion.io.measures import ALL_BOUNDS
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.read import Data, read_source
from gpufusion.io.uncertainty import UNCERTAINTY
from gpufusion.output.maps import space_sizes
from gpufusion.prepare.bounds import side_of_means, with_limits
from gpufusion.prepare.dates import describe_span, to_days
from gpufusion.prepare.detours import Detours
from gpufusion.prepare.geometry import Geometry, check_degrees
from gpufusion.prepare.transform import Transform

log = logging.getLogger(__name__)

# A projection that stretches or shrinks distances by more than this factor is warned of.
_MOST_DISTORTION = 1.1
# Of a stated uncertainty to the usual one.
_WIDEST_RATIO = 100.0
# With this many images, a cell that never has a value is land beyond much doubt.
_SHOWS_LAND = 3
_MOST_MASK_CELLS = 2**20
# A value is wild if it lies this many times the range of the middle 98% beyond that. Beyond the
# second size, its square has no single precision.
_WILD, _LARGEST = 100.0, 1e18
_MIDDLE_QUANTILES = (0.01, 0.99)


@dataclass(frozen=True)
class Source:
    """Locations are sorted by position, so nothing later depends on the input's order."""

    label: str
    values: np.ndarray  # (n, T), or (n, T, bands) for spectra; NaN in the gaps
    days: np.ndarray  # (T,), ascending
    xy: np.ndarray  # (n, 2)
    cell: np.ndarray  # (n,): each location's flat position in the layout
    layout: xr.Dataset  # the spatial coordinates as they came
    attrs: dict[str, str]  # name, and units where known
    wavelengths: np.ndarray | None = None  # (bands,), ascending, in nm
    side: np.ndarray | None = None  # (n, T), if any value is only a bound: see `prepare.bounds`
    stated: np.ndarray | None = None  # (n, T): the product's own variances, over their usual one
    outline: Outline | None = None  # the lake, if a mask gave it

    @property
    def gridded(self) -> bool:
        return "location" not in self.layout.dims

    @property
    def geographic(self) -> bool:
        return "lon" in self.layout.coords

    @property
    def declared_units(self) -> str | None:
        return unit_name(metres_per_unit(self.layout))

    @property
    def seen(self) -> np.ndarray:
        """Where any band has a value, (n, T)."""
        return any_band(np.isfinite(self.values))

    @property
    def masked_water(self) -> np.ndarray:
        """Which of a grid's cells (n,) a mask calls water."""
        if self.outline is None or not self.gridded:
            return np.zeros(len(self.xy), dtype=bool)
        return self.outline.contains(self.xy)

    def detours(self, geometry: Geometry) -> Detours | None:
        """From its own places, or else from a mask that is finer."""
        if self.outline is None:
            return Detours.find(geometry, self.xy) if self.shows_land else None
        cells = self.outline.cells
        finer = len(cells) != len(self.xy) and len(cells) <= _MOST_MASK_CELLS
        return Detours.find(geometry, self.xy) or (Detours.find(geometry, cells) if finer else None)

    @property
    def shows_land(self) -> bool:
        """Whether a place that never has a value is known to be land, and not cloud."""
        return self.outline is not None or self.seen.any(axis=0).sum() >= _SHOWS_LAND

    def warn_of_empty_places(self) -> None:
        empty = math.prod(space_sizes(self.layout).values()) - self.seen.any(axis=1).sum()
        if empty and not self.shows_land:
            warn(
                f"{self.label}: so few images cannot tell cloud from land, and "
                f"{counted(empty, 'place[s] with no value [stays|stay]')} empty. Give the water "
                "with --lake-mask to map all of it."
            )

    def take(
        self, places: np.ndarray | slice = slice(None), dates: np.ndarray | slice = slice(None)
    ) -> "Source":
        return replace(
            self,
            values=self.values[places][:, dates],
            side=None if self.side is None else self.side[places][:, dates],
            stated=None if self.stated is None else self.stated[places][:, dates],
            days=self.days[dates],
            xy=self.xy[places],
            cell=self.cell[places],
        )

    def by_band(self) -> list["Source"]:
        """Each band as a source of one variable."""
        if self.wavelengths is None:
            return [self]
        return [
            replace(
                self,
                values=self.values[:, :, k],
                attrs=self.attrs | {"name": f"{self.attrs['name']}_{band:g}"},
                wavelengths=None,
            )
            for k, band in enumerate(self.wavelengths)
        ]

    def without_empty_bands(self) -> "Source":
        if self.wavelengths is None:
            return self
        count = np.isfinite(self.values).sum(axis=(0, 1))
        if (kept := count > 1).all():
            return self
        if kept.sum() < 2:
            raise InputError(
                f"{self.label}: fewer than two bands have values. Read one band as a variable."
            )
        warn(
            f"{self.label}: left out the {agreeing((~kept).sum(), 'band[s]')} at "
            f"{describe_bands(self.wavelengths[~kept])}, with "
            f"{counted(count[~kept].sum(), 'value[s]')} in all."
        )
        return replace(self, values=self.values[:, :, kept], wavelengths=self.wavelengths[kept])

    @property
    def names(self) -> np.ndarray:
        """Station names (n,), empty on a grid."""
        if self.gridded:
            return np.full(len(self.cell), "")
        return self.layout["location"].values[self.cell]

    @property
    def span(self) -> tuple[int, int]:
        """The first and last day with a value."""
        days = self.days[self.seen.any(axis=0)]
        return int(days[0]), int(days[-1])


def own_geometry(source: Source, units: str | None = None) -> Geometry:
    """What the source's coordinates mean. ``units`` apply if it is projected and declares none."""
    if source.geographic:
        return Geometry("degrees")
    units = source.declared_units or units
    if crs_of(source.layout):
        low, high = ground_scales(source.layout, source.xy[len(source.xy) // 2])
        if max(high, 1 / low) > _MOST_DISTORTION:
            warn(
                f"{source.label}: its projection makes distances here {low:.2f} to {high:.2f} "
                "times those on the ground, and ranges and limits in km are the map's. For true "
                "ones, reproject it, as to UTM."
            )
    if units is None:
        # No projected coordinate in kilometres exceeds half the Earth's girth.
        units = "m" if np.abs(source.xy).max() > 20_000 else "km"
        log.info("Taking x and y to be in %s. In a fusion, --xy-units says otherwise.", units)
        # A lake's degrees are a small patch far from the origin, which local kilometres are not.
        size = np.abs(source.xy)
        if (size.max(axis=0) <= (360, 90)).all() and (
            size.min(axis=0) > 3 * np.ptp(source.xy, axis=0).max()
        ).all():
            warn(
                f"{source.label}: x and y are taken as km, but look like degrees. If they are, "
                f"give EPSG:4326 for {option('crs')}."
            )
    return Geometry(units)


def any_band(mask: np.ndarray) -> np.ndarray:
    """A mask (n, T) or (n, T, bands), as (n, T)."""
    return mask if mask.ndim == 2 else np.asarray(mask.any(axis=2))


def group_means(values: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and counts (groups, ...) of the finite ``values`` (n, ...), by each row's ``group``."""
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    flat, shape = values.reshape(len(values), -1), (-1, *values.shape[1:])
    count = (members @ np.isfinite(flat).astype(float)).reshape(shape)
    total = (members @ np.nan_to_num(flat)).reshape(shape)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan), count


def pool_bounds(
    values: np.ndarray, side: np.ndarray, group: np.ndarray, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """The ``values`` (n, T) that are fit for `group_means`, and the sides (groups, T) of those.

    A limit is no measurement, so a bound gives way to a number in its group.
    """
    for weaker, stronger in ((side != 0, side == 0), (side > 0, side < 0)):
        beaten = weaker & (group_means(np.where(stronger, values, np.nan), group)[1] > 0)[group]
        if count := np.isfinite(values[beaten]).sum():
            log.info(
                "%s: %s way to another value of the same place and day.",
                label,
                counted(count, "bound[s] [gives|give]"),
            )
        values = np.where(beaten, np.nan, values)
    # Adding 0 * values gives the sides the values' gaps.
    return values, side_of_means(group_means(side + 0 * values, group)[0])


def _transformed(values: np.ndarray, transform: Transform, label: str, flag: str) -> np.ndarray:
    if infinite := np.isinf(values).sum():
        raise InputError(
            f"{label}: {counted(infinite, 'value[s] [is|are] infinite. Set [it|them]')} to missing."
        )
    if np.isnan(values).all():
        raise InputError(f"{label}: every value is missing. Check the variable, period and region.")
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= 1e-12 * abs(high):
        raise InputError(
            f"{label}: the source is constant (every value is {low:g}), so it says nothing about "
            "time or place. Check the variable."
        )
    # `area_transform` comes later, as it needs both sources.
    if transform.logged and low <= 0:
        raise InputError(
            f"{label}: {counted((values <= 0).sum(), 'value[s] [is|are]')} zero or negative (the "
            f"least is {low:g}), and the log transform needs positive ones. Correct or remove "
            f"them, or use {flag} none."
        )
    return transform.forward(values)


def _bounded(
    array: xr.DataArray, transform: Transform, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """`with_limits`, for those bounds that can be fitted."""
    values, side = with_limits(array)
    if shared := (array["qualifier"].isin(["<", ">"]) & array.notnull()).sum().item():
        log.info(
            "%s: %s way to a number of the same station and day.",
            label,
            counted(shared, "bound[s] [gives|give]"),
        )
    if transform.logged and (void := (side != 0) & (values <= 0)).any():
        warn(
            f"{label}: left out {counted(void.sum(), 'bound[s]')} whose limit is zero or negative, "
            "and so has no logarithm. Give their true limit."
        )
        values[void], side[void] = np.nan, 0
    if side.any() and len(np.unique(values[(side == 0) & ~np.isnan(values)])) < 2:
        raise InputError(
            f"{label}: {counted((side != 0).sum(), 'value[s] [is only a bound|are only bounds]')}, "
            "and fewer than two different "
            "numbers are left to give them a scale. Add measured values."
        )
    return values, side


def _stated(array: xr.DataArray, transform: Transform, label: str) -> np.ndarray | None:
    """The product's variances (T, n) on the transformed scale, over their median, or NaN."""
    if UNCERTAINTY not in array.coords:
        return None
    size = abs(array).mean("wavelength") if "wavelength" in array.dims else abs(array)
    sd = array[UNCERTAINTY].transpose(*size.dims).values.astype(np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd /= size.values if transform.logged else 1.0
    known = size.notnull().values & np.isfinite(sd) & (sd > 0)
    sd[~known] = np.nan
    if not known.any() or np.nanmin(sd) == np.nanmax(sd):
        log.info("%s: its uncertainty is missing or constant, so its values count alike.", label)
        return None
    log.info(
        "%s: the product's uncertainty weights %s, and the other %d count as usual.",
        label, counted(known.sum(), "value[s]"), size.count() - known.sum(),
    )  # fmt: skip
    ratio = np.clip(sd / np.median(sd[known]), 1 / _WIDEST_RATIO, _WIDEST_RATIO)
    return np.asarray(ratio.reshape(len(sd), -1) ** 2)


def _check_wild(values: np.ndarray, label: str, flag: str) -> None:
    """The image model takes every value at its word, so one wild value spoils its surroundings."""
    stride = (values.size // 2**20) | 1  # odd, and so at least 1
    sample = values.ravel()[::stride]
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        return
    low, high = np.quantile(sample, _MIDDLE_QUANTILES)
    ends = np.array([np.nanmin(values), np.nanmax(values)], dtype=float)
    beyond = np.abs(ends - (low, high))
    remedy = f"If it is a code, name it with {option('missing')}"
    if np.abs(ends).max() > _LARGEST > high - low:
        raise InputError(f"{label}: it holds the value {ends[beyond.argmax()]:g}. {remedy}.")
    if beyond.max() > _WILD * (high - low) > 0:
        warn(
            f"{label}: it holds the value {ends[beyond.argmax()]:g}, though most lie from "
            f"{low:.3g} to {high:.3g}, and the maps near it will follow it. {remedy}; if the "
            f"values are skewed, use {flag} log."
        )


def _water(
    values: np.ndarray, xy: np.ndarray, layout: xr.Dataset, outline: Outline | None, label: str
) -> np.ndarray:
    """Which places (n,) ever have one of the ``values`` (..., n), or lie in the ``outline``."""
    water = np.isfinite(values).reshape(-1, len(xy)).any(axis=0)
    if outline is not None:
        # A table was cut to the lake as it was read.
        water |= "location" in layout.dims or outline.contains(xy)
    if empty := (~water).sum():
        log.info(
            "%s: %s empty as land.",
            label,
            counted(empty, "place[s] never [has|have] a value, and [stays|stay]"),
        )
    return np.asarray(water)


def _log_read(source: Source) -> None:
    log.info(
        "Read %s: %s of %s at %s, %s%s.",
        source.label,
        counted(np.isfinite(source.values).sum(), "value[s]"),
        source.attrs["name"],
        counted(source.seen.any(axis=1).sum(), "location[s]"),
        describe_span(*source.span),
        "" if source.wavelengths is None else f", in bands at {describe_bands(source.wavelengths)}",
    )


def make_source(
    data: Data,
    role: str,
    transform: str,
    lean: bool = False,
    bounds: bool = False,
    imaged: bool = False,
) -> Source:
    """Read, check and transform.

    If ``lean``, keep only the water, in single precision. Unless ``bounds``, censored values are
    missing. Unless it will be ``imaged``, a mask's water and the product's uncertainty go unused.
    """
    array = read_source(data, ReadOptions(uses_bounds=bounds, weighs=imaged), f"the {role}")
    label = str(array.attrs.get("source_file", f"the {role}"))
    scale = Transform(transform)
    side = None
    if bounds and "qualifier" in array.coords and "wavelength" not in array.dims:
        values, side = _bounded(array, scale, label)
        array = array.copy(data=values)
    layout = array.coords.to_dataset().drop_vars(
        ["time", "wavelength", UNCERTAINTY, *ALL_BOUNDS], errors="ignore"
    )
    xy = positions(layout)
    flag = "--covariate-transform" if role.startswith("covariate") else "--transform"
    bands = array["wavelength"].values if "wavelength" in array.dims else None
    values = array.values.reshape(*array.shape[: 1 if bands is None else 2], len(xy))
    stated = _stated(array, scale, label) if imaged else None
    outline = Outline.of(array) if imaged else None
    with np.errstate(invalid="ignore"):  # some files' gaps are signalling NaNs
        values = values.astype(np.float32 if lean else float, copy=False)
    values = _transformed(values, scale, label, flag)
    if imaged:
        _check_wild(values, label, flag)
    if "lon" in layout.coords:
        check_degrees(xy, label)

    times = to_days(array["time"].values)
    days, day = np.unique(times, return_inverse=True)
    if len(days) < len(times):
        log.info(
            "%s: averaged %d time steps into %s.", label, len(times), counted(len(days), "day[s]")
        )
    if not np.array_equal(times, days):
        if side is not None:
            values, side = pool_bounds(values, side, day, label)
        values = group_means(values, day)[0].astype(values.dtype, copy=False)
        stated = None if stated is None else group_means(stated, day)[0].astype(np.float32)
    names = [layout["location"].values] if "location" in layout.dims else []
    cell = np.lexsort([*names, xy[:, 1], xy[:, 0]])
    if lean:
        cell = cell[_water(values, xy, layout, outline, label)[cell]]
    attrs = {"name": str(array.name or role), "units": str(array.attrs.get("units", ""))}
    values = np.moveaxis(values, -1, 0)[cell]
    side = side.T[cell] if side is not None and side.any() else None
    stated = None if stated is None else np.nan_to_num(stated.T[cell], nan=1.0)
    source = Source(
        label=label,
        values=values,
        days=days,
        xy=xy[cell],
        cell=cell,
        layout=layout,
        attrs=attrs,
        wavelengths=bands,
        side=side,
        stated=stated,
        outline=outline,
    ).without_empty_bands()
    _log_read(source)
    return source
