"""How to read a source, checked once."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gpufusion._choices import DATE_ORDERS, DECIMALS
from gpufusion._errors import InputError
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


@dataclass(frozen=True)
class ReadOptions:
    """See `gpufusion.read`."""

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    missing: Sequence[float] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    crs: str | None = None
    min_quality: float | None = None
    quality_variable: str | None = None
    window: Window = field(default_factory=Window)

    def __post_init__(self) -> None:
        checks = [("date_order", self.date_order, DATE_ORDERS), ("decimal", self.decimal, DECIMALS)]
        checks += [("A role in columns", role, tuple(ROLES)) for role in self.columns]
        for name, value, choices in checks:
            if value is not None and value not in choices:
                raise InputError(f"{name} cannot be {value!r}. Use one of: {', '.join(choices)}.")
        if self.quality_variable and self.min_quality is None:
            raise InputError(f"A quality variable needs a threshold. Set {option('min_quality')}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Use one such as cp1250."
            ) from None
