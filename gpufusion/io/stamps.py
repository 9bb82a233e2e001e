"""Dates within names: of files, of their folders and of a raster's bands."""

import re
from typing import NamedTuple

import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.dates import tomorrow
from gpufusion.io.options import option

_YEAR = r"(?<!\d)(?P<y>(?:19[6-9]|20\d)\d)"
_CLOCK = r"(?P<clock>T?\d{4}(?:\d\d)?Z?|[T_]\d\d[-_:]\d\d[-_:]\d\d)?"
# The first of these that a name holds is the one used.
_DAYS = (
    rf"{_YEAR}(?P<mark>[-_./]?)(?P<m>\d\d)(?P=mark)(?P<d>\d\d){_CLOCK}(?!\d)",
    # Landsat's older scene names, and NASA's first and last day run together.
    r"(?<=L[COTEM]\d{7})(?P<y>\d{4})(?P<j>\d{3})(?=[A-Z]{3})",
    rf"{_YEAR}(?P<j>\d{{3}})(?P<y2>(?:19|20)\d\d)(?P<j2>\d{{3}})(?!\d)",
    rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)(?P<y2>(?:19|20)\d\d)(?P<m2>\d\d)(?P<d2>\d\d)(?!\d)",
    rf"{_YEAR}(?P<j>\d{{3}})(?P<clock>T?\d{{6}})?(?!\d)",
)
_THREE_NUMBERS = r"(?<!\d)(\d\d)([-_.]?)(\d\d)\2(\d\d(?:\d\d)?)(?!\d)"
_MONTH = rf"{_YEAR}[-_.]?(?P<m>\d\d)(?![-_.]?\d)"
# These missions name a scene by when it was taken, and then by when it was processed.
_TAKEN_FIRST = r"S[123][A-D_]|L[COTEM]0\d_|M[OYC]D\d|V(NP|J\d)\d"
# What tells one scene of a product from another, beside its date: tile, satellite, path and row.
_SCENE = r"T?\d\d[A-Z]{3}|h\d\dv\d\d|S[23][A-D]|L[COTE]0\d|(?<!\d)\d{6}(?!\d)"


class Stamp(NamedTuple):
    date: pd.Timestamp
    rest: str  # the name without its dates, and without what marks the scene


def _day(year: str, month: str | None, day: str | None, of_year: str | None) -> pd.Timestamp | None:
    try:
        date = pd.Timestamp(int(year), int(month or 1), int(day or 1))
    except ValueError:
        return None
    date += pd.Timedelta(days=int(of_year or 1) - 1)
    return date if date.year == int(year) <= tomorrow().year + 1 else None


def _dated_matches(pattern: str, name: str) -> list[tuple[re.Match[str], pd.Timestamp]]:
    dated = []
    for match in re.finditer(pattern, name):
        part = match.groupdict().get
        ends = [
            _day(str(part(f"y{k}")), part(f"m{k}"), part(f"d{k}"), part(f"j{k}"))
            for k in ("", "2")
            if part(f"y{k}")
        ]
        if ends[0] is not None and ends[-1] is not None and ends[0] <= ends[-1]:
            dated.append((match, ends[0] + (ends[-1] - ends[0]) / 2))
    return dated


def _in_order(name: str, order: str) -> list[tuple[re.Match[str], pd.Timestamp]]:
    dated = []
    for match in re.finditer(_THREE_NUMBERS, name):
        part = dict(zip(order, match.group(1, 3, 4), strict=True))
        years = [part["y"]] if len(part["y"]) == 4 else [f"20{part['y']}", f"19{part['y']}"]
        days = [day for year in years if (day := _day(year, part["m"], part["d"], None))]
        dated += [(match, day) for day in days[:1]]
    return dated


def stamp_in(name: str, label: str, order: str | None = None, months: bool = True) -> Stamp | None:
    """The date in a name. That of a period, as in ``20200601-20200608``, is its middle."""
    searches = [_dated_matches(pattern, name) for pattern in _DAYS]
    searches += [_in_order(name, order)] if order else []
    # The 2020_06 in 01_06_2020_06 would be no month.
    if months and not re.search(r"(?<!\d)\d\d([-_.])\d\d\1\d{4}(?!\d)", name):
        searches.append(_dated_matches(_MONTH, name))
    dated = next((matches for matches in searches if matches), None)
    if dated is None:
        return None
    (first, date), others = dated[0], [day for _, day in dated if day != dated[0][1]]
    if others and not re.search(_TAKEN_FIRST, name) and not first.groupdict().get("clock"):
        between = name[first.end() : dated[1][0].start()]
        period = re.fullmatch(r"[-_.]|[-_]?to[-_]?", between) and len(dated) == 2
        if not period or not 0 < (others[0] - date).days <= 366:
            raise InputError(
                f"{label}: the name holds several dates, {date:%Y-%m-%d} and "
                f"{others[0]:%Y-%m-%d}. Rename it, or list the dates with {option('dates')}."
            )
        date += (others[0] - date) / 2
    for match, _ in reversed(dated):
        name = name[: match.start()] + name[match.end() :]
    return Stamp(date, re.sub(r"[-_.\s]+", "_", re.sub(_SCENE, "", name)).strip("_"))
