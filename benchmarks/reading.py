"""One lake from a year of large daily files.

``netcdf`` has global files of the size and layout of ESA Lakes CCI, and ``geotiff`` tiles of the
size of Sentinel-2's. The files are sparse and compressed. The baseline is netCDF4 or rasterio
reading the lake's box, with its indices known in advance.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import rasterio

import gpufusion as gf

DAYS, PER_DEGREE = 365, 120
# Lake Erie's box.
ROWS, COLUMNS = slice(15_760, 15_950), slice(11_580, 12_140)


def write_global(
    path: Path, name: str, values: np.ndarray, fill: float, day: int | None = None
) -> None:
    with netCDF4.Dataset(path, "w") as file:
        dims = ("lat", "lon") if day is None else ("time", "lat", "lon")
        for axis, reach in (("lat", 90), ("lon", 180)):
            file.createDimension(axis, 2 * reach * PER_DEGREE)
            centres = (np.arange(2 * reach * PER_DEGREE) + 0.5) / PER_DEGREE - reach
            file.createVariable(axis, "f4", axis, zlib=True)[:] = centres
        if day is not None:
            file.createDimension("time", 1)
            file.createVariable("time", "i4", "time")[:] = day
            file["time"].units = "days since 2019-01-01"
        chunks = (1, 1200, 1200)[-len(dims) :]
        variable = file.createVariable(
            name, values.dtype, dims, zlib=True, complevel=1, chunksizes=chunks, fill_value=fill
        )
        variable[..., ROWS, COLUMNS] = values


def read_lake(source: Path, **options) -> tuple[float, float, int, float]:
    """Seconds, the peak memory of this process in GiB, the number of values and their sum."""
    start = time.perf_counter()
    lake = gf.read(source, **options)
    seconds = time.perf_counter() - start
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return seconds, peak, int(lake.count()), float(lake.sum())


def netcdf(folder: Path, water: np.ndarray, images) -> tuple:
    """Write the files. Returns the options that find the lake, and the baseline's reader."""
    write_global(folder / "mask.nc", "CCI_lakeid", np.where(water, 12, -1).astype("i4"), -1)
    for day, values in enumerate(images):
        write_global(folder / "daily" / f"{day:03}.nc", "chla_mean", values, np.nan, day)

    def plain(path: Path) -> float:
        with netCDF4.Dataset(path) as file:
            return file["chla_mean"][0, ROWS, COLUMNS].sum(dtype=float)

    return {"lake_mask": folder / "mask.nc", "lake_id": 12}, plain


def geotiff(folder: Path, water: np.ndarray, images) -> tuple:
    """The same for files of 10,000 x 10,000 cells, with the lake's outline in degrees."""
    place = rasterio.Affine(10, 0, 300_000, 0, -10, 4_700_000)
    window = rasterio.windows.Window(5000, 4000, *water.shape[::-1])
    layout = {"nodata": np.nan, "tiled": True, "compress": "deflate", "sparse_ok": True}
    for day, values in enumerate(images):
        path = folder / "daily" / f"chl_{np.datetime64('2019-01-01') + day}.tif"
        with rasterio.open(
            path, "w", "GTiff", 10_000, 10_000, 1, "EPSG:32617", place, "float32", **layout
        ) as file:
            file.write(values, 1, window=window)
    west, south, east, north = rasterio.windows.bounds(window, place)
    ring = pyproj.Transformer.from_crs(32617, 4326, always_xy=True).transform(
        [west, east, east, west, west], [south, south, north, north, south]
    )

    def plain(path: Path) -> float:
        with rasterio.open(path) as file:
            return np.nansum(file.read(1, window=window), dtype=float)

    return {"lake_mask": {"type": "Polygon", "coordinates": [np.transpose(ring).tolist()]}}, plain


def main() -> None:
    kinds = {kind.__name__: kind for kind in (netcdf, geotiff)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=kinds, default="netcdf")
    write = kinds[parser.parse_args().kind]
    y, x = np.meshgrid(np.linspace(-1, 1, 190), np.linspace(-1, 1, 560), indexing="ij")
    water, rng = x**2 + ((y - 0.6 * x) / 0.4) ** 2 < 1, np.random.default_rng(0)
    images = (np.where(water, rng.random(water.shape), np.nan).astype("f4") for _ in range(DAYS))
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        (daily := Path(name, "daily")).mkdir()
        options, plain = write(Path(name), water, images)
        start = time.perf_counter()
        expected = sum(map(plain, sorted(daily.iterdir())))
        baseline = time.perf_counter() - start
        seconds, peak, count, total = pool.submit(read_lake, daily, **options).result()
    if count != DAYS * water.sum() or not np.isclose(total, expected):
        raise SystemExit("The values read are not those written.")
    print(
        f"{water.sum()} pixels x {DAYS} files: peak memory {peak:.2f} GiB; {seconds:.0f} s, "
        f"{seconds / baseline:.1f} times the baseline"
    )


if __name__ == "__main__":
    main()
