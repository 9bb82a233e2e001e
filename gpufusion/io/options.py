"""How to read a source, checked once."""

import codecs
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from gpufusion._errors import InputError
from gpufusion._reading import SourceOptions, declared
from gpufusion.io.window import Window

ROLES = {
    "station": "station",
    "date": "time",
    "time": "time",
    "lon": "lon",
    "lat": "lat",
    "x": "x",
    "y": "y",
    "wavelength": "wavelength",
}


def option(name: str) -> str:
    """A per-source option, as a message names it."""
    flag, keyword = name.replace("_", "-"), "variable" if name == "var" else name
    return f"--response-{flag}, --covariate-{flag} or --{flag} ({keyword}= in Python)"


def _pairs(given: Any) -> dict[str, list[Any]]:
    """Each name's values, from a mapping, ``NAME=VALUE,...`` or a list of those."""
    pairs: dict[str, list[Any]] = {}
    for part in [given] if isinstance(given, str | Mapping) else given or ():
        if isinstance(part, Mapping):
            for name, value in part.items():
                several = isinstance(value, list | tuple | set)
                pairs.setdefault(name, []).extend(value if several else [value])
            continue
        # A comma belongs to the value, unless another NAME= follows it.
        for pair in re.split(r",(?=[^,=]+=)", str(part)):
            name, _, value = (text.strip() for text in pair.partition("="))
            if not name or not value:
                raise InputError(
                    f"Cannot use {part!r}. Write it NAME=VALUE, with commas between several."
                )
            quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
            pairs.setdefault(name, []).append(value[1:-1] if quoted else value)
    return pairs


def _range(given: Any) -> tuple[float, float]:
    if isinstance(given, str) and given.lower() == "ignore":
        return -math.inf, math.inf
    try:
        first, last = given.split(":") if isinstance(given, str) else given
        low = -math.inf if first in ("", None) else float(first)
        high = math.inf if last in ("", None) else float(last)
        if not low <= high:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot use the valid range {given!r}. Write it LOW:HIGH, as in 0:500, or ignore."
        ) from None
    return low, high


def _listed(given: Any) -> tuple[str, ...]:
    parts = given.split(",") if isinstance(given, str) else given
    parts = parts if hasattr(parts, "__iter__") else [parts]
    return tuple(text for part in parts if (text := str(getattr(part, "values", part)).strip()))


@dataclass(frozen=True, kw_only=True)
class ReadOptions(SourceOptions):
    """A source's options, each in one form however it was given.

    ``columns`` maps roles to names, ``where`` names to lists of values, ``valid_range`` is two
    numbers, and ``dates`` and ``drop_flags`` are tuples of text.
    """

    window: Window = field(default_factory=Window)
    uses_bounds: bool = False  # whether the caller will, so that they need no warning
    weighs: bool = False  # whether to look for the values' own uncertainty, if none is named
    several: bool = False  # whether the caller can read a list of variables that are not bands

    def __post_init__(self) -> None:
        forms: dict[str, Any] = {
            "columns": {role: names[-1] for role, names in _pairs(self.columns).items()},
            "where": _pairs(self.where),
            "missing": (self.missing,) if isinstance(self.missing, Real) else tuple(self.missing),
        }
        for name, parse in (("valid_range", _range), ("dates", _listed), ("drop_flags", _listed)):
            if getattr(self, name) is not None:
                forms[name] = parse(getattr(self, name))
        for name, value in forms.items():
            object.__setattr__(self, name, value)
        self._check()

    @property
    def screened(self) -> bool:
        """Whether values are chosen by their quality level."""
        return self.min_quality is not None or self.max_quality is not None

    def _check(self) -> None:
        checks = [
            (k, getattr(self, k), entry.choices) for k, entry in declared(SourceOptions).items()
        ]
        checks += [("A role in columns", role, tuple(ROLES)) for role in self.columns]
        for name, value, choices in checks:
            if choices and value is not None and value not in choices:
                raise InputError(f"{name} cannot be {value!r}. Use one of: {', '.join(choices)}.")
        if self.quality_variable and not (self.screened or self.drop_flags):
            raise InputError(
                f"A quality variable needs a threshold. Set {option('min_quality')}, or "
                "max-quality or drop-flags likewise."
            )
        if self.cell_km is not None and not 0 < self.cell_km < math.inf:
            raise InputError(f"cell_km cannot be {self.cell_km!r}. Give a positive size in km.")
        limit = self.detection_limit
        if limit is not None and not (isinstance(limit, Real) and math.isfinite(limit)):
            raise InputError(f"detection_limit cannot be {limit!r}. Give a number.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Use one such as cp1250."
            ) from None
