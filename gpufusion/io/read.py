"""One entry for every kind of source."""

import glob
import inspect
import logging
import os
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError, collected_warnings, warn
from gpufusion._reading import Region, SourceOptions, declared
from gpufusion._words import counted
from gpufusion.io.bands import SeveralVariables
from gpufusion.io.formats import by_suffix, format_of, open_grid, read_table, with_companions
from gpufusion.io.lake import Lake, read_lake
from gpufusion.io.lake_cells import LAKE_CELLS, Outline
from gpufusion.io.measures import ALL_BOUNDS
from gpufusion.io.netcdf import is_zarr
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.quality import Described
from gpufusion.io.rows import stacked
from gpufusion.io.series import read_dataset, read_images
from gpufusion.io.tables import table_to_array
from gpufusion.io.uncertainty import UNCERTAINTY, as_coordinate, find_uncertainty
from gpufusion.io.window import Window

log = logging.getLogger(__name__)

Data: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame

# The options that apply to every variable of a file.
_OF_THE_FILE = (
    "window", "columns", "where", "stations", "missing", "dates", "date_order", "decimal",
    "encoding", "sheet", "crs", "cell_km",
)  # fmt: skip


def find_files(source: str) -> list[Path]:
    """The files that a path, folder or glob stands for. A folder is searched to any depth."""
    path = Path(source).expanduser()
    if path.is_file() or is_zarr(path):
        return [path]
    paths = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    # Hidden files are unfinished downloads and the like, and ~$ marks Excel's lock files.
    files = [f for f in paths if (f.is_file() or is_zarr(f)) and not f.name.startswith((".", "~$"))]
    if path.is_dir():
        ranks = {}
        for file in files:
            entry = by_suffix(file)
            if entry and entry.in_folders is not None:
                ranks[file] = entry.in_folders
        first = min(ranks.values(), default=0)
        files = [file for file, rank in ranks.items() if rank == first]
    if not files:
        raise InputError(f"{source}: no such file, and no table or grid matches. Check the path.")
    return sorted(files)


def input_files(*given: object) -> list[Path]:
    """Every file that these sources, masks or arrays are read from. No output may replace one."""
    files = []
    for source in (one for k in given for one in (k if isinstance(k, list | tuple) else [k])):
        attrs = getattr(source, "attrs", {})
        names = [attrs.get("source_file"), *attrs.get("other_files", "").splitlines()]
        for name in (
            [os.fspath(source)] if isinstance(source, str | os.PathLike) else filter(None, names)
        ):
            try:
                matched = [Path(name)] if name.lower().endswith(".gdb") else find_files(name)
            except InputError:
                continue  # reading it will say so
            files += [part.absolute() for file in matched for part in with_companions(file)]
    return files


def is_grid(path: Path) -> bool:
    return format_of(path).grid is not None


def _from_table(table: pd.DataFrame, options: ReadOptions, label: str) -> xr.DataArray:
    given, stations = options.stations, None
    if isinstance(given, str | os.PathLike):
        if not (path := Path(given).expanduser()).is_file():
            raise InputError(f"{given}: no such file. Give a table of the stations' coordinates.")
        station_options = ReadOptions(columns=options.columns, encoding=options.encoding)
        stations = read_table(path, station_options), os.fspath(given)
    elif given is not None:
        listed = pd.DataFrame(given)
        stations = listed.reset_index(drop=listed.index.name is None), "the stations"
    return _cut_table(table_to_array(table, options, label, stations), options.window, label)


def _refuse_unused(options: ReadOptions, gridded: bool, label: str) -> None:
    for name in ("stations",) if gridded else ("dates", "cell_km", "drop_flags"):
        if getattr(options, name) is not None:
            raise InputError(
                f"{label}: this is a {'grid' if gridded else 'table'}, so {option(name)} does not "
                "apply. Leave it out."
            )


def _source_files(source: str, options: ReadOptions, lake: Lake | None) -> list[Path]:
    """A source's files, less the table of stations or the mask if they lie among them."""
    files = find_files(source)
    beside = input_files(options.stations, lake and lake.file)
    return [file for file in files if file.absolute() not in beside] or files


def _read_files(
    label: str, options: ReadOptions, lake: Lake | None, progress: bool
) -> xr.DataArray:
    files = _source_files(label, options, lake)
    kinds = {is_grid(file) for file in files}
    if len(kinds) > 1:
        raise InputError(f"{label}: holds both tables and grids. Use a glob for one kind.")
    gridded = kinds.pop()
    _refuse_unused(options, gridded, label)
    if gridded:
        return read_images(files, options, label, progress)
    return _from_table(
        stacked([read_table(file, options) for file in files], files), options, label
    )


def _cut_table(array: xr.DataArray, window: Window, label: str) -> xr.DataArray:
    part = window.cut(array)
    if outside := int(array.count() - part.count()):
        log.info(
            "%s: left out %s outside the period or region.", label, counted(outside, "value[s]")
        )
    return part


def _inside(array: xr.DataArray, lake: Lake, label: str) -> xr.DataArray:
    water = lake.water(array, label)
    if not water.any():
        raise InputError(f"{label}: none of its locations lies in the lake. Check --lake-mask.")
    outside = np.isfinite(array.values)[..., ~water].sum()
    log.info(
        "%s: %s in the lake; left out %s around it.",
        label,
        counted(water.sum(), "location[s] [lies|lie]"),
        counted(outside, "value[s]"),
    )
    if "location" in array.dims:
        return Outline.around(array, lake).attach(array[..., water])
    np.copyto(array.values, np.nan, where=~water)  # the values are this reader's own
    return Outline.on_grid(array, water).attach(array)


def _one_band_is_plain(array: xr.DataArray, window: Window, label: str) -> xr.DataArray:
    if "wavelength" not in array.dims:
        if window.span is not None:
            raise InputError(
                f"{label}: a wavelength span is set, but the source has no bands. Name them with "
                f"a pattern such as 'Rw*' in {option('var')}, or leave the span out."
            )
        return array
    if array.sizes["wavelength"] == 1:
        return array.isel(wavelength=0, drop=True)
    return array.assign_coords(wavelength=array["wavelength"].assign_attrs(units="nm"))


def _own_name(array: xr.DataArray) -> Hashable:
    return "values" if array.name is None or array.name in array.coords else array.name


def _read_values(
    source: Data, options: ReadOptions, label: str, lake: Lake | None, progress: bool
) -> xr.DataArray:
    if lake is not None and options.window.box is None:
        # A margin of land lets the shore be found later.
        options = replace(
            options, window=replace(options.window, box=lake.box, crs=lake.crs, margin=1)
        )
    file = (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else getattr(source, "attrs", {}).get("source_file")
    )
    label = file or label
    if isinstance(source, str | os.PathLike):
        try:
            array = _read_files(label, options, lake, progress)
        except OSError as error:
            raise InputError(
                f"{label}: {error.strerror}. Check the path and its rights."
            ) from error
    elif isinstance(source, pd.DataFrame):
        _refuse_unused(options, False, label)
        array = _from_table(source, options, label)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        _refuse_unused(options, True, label)
        dataset = (
            source if isinstance(source, xr.Dataset) else source.to_dataset(name=_own_name(source))
        )
        array = read_dataset(dataset, options, label)
    else:
        raise InputError(
            f"Cannot read {label} from a {type(source).__name__}. Pass a path, a DataFrame or "
            "a DataArray."
        )
    if not array.size:
        what, remedy = (
            ("date", "--period") if not len(array) else ("location", "--bbox and --lake-mask")
        )
        raise InputError(f"{label}: no {what} is left to read. Check {remedy} against the data.")
    array = _one_band_is_plain(array, options.window, label)
    array = array if lake is None else _inside(array, lake, label)
    given = getattr(source, "attrs", {})
    origins = {"source_file": file, "other_files": given.get("other_files")}
    origins |= {LAKE_CELLS: array.attrs.get(LAKE_CELLS) or given.get(LAKE_CELLS)}
    return array.assign_attrs({key: value for key, value in origins.items() if value})


def _variables(source: Data, options: ReadOptions, lake: Lake | None) -> Described:
    """The attributes of each variable or column, in the first file if there are several."""
    if isinstance(source, str | os.PathLike):
        first = _source_files(os.fspath(source), options, lake)[0]
        if not is_grid(first):
            return _variables(read_table(first, options), options, lake)
        with open_grid(first, options) as dataset:
            return _variables(dataset, options, lake)
    if isinstance(source, xr.Dataset):
        return {
            k: variable.attrs
            for k, variable in source.variables.items()
            if k in source.data_vars or k == UNCERTAINTY
        }
    return {name: {} for name in (source.columns if isinstance(source, pd.DataFrame) else ())}


def _stated(
    source: Data, name: str | None, options: ReadOptions, label: str, lake: Lake | None,
    progress: bool,
) -> xr.DataArray | None:  # fmt: skip
    """A variable of uncertainties, read as the values were."""
    # The values' own limits and screens say nothing of it, and their warnings were given.
    plain = ReadOptions(variable=name, **{key: getattr(options, key) for key in _OF_THE_FILE})
    try:
        with collected_warnings():
            return _read_values(source, plain, label, lake, progress)
    except InputError as error:
        text = f"{label}: {name} cannot be read as an uncertainty for each place and date"
        if options.uncertainty not in (None, "auto"):
            raise InputError(f"{text}. Name another, or none. ({error})") from error
        warn(f"{text}, so all values count alike.")
        return None


def read_source(
    source: Data, options: ReadOptions, label: str, lake: Lake | None = None, progress: bool = False
) -> xr.DataArray:
    """`read`, calling the source ``label`` in messages unless it came from a file."""
    carried = None
    name = None
    relative = False
    if isinstance(source, xr.DataArray) and UNCERTAINTY in source.coords:
        carried = source[UNCERTAINTY].drop_vars([UNCERTAINTY, *ALL_BOUNDS], errors="ignore")
        source = source.drop_vars(UNCERTAINTY)
    array = _read_values(source, options, label, lake, progress)
    label, wanted = array.attrs.get("source_file", label), options.uncertainty or options.weighs
    variables = _variables(source, options, lake) if wanted or "location" not in array.dims else {}
    if lake is None and (cells := variables.get(array.name, {}).get(LAKE_CELLS)):
        array.attrs[LAKE_CELLS] = cells
    if options.uncertainty == "none":
        return array
    if carried is None or options.uncertainty not in (None, "auto"):
        uncertainty = find_uncertainty(variables, array, options, label) if wanted else None
        if uncertainty is None:
            return array
        name, relative = uncertainty
        log.info("%s: reading its uncertainty, %s%s.", label, name, ", in %" if relative else "")
    stated = _stated(source if name else carried, name, options, label, lake, progress)
    return array if stated is None else as_coordinate(array, stated, relative)


def read_variables(
    source: Data, options: ReadOptions, label: str, lake: Lake | None = None, progress: bool = False
) -> list[xr.DataArray]:
    """As `read_source`, where the variable may be a list of several that are not bands."""
    try:
        return [read_source(source, replace(options, several=True), label, lake, progress)]
    except SeveralVariables as several:
        by_variable = [replace(options, variable=str(name)) for name in several.names]
    return [read_source(source, single, label, lake, progress) for single in by_variable]


def stack_variables(arrays: list[xr.DataArray]) -> xr.DataArray:
    """The variables of one source, along the dimension ``variable`` if they are several."""
    first, label = arrays[0], arrays[0].attrs.get("source_file", "the data")
    if len(arrays) == 1:
        return first
    if any(array.sizes != first.sizes for array in arrays):
        raise InputError(f"{label}: its variables lie on different grids. Give it once for each.")
    coords = {
        **first.drop_vars([UNCERTAINTY, *ALL_BOUNDS], errors="ignore").coords,
        "variable": [str(array.name) for array in arrays],
        "variable_units": ("variable", [str(array.attrs.get("units", "")) for array in arrays]),
    }
    if all(UNCERTAINTY in array.coords for array in arrays):
        stated = np.stack([array[UNCERTAINTY] for array in arrays])
        coords[UNCERTAINTY] = (("variable", *first[UNCERTAINTY].dims), stated)
    kept = ("source_file", "other_files", LAKE_CELLS)
    attrs = {key: value for key, value in first.attrs.items() if key in kept}
    return xr.DataArray(np.stack(arrays), coords, ("variable", *first.dims), attrs=attrs)


def split_variables(source: Data) -> list[Data]:
    """The reverse of `stack_variables`. Any other source stands alone."""
    if not isinstance(source, xr.DataArray) or "variable" not in source.dims:
        return [source]
    return [
        array.drop_vars(["variable", "variable_units"], errors="ignore")
        .rename(str(array["variable"].item()))
        .assign_attrs(
            {"units": array["variable_units"].item()} if "variable_units" in array.coords else {}
        )
        for array in source.transpose("variable", ...)
    ]


def read(
    source: Data, variable: str | None = None, *, progress: bool = False, **options: Any
) -> xr.DataArray:
    """Read a table or a grid. A grid is cut to the period and lake before it is loaded.

    Args:
        source: A file, a folder, a glob, or a pandas or xarray object.
        progress: Show a progress bar over many files.
        {options}

    Where a command takes a list as text, Python also takes a list or a pair, and a mapping for
    ``columns`` and ``where``. ``stations`` may be a DataFrame, and ``lake_mask`` a DataArray or
    GeoJSON as a mapping.

    Returns:
        Floats with NaN in the gaps, over ``(time, location)`` for a table and ``(time, lat,
        lon)`` or ``(time, y, x)`` for a grid. Spectra have ``wavelength`` after ``time``, and
        any other list of variables has ``variable`` before it. A table that qualifies its values
        adds the coordinates ``qualifier`` and ``detection_limit``, and ``uncertainty="auto"`` adds
        the product's own as ``uncertainty``.

    Raises:
        InputError: The source is missing, unreadable or ambiguous.

    Example:
        >>> with open("samples.csv", "w") as file:
        ...     print("station,date,lon,lat,chla", file=file)
        ...     print("Pier,2021-06-01,10.7,45.6,4.2", file=file)
        ...     print("Pier,2022-06-01,10.7,45.6,5.0", file=file)
        >>> gf.read("samples.csv", period="2021:2021").values.tolist()
        [[4.2]]
    """
    if unknown := options.keys() - _OPTIONS.keys():
        raise TypeError(f"read() got an unexpected keyword argument {min(unknown)!r}")
    given = {name: value for name, value in options.items() if value is not None}
    region = Region(**{name: given.pop(name, None) for name in declared(Region)})
    window = Window.parse(region.period, region.bbox, region.wavelength_span)
    reading = ReadOptions(variable=variable, window=window, **given)
    array = stack_variables(
        read_variables(source, reading, "the data", read_lake(region, window), progress)
    )
    if others := input_files(region.lake_mask, reading.stations):
        array.attrs["other_files"] = "\n".join(map(str, others))
    return array


# Help and completion show each option as a keyword of its own.
_OPTIONS = declared(SourceOptions) | declared(Region)
read.__doc__ = (read.__doc__ or "").replace(
    "{options}", "\n        ".join(f"{name}: {entry.text}" for name, entry in _OPTIONS.items())
)
read.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        *list(inspect.signature(read).parameters.values())[:3],
        *(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in _OPTIONS
            if name != "variable"
        ),
    ]
)
