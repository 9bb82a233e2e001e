"""The spellings under which dates, coordinates and stations arrive, and choosing a variable."""

import re
from collections.abc import Hashable, Iterable, Sequence

from gpufusion._errors import InputError

# In order of preference, where a file has several.
_SPELLINGS = {
    "time": ("date", "time", "datetime", "date_time", "sample_date", "timestamp"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "station": ("station", "location", "site", "station_id", "station_name", "site_id"),
    "wavelength": ("wavelength",),
}


def normalise(name: Hashable) -> str:
    """Lower case with underscores, and without a trailing unit such as ``(UTC)``."""
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$", "", str(name))
    return re.sub(r"[\s.-]+", "_", bare.strip()).lower()


def find_roles(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """Map each role (``time``, ``lon``, ...) to the name that plays it."""
    given = {normalise(name): name for name in reversed(list(names))}
    roles = {}
    for role, spellings in _SPELLINGS.items():
        if found := [given[spelling] for spelling in spellings if spelling in given]:
            roles[role] = found[0]
    return roles


def has_role(name: Hashable) -> bool:
    return bool(find_roles([name]))


def coordinate_roles(roles: dict[str, Hashable]) -> tuple[str, str] | None:
    """The east and north roles that are present, geographic ones first."""
    return next((p for p in (("lon", "lat"), ("x", "y")) if set(p) <= roles.keys()), None)


def choose_variable(candidates: Sequence[Hashable], wanted: str | None, label: str) -> Hashable:
    """The wanted variable, or the only one there is."""
    listing = ", ".join(map(str, candidates))
    if not candidates:
        raise InputError(f"{label}: found no values beside the dates and coordinates. Add some.")
    if wanted is None:
        if len(candidates) == 1:
            return candidates[0]
        raise InputError(
            f"{label}: several variables could be meant ({listing}). Name one with "
            "--response-var or --covariate-var (variable= in Python)."
        )
    exact: list[Hashable] = [name for name in candidates if name == wanted]
    matches = exact or [name for name in candidates if normalise(name) == normalise(wanted)]
    if len(matches) != 1:
        raise InputError(f"{label}: there is no variable {wanted!r}. Choose from: {listing}.")
    return matches[0]
