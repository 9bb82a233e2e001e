"""NASA SeaBASS headers: ``/key=value`` lines, commented out with ``#`` in match-up tables."""

import re

import pandas as pd

from gpufusion.io.names import find_roles


def take_header(lines: list[str]) -> dict[str, str]:
    """The header's entries. The lines become plain CSV in place, with ``/fields`` as a header."""
    if not lines[0].lstrip("#").lower().startswith("/begin_header"):
        return {}
    entries: dict[str, str] = {}
    for number, line in enumerate(lines):
        bare = line.lstrip("#").strip()
        if bare[:1] in ("/", "!"):
            lines[number] = ""
            key, _, value = bare[1:].partition("=")
            if bare[0] == "/":
                entries[key.strip().lower()] = value.strip()
            if key.lower().startswith("end_header"):
                lines[number] = entries.get("fields", "")
        elif entries.get("delimiter") in ("space", "tab"):
            lines[number] = ",".join(line.split())
    return entries


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None


def apply_header(table: pd.DataFrame, entries: dict[str, str]) -> pd.DataFrame:
    """Add what the header holds for every row, and note its units and its marks for no value."""
    if not entries:
        return table
    units = dict(zip(table.columns, entries.get("units", "").split(","), strict=False))
    plain = {key: re.sub(r"\[.*", "", value) for key, value in entries.items()}
    roles = find_roles(table.columns)
    for column, first, last in (
        ("lat", "south_latitude", "north_latitude"),
        ("lon", "west_longitude", "east_longitude"),
        ("date", "start_date", "end_date"),
        ("station", "station", "station"),
    ):
        present = {"date", "year"} & set(table) if column == "date" else column in roles
        if not present and plain.get(first, "NA") != "NA" and plain[first] == plain.get(last):
            table = table.assign(**{column: plain[first]})
    # A mark becomes the word that any other table would have there.
    for key, word in (("below_detection_limit", "BDL"), ("above_detection_limit", "ADL")):
        if (mark := _number(plain.get(key))) is not None and mark != _number(plain.get("missing")):
            table = table.mask(table.apply(pd.to_numeric, errors="coerce") == mark, word)
    missing = _number(plain.get("missing"))
    table.attrs = {"units": units, "missing": [] if missing is None else [missing]}
    return table
