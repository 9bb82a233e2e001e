"""Tables and grids out."""

import os

import pandas as pd
import xarray as xr

from gpufusion.io.atomic import atomic_output


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool) -> None:
    with atomic_output(path, overwrite) as temporary:
        table.map(_inert).rename(columns=_inert).to_csv(temporary, index=False)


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
