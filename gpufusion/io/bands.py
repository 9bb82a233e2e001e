"""Wavelengths, in nm: from the names of variables, or from a column or coordinate."""

import logging
import re
from collections.abc import Hashable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.io.names import listing, normalise
from gpufusion.io.options import ReadOptions, option

log = logging.getLogger(__name__)

# 412, 412.5 or 412_5. Fewer digits would be a band's number, and not its wavelength.
_WAVELENGTH = r"(?<![\d.])(\d{3,4})(?:[._p](\d{1,2}))?(?!\d)"
_WILDCARD = r"[*?\[]"
_COMPANION = (
    r"unc|err|bias|rms|flag|quality|daynum|count|nobs|sigma|stdev|stddev|variance"
    r"|(^|[^a-z])(sd|std|se|var|cv|qc|qa|n|num|min|max)($|[^a-z])"
)
_NM_PER_UNIT = {"um": 1e3, "µm": 1e3, "μm": 1e3, "m": 1e9}


class Bands(NamedTuple):
    stem: str  # what the names share, such as Rw
    names: dict[float, Hashable]  # by ascending wavelength


class SeveralVariables(InputError):
    """A list or a pattern names variables that are not the bands of a spectrum."""

    names: Sequence[Hashable] = ()


def _matches(candidates: Sequence[Hashable], pattern: str) -> list[Hashable]:
    parts = [part.strip().lower() for part in pattern.split(",")]
    return [name for name in candidates if any(fnmatchcase(str(name).lower(), p) for p in parts)]


def _check_all_bands(candidates: Sequence[Hashable], wanted: str, bands: list[Hashable]) -> None:
    """Raise `SeveralVariables` unless every part of a list names bands."""
    names, mixed = list[Hashable](), False
    for part in filter(None, map(str.strip, wanted.split(","))):
        matched = _matches(candidates, part)
        if re.search(_WILDCARD, part):
            matched = [name for name in matched if not re.search(_COMPANION, str(name).lower())]
        matched_bands = [name for name in matched if name in bands]
        # A name that is missing is a slip, and reading it will say so.
        missing = [] if matched or re.search(_WILDCARD, part) else [part]
        mixed |= bool(matched and not matched_bands) or bool(
            missing and not re.search(_WAVELENGTH, part)
        )
        names += matched_bands or matched or missing
    if mixed:
        error = SeveralVariables(f"{wanted!r} names several variables.")
        error.names = list(dict.fromkeys(names))
        raise error


def choose_bands(candidates: Sequence[Hashable], options: ReadOptions, label: str) -> Bands | None:
    """The bands that a pattern or a comma list names, or ``None`` if the variable is one name."""
    wanted = options.variable
    if wanted is None or not re.search(r"[*?,\[]", wanted):
        return None
    if any(normalise(name) == normalise(wanted) for name in candidates):
        return None
    # A band's companions share its number, so group the names by what surrounds the number.
    families: dict[str, dict[float, Hashable]] = {}
    matched = _matches(candidates, wanted)
    for name in matched:
        plain = re.sub(r"\s*[(\[]\D.*", "", str(name))
        match = re.search(_WAVELENGTH, plain)
        if match and not re.search(_COMPANION, plain.lower()):
            family = families.setdefault(f"{plain[: match.start()]}#{plain[match.end() :]}", {})
            wavelength = float(f"{match[1]}.{match[2] or 0}")
            if (other := family.setdefault(wavelength, name)) != name:
                raise InputError(f"{label}: {other} and {name} are one band. Keep one of them.")
    if options.several:
        _check_all_bands(
            candidates, wanted, [n for members in families.values() for n in members.values()]
        )
    if not families:
        raise InputError(
            f"{label}: {wanted!r} matches no band, which is a name with a wavelength in nm such "
            f"as Rw412. The variables are: {listing(candidates)}."
        )
    bare = min(families, key=len)
    if not all(family.startswith(bare) for family in families):
        raise InputError(
            f"{label}: {wanted!r} matches several kinds of band ({listing(list(families))}). "
            f"Narrow the pattern in {option('var')}."
        )
    if others := [name for name in matched if name not in families[bare].values()]:
        log.debug("%s: these are not bands: %s.", label, listing(others))
    return Bands(
        bare.partition("#")[0].strip("_- ") or "values", dict(sorted(families[bare].items()))
    )


def in_nanometres(wavelengths: np.ndarray, units: str, label: str) -> np.ndarray:
    """Wavelengths in ``units``. Without any, numbers below 20 are micrometres."""
    if (
        wavelengths.dtype.kind not in "fiu"
        or not (np.isfinite(wavelengths) & (wavelengths > 0)).all()
    ):
        raise InputError(f"{label}: some wavelengths are not positive numbers. Give them in nm.")
    units = re.sub(r"^micro.*", "um", units.strip("[]() ").lower())
    if not units and wavelengths.max() < 20:
        log.info("%s: taking the wavelengths to be in micrometres.", label)
        units = "um"
    # Rounding gives back the 412.3 that single precision lost.
    return (wavelengths.astype(float) * _NM_PER_UNIT.get(units, 1.0)).round(3)


def within_span(
    wavelengths: np.ndarray, span: tuple[float, float] | None, label: str
) -> np.ndarray:
    """Which of the wavelengths to keep."""
    if span is None:
        return np.ones(len(wavelengths), dtype=bool)
    kept = (span[0] <= wavelengths) & (wavelengths <= span[1])
    if not kept.any():
        raise InputError(
            f"{label}: no band lies from {span[0]:g} to {span[1]:g} nm. Its bands are "
            f"{describe_bands(np.unique(wavelengths))}. Widen --wavelength-span."
        )
    return kept


def describe_bands(wavelengths: np.ndarray) -> str:
    return f"{listing([f'{wavelength:g}' for wavelength in wavelengths])} nm"
