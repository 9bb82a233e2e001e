"""Numbers that stand for no value."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

# NetCDF's defaults and the usual sentinels. Subsets and exports often lose their declaration.
_USUAL = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0, -2147483647.0, -2147483648.0)
_HUGE = 1e30


def is_fill(values: np.ndarray, declared: Sequence[float] = ()) -> np.ndarray:
    """Exact matches only, allowing for single precision."""
    found = np.isfinite(values) & ((values > _HUGE) | (values < -_HUGE))
    for fill in {*_USUAL, *declared, *np.array(declared, dtype=np.float32).tolist()}:
        found |= values == fill
    return found


def _beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))


def is_invalid(values: np.ndarray, variable: xr.DataArray) -> np.ndarray:
    """What a file's ``variable`` rules out: values beyond its valid range, and packed fills."""
    encoding, attrs = variable.encoding, variable.attrs
    if "dtype" not in encoding:
        # Arithmetic in xarray keeps the attributes, which then no longer describe the values.
        return np.zeros(values.shape, dtype=bool)
    ends = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    (low, high), stored = map(float, ends), np.dtype(encoding["dtype"])
    if stored.kind not in "iu":
        return _beyond(values, low, high)
    scale, offset = float(encoding.get("scale_factor", 1.0)), float(encoding.get("add_offset", 0.0))
    packed, limits = ((values - offset) / scale).round(), np.iinfo(stored)
    invalid = _beyond(packed, low, high)
    # CF puts the range in packed units. Some products give it unpacked, as floats within reach.
    floats = np.array([end for end in ends if np.isfinite(end)])
    if (
        floats.dtype.kind == "f"
        and not _beyond((floats - offset) / scale, 1.01 * limits.min - 1, 1.01 * limits.max).any()
    ):
        invalid = min(invalid, _beyond(values, low, high), key=np.count_nonzero)
    if stored.itemsize > 1 and not {"_FillValue", "missing_value"} & encoding.keys():
        invalid |= packed <= limits.min + 1 if stored.kind == "i" else packed == limits.max
    return invalid
