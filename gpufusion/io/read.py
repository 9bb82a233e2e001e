"""One entry for every kind of source."""

import glob
import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.grids import read_netcdf, select_variable, standardise
from gpufusion.io.tables import table_to_array
from gpufusion.io.text import read_text_table

Data: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_TABLES = (".csv", ".tsv")


def _files(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() in _NETCDF + _TABLES]
    elif path.exists():
        return [path]
    else:
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = sorted(file for file in files if file.is_file() and not file.name.startswith("."))
    if not files:
        raise InputError(f"{source}: no such file, and no CSV or NetCDF matches. Check the path.")
    return files


def _is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        signature = file.read(4)
    return path.suffix.lower() in _NETCDF or signature in (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def _read_grids(files: list[Path], variable: str | None) -> xr.DataArray:
    arrays = [read_netcdf(file, variable) for file in files]
    places = [array.coords.to_dataset().drop_vars("time") for array in arrays]
    for file, array, place in zip(files, arrays, places, strict=True):
        if not place.equals(places[0]) or array.name != arrays[0].name:
            raise InputError(
                f"{file}: its grid or variable differs from that of {files[0]}. Read files of "
                "one product and one region together."
            )
    return xr.concat(arrays, "time", coords="minimal", compat="override").sortby("time")


def _read_tables(files: list[Path], variable: str | None, label: str) -> xr.DataArray:
    tables = [read_text_table(file) for file in files]
    for file, table in zip(files, tables, strict=True):
        if set(table.columns) != set(tables[0].columns):
            raise InputError(f"{file}: its columns differ from those of {files[0]}. Match them.")
    return table_to_array(pd.concat(tables), variable, label)


def read(source: Data, variable: str | None = None) -> xr.DataArray:
    """Read a long table or a CF NetCDF grid.

    Args:
        source: A file, a folder, a glob, or a pandas or xarray object.
        variable: The column or variable to read, where there are several.

    Returns:
        Floats with NaN in the gaps, over ``(time, location)`` for a table and ``(time, lat,
        lon)`` or ``(time, y, x)`` for a grid.

    Raises:
        InputError: The source is missing, unreadable or ambiguous.
    """
    return read_labelled(source, variable, "the data")


def read_labelled(source: Data, variable: str | None, label: str) -> xr.DataArray:
    """`read`, calling the source ``label`` in messages unless it came from a file."""
    fallback = label
    if isinstance(source, xr.Dataset):
        source = select_variable(source, variable, label)
    if isinstance(source, xr.DataArray):
        label = str(source.attrs.get("source_file", label))
        array = standardise(source, label)
    elif isinstance(source, pd.DataFrame):
        array = table_to_array(source, variable, label)
    elif isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        try:
            files = _files(label)
            kinds = {_is_netcdf(file) for file in files}
            if len(kinds) > 1:
                raise InputError(f"{label}: holds both tables and grids. Use a glob for one kind.")
            grids = kinds.pop()
            array = _read_grids(files, variable) if grids else _read_tables(files, variable, label)
        except OSError as error:
            raise InputError(
                f"{label}: {error.strerror}. Check the path and its rights."
            ) from error
    else:
        raise InputError(
            f"Cannot read {label} from a {type(source).__name__}. Pass a path, a DataFrame or a "
            "DataArray."
        )
    return array if label == fallback else array.assign_attrs(source_file=label)
