"""The registry of file formats. A new format is a reader or a writer, and one entry here."""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io import export, geotiff, geotiff_out, netcdf, outlines, sheets, text
from gpufusion.io.options import ReadOptions
from gpufusion.io.rows import take_units_row
from gpufusion.io.store import Tiled


class Format(NamedTuple):
    """A format is known by its suffix, or else by its first four bytes.

    Attributes:
        table: Reads a file's cells as text, indexed by line.
        grid: Opens a file as a dataset, without loading its values.
        outline: Opens a file's features, from the named layer.
        write: Writes maps, as ``write(path, maps, overwrite, inputs)``. NetCDF has none, since
            it is the result file itself.
        beside: The suffixes of other files that are read with one of these.
        in_folders: A folder's files of the lowest such rank are its source. ``None`` never are.
    """

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    table: Callable[[Path, ReadOptions], pd.DataFrame] | None = None
    grid: Callable[[Path, ReadOptions], AbstractContextManager[xr.Dataset]] | None = None
    outline: Callable[[Path, str | None], outlines.Features] | None = None
    write: Callable[[Path, Tiled, bool, Iterable[Path]], None] | None = None
    beside: tuple[str, ...] = ()
    in_folders: int | None = None


_NETCDF = Format(
    "NetCDF", (".nc", ".nc4", ".cdf", ".netcdf", ".zarr"), netcdf.SIGNATURES,
    grid=netcdf.open_source, in_folders=0,
)  # fmt: skip
_TEXT = Format("text", (".tsv", ".sb"), table=text.read_text_table, in_folders=0)
FORMATS = [
    _NETCDF,
    _TEXT,
    _TEXT._replace(name="CSV", suffixes=(".csv",), write=export.write_long_table),
    Format("Excel", (".xlsx", ".xlsm"), table=sheets.read_sheet, in_folders=0),
    # A folder of NetCDF files often has previews as GeoTIFF beside them.
    Format(
        "GeoTIFF", (".tif", ".tiff"), geotiff.SIGNATURES,
        grid=geotiff.open_source, write=geotiff_out.write_geotiffs, in_folders=1,
    ),
    Format("GeoJSON", (".geojson", ".json"), outline=outlines.read_geojson),
    Format("shapefile", (".shp",), outline=outlines.read_layer, beside=outlines.SHAPEFILE_PARTS),
    Format("vector layers", (".gpkg", ".zip", ".gdb", ".kml", ".fgb"), outline=outlines.read_layer),
]  # fmt: skip


def by_suffix(path: str | os.PathLike[str]) -> Format | None:
    return next((entry for entry in FORMATS if Path(path).suffix.lower() in entry.suffixes), None)


def format_of(path: Path) -> Format:
    """The format of an existing file. What is nothing else is text."""
    named = by_suffix(path)
    if path.is_dir():
        return named or _NETCDF
    with path.open("rb") as file:
        start = file.read(4)
    return next((entry for entry in FORMATS if start in entry.signatures), named or _TEXT)


def with_companions(path: Path) -> list[Path]:
    """The file, and those that are read with it."""
    entry = by_suffix(path)
    suffixes = entry.beside if entry else ()
    beside = [path.with_suffix(case) for k in suffixes for case in (k, k.upper())]
    return [path, *(file for file in beside if file.exists())]


def open_grid(path: Path, options: ReadOptions) -> AbstractContextManager[xr.Dataset]:
    return (format_of(path).grid or netcdf.open_source)(path, options)


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """One file's cells as text, indexed by line."""
    if (entry := format_of(path)).table is None:
        remedy = "Give it to --lake-mask, or export" if entry.outline else "Give"
        raise InputError(f"{path}: this is {entry.name}, and not a table. {remedy} a table as CSV.")
    return take_units_row(entry.table(path, options), options, str(path))
