"""The units of measured values, as far as converting between them is certain."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A value v in this unit is ``factor * v + offset`` in its kind's first unit."""

    kind: str
    factor: float = 1.0
    offset: float = 0.0

    def to(self, other: "Unit") -> tuple[float, float] | None:
        """The factor and offset that take values into ``other``, if any do."""
        if self.kind != other.kind:
            return None
        return self.factor / other.factor, (self.offset - other.offset) / other.factor


_GRAMS = {"ng": 1e-9, "ug": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3}
_LITRES = {"ml": 1e-3, "l": 1.0, "dm3": 1.0, "m3": 1e3}
_SPELT = {
    "micro": "u", "milli": "m", "nano": "n", "kilo": "k", "centi": "c", "grams?": "g",
    "lit(er|re)s?": "l", "met(er|re)s?": "m", r"\bper\b": "/",
}  # fmt: skip
_NAMED = {
    # In water, a part per million by mass is a milligram a litre.
    "ppm": Unit("concentration", 1e-3),
    "ppb": Unit("concentration", 1e-6),
    "m": Unit("length"),
    "cm": Unit("length", 0.01),
    "mm": Unit("length", 0.001),
    "ft|feet|foot": Unit("length", 0.3048),
    "in|inch(es)?": Unit("length", 0.0254),
    "k|kelvins?|deg(rees?)?k(elvin)?": Unit("temperature"),
    "(°|deg(rees?)?)?c(elsius)?": Unit("temperature", 1.0, 273.15),
    "(°|deg(rees?)?)?f(ahrenheit)?": Unit("temperature", 5 / 9, 273.15 - 32 * 5 / 9),
    "(us|umhos?)/cm(@25c)?": Unit("conductance"),
    "(ms|mmhos?)/cm(@25c)?": Unit("conductance", 1e3),
    "ms/m": Unit("conductance", 10.0),
    "1?/sr|sr-1": Unit("per steradian"),
    "1?/m|m-1": Unit("per metre"),
    "1|-|dimensionless|unitless|none": Unit("ratio"),
    "%|percent|pct": Unit("percent"),
}


def parse_unit(text: str) -> Unit:
    """A unit that is not known is a kind of its own, give or take case and spaces."""
    plain = unicodedata.normalize("NFKC", text).lower().strip(" []()")
    plain = plain.replace("\u03bc", "u").replace("\u2212", "-")
    for word, symbol in _SPELT.items():
        plain = re.sub(word, symbol, plain)
    plain = re.sub(r"[\s_^*.\u00b7]", "", plain)
    plain = re.sub(r"(?<=g)chl(orophyll)?-?a?", "", plain)
    # What follows the unit, as in "mg/l as P", says what was weighed.
    if match := re.fullmatch(r"([numk]?g)(?:/(ml|l|dm3|m3)|(ml|l)-1|(dm|m)-3)(as.+)?", plain):
        volume = match[2] or match[3] or f"{match[4]}3"
        return Unit(f"concentration{match[5] or ''}", _GRAMS[match[1]] / _LITRES[volume])
    return next((unit for names, unit in _NAMED.items() if re.fullmatch(names, plain)), Unit(plain))


def is_known(text: str) -> bool:
    """Whether this is surely a unit of measurement, and not the name of a region, say."""
    kind = parse_unit(text).kind
    return (
        any(kind.startswith(unit.kind) for unit in _NAMED.values() if unit.kind != "ratio")
        or "/" in kind
        or kind in ("ntu", "fnu", "rfu", "psu")
    )
