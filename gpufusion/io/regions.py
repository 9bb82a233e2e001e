"""Named regions, from a file of outlines."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.cells import as_text
from gpufusion.io.formats import format_of
from gpufusion.io.lake import Lake, outline_of
from gpufusion.io.names import find_all, find_name, listing
from gpufusion.io.outlines import Features, from_geojson

log = logging.getLogger(__name__)

# A file, GeoJSON as a mapping, or anything with a ``__geo_interface__``.
RegionSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

# In order of preference.
_NAMES, _IDS = ("name", "region", "basin|zone|label|title", ".*name.*"), ".*id|.*code"
_FIELD_OPTION = "--region-field (region_field= in Python)"
_MOST_REGIONS = 10_000


class Regions(NamedTuple):
    label: str  # of their file
    outlines: dict[str, Lake]  # by name, in the file's order


def _features(source: RegionSource, layer: str | None) -> tuple[Features, str]:
    if isinstance(shapes := getattr(source, "__geo_interface__", source), Mapping):
        if (crs := getattr(source, "crs", None)) is not None:
            shapes = {**shapes, "crs": {"properties": {"name": str(crs)}}}
        return from_geojson(shapes, "the regions"), "the regions"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"regions cannot be {source!r}. Give a file of outlines, or GeoJSON.")
    remedy = "Give the regions' outlines as GeoJSON, a shapefile or a GeoPackage."
    if not (path := Path(source).expanduser()).exists():
        raise InputError(f"{path}: no such file. {remedy}")
    if (outline := format_of(path).outline) is None:
        raise InputError(f"{path}: this holds no outlines. {remedy}")
    return outline(path, layer), str(path)


def _naming_field(table: pd.DataFrame, label: str) -> str | None:
    """A field of names that tells the features apart; else one that they share; else an id."""
    fields = list(table.columns)
    named, ids = [list(find_all(fields, k)) for k in _NAMES], list(find_all(fields, _IDS))
    text = [k for k in fields if not pd.api.types.is_numeric_dtype(table[k]) and k not in ids]

    def differing(candidates: list[Any]) -> list[Any]:
        return [k for k in candidates if table[k].astype(str).nunique(dropna=False) > 1]

    for candidates in (
        *map(differing, named),
        *(matches[:1] for matches in named),
        differing(text),
        differing(ids)[:1],
    ):
        if len(candidates) > 1:
            raise InputError(
                f"{label}: the regions could be named by {listing(candidates)}. Choose the field "
                f"with {_FIELD_OPTION}."
            )
        if candidates:
            return str(candidates[0])
    return None


def _names(table: pd.DataFrame, field: str | None, label: str) -> pd.Series:
    """Each feature's region. Those with one name are parts of one region."""
    fields = list(table.columns)
    if (field := field or _naming_field(table, label)) is None:
        return pd.Series([f"region {k + 1}" for k in range(len(table))], table.index)
    column = table[find_name(fields, field, "field", label)]
    names = as_text(column.dropna()).reindex(table.index, fill_value="")
    if unnamed := (names == "").sum():
        raise InputError(
            f"{label}: {unnamed} of its {len(names)} features have no {field}. Name them, or "
            f"choose another field with {_FIELD_OPTION}."
        )
    return names


def read_regions(source: RegionSource, field: str | None, layer: str | None) -> Regions:
    features, label = _features(source, layer)
    names = _names(features.attributes(features.fields), field, label)
    if not 0 < names.nunique() <= _MOST_REGIONS:
        raise InputError(
            f"{label}: it holds {names.nunique()} regions. Give from 1 to {_MOST_REGIONS}."
        )
    merged = f", as features with one {names.name} make one" if names.duplicated().any() else ""
    log.info(
        "%s: its features give the regions %s%s.", label, listing(list(names.unique())), merged
    )
    shapes = features.shapes(np.asarray(names.index))
    outlines = {
        name: outline_of(shapes[(names == name).to_numpy(bool)], features.crs, f"{label}, {name}")
        for name in names.unique()
    }
    return Regions(label, outlines)
