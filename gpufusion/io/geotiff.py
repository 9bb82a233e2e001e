"""GeoTIFF in: a file as a dataset whose values are read a window at a time."""

import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gpufusion._errors import InputError
from gpufusion.io.crs import crs_coordinate
from gpufusion.io.names import choose_variable
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.stamps import stamp_in

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# GDAL would otherwise keep decoded blocks in up to a twentieth of the machine's memory.
CACHE_MB = 64
# Marks a dataset whose variables say nothing of what they hold.
UNNAMED = "unnamed bands"
_DESCRIBING = ("units", "long_name", "valid_min", "valid_max", "valid_range")
_FLAGGING = ("flag_values", "flag_masks", "flag_meanings")


class _Bands(BackendArray):
    """Some bands (band, y, x) of an open file, unpacked, with NaN where they have no data."""

    def __init__(self, file: Any, bands: list[int]) -> None:
        self.file = file
        self.bands = np.array(bands)
        self.shape = (len(bands), *file.shape)
        self.dtype = np.promote_types(file.dtypes[0], np.float32)
        self.packing = np.array([_packing(file, band) for band in bands])

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen, rows, columns = (
            np.atleast_1d(np.arange(size)[part]) for size, part in zip(self.shape, key, strict=True)
        )
        values = np.empty((len(chosen), len(rows), len(columns)), self.dtype)
        if values.size:
            window = tuple((int(axis.min()), int(axis.max()) + 1) for axis in (rows, columns))
            stored = self.file.read(self.bands[chosen].tolist(), window=window, masked=True)
            for k, (scale, offset) in enumerate(self.packing[chosen]):
                band = stored[k][np.ix_(rows - rows.min(), columns - columns.min())]
                values[k] = band.astype(float).filled(np.nan) * scale + offset
        return values[
            tuple(0 if isinstance(part, int | np.integer) else slice(None) for part in key)
        ]

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def _packing(file: Any, band: int) -> tuple[float, float]:
    """The band's own scale and offset, or else those that a converter left among its tags."""
    declared, tags = (file.scales[band - 1], file.offsets[band - 1]), file.tags() | file.tags(band)
    if declared != (1, 0) or file.dtypes[0].startswith("float"):
        return declared
    return float(tags.get("scale_factor", 1)), float(tags.get("add_offset", 0))


def _variable(file: Any, bands: list[int]) -> xr.Variable:
    array, tags = _Bands(file, bands), file.tags() | file.tags(bands[0])
    attrs = {key: tags[key] for key in (*_DESCRIBING, *_FLAGGING) if key in tags}
    units = {file.units[band - 1] for band in bands} - {None, ""}
    if len(units) > 1:
        raise InputError(
            f"{file.name}: its bands are in different units ({', '.join(sorted(units))}). Give "
            "each quantity a file of its own."
        )
    if units:
        attrs["units"] = units.pop()
    encoding: dict[str, Any] = {} if file.nodata is None else {"_FillValue": file.nodata}
    if len(np.unique(array.packing, axis=0)) == 1:
        scale, offset = array.packing[0]
        encoding |= {"dtype": file.dtypes[0], "scale_factor": scale, "add_offset": offset}
    return xr.Variable(("time", "y", "x"), indexing.LazilyIndexedArray(array), attrs, encoding)


def _dated_bands(
    file: Any, bands: list[int], options: ReadOptions
) -> tuple[dict[Hashable, list[int]], Any] | None:
    """Each variable's bands and the time axis, if the bands are dates."""
    counts = [file.tags(band).get("NETCDF_DIM_time") for band in bands]
    names = [file.descriptions[band - 1] or "" for band in bands]
    if all(counts) and "time#units" in file.tags() and len(set(counts)) == len(bands):
        attrs = {k[5:]: v for k, v in file.tags().items() if k in ("time#units", "time#calendar")}
        name = file.tags(bands[0]).get("NETCDF_VARNAME", "values")
        return {name: bands}, ("time", np.array(counts, dtype=float), attrs)
    stamps = [stamp_in(name, file.name, options.date_order) for name in names]
    if not all(stamps):
        listed = options.dates is not None and len(options.dates) == len(bands) > 1
        return ({"values": bands}, None) if listed and options.variable is None else None
    dated: dict[Hashable, dict[int, Any]] = {}
    for band, stamp in zip(bands, filter(None, stamps), strict=True):
        # Earth Engine counts the images of a stack in their names.
        name = re.sub(r"^\d+_(?=\D)", "", stamp.rest) or "values"
        dated.setdefault(name, {})[band] = stamp.date
    if len({tuple(band_dates.values()) for band_dates in dated.values()}) > 1:
        wanted = choose_variable(list(dated), options.variable, file.name)
        dated = {wanted: dated[wanted]}
    dates = np.array(list(next(iter(dated.values())).values()), dtype="datetime64[ns]")
    return {name: list(band_dates) for name, band_dates in dated.items()}, dates


def _dataset(file: Any, options: ReadOptions) -> xr.Dataset:
    place, label = file.transform, file.name
    if place.is_identity or place.b or place.d:
        cause = "does not say where it lies" if place.is_identity else "is not north up"
        raise InputError(f"{label}: the image {cause}. Put it on a map's grid, as with gdalwarp.")
    coords: dict[str, Any] = {
        "x": place.c + place.a * (np.arange(file.width) + 0.5),
        "y": place.f + place.e * (np.arange(file.height) + 0.5),
    }
    if file.crs and not options.crs:
        coords["crs"] = crs_coordinate(file.crs.to_wkt(version="WKT2_2019"), label)
    bands = [k for k in file.indexes if file.colorinterp[k - 1].name != "alpha"]
    attrs = {key.removeprefix("NC_GLOBAL#"): value for key, value in file.tags().items()}
    if dated := _dated_bands(file, bands, options):
        by_variable, time = dated
        if time is not None:
            coords["time"] = time
        series = {name: _variable(file, numbers) for name, numbers in by_variable.items()}
        return xr.Dataset(series, coords, attrs)
    names = [file.descriptions[band - 1] for band in bands]
    if not all(names) or len(set(names)) < len(names):
        if len(bands) > 1 and options.variable is None:
            raise InputError(
                f"{label}: its {len(bands)} bands have no dates or names of their own. If they "
                f"are dates, list them with {option('dates')}. Otherwise choose one, such as "
                f"band_1, with {option('var')}."
            )
        names = [f"band_{band}" for band in bands] if bands[1:] else [options.variable or "values"]
        attrs[UNNAMED] = True
    variables = {k: _variable(file, [band])[0] for k, band in zip(names, bands, strict=True)}
    return xr.Dataset(variables, coords, attrs)


@contextmanager
def open_source(path: Path, options: ReadOptions) -> Iterator[xr.Dataset]:
    """Bands that are dated make a time axis. Others are variables, named as they are described."""
    import rasterio

    try:
        with rasterio.Env(GDAL_CACHEMAX=CACHE_MB * 2**20):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                file = rasterio.open(path, driver="GTiff")
            with file:
                yield _dataset(file, options)
    except rasterio.errors.RasterioError as error:
        with path.open("rb") as raw:
            start = raw.read(4)
        remedy = (
            "It is damaged or cut short. Fetch it again."
            if start in SIGNATURES or len(start) < 4
            else "It is in another format. Give it the right suffix, or convert it."
        )
        cause = str(error.__cause__ or error)[:200]
        raise InputError(f"{path}: cannot be read as GeoTIFF ({cause}). {remedy}") from error
