"""One lake from a year of global daily files, of the size and layout of ESA Lakes CCI.

The files are sparse and compressed. The baseline is netCDF4 reading the lake's box, with its
indices known in advance.
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np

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


def read_lake(folder: Path) -> tuple[float, float, int, float]:
    """Seconds, the peak memory of this process in GiB, the number of values and their sum."""
    start = time.perf_counter()
    lake = gf.read(folder / "daily", lake_mask=folder / "mask.nc", lake_id=12)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return seconds, peak, int(lake.count()), float(lake.sum())


def main() -> None:
    y, x = np.meshgrid(np.linspace(-1, 1, 190), np.linspace(-1, 1, 560), indexing="ij")
    water, rng = x**2 + ((y - 0.6 * x) / 0.4) ** 2 < 1, np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        folder = Path(name)
        (folder / "daily").mkdir()
        write_global(folder / "mask.nc", "CCI_lakeid", np.where(water, 12, -1).astype("i4"), -1)
        for day in range(DAYS):
            values = np.where(water, rng.random(water.shape), np.nan).astype("f4")
            write_global(folder / "daily" / f"{day:03}.nc", "chla_mean", values, np.nan, day)
        start, expected = time.perf_counter(), 0.0
        for path in sorted((folder / "daily").iterdir()):
            with netCDF4.Dataset(path) as file:
                expected += file["chla_mean"][0, ROWS, COLUMNS].sum(dtype=float)
        baseline = time.perf_counter() - start
        seconds, peak, count, total = pool.submit(read_lake, folder).result()
    if count != DAYS * water.sum() or not np.isclose(total, expected):
        raise SystemExit("The values read are not those written.")
    print(
        f"{water.sum()} pixels x {DAYS} files of {180 * PER_DEGREE} x {360 * PER_DEGREE}: "
        f"peak memory {peak:.2f} GiB; {seconds:.0f} s, {seconds / baseline:.1f} times the baseline"
    )


if __name__ == "__main__":
    main()
