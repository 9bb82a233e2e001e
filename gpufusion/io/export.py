"""Tables and grids out."""

import os
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion.io.atomic import atomic_output, check_output
from gpufusion.io.crs import axis_names
from gpufusion.io.store import Tiled


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool) -> None:
    with atomic_output(path, overwrite) as temporary:
        table.map(_inert).rename(columns=_inert).to_csv(temporary, index=False)


def write_long_table(path: Path, maps: Tiled, overwrite: bool, inputs: Iterable[Path]) -> None:
    """A row for each date, wavelength and place in the lake, and a column for each variable."""
    frame, names = maps.frame.drop_vars("crs", errors="ignore"), list(maps.variables)
    dims, axes = list(maps.sizes), axis_names(frame)
    keys = [key for key in ("location", "time", *axes, "wavelength") if key in frame.coords]
    if "location" in frame.dims:
        frame["location"] = [_inert(str(name)) for name in frame["location"].values]
    with (
        atomic_output(check_output(path, overwrite, inputs), overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        for k, (index, tiles) in enumerate(groupby(maps.tiles(), key=lambda tile: tile[1][1:])):
            part = frame.isel(dict(zip(dims[-len(index) :], index, strict=True)))
            part = part.assign({name: (dims, values) for name, _, values in tiles})
            rows = part.to_dataframe(dims).reset_index()
            rows = rows.loc[~np.isnan(rows[names[0]]), keys + names]
            rows.rename(columns={"location": "station"}).to_csv(file, index=False, header=not k)


def write_source(source: xr.DataArray, path: str | os.PathLike[str], overwrite: bool) -> None:
    """A (time, location) array as a long table, or a grid as CF NetCDF."""
    if "location" in source.dims:
        rows = (
            source.to_dataframe()
            .dropna()
            .reset_index()
            .rename(columns={"location": "station", "time": "date"})
        )
        names = ["station", "date", "lon", "lat", "wavelength", source.name]
        write_table(rows[[name for name in names if name in rows]], path, overwrite)
        return
    with atomic_output(path, overwrite) as temporary:
        dataset = source.to_dataset().assign_attrs(Conventions="CF-1.8")
        dataset.to_netcdf(temporary, engine="netcdf4", encoding={source.name: {"zlib": True}})
