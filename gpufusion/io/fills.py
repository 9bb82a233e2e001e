"""Numbers that stand for no value."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

# NetCDF's defaults and the usual sentinels. Subsets and exports often lose their declaration.
_USUAL = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0, -2147483647.0, -2147483648.0)
_HUGE = 1e30
_NO_MEASUREMENT = (
    "land|cloud|invalid|missing|no_?(data|detect|value|retriev)|fill|ice|snow|mask|shadow|glint"
    "|unknown|below|above|mixed|adjac|flag|error|night|saturat|not_"
)
# Under a range in the wrong units, nearly nothing is left.
_NEARLY_ALL = 0.9
# A value that single precision has rounded past a limit, by up to this share, is still within it.
_ROUNDING = 1e-6
# A range of floats counts as in reach of a packed type up to this factor beyond the type's ends.
_OVERREACH = 1.01


def numbers_in(attribute: object) -> np.ndarray:
    """An attribute's numbers (n,), which some writers give as text."""
    given = np.atleast_1d(np.asarray(attribute))
    if given.dtype.kind in "fiu":
        return given
    texts = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", " ".join(map(str, given)))
    return np.array(texts, dtype=float)


def is_fill(values: np.ndarray, declared: Sequence[float] = ()) -> np.ndarray:
    """Exact matches only, allowing for single precision."""
    matched = np.isfinite(values) & ((values > _HUGE) | (values < -_HUGE))
    for fill in {*_USUAL, *declared, *np.array(declared, dtype=np.float32).tolist()}:
        matched |= values == fill
    return matched


def beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values < low - _ROUNDING * abs(low)) | (values > high + _ROUNDING * abs(high))


class Packing:
    """How a file stores a variable: value = stored number * scale + offset."""

    def __init__(self, variable: xr.DataArray) -> None:
        self.attrs, encoding = variable.attrs, variable.encoding
        # Arithmetic in xarray keeps the attributes, which then no longer describe the values.
        self.known = "dtype" in encoding
        self.kind = np.dtype(encoding.get("dtype", float))
        unsigned = str(encoding.get("_Unsigned", "")).lower()
        if self.kind.kind in "iu" and unsigned in ("true", "false"):
            self.kind = np.dtype(f"{'u' if unsigned == 'true' else 'i'}{self.kind.itemsize}")
        self.scale = float(np.ravel(encoding.get("scale_factor", 1.0))[0])
        self.offset = float(np.ravel(encoding.get("add_offset", 0.0))[0])
        self.declares_fill = bool({"_FillValue", "missing_value"} & encoding.keys())

    def stored(self, values: np.ndarray) -> np.ndarray:
        stored = (
            values if (self.scale, self.offset) == (1, 0) else (values - self.offset) / self.scale
        )
        return stored.round() if self.kind.kind in "iu" else stored

    def _numbers(self, name: str) -> np.ndarray:
        numbers = numbers_in(self.attrs.get(name, ()))
        if self.kind.kind == "u" and numbers.dtype.kind == "i":
            # Classic NetCDF has no unsigned types, so 65530 is written -6.
            return np.where(numbers < 0, numbers + np.int64(256) ** self.kind.itemsize, numbers)
        return numbers

    def is_flag(self, values: np.ndarray) -> np.ndarray:
        """Codes among the measurements, such as 253 for cloud, and undeclared packed fills."""
        flagged, stored = np.zeros(values.shape, dtype=bool), self.stored(values)
        codes = self._numbers("flag_values")
        if self.known and len(codes):
            flagged = np.isin(stored, codes)
            if (flagged | np.isnan(values)).all():
                # Either the whole image is under cloud, or the variable is one of classes.
                words = str(self.attrs.get("flag_meanings", "")).lower().split()
                gaps = [bool(re.search(_NO_MEASUREMENT, word)) for word in words]
                if len(gaps) != len(codes):
                    gaps = [codes.min() > 1] * len(codes)
                flagged = np.isin(stored, codes[gaps])
        if self.kind.kind in "iu" and self.kind.itemsize > 1 and not self.declares_fill:
            limits = np.iinfo(self.kind)
            flagged |= stored <= limits.min + 1 if self.kind.kind == "i" else stored == limits.max
            # A packed -9999 is a number like any other, unless no other is as low.
            flagged |= is_fill(stored) & (stored == np.nanmin(stored, initial=0))
        return flagged

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        """Beyond the valid range, which CF puts in stored units, and some products do not."""
        ends = [self._numbers("valid_min")[:1], self._numbers("valid_max")[:1]]
        if len(both := self._numbers("valid_range")) == 2:
            ends = [both[:1], both[1:]]
        given = [end[0] for end in ends if len(end)]
        if not self.known or not given:
            return np.zeros(values.shape, dtype=bool)
        low = float(ends[0][0]) if len(ends[0]) else -np.inf
        high = float(ends[1][0]) if len(ends[1]) else np.inf
        invalid, plain = beyond(self.stored(values), low, high), beyond(values, low, high)
        if self.kind.kind == "f":
            may_be_plain = invalid.sum() > _NEARLY_ALL * np.isfinite(values).sum()
        else:
            # Then it is of floats, which the packed type can reach.
            limits, reached = np.iinfo(self.kind), self.stored(np.array(given, dtype=float))
            may_be_plain = np.array(given).dtype.kind == "f" and not (
                beyond(reached, _OVERREACH * limits.min - 1, _OVERREACH * limits.max).any()
            )
        return min(invalid, plain, key=np.count_nonzero) if may_be_plain else invalid
