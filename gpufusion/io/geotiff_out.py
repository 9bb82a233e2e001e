"""GeoTIFF out: a file for each variable, north up, with a band for each date."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.atomic import atomic_output, check_output
from gpufusion.io.crs import axis_names, crs_of, mean_step
from gpufusion.io.geotiff import CACHE_MB
from gpufusion.io.store import Tiled

_MOST_BANDS = 65_535
# How far, in cells, a centre may lie from an even grid. Single precision alone moves it a little.
_UNEVEN = 0.05


def _even_axes(frame: xr.Dataset, path: Path) -> tuple[list[np.ndarray], list[float]]:
    """The centres east and north, and their signed steps."""
    axes = [frame[name].values.astype(float) for name in axis_names(frame)]
    steps = [mean_step(axis) for axis in axes]
    steps = [step or max(map(abs, steps)) for step in steps]
    if (
        "location" in frame.dims
        or not all(steps)
        or any(
            np.abs(axis - axis[0] - step * np.arange(len(axis))).max() > _UNEVEN * abs(step)
            for axis, step in zip(axes, steps, strict=True)
        )
    ):
        raise InputError(
            f"{path}: GeoTIFF needs an even grid, and these maps are not on one. Write .nc or "
            ".csv, or bin the images with --covariate-cell-km or --cell-km."
        )
    return axes, steps


def _band_names(frame: xr.Dataset) -> list[str]:
    dates = np.datetime_as_string(frame["time"].values, "D").tolist()
    if "wavelength" not in frame.dims:
        return list(dates)
    return [f"{date} {band:g}nm" for date in dates for band in frame["wavelength"].values]


def _reserve(path: Path, size: int) -> None:
    """Meet a full disk here: libtiff prints its own errors, and may not report them."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    path.unlink()


def _check_whole(path: Path) -> None:
    """Read every band back, which fails if a write was cut short without a word."""
    import rasterio

    with rasterio.open(path) as file:
        for band in file.indexes:
            file.read(band)


def write_geotiffs(path: Path, maps: Tiled, overwrite: bool, inputs: Iterable[Path]) -> None:
    """The first variable goes to ``path``, and the others beside it, as in ``OUT_lower.tif``."""
    import rasterio

    frame, variables = maps.frame, maps.variables
    (x, y), (across, down) = _even_axes(frame, path)
    bands = _band_names(frame)
    if len(bands) > _MOST_BANDS:
        raise InputError(f"{path}: GeoTIFF holds at most {_MOST_BANDS} bands. Use fewer dates.")
    first, *others = variables
    paths = {first: path} | {name: path.with_stem(f"{path.stem}_{name}") for name in others}
    for output in paths.values():
        check_output(output, overwrite, inputs)
    west = x.min() - abs(across) / 2
    if "lon" in frame.coords and x.min() > 180:
        west -= 360
    profile = {
        "driver": "GTiff", "width": len(x), "height": len(y), "count": len(bands),
        "dtype": "float32", "nodata": np.nan, "crs": crs_of(frame),
        "transform": rasterio.Affine(abs(across), 0, west, 0, -abs(down), y.max() + abs(down) / 2),
        # Each row of each band is packed alone, so that no block is written twice.
        "interleave": "band", "blockysize": 1, "compress": "deflate", "zlevel": 1,
        "bigtiff": "if_safer",
    }  # fmt: skip
    with (
        ExitStack() as outputs,
        rasterio.Env(GDAL_CACHEMAX=CACHE_MB * 2**20, GDAL_PAM_ENABLED="NO"),
    ):
        partial = {
            name: outputs.enter_context(atomic_output(output, overwrite))
            for name, output in reversed(paths.items())
        }
        # An estimate: four bytes for each cell of water, and some for each row, band and file.
        row_bytes = int(4 * len(x) * (1 - maps.land)) + 32
        _reserve(partial[first], len(paths) * (len(bands) * (len(y) * row_bytes + 200) + 4096))
        with ExitStack() as opened:
            files: dict[str, Any] = {}
            for name, attrs in variables.items():
                files[name] = file = opened.enter_context(
                    rasterio.open(partial[name], "w", **profile)
                )
                file.descriptions, file.units = bands, [attrs.get("units", "")] * len(bands)
                file.update_tags(long_name=attrs["long_name"], title=frame.attrs["title"])
            for name, (_, rows, columns), values in maps.tiles():
                block = values.reshape(len(bands), *values.shape[-2:]).astype(np.float32)
                top, left = rows.start, columns.start
                if down > 0:
                    block, top = block[:, ::-1], len(y) - top - block.shape[1]
                if across < 0:
                    block, left = block[:, :, ::-1], len(x) - left - block.shape[2]
                window = ((top, top + block.shape[1]), (left, left + block.shape[2]))
                files[name].write(block, window=window)
        for temporary in partial.values():
            _check_whole(temporary)
