"""Opening NetCDF files and Zarr stores, without loading their values."""

import math
import struct
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion.io.fills import numbers_in
from gpufusion.io.names import find_roles, has_role
from gpufusion.io.options import ReadOptions

# The NetCDF library is not safe in threads, and a Dask worker may have several.
NETCDF_LOCK = threading.RLock()

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
# Bytes in each of the classic format's types, by its code.
_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
_FILLS = ("_FillValue", "missing_value", "fill_value", "FillValue", "nodata", "NoData")
_PACKING = ("scale_factor", "add_offset")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _classic_length(file: BinaryIO, version: int) -> int:
    """Where the last value of a classic file ends, by its header."""

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(size: int) -> None:
        file.seek(-(-size // 4) * 4, 1)

    def entries() -> Iterator[int]:
        number(wide=False)  # the list's tag
        for entry in range(number()):
            skip(number())
            yield entry

    def skip_attributes() -> None:
        for _ in entries():
            skip(_SIZES[number(wide=False)] * number())

    records, lengths = number(), [number() for _ in entries()]
    skip_attributes()
    fixed, recorded = [0], []
    for _ in entries():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _SIZES[number(wide=False)] * math.prod(length or 1 for length in shape)
        number()  # the size as the header gives it
        end = number(wide=version > 1) + size
        if shape[:1] == [0]:
            recorded.append((end, size))
        else:
            fixed.append(end)
    # A lone record variable is not padded.
    step = sum(size if len(recorded) == 1 else -(-size // 4) * 4 for _, size in recorded)
    return max(fixed + [end + (records - 1) * step for end, _ in recorded if records > 0])


def _check_file(path: Path) -> None:
    """The library reads zeros past the end of a classic file, and says nothing."""
    with path.open("rb") as file:
        start = file.read(4)
        if start == b"\x0e\x03\x13\x01":
            raise InputError(f"{path}: this is HDF4. Convert it to NetCDF-4 or GeoTIFF.")
        try:
            short = (
                start in SIGNATURES[1:] and _classic_length(file, start[3]) > path.stat().st_size
            )
        except (IndexError, struct.error):
            short = True
    if short:
        raise OSError("it is shorter than its header says")


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or (str(error).splitlines() or [""])[0]
    remedy = "It is damaged or cut short. Fetch it again."
    if isinstance(error, PermissionError | FileNotFoundError):
        remedy = "Check the path and its rights."
    elif not isinstance(error, OSError | RuntimeError):
        remedy = "Its metadata are at fault. Correct them, or save it again as CF NetCDF."
    elif path.is_file():
        with path.open("rb") as file:
            start = file.read(512).lstrip()
        if start.startswith(b"<"):
            remedy = "It is a web page, as when a download needs a login. Fetch it again."
        elif len(start) >= 4 and not start.startswith(SIGNATURES):
            remedy = "It is in another format. Give it the right suffix, or convert it."
    kind = "Zarr" if is_zarr(path) else "NetCDF"
    return InputError(f"{path}: cannot be read as {kind} ({cause}). {remedy}")


@contextmanager
def _opened(path: Path, groups: bool = False, **decoding: bool) -> Iterator[dict[str, xr.Dataset]]:
    """Datasets by group. A failure to read, now or inside the block, names the file."""
    how: dict[str, Any] = {
        "engine": "zarr" if is_zarr(path) else "netcdf4",
        "decode_timedelta": False,
        **decoding,
    }
    try:
        with NETCDF_LOCK, ExitStack() as stack:
            if not path.is_dir():
                _check_file(path)
            with warnings.catch_warnings():
                # On metadata that is untidy or unconsolidated, and that does not change the values.
                warnings.simplefilter("ignore", RuntimeWarning)
                datasets = (
                    xr.open_groups(path, cache=False, **how)
                    if groups
                    else {"/": xr.open_dataset(path, cache=False, **how)}
                )
            yield {name: stack.enter_context(dataset) for name, dataset in datasets.items()}
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise _unreadable(path, error) from error


@contextmanager
def open_result(path: Path) -> Iterator[xr.Dataset]:
    """The root of a file that this package wrote."""
    with _opened(path) as groups:
        yield groups["/"]


def _tidy(variable: xr.Variable) -> None:
    """Give the attributes of an undecoded variable the types that CF asks of them."""
    attrs, kind = variable.attrs, variable.dtype
    for key in attrs.keys() & _PACKING:
        if len(numbers := numbers_in(attrs.pop(key))):
            attrs[key] = numbers[0]
    if not attrs.keys() & _FILLS or kind.kind not in "fiu":
        return
    fills = [fill for key in _FILLS if key in attrs for fill in numbers_in(attrs.pop(key))]
    if kind.kind != "f":
        # 65535 is written for the -1 of a type that is marked as unsigned.
        span = 256**kind.itemsize
        whole = [int(fill) for fill in fills if np.isfinite(fill) and fill == round(fill)]
        low, high = np.iinfo(kind).min, np.iinfo(kind).max
        fills = [fill - span if fill > high and "_Unsigned" in attrs else fill for fill in whole]
        fills = [fill for fill in fills if low <= fill <= high]
    with np.errstate(over="ignore"):
        fills = list(dict.fromkeys(np.array(fills, dtype=kind)))
    if fills:
        attrs["_FillValue"] = fills[0]
    if fills[1:]:
        attrs["missing_value"] = np.array(fills[1:])


def _decode(dataset: xr.Dataset) -> xr.Dataset:
    for variable in dataset.variables.values():
        _tidy(variable)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that there are several fill values
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def unpacked(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """A dataset in memory, whose fills and packing may not have been applied yet."""
    waiting = [name for name, v in dataset.items() if v.attrs.keys() & {*_FILLS, *_PACKING}]
    if not waiting:
        return dataset
    raw = xr.Dataset({name: dataset[name].variable.copy(deep=False) for name in waiting})
    for name, variable in raw.variables.items():
        variable.encoding = {}
        packing = [
            variable.attrs.get(key, none) for key, none in zip(_PACKING, (1, 0), strict=True)
        ]
        if variable.dtype.kind == "f" and np.any(np.hstack(packing) != [1, 0]):
            warn(
                f"{label}: {name} holds decimals, so its scale_factor and add_offset count as "
                "applied already. If they are not, apply them with xarray.decode_cf."
            )
        if variable.dtype.kind == "f":
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _PACKING}
    decoded = _decode(raw)
    for name in waiting:
        if dataset[name].dtype.kind == "f":
            decoded[name].encoding = dataset[name].encoding
    return dataset.assign(decoded.variables)


def _flattened(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """The groups' images and axes side by side. Names that clash keep their group's."""
    attrs = {
        key: value for dataset in reversed(groups.values()) for key, value in dataset.attrs.items()
    }
    variables: dict[Hashable, xr.Variable] = {}
    members = [
        (group, name, variable)
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
        if group == "/" or variable.ndim > 1 or variable.dims == (name,)
    ]
    sizes: dict[Hashable, int] = {}
    for group, name, variable in sorted(members, key=lambda member: -member[2].ndim):
        clash = variable.ndim > 1 and sum(name == other for _, other, _ in members) > 1
        if all(sizes.setdefault(dim, size) == size for dim, size in variable.sizes.items()):
            variables[f"{group}/{name}".lstrip("/") if clash else name] = variable
    # NASA's older level 2 counts a line's positions and its pixels along two dimensions.
    if sizes.get("pixel_control_points", -1) == sizes.get("pixels_per_line"):
        for name in find_roles(variables).values():
            if variables[name].dims[-1:] == ("pixel_control_points",):
                variables[name] = variables[name].copy(deep=False)
                variables[name].dims = (*variables[name].dims[:-1], "pixels_per_line")
    return xr.Dataset(variables, attrs=attrs)


@contextmanager
def open_source(path: Path, options: ReadOptions) -> Iterator[xr.Dataset]:
    """A source's variables, unpacked but undated. Groups count if the root holds no image."""
    with _opened(path, decode_cf=False) as groups:
        root, wanted = groups["/"], options.variable or ""
        if "/" not in wanted and any(v.ndim > 1 and not has_role(k) for k, v in root.items()):
            yield _decode(root)
            return
    raw = dict.fromkeys(("mask_and_scale", "decode_times", "decode_coords"), False)
    with _opened(path, groups=True, **raw) as groups:
        yield _decode(_flattened(groups))
