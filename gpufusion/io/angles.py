"""A table's coordinates as numbers: decimals, degrees and minutes, or a column of shapes."""

import json
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.cells import as_text, first_cell, parse_numbers
from gpufusion.io.names import bracketed, find_first, normalise

_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREE, _MINUTE = r"(?:[°º˚d:\s-]|deg)", r"['\u2032\u2019m:\s-]"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+\u2212]?){_PART}(?:{_DEGREE}+(?:{_PART}(?:{_MINUTE}+{_PART}?)?)?)?"
    r"""["'\u2033\u2032\u201d\u2019\s]*([NSEW]?)""",
    re.IGNORECASE,
)
_SIDES = {"lon": ("E", "W", "west"), "lat": ("N", "S", "south")}


def _degrees(cell: str, axis: str) -> float | None:
    """``None`` if this is no angle, and NaN if it is an impossible one."""
    # Some programs write the minus last.
    if not (match := _ANGLE.fullmatch(re.sub(r"^([\d.,]+)-$", r"-\1", cell))):
        return None
    side = (match[1] + match[6]).upper()
    parts = [float(part.replace(",", ".")) for part in match.group(3, 4, 5) if part]
    if (
        side not in ("", *_SIDES[axis][:2])
        or parts[0] > 360
        or any(part >= 60 for part in parts[1:])
        or any(part % 1 for part in parts[:-1])
    ):
        return np.nan
    negative = side == _SIDES[axis][1] or match[2] in ("-", "\u2212")
    return (-1 if negative else 1) * sum(part / 60**k for k, part in enumerate(parts))


def _named_side(name: Hashable, axis: str) -> str:
    """``W`` for a column such as "Longitude (W)", which counts westward, and likewise ``S``."""
    _, letter, word = _SIDES[axis]
    hint = f"{normalise(name)} {bracketed(name)}".lower().strip()
    return letter if re.search(rf"(?<![a-z])({letter.lower()}|{word})$", hint) else ""


def parse_angles(column: pd.Series, axis: str, label: str, decimal: str) -> np.ndarray:
    """Degrees east or north, from decimals or forms such as ``83°19.803'W`` and ``41 45 44.2``."""
    written = np.zeros(len(column), dtype=bool)
    if not pd.api.types.is_numeric_dtype(column):
        text = as_text(column)
        odd = text[~text.str.fullmatch(r"[-+\u2212]?[\d.,]*(?:[eE][-+]?\d+)?")].unique()
        angles = {cell: angle for cell in odd if (angle := _degrees(cell, axis)) is not None}
        written = text.isin(list(angles)).to_numpy(bool)
    values = parse_numbers(column.mask(written), label, decimal)
    if written.any():
        values[written] = text[written].map(angles).to_numpy(float)
        if (wrong := written & np.isnan(values)).any():
            raise InputError(
                f"{label}: {first_cell(column, wrong)} is no {axis} in degrees and minutes. "
                "Correct it, or write decimal degrees."
            )
    return -np.abs(values) if _named_side(column.name, axis) else values


def joined_minutes(table: pd.DataFrame) -> pd.DataFrame:
    """Columns such as ``lat_deg``, ``lat_min``, ``lat_sec`` and ``N/S``, joined into ``lat``."""
    # The unit may be in brackets, which names are otherwise compared without.
    plain = {re.sub(r"[^a-z]", "", str(name).lower()): name for name in table.columns}
    for axis, word, sides in (("lat", "lat(itude)?", "ns"), ("lon", "lon(g|gitude)?", "ew")):
        degrees, minutes, seconds, side = (
            find_first(plain, pattern)
            for pattern in (
                f"{word}(d|dd|deg|degs|degrees?)?[{sides}]?|(deg|degrees){word}",
                f"{word}(dec|decimal)?(m|mins?|minutes?)[{sides}]?|(min|minutes){word}",
                f"{word}(s|secs?|seconds?)|(sec|seconds){word}",
                f"{word}(dir(ection)?|hem\\w*|{sides}|ref)|{sides}",
            )
        )
        seconds = seconds if minutes else None
        numbers = [plain[str(key)] for key in (degrees, minutes, seconds) if key]
        letters = as_text(table[plain[str(side)]]).str.upper().str[:1] if side else None
        if letters is not None and not letters.isin(["", *sides.upper()]).all():
            side = letters = None
        if not degrees or len(set(numbers)) < len(numbers) or not (minutes or side):
            continue
        parts = [as_text(table[name]).str.replace(r"\.0$", "", regex=True) for name in numbers]
        # Beside a whole position, lat_min is the least one.
        if minutes and parts[0].str.contains(r"[.,]\d*[1-9]").any():
            continue
        if letters is None:
            letters = pd.Series(_named_side(numbers[0], axis), table.index).where(
                parts[0] != "", ""
            )
        joined = parts[0].str.cat([*parts[1:], letters], sep=" ").str.strip()
        table = table.drop(columns=numbers + ([plain[str(side)]] if side else []))
        table = table.assign(**{axis: joined})
    return table


def _centre(cell: str) -> tuple[float, float]:
    import shapely

    if cell.startswith("{"):
        geometry = json.loads(cell)
        if "crs" in geometry and not re.search("4326|CRS84", str(geometry["crs"])):
            raise ValueError("it is projected")
        shape = shapely.geometry.shape(geometry)
    else:
        shape = shapely.from_wkt(cell or "POINT EMPTY")
    return (np.nan, np.nan) if shape.is_empty else (shape.centroid.x, shape.centroid.y)


def shape_column(table: pd.DataFrame) -> Hashable | None:
    """Earth Engine's ``.geo``, or a GIS's well-known text."""
    return find_first(table.columns, "geo", "wkt|geometry|geom")


def centres(column: pd.Series, label: str) -> np.ndarray:
    """The middle (n, 2) of each row's shape."""
    import shapely

    codes, distinct = pd.factorize(as_text(column.astype(str).where(column.notna())))
    middles = []
    for k, cell in enumerate(distinct):
        try:
            middles.append(_centre(cell))
        except (
            AttributeError,
            KeyError,
            TypeError,
            ValueError,
            shapely.errors.ShapelyError,
        ) as error:
            raise InputError(
                f"{label}: the shape on line {column.index[codes == k][0]} gives no position in "
                f"degrees ({error}). Export columns of lon and lat."
            ) from error
    return np.array(middles)[codes]
