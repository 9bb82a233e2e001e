"""The spellings under which dates, coordinates and stations arrive, and choosing a variable."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache

from gpufusion._errors import InputError
from gpufusion.io.options import ROLES, option
from gpufusion.io.units import parse_unit

_DEGREES = r"(_(dd|dec|decimal|deg|degrees?|north|east|n|e|wgs_?84))*"
_LENGTH = "(m|km|ft|feet|utm|coord(inate)?)"
# As the Water Quality Portal and the UK Environment Agency call their stations.
PORTAL_STATIONS = (
    "monitoringlocationidentifier|location_identifier|(sample_)?samplingpoint_notation"
)


def _portals(axis: str) -> tuple[str, ...]:
    return (
        f"location_{axis}standardized",
        f"location_{axis}|{axis}measure|samplingpoint_{axis}",
        f"activitylocation[/_]{axis}measure|activitylocation_{axis}",
    )


# Patterns in order of preference, where a file has several.
_SPELLINGS = {
    "time": (
        "date",
        "(sample|sampling|collection|visit)_?date",
        "date_?time(_utc)?",
        "timestamp",
        "time(_utc)?",
        "datum",
        "activity_?startdate|(sample_)?sample_?date_?time|phenomenontime|system:time_start",
    ),
    "lon": (
        "lon",
        "longitude",
        f"(decimal_?|dec_)?(lon|long|lng|longitude){_DEGREES}(_w|_west|_va)?",
        *_portals("longitude"),
    ),
    "lat": (
        "lat",
        "latitude",
        f"(decimal_?|dec_)?(lat|latitude){_DEGREES}(_s|_south|_va)?",
        *_portals("latitude"),
    ),
    "x": ("x", "easting", f"(utm|proj|point)_?x|(x|easting)_{_LENGTH}", ".*samplingpoint_easting"),
    "y": (
        "y",
        "northing",
        f"(utm|proj|point)_?y|(y|northing)_{_LENGTH}",
        ".*samplingpoint_northing",
    ),
    "station": (
        PORTAL_STATIONS,
        "station",
        "location",
        "site",
        "(station|location|site)_?(id|code|name|no)",
        "stn",
    ),
    "wavelength": ("wavelength", "wavelength(s|_nm|_3d)"),
}
_ANY_SPELLING = re.compile(
    "|".join(f"(?:{pattern})" for patterns in _SPELLINGS.values() for pattern in patterns)
)
# These describe a product's values, and are never taken for them unless named.
_COMPANIONS = (
    r"(^|_)quality(_level)?$|^qual_|_(bounds|bnds|flags?|qc|units?|qualifier|lod|mdl)$"
    r"|uncertainty|daynum|detection_?limit|^system:|^sst_dtime$"
    r"|^(crs|nv|num_obs|flags?|mask|depth|altitude|year|month|day|doy|sdy|hour|minute|second"
    r"|epsg|srid|utm_zone|units?|qualifier|lod|mdl)$"
)
_BRACKETED = r"\s*[(\[](.*)[)\]]\s*$"


def bracketed(name: Hashable) -> str:
    """What follows a name in brackets, which is usually its unit."""
    match = re.search(_BRACKETED, str(name))
    return match[1].strip() if match else ""


def find_first(names: Iterable[Hashable], *patterns: str) -> Hashable | None:
    """The name that fits the earliest pattern, ignoring all but its letters and digits."""
    return next(iter(find_all(names, *patterns)), None)


def _matching(spellings: Mapping[Hashable, str], patterns: Sequence[str]) -> list[Hashable]:
    """The names whose spelling fits a pattern, in the order of the patterns."""
    names = (
        name
        for pattern in patterns
        for name, spelling in spellings.items()
        if re.fullmatch(pattern, spelling)
    )
    return list(dict.fromkeys(names))


def find_all(names: Iterable[Hashable], *patterns: str) -> list[Hashable]:
    """Every name that fits a pattern, ignoring all but its letters and digits."""
    return _matching({name: squash(name) for name in names}, patterns)


def squash(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", normalise(name))


@lru_cache(maxsize=4096, typed=True)
def normalise(name: Hashable) -> str:
    """Lower case with underscores, and without a trailing unit such as ``(UTC)``."""
    bare = re.sub(_BRACKETED, "", str(name))
    return re.sub(r"[\s.-]+", "_", bare.strip()).lower()


def find_name(names: Iterable[Hashable], wanted: str, kind: str, label: str) -> Hashable:
    """The name that the user means, give or take case and spaces."""
    names = list(names)
    matches: list[Hashable] = [name for name in names if name == wanted]
    # Chl (RFU) answers to chl, but not to Chl (ug/L).
    matches = matches or [
        name
        for name in names
        if normalise(name) == normalise(wanted)
        and len({parse_unit(unit) for unit in map(bracketed, (name, wanted)) if unit}) < 2
    ]
    if len(matches) != 1:
        raise InputError(f"{label}: there is no {kind} {wanted!r}. Choose from: {listing(names)}.")
    return matches[0]


def listing(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:40])) + (", ..." if len(names) > 40 else "")


def rivals(names: Iterable[Hashable], role: str) -> list[Hashable]:
    """Every name that could play a role, the likeliest first."""
    return _matching({name: normalise(name) for name in names}, _SPELLINGS[role])


def find_roles(
    names: Iterable[Hashable], named: Mapping[str, str] | None = None, label: str = ""
) -> dict[str, Hashable]:
    """Map each role (``time``, ``lon``, ...) to its name. ``named`` are the user's choices."""
    given = list(names)
    # The search for a header tries hundreds of lines, whose cells are nearly all values.
    known = [name for name in given if _ANY_SPELLING.fullmatch(normalise(name))]
    roles = {
        role: candidates[0] for role in _SPELLINGS if known and (candidates := rivals(known, role))
    }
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
