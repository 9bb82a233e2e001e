"""Files of outlines, and choosing one lake among their features."""

import json
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.cells import as_text, equals_any
from gpufusion.io.crs import GEOGRAPHIC, crs_coordinate
from gpufusion.io.names import find_all, find_name, listing
from gpufusion.io.window import Window

ID_OPTION = "--lake-id (lake_id= in Python)"
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_IDS, _NAMES = ".*id|comid|(lake)?code", ".*name"
# More features than this, with ids of their own, are not the basins of one lake.
_MOST_BASINS = 200


class Features(NamedTuple):
    """Shapes are read only when they are asked for, as HydroLAKES has 1.4 million."""

    crs: str | None
    fields: list[str]
    attributes: Callable[[list[str]], pd.DataFrame]  # these fields, by each feature's number
    shapes: Callable[[np.ndarray], np.ndarray]  # of the features with these numbers
    within: Callable[[list[float]], np.ndarray]  # the numbers of those that reach into a box


def from_geojson(geojson: Mapping[str, Any], label: str) -> Features:
    import shapely

    try:
        features = geojson.get("features") or [geojson]
        table = pd.DataFrame(
            [
                ({"id": f["id"]} if "id" in f else {}) | (f.get("properties") or {})
                for f in features
            ],
            range(len(features)),
        )
        # A feature may have no geometry.
        geometries = [feature.get("geometry", feature) for feature in features]
        shapes = np.array(
            [geometry and shapely.geometry.shape(geometry) for geometry in geometries], dtype=object
        )
        # The standard has only degrees now, but a GIS still writes its older member for others.
        name = (geojson.get("crs") or {}).get("properties", {}).get("name", GEOGRAPHIC)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{label}: this is not a GeoJSON outline ({error}). Export it again."
        ) from error
    degrees = re.search("CRS84|4326$", name)
    return Features(
        crs=GEOGRAPHIC if degrees else crs_coordinate(name, label).attrs["crs_wkt"],
        fields=list(table.columns),
        attributes=lambda fields: table[fields],
        shapes=lambda numbers: shapes[numbers],
        within=lambda box: np.flatnonzero(shapely.intersects(shapes, shapely.box(*box))),
    )


def read_geojson(path: Path, layer: str | None) -> Features:
    try:
        return from_geojson(json.loads(path.read_bytes()), str(path))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: this is not GeoJSON ({error}). Export it again.") from error


def read_layer(path: Path, layer: str | None) -> Features:
    """A shapefile, a GeoPackage or the like."""
    import pyogrio
    import shapely

    def call(function: Callable[..., Any], **arguments: Any) -> Any:
        try:
            with warnings.catch_warnings():
                # It warns that heights and measures are dropped.
                warnings.simplefilter("ignore", UserWarning)
                return function(str(path), **arguments)
        except (RuntimeError, ValueError) as error:
            remedy = (
                "A shapefile needs its .shx and .dbf beside it."
                if path.suffix.lower() == ".shp"
                else "Export it again."
            )
            raise InputError(f"{path}: cannot be read as an outline ({error}). {remedy}") from error

    kinds = dict(call(pyogrio.list_layers))
    layers = [
        name for name, kind in kinds.items() if re.search("Polygon|Surface|Unknown", kind or "")
    ]
    if layer is not None:
        layers = [find_name(kinds, layer, "layer", str(path))]
    if len(layers) != 1:
        raise InputError(
            f"{path}: {len(layers)} of its layers ({listing(list(kinds))}) hold polygons. Give a "
            "file with one, or choose it with --lake-layer (lake_layer= in Python)."
        )
    info = call(pyogrio.read_info, layer=layers[0])

    def attributes(fields: list[str]) -> pd.DataFrame:
        stored = [name for name in fields if name in info["fields"]]
        meta, numbers, _, columns = call(
            pyogrio.raw.read,
            layer=layers[0],
            columns=stored or None,
            read_geometry=not len(info["fields"]),
            return_fids=True,
        )
        table = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)), numbers)
        return table.assign(**dict.fromkeys(set(fields) - set(stored), numbers))[fields]

    def shapes(numbers: np.ndarray) -> np.ndarray:
        return shapely.from_wkb(
            call(pyogrio.raw.read, layer=layers[0], columns=[], fids=numbers, force_2d=True)[2],
            on_invalid="ignore",
        )

    # A GeoPackage may keep a lake's id as the number of its feature.
    key = [info["fid_column"]] if info["fid_column"] not in ("", "fid", None) else []
    return Features(
        crs=info["crs"] and crs_coordinate(info["crs"], str(path)).attrs["crs_wkt"],
        fields=[*key, *info["fields"]],
        attributes=attributes,
        shapes=shapes,
        within=lambda box: call(pyogrio.read_bounds, layer=layers[0], bbox=tuple(box))[0],
    )


def _touch(features: Features, numbers: np.ndarray) -> bool:
    """Whether these features are parts of one body of water."""
    import shapely
    from scipy.sparse.csgraph import connected_components

    if len(numbers) > _MOST_BASINS:
        return False
    shapes = features.shapes(numbers)
    shapes = shapely.make_valid(shapes[shapely.area(shapes) > 0])
    if len(shapes) < 2:
        return True
    # A copy, as older shapely fails on two views of one array.
    touching = shapely.intersects(shapes[:, None].copy(), shapes)
    return bool(connected_components(touching)[0] == 1)


def _several(features: Features, table: pd.DataFrame) -> str | None:
    """The field that tells these features apart, if they are different lakes."""
    differing = [name for name in table if as_text(table[name].dropna()).nunique() > 1]
    return None if not differing or _touch(features, table.index.to_numpy()) else differing[0]


def choose_features(
    features: Features, lake_id: int | str | None, field: str | None, window: Window, label: str
) -> np.ndarray:
    """The numbers of the lake's features. An id that two fields could mean is refused."""
    ids, names = (list(map(str, find_all(features.fields, k))) for k in (_IDS, _NAMES))
    # HydroLAKES also gives each reservoir its number in another database.
    ids = list(map(str, find_all(ids, "hylakid"))) or ids
    if not ids + names:
        whole = features.attributes(features.fields)
        names = [k for k in whole if not pd.api.types.is_numeric_dtype(whole[k])]
    searched = [str(find_name(features.fields, field, "field", label))] if field else ids + names
    table = features.attributes(list(dict.fromkeys(searched + ids + names)))
    if lake_id in (None, "all"):
        if window.box is not None and len(table) > 1:
            west, south, east, north = window.box_in(features.crs or GEOGRAPHIC)
            if west < east:
                table = table[table.index.isin(features.within([west, south, east, north]))]
        # The parts of one lake have ids of their own, but one name.
        one_name = (
            names
            and all(table[name].nunique(dropna=False) == 1 for name in names)
            and (as_text(table[names[0]]) != "").all()
        )
        if lake_id is None and not one_name and (key := _several(features, table)):
            raise InputError(
                f"{label}: it holds several lakes ({key}: {listing(list(table[key].head(8)))}). "
                f"Choose one with {ID_OPTION}, or take them together with 'all'."
            )
        return table.index.to_numpy()
    matches = {name: table.index[equals_any(table[name], [lake_id])] for name in searched}
    matches = {name: numbers for name, numbers in matches.items() if len(numbers)}
    if not matches:
        raise InputError(
            f"{label}: holds no polygon with the id {lake_id} in the fields searched "
            f"({listing(searched)}). Check it, or choose among {listing(features.fields)} with "
            "--lake-field (lake_field= in Python)."
        )
    if len({tuple(numbers) for numbers in matches.values()}) > 1:
        raise InputError(
            f"{label}: the id {lake_id} is that of different lakes in {listing(list(matches))}. "
            "Choose the field with --lake-field (lake_field= in Python)."
        )
    name, numbers = next(iter(matches.items()))
    if name in names and not field and (key := _several(features, table.loc[numbers])):
        raise InputError(
            f"{label}: several lakes are called {lake_id} ({key}: "
            f"{listing(list(table[key][numbers]))}). Give one of those to {ID_OPTION}, or take "
            f"them together with --lake-field {name}."
        )
    return numbers.to_numpy()
