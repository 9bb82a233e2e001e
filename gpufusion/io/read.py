"""One entry for every kind of source."""

import glob
import logging
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.grids import is_zarr
from gpufusion.io.images import ImageReader, read_images
from gpufusion.io.lake import Lake, Mask, read_lake
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.sheets import read_sheet
from gpufusion.io.tables import table_to_array, take_units_row
from gpufusion.io.text import read_text_table
from gpufusion.io.window import Box, Period, Span, Window

log = logging.getLogger(__name__)

Data: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame

_GRIDS = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_SHEETS = (".xlsx", ".xlsm")
_TABLES = (".csv", ".tsv", ".sb", *_SHEETS)


def find_files(source: str) -> list[Path]:
    """The files that a path, folder or glob stands for. A folder is searched to any depth."""
    path = Path(source).expanduser()
    if path.is_file() or is_zarr(path):
        return [path]
    if path.is_dir():
        files = [file for file in path.rglob("*") if file.suffix.lower() in _GRIDS + _TABLES]
    else:
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    # Hidden files are unfinished downloads and the like, and ~$ marks Excel's lock files.
    files = [f for f in files if (f.is_file() or is_zarr(f)) and not f.name.startswith((".", "~$"))]
    if not files:
        raise InputError(f"{source}: no such file, and no table or grid matches. Check the path.")
    return sorted(files)


def is_grid(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in _GRIDS:
        return True
    with path.open("rb") as file:
        return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """One file's cells as text, indexed by line."""
    table = (read_sheet if path.suffix.lower() in _SHEETS else read_text_table)(path, options)
    return take_units_row(table, options, str(path))


def _read_files(label: str, options: ReadOptions, progress: bool) -> xr.DataArray:
    files = find_files(label)
    kinds = {is_grid(file) for file in files}
    if len(kinds) > 1:
        raise InputError(f"{label}: holds both tables and grids. Use a glob for one kind.")
    if kinds.pop():
        return read_images(files, options, label, progress)
    tables = [read_table(file, options) for file in files]
    for file, table in zip(files, tables, strict=True):
        if set(table.columns) != set(tables[0].columns):
            raise InputError(f"{file}: its columns differ from those of {files[0]}. Match them.")
    joined = pd.concat(tables)
    joined.attrs = tables[0].attrs | {
        "missing": [m for t in tables for m in t.attrs.get("missing", ())]
    }
    return _cut_table(table_to_array(joined, options, label), options.window, label)


def _cut_table(array: xr.DataArray, window: Window, label: str) -> xr.DataArray:
    part = window.cut(array)
    if outside := int(array.count() - part.count()):
        log.info("%s: left out %d value(s) outside the period or region.", label, outside)
    return part


def _inside(array: xr.DataArray, lake: Lake, label: str) -> xr.DataArray:
    water = lake.water(array, label)
    if not water.any():
        raise InputError(f"{label}: none of its locations lies in the lake. Check --lake-mask.")
    outside = np.isfinite(array.values)[..., ~water].sum()
    log.info(
        "%s: %d locations lie in the lake; left out %d value(s) around it.",
        label,
        water.sum(),
        outside,
    )
    if "location" in array.dims:
        return array[..., water]
    np.copyto(array.values, np.nan, where=~water)  # the values are this reader's own
    return array


def _one_band_is_plain(array: xr.DataArray, window: Window, label: str) -> xr.DataArray:
    if "wavelength" not in array.dims:
        if window.span is not None:
            raise InputError(
                f"{label}: a wavelength span is set, but the source has no bands. Name them with "
                f"a pattern such as 'Rw*' in {option('var')}, or leave the span out."
            )
        return array
    if array.sizes["wavelength"] == 1:
        return array.isel(wavelength=0, drop=True)
    return array.assign_coords(wavelength=array["wavelength"].assign_attrs(units="nm"))


def _own_name(array: xr.DataArray) -> Hashable:
    return "values" if array.name is None or array.name in array.coords else array.name


def read_source(
    source: Data, options: ReadOptions, label: str, lake: Lake | None = None, progress: bool = False
) -> xr.DataArray:
    """`read`, calling the source ``label`` in messages unless it came from a file."""
    if lake is not None and options.window.box is None:
        # A margin of land lets the shore be found later.
        options = replace(options, window=replace(options.window, box=lake.box, margin=1))
    file = (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else getattr(source, "attrs", {}).get("source_file")
    )
    label = file or label
    if isinstance(source, str | os.PathLike):
        try:
            array = _read_files(label, options, progress)
        except OSError as error:
            raise InputError(
                f"{label}: {error.strerror}. Check the path and its rights."
            ) from error
    elif isinstance(source, pd.DataFrame):
        array = _cut_table(table_to_array(source, options, label), options.window, label)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        reader = ImageReader(options)
        dataset = (
            source if isinstance(source, xr.Dataset) else source.to_dataset(name=_own_name(source))
        )
        array = reader.read(dataset, label)
        reader.report(label)
    else:
        raise InputError(
            f"Cannot read {label} from a {type(source).__name__}. Pass a path, a DataFrame or "
            "a DataArray."
        )
    if not array.size:
        what, remedy = (
            ("date", "--period") if not len(array) else ("location", "--bbox and --lake-mask")
        )
        raise InputError(f"{label}: no {what} is left to read. Check {remedy} against the data.")
    array = _one_band_is_plain(array, options.window, label)
    array = array if lake is None else _inside(array, lake, label)
    return array.assign_attrs(source_file=file) if file else array


def read(
    source: Data,
    variable: str | None = None,
    *,
    period: Period | None = None,
    bbox: Box | None = None,
    lake_mask: Mask | None = None,
    lake_id: int | None = None,
    min_quality: float | None = None,
    quality_variable: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    missing: Sequence[float] = (),
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: str | None = None,
    wavelength_span: Span | None = None,
    progress: bool = False,
) -> xr.DataArray:
    """Read a long table or a grid. A grid is cut to the period and lake before it is loaded.

    Args:
        source: A file, a folder, a glob, or a pandas or xarray object.
        variable: The column or variable to read, where there are several. A pattern such as
            ``"Rw*"``, or a comma list, reads bands whose names hold their wavelengths.
        period: The first and last date, as a pair or as ``"2016-05-01:2019"``. Either may be open.
        bbox: West, south, east and north: degrees, or a projected source's own coordinates.
        lake_mask: A gridded mask or a GeoJSON outline, as a file or an object.
        lake_id: Which lake, where the mask holds several.
        min_quality: Keep only values whose quality level is at least this.
        quality_variable: The variable of quality levels, if its name does not end in ``quality``
            or ``quality_level``.
        columns: Names for the roles ``station``, ``date``, ``lon``, ``lat``, ``x``, ``y`` and
            ``wavelength``.
        where: Keep only rows with these values, or these levels of a grid's other dimensions.
        missing: Further numbers that mean no value.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as ``01/02/2020``.
        decimal: ``"point"`` or ``"comma"``, for numbers such as ``1,234``.
        encoding: Of a text file that is neither UTF nor Windows-1252.
        sheet: Of a workbook with several tables.
        crs: The map projection of ``x`` and ``y``, such as ``"EPSG:32632"``, if it is undeclared.
        wavelength_span: The bands to keep, as a pair or as ``"400:700"``, in nm.
        progress: Show a progress bar over many files.

    Returns:
        Floats with NaN in the gaps, over ``(time, location)`` for a table and ``(time, lat,
        lon)`` or ``(time, y, x)`` for a grid. Spectra have ``wavelength`` after ``time``.

    Raises:
        InputError: The source is missing, unreadable or ambiguous.
    """
    window = Window.parse(period, bbox, wavelength_span)
    options = ReadOptions(
        variable, columns or {}, where or {}, missing, date_order, decimal, encoding, sheet, crs,
        min_quality, quality_variable, window,
    )  # fmt: skip
    return read_source(source, options, "the data", read_lake(lake_mask, lake_id, window), progress)
