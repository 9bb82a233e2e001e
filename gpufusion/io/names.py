"""The spellings under which dates, coordinates and stations arrive, and choosing a variable."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

from gpufusion._errors import InputError
from gpufusion.io.options import ROLES, option

_DEGREES = r"(_(dd|dec|decimal|deg|degrees?|north|east|n|e|wgs_?84))*"
# Patterns in order of preference, where a file has several.
_SPELLINGS = {
    "time": (
        "date",
        "(sample|sampling|collection|visit)_?date",
        "date_?time(_utc)?",
        "timestamp",
        "time(_utc)?",
        "datum",
        "activitystartdate",
    ),
    "lon": ("lon", "longitude", f"(decimal_?)?(lon|long|lng|longitude){_DEGREES}"),
    "lat": ("lat", "latitude", f"(decimal_?)?(lat|latitude){_DEGREES}"),
    "x": ("x", "easting", "(utm|proj)_?x|x_(m|km|utm)"),
    "y": ("y", "northing", "(utm|proj)_?y|y_(m|km|utm)"),
    "station": ("station", "location", "site", "(station|location|site)_?(id|code|name)", "stn"),
    "wavelength": ("wavelength", "wavelength(s|_nm|_3d)"),
}
_QUALITY = r"(^|_)quality(_level)?$"
# These describe a product's values, and are never taken for them unless named.
_COMPANIONS = (
    rf"{_QUALITY}|_(bounds|bnds|flags?|qc)$|uncertainty|daynum"
    r"|^(crs|nv|num_obs|flags?|mask|depth|altitude|year|month|day)$"
)


def normalise(name: Hashable) -> str:
    """Lower case with underscores, and without a trailing unit such as ``(UTC)``."""
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$", "", str(name))
    return re.sub(r"[\s.-]+", "_", bare.strip()).lower()


def find_name(names: Iterable[Hashable], wanted: str, kind: str, label: str) -> Hashable:
    """The name that the user means, give or take case and spaces."""
    names = list(names)
    matches: list[Hashable] = [name for name in names if name == wanted]
    matches = matches or [name for name in names if normalise(name) == normalise(wanted)]
    if len(matches) != 1:
        raise InputError(f"{label}: there is no {kind} {wanted!r}. Choose from: {listing(names)}.")
    return matches[0]


def listing(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:40])) + (", ..." if len(names) > 40 else "")


def find_roles(
    names: Iterable[Hashable], named: Mapping[str, str] | None = None, label: str = ""
) -> dict[str, Hashable]:
    """Map each role (``time``, ``lon``, ...) to its name. ``named`` are the user's choices."""
    given = {name: normalise(name) for name in names}
    roles = {}
    for role, spellings in _SPELLINGS.items():
        found = [
            name
            for pattern in spellings
            for name, plain in given.items()
            if re.fullmatch(pattern, plain)
        ]
        if found:
            roles[role] = found[0]
    chosen = {
        ROLES[role]: find_name(given, name, "column", label) for role, name in (named or {}).items()
    }
    if chosen.keys() & {"x", "y"}:
        roles = {role: name for role, name in roles.items() if role not in ("lon", "lat")}
    return {role: name for role, name in roles.items() if name not in chosen.values()} | chosen


def has_role(name: Hashable) -> bool:
    return bool(find_roles([name]))


def coordinate_roles(roles: dict[str, Hashable]) -> tuple[str, str] | None:
    """The east and north roles that are present, geographic ones first."""
    return next((p for p in (("lon", "lat"), ("x", "y")) if set(p) <= roles.keys()), None)


def choose_variable(candidates: Sequence[Hashable], wanted: str | None, label: str) -> Hashable:
    """The wanted variable, or the only one that could be meant."""
    if not candidates:
        raise InputError(f"{label}: found no values beside the dates and coordinates. Add some.")
    if wanted is not None:
        return find_name(candidates, wanted, "variable", label)
    likely = [
        name for name in candidates if not re.search(_COMPANIONS, normalise(name))
    ] or candidates
    if len(likely) > 1:
        raise InputError(
            f"{label}: several variables could be meant ({listing(likely)}). Name one with "
            f"{option('var')}, or several bands with a pattern such as 'Rw*'."
        )
    return likely[0]


def choose_quality(names: Iterable[Hashable], wanted: str | None, label: str) -> Hashable:
    """The variable of quality levels."""
    if wanted is not None:
        return find_name(names, wanted, "variable", label)
    found = [name for name in names if re.search(_QUALITY, normalise(name))]
    if len(found) != 1:
        raise InputError(
            f"{label}: cannot tell which variable holds the quality level. Name it with "
            f"{option('quality_variable')}."
        )
    return found[0]
